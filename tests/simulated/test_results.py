"""The library's answers on a device that refuses all that would not repeat on a GPU."""

from unittest import mock

import numpy as np
import pytest
import torch

from tests.simulated.device import DEVICE, watch
from tests.simulated.test_waits import MIXED, table
from tests.support import (
    METHODS,
    blobs,
    close,
    model_of,
    penguins,
    quietly,
    r_frame,
    same_parameters,
)
from torchgmm import (
    EM,
    GaussianMixture,
    MixtureDensityHead,
    MixtureModel,
    bootstrap,
    families,
    load,
    metrics,
    select,
)
from torchgmm._fit import budget, far_rows, moves, search
from torchgmm._fit.result import Result
from torchgmm.families import Categorical, Gaussian, NegativeBinomial, Poisson, Product, StudentT


@pytest.fixture(autouse=True)
def _few_starts(monkeypatch):
    monkeypatch.setattr(budget, "_MOST_STARTS", 4)


@pytest.mark.parametrize(
    "call",
    [
        lambda t: t.median(0),
        lambda t: t.nanmedian(0),
        lambda t: t.cumsum(0),
        lambda t: t.clone().scatter_add_(0, t.long(), t),
        lambda t: t.index_add(0, t.long(), t),
        lambda t: t + torch.ones(4),
    ],
)
def test_the_device_is_strict(call):
    with pytest.raises(RuntimeError, match=r"deterministic|one device"):
        call(torch.rand(4).to(DEVICE))


def both(make, x, method="em", **options):
    """Fitted on the CPU, and on the device."""
    with quietly():
        return [make().fit(t, method, seed=0, **options) for t in (x.cpu(), x.to(DEVICE))]


@pytest.mark.parametrize("method", METHODS)
def test_a_default_fit_of_a_real_table_is_that_of_the_cpu(method):
    here, there = both(lambda: GaussianMixture(3), penguins()[0], method, max_iter=30)
    assert there.means.device == there.report.n_iter.device == DEVICE
    same_parameters(there, here, 1e-6)


