"""Accelerated EM, against the textbook iteration."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.families.test_families import CASES
from tests.lightning.support import Interrupt, Interrupted, loader, trainer
from tests.support import TYPES, blobs, close, faithful, model_of, quietly, same_parameters
from torchgmm import EM, GaussianMixture, MixtureModel
from torchgmm.families import Poisson
from torchgmm.families._family import is_linear
from torchgmm.lightning import MixtureModule

ALWAYS, NEVER = EM(accelerate=True), EM(accelerate=False)


def overlapping(n=400, seed=0):
    return blobs(n, gap=2, seed=seed)[0]


def test_it_reaches_the_published_optimum_in_a_fraction_of_the_passes():
    """Hasselblad's death notices, on which EM is known to crawl."""
    days = torch.tensor([162, 267, 271, 185, 111, 61, 27, 8, 3, 1])
    options = {"sample_weight": days, "init": [1.0, 3.0], "tol": 1e-12, "max_iter": 5000}
    fast, slow = (
        MixtureModel(Poisson(), 2, dtype=torch.float64).fit(torch.arange(10), method, **options)
        for method in ("em", NEVER)
    )
    close(fast.means.flatten(), [1.256, 2.663], 1e-3)
    assert fast.report.n_iter < slow.report.n_iter / 5


def test_where_a_real_table_is_slow_it_gets_as_far_in_a_third_of_the_passes(kernel):
    x, means = faithful(), [[2.0, 55.0], [4.0, 75.0], [4.5, 85.0]]
    fast, slow = (GaussianMixture(3).fit(x, method, init=means).report for method in ("em", NEVER))
    assert fast.converged
    assert fast.history[: slow.n_iter // 3].max() > slow.log_likelihood - 1e-5


@pytest.mark.parametrize("name", [name for name in CASES if is_linear(CASES[name].family)])
@pytest.mark.parametrize("prior", [None, "auto"])
def test_for_every_family_the_history_never_falls_and_gains_on_the_textbook(name, prior):
    if prior and name == "low rank":
        pytest.skip("it takes no prior")
    x = CASES[name].draw(200)
    x[torch.rand(x.shape) < 0.1] = torch.nan
    options = {"init": "random", "n_init": 1, "seed": 0, "max_iter": 25, "tol": 0}
    with quietly():  # the third component is one too many, which makes EM slow
        fast, slow = (
            MixtureModel(CASES[name].family, 3, missing="marginalize")
            .fit(x, EM(prior, accelerate), **options)
            .report.history
            for accelerate in (True, False)
        )
    assert fast.diff().min() > -1e-11
    assert (fast > slow + 1e-6).any()
    assert fast[-1] > slow[-1] - 2e-3 * name.startswith(("t,", "hurdle"))  # whose paths can part


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from(TYPES), st.integers(0, 1000), st.integers(1, 40))
def test_wherever_it_is_stopped_the_model_is_no_worse_than_its_history(kind, seed, max_iter):
    x = overlapping(seed=seed)
    report = model_of(kind, seed=seed).fit(x, ALWAYS, max_iter=max_iter, tol=0).report
    assert (torch.cat([report.history, report.log_likelihood[None]]).diff() > -1e-11).all()


def test_by_default_no_tolerance_means_the_textbook_iteration():
    x, stepped = overlapping(), model_of()
    for _ in range(8):
        stepped.em_step(x)
    same_parameters(model_of().fit(x, max_iter=8, tol=0), stepped)
    with quietly():
        same_parameters(model_of().fit(x, NEVER, max_iter=8), stepped)
        assert model_of().fit(x, max_iter=8).score(x) > stepped.score(x) + 1e-3


def test_it_follows_the_same_path_in_any_units():
    x, units = overlapping(), torch.tensor([1e-6, 1.0, 1e5], dtype=torch.float64)
    plain, scaled = (
        GaussianMixture(3).fit(z, ALWAYS, init=z[:3], max_iter=30, tol=0)
        for z in (x, (x + 1e3) * units)
    )
    close(scaled.means / units - 1e3, plain.means, 1e-6)


def test_a_model_takes_the_same_path_alone_in_a_batch_and_from_a_loader():
    sets = torch.stack([overlapping(seed=seed) for seed in range(3)])
    batch = GaussianMixture(3).fit(sets, init=model_of().distribution())
    for x, means, n_iter in zip(sets, batch.means, batch.report.n_iter, strict=True):
        for data in (x, [{"x": rows} for rows in x.split(150)]):
            alone = model_of().fit(data)
            close(alone.means, means, 1e-7)
            assert alone.report.n_iter == n_iter


@pytest.mark.parametrize("name", ["weights", "means", "covariances"])
def test_what_is_frozen_stays(name):
    frozen = {name: torch.tensor([True, False, False])}
    model = model_of().fit(overlapping(), ALWAYS, frozen=frozen, max_iter=30, tol=0)
    close(getattr(model, name)[0], getattr(model_of(), name)[0], 1e-12)
    assert model.report.history.diff().min() > -1e-11


def test_a_variance_that_falls_onto_the_ridge_does_not_overshoot_it():
    x = torch.cat([torch.randn(200, 1), torch.full((30, 1), 2.0)]).double()
    model = GaussianMixture(2, reg_covar=1e-3).fit(x, init=[0.0, 2.0])
    assert model.covariances.min() < 2e-3
    assert model.report.history.diff().min() > -1e-5


def test_a_run_that_is_interrupted_ahead_of_its_result_ends_as_an_unbroken_one(tmp_path):
    x, path = overlapping(), tmp_path / "a.ckpt"

    def run(checkpoint=None, **options):
        module = MixtureModule(3, init=x[:3].tolist(), accelerate=True)
        trainer(**options).fit(module, loader(x, batch_size=200), ckpt_path=checkpoint)
        return module.model

    with pytest.raises(Interrupted):
        run(callbacks=Interrupt(path, 6, 0))
    assert torch.load(path)["torchgmm"]["run"]["state"]["momentum.t"] > 0
    same_parameters(run(path), run(), 1e-12)
