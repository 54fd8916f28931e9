"""A model keeps the settings of its fit, and later questions are about that fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from tests.lightning.support import trainer, write_csv
from tests.support import blobs, close
from torchgmm import EM, GaussianMixture, Prior, bootstrap, load, metrics, select
from torchgmm.lightning import MixtureModule, TableDataModule

pytestmark = pytest.mark.filterwarnings("error::torchgmm.FitWarning", "ignore:::pytorch_lightning")


@pytest.fixture
def frame():
    x, labels = blobs(d=2, k=2, gap=3)
    columns = {"n": np.arange(300) % 7 + 1, "site": np.arange(300) % 3, "kind": labels}
    return pd.DataFrame({"u": x[:, 0], "v": x[:, 1], **columns})


@pytest.fixture(params=["itself", "file", "pickle"])
def reopened(request, tmp_path):
    def reopen(model):
        model.save(path := tmp_path / "model.safetensors")
        ways = {"file": lambda: load(path), "pickle": lambda: pickle.loads(pickle.dumps(model))}
        return ways.get(request.param, lambda: model)()

    return reopen


def test_the_criteria_and_the_summary_use_the_fits_columns(frame, reopened):
    beside = {"sample_weight": "n", "groups": "site"}
    model = reopened(GaussianMixture(2).fit(frame, labels="kind", **beside))
    close(model.bic(frame), model.bic(frame, **beside))
    close(model.aic(frame), model.aic(frame, **beside))
    own = frame[frame.site == 1]
    close(model[1].bic(own), model.bic(frame)[1])
    assert model.summary(frame).to_dict()["groups"]["1"]["n_rows"] == own.n.sum()


@pytest.mark.parametrize("name", ["sample_weight", "groups"])
def test_an_array_that_the_fit_had_is_asked_for(frame, name, reopened):
    x = frame[["u", "v"]]
    model = reopened(GaussianMixture(1).fit(x, **{name: frame.site.to_numpy()}))
    for ask in model.bic, model.aic, model.summary, lambda x: bootstrap(model, x):
        with pytest.raises(ValueError, match=f"fitted with {name}. Pass"):
            ask(x)
    assert model.score(x).isfinite().all()


@pytest.mark.parametrize(
    "options",
    [
        {"sample_weight": "n"},
        {"labels": "kind"},
        {"method": EM(Prior(mean=torch.zeros(2), mean_precision=200))},
        {"frozen": {"means": [True, False]}, "init": [[0.0, 1.0], [2.0, 0.0]]},
    ],
    ids=lambda options: next(iter(options)),
)
def test_bootstrap_refits_as_the_model_was_fitted(frame, options, reopened):
    x = frame[["u", "v", *(v for v in options.values() if isinstance(v, str))]]
    model = reopened(GaussianMixture(2).fit(x, seed=0, **options))
    told = {name: value for name, value in options.items() if name != "init"}
    found = bootstrap(model, x, 6, seed=0).means
    close(found, bootstrap(model, x, 6, seed=0, **told).means)
    model._settings = None
    assert not found.allclose(bootstrap(model, x, 6, seed=0).means, atol=1e-3)


def test_a_frozen_component_stays_so_after_sorting(frame):
    x, start = frame[["u", "v"]], [[9.0, 0.0], [0.0, 1.0]]
    model = GaussianMixture(2).fit(x, init=start, frozen={"means": [False, True]})
    for by in "u", "v":
        refits = bootstrap(model.sort_components(by), x, 4, seed=0)
        assert ((refits.means.std(0) == 0) == (model.means == torch.tensor(start[1]))).all()


def test_select_and_the_trainer_hand_on_the_columns(frame, tmp_path):
    frame = frame[["u", "v", "n"]]
    best = select(frame, 2, "tied", sample_weight="n", seed=0).best
    data = TableDataModule(write_csv(tmp_path / "x.csv", **frame), weight="n")
    (ran := trainer()).fit(MixtureModule(2, covariance_type="tied"), data)
    ran.save_checkpoint(tmp_path / "a.ckpt")
    for model in best, MixtureModule.load_from_checkpoint(tmp_path / "a.ckpt").model:
        close(model.bic(frame), best.bic(frame, "n"), 1e-4)


def test_a_step_ends_the_fit_that_was_remembered(frame):
    x = frame[["u", "v"]]
    model = GaussianMixture(2).fit(x, sample_weight=frame.n, seed=0)
    model.em_step(x)
    close(model.bic(x), model.bic(x, np.ones(300)))


def test_weights_that_are_not_whole_count_as_their_effective_sample_size():
    x, weight = torch.randn(400, 1).double(), 500 + 4500 * torch.rand(400).double()
    model, n = (
        GaussianMixture(1).fit(x, sample_weight=weight),
        weight.sum() ** 2 / (weight @ weight),
    )
    wanted = 2 * n.log() - 2 * n * model.score(x, weight)
    close(model.bic(x, weight), wanted)
    close(model.summary().to_dict()["bic"], wanted, 1e-7)
    close(metrics.BIC()(model, x, weight), wanted)
    error = bootstrap(model, x, 300, seed=0, sample_weight=weight).means.std()
    assert abs(error * n.sqrt() - 1) < 0.2


def test_a_variational_fit_counts_the_components_that_it_uses(reopened):
    x = blobs(900, gap=10)[0]
    model = reopened(GaussianMixture(8).fit(x, "variational", seed=0)).sort_components()
    facts = model.summary(x).to_dict()
    assert [each["component"] for each in facts["components"]] == [0, 1, 2]
    assert abs(model.bic(x) - GaussianMixture(3).fit(x, seed=0).bic(x)) < 2


def test_a_bootstrap_past_memory_is_refused_at_once(frame):
    x = frame[["u", "v"]]
    with pytest.raises(ValueError, match=r"100,000,000 refits needs about .* GB"):
        bootstrap(GaussianMixture(1).fit(x), x, 10**8)