@pytest.mark.parametrize("stage", ["from_subsamples", "split_and_merge", "resample", "revised"])
@pytest.mark.parametrize("limited", [False, True])
def test_so_is_each_stage_of_the_search(stage, limited, monkeypatch, request):
    x = blobs({"from_subsamples": 40, "resample": 9000}.get(stage, 200), d=2, gap=3)[0]
    if limited:
        request.getfixturevalue("like_mps")
    if stage != "from_subsamples":
        monkeypatch.setattr(budget, "_n_starts", lambda plan, *_: 3 // plan.n_models)
    if stage == "revised":  # by a second round
        x = torch.stack([x[:100], x[:4].repeat(25, 1)])
    monkeypatch.setattr(budget, "_TO_THE_END", 16)
    monkeypatch.setattr(budget, "_n_rounds", lambda *_: int(stage != "revised"))
    monkeypatch.setattr(search, "agree", lambda run, scores, quorum: scores[:, 0] > np.inf)
    owner = {"resample": far_rows, "revised": Result}.get(stage, moves)
    spy = mock.create_autospec(getattr(owner, stage), side_effect=getattr(owner, stage))
    monkeypatch.setattr(owner, stage, spy)
    with quietly():
        there = GaussianMixture(3, device=DEVICE).fit(x, seed=0, max_iter=8)
        assert spy.called
        here = GaussianMixture(3).fit(x, seed=0, max_iter=8)
    first = (model.report.log_likelihood.flatten()[0] for model in (there, here))
    close(*first, 0.1 if limited else 1e-6)  # whose draws are others


def test_so_is_one_with_groups_weights_labels_missing_values_and_point_masses():
    (x, labels), groups = blobs(600), torch.arange(600) % 5 // 2
    x[:, 0], x[::9, 1] = x[:, 0].clamp(min=0), torch.nan
    options = {"groups": groups, "sample_weight": torch.rand(600) + 1}
    labels = labels.where(torch.arange(600) < 60, -1)
    here, there = both(
        lambda: GaussianMixture(3, missing="marginalize"), x, labels=labels, max_iter=9, **options
    )
    same_parameters(there, here, 1e-6)
    close(there.bic(x, **options), here.bic(x, **options))
    close(there.impute(x, groups=groups), here.impute(x, groups=groups))


@pytest.mark.parametrize("method", ["em", "gradient"])
def test_so_is_one_of_other_families(method):
    x = table().cpu().double()
    here, there = both(lambda: MixtureModel(MIXED, 2), x, method, max_iter=6, n_init=1)
    close(there(x), here(x), 1e-6)
    assert there.score(there.sample(50)).isfinite()
    assert there.tail_probability(x).device == DEVICE


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize(
    ("family", "noise", "method"),
    [
        (StudentT(), True, "em"),
        (NegativeBinomial(), False, "em"),
        (families.Hurdle(families.Gamma()), False, "em"),
        (families.Hurdle(families.LogNormal()), False, "em"),
        (Gaussian("EVE"), False, EM(shrinkage="auto")),
        (Gaussian(), False, "variational"),
    ],
    ids=str,
)
def test_and_one_of_the_components_for_real_data(family, noise, method, limited, request):
    if limited:
        request.getfixturevalue("like_mps")
    x = torch.poisson((blobs()[0] / 4 + 2).exp()).float()
    here, there = both(lambda: MixtureModel(family, 3, noise=noise), x, method, max_iter=8)
    close(there.score(x), here.score(x), 1e-3)
    assert there.score(there.sample(50)).isfinite()


def test_equal_rows_are_counted_as_on_the_cpu():
    x = torch.poisson(torch.tensor([1.0, 9.0]).repeat(1500)).double()
    here, there = both(lambda: MixtureModel(Poisson(), 2), x, n_init=1)
    close(there.means, here.means)


def test_select_and_a_head_find_what_they_do_on_the_cpu():
    x, options = blobs(k=2)[0], {"criterion": "heldout", "seed": 0, "n_init": 1}
    here, there = (select(t, [1, 2], "diag", **options) for t in (x, x.to(DEVICE)))
    close(there.table[0]["heldout"], here.table[0]["heldout"])
    here, there = (MixtureDensityHead(2, 3, 2).to(d).init_from(x.to(d)) for d in ("cpu", DEVICE))
    close(there.linear.bias, here.linear.bias)


# Float32 rows stay in float32, and lose nothing by it

HARD = {
    "far": lambda x: x + 3e3 * (torch.arange(len(x)) % 2)[:, None],
    "correlated": lambda x: x @ torch.tensor([[1, 1], [0, 1e-4]]),
    "units": lambda x: x * torch.tensor([1e-15, 1e15]),
}


@pytest.mark.parametrize("case", HARD)
def test_steps_in_float32_are_as_good_as_those_in_float64(case):
    x = HARD[case](torch.randn(2000, 2))
    k = 2 if case == "far" else 1
    here, there = both(lambda: GaussianMixture(k), x[:200], n_init=1)
    for model in here, there:
        with watch() as ledger:
            model.em_step(x), model.partial_fit(x[:1500])
    assert 0 < ledger.largest_float64 <= len(x)
    scale = here.scale_tril.diagonal(0, -2, -1)
    close(there.scale_tril.diagonal(0, -2, -1).cpu() / scale, torch.ones(k, 2), 1e-3)
    close(there.score(x), here.score(x), 1e-3)


@pytest.mark.parametrize("method", ["em", "gradient"])
def test_so_are_fits_of_far_clusters(method):
    x = HARD["far"](torch.randn(60_000, 2))
    start = GaussianMixture(2).fit(x[:100], n_init=1).distribution()
    options = {"init": start, "max_iter": 3, "tol": 0}
    with watch() as ledger:
        here, there = both(lambda: GaussianMixture(2), x, method, **options)
    assert ledger.largest_float64 <= len(x)
    close(there.covariances, here.covariances, 1e-4)


@pytest.mark.parametrize("step", [False, True])
def test_no_product_adds_up_many_rows_in_float32(step):
    x = blobs(60_000, dtype=torch.float32)[0]
    here, there = (model_of(dtype=torch.float32).to(where) for where in ("cpu", DEVICE))
    for model in here, there:
        with watch() as ledger:
            model.em_step(x) if step else model.fit(x, max_iter=1, tol=0)
    assert ledger.longest_product == 4096
    same_parameters(there, here, 1e-4)


# Moving


def test_to_takes_the_report_and_the_early_rows_along(tmp_path):
    x = blobs()[0]
    fitted, early = GaussianMixture(3).fit(x, n_init=1), GaussianMixture(3).partial_fit(x[:2])
    fitted.save(tmp_path / "model.safetensors")
    assert load(tmp_path / "model.safetensors", device=DEVICE).report.history.device == DEVICE
    assert fitted.to(DEVICE).report.history.device == DEVICE
    assert fitted.cpu().report.history.is_cpu
    assert early.to(DEVICE).partial_fit(x[2:]).seen.item() == len(x)


def test_an_optimizer_made_before_the_data_is_not_left_with_a_broken_model():
    model = GaussianMixture(3, device=DEVICE)
    assert {each.device for each in model.init_from(blobs()[0]).parameters()} == {DEVICE}


# A device like MPS


@pytest.mark.parametrize("method", METHODS)
def test_a_limited_device_fits_float64_input_in_float32(method, like_mps):
    x = blobs()[0]
    x = torch.cat([x, x[:, :1] * 2], -1) if method == "em" else x
    with quietly():
        there = GaussianMixture(3, device=DEVICE).fit(x, method, seed=0, max_iter=20)
        here = GaussianMixture(3).fit(x, method, seed=0, max_iter=20)
    assert there.means.dtype == torch.float32
    close(there.weights.sort().values, here.weights.sort().values, 1e-2)


def test_and_has_every_query(like_mps, tmp_path):
    here, x = model_of(), blobs()[0]
    there = GaussianMixture(3, device=DEVICE).fit(x, init=here.distribution(), max_iter=0)
    q = torch.tensor([0.1, 0.7]).double()
    close(*(model.distribution().marginal(0).icdf(q) for model in (there, here)), 1e-4)
    metric = metrics.NegativeLogLikelihood().to(DEVICE)
    close(metric(there, x), -here.score(x), 1e-4)
    counts = MixtureModel(Poisson(), 1, device=DEVICE).fit(torch.full((9,), 50.0))
    close(counts.sample(2000).mean(), 50, 0.02)
    here.save(tmp_path / "model.safetensors")
    with pytest.raises(ValueError, match="float64, which simulated"):
        load(tmp_path / "model.safetensors", device=DEVICE)


def test_a_data_frame_goes_from_a_choice_to_its_errors():
    frame = r_frame("palmerpenguins", "penguins")
    family = Product([(Gaussian(), ["body_mass_g", "bill_length_mm"]), (Categorical(), "sex")])
    options = {"missing": "marginalize", "device": DEVICE}
    with quietly():
        fit = {"groups": "island", "max_iter": 5}
        best = select(frame, [1, 2], family=family, model_options=options, **fit).best
        refits = bootstrap(best.sort_components("body_mass_g"), frame, 3, **fit)
    drawn = best.impute(frame, groups="island", draws=2)
    one = best["Dream"].distribution().condition("sex", "male")
    assert refits.means.device == drawn.device == one.mean.device == DEVICE
    there = best.summary(frame, groups="island").to_dict()["groups"]["Dream"]
    close(there["bic"], best.cpu().bic(frame, groups="island")[1])
