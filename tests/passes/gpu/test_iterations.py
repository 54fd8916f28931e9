"""The fused iterations are those that torch would have made, or are left to torch."""

import os
from unittest import mock

import pytest
import torch
from sklearn import mixture

from tests.support import blobs, close, faithful, model_of, quietly, same_parameters
from torchgmm import EM, GaussianMixture, select
from torchgmm._fit.run import Run
from torchgmm._methods.iterate import Iteration


@pytest.fixture
def passes(monkeypatch):
    """One entry for each ordinary pass, and the number of its models."""
    sizes, observe = [], Iteration.observe

    def counted(iteration, rows):
        sizes.append(len(iteration.state.objective))
        observe(iteration, rows)

    monkeypatch.setattr(Iteration, "observe", counted)
    return sizes


@pytest.fixture
def both(gpu, passes):
    def fit(make, x, method="em", **options):
        """By the kernels, and by the torch pass on the CPU. `passes` has those of the first."""
        with quietly():
            with mock.patch.dict(os.environ, TORCHGMM_KERNEL="torch"):
                wanted = make().fit(x, method, seed=0, **options)
            passes.clear()
            return make().to(gpu).fit(x, method, seed=0, **options), wanted

    return fit


def same_fit(found, wanted, tol=1e-8):
    same_parameters(found, wanted, tol)
    close(found.report.history, wanted.report.history, tol)
    for name in "n_iter", "converged", "degenerate", "point_masses":
        assert getattr(found.report, name).tolist() == getattr(wanted.report, name).tolist()


def test_textbook_iterations_are_those_of_scikit_learn(gpu, covariance_type, passes):
    x, start = blobs(gap=3)[0], model_of(covariance_type, reg_covar=1e-3)
    covariances = start.covariances.detach()
    dense = covariance_type in ("full", "tied")
    wanted = mixture.GaussianMixture(
        3,
        covariance_type=covariance_type,
        reg_covar=1e-3,
        max_iter=5,
        tol=0,
        weights_init=start.weights.detach().numpy(),
        means_init=start.means.detach().numpy(),
        precisions_init=(covariances.inverse() if dense else 1 / covariances).numpy(),
    ).fit(x.numpy())
    found = start.to(gpu).fit(x, max_iter=5, tol=0)
    close(found.means, wanted.means_)
    close(found.covariances, wanted.covariances_)
    assert not passes


@pytest.mark.parametrize("tol", [None, 1e-5])
def test_momentum_and_the_stopping_rule_are_those_of_torch(both, covariance_type, tol, passes):
    x = blobs(120, d=2, k=2, gap=2.5)[0]
    found, wanted = both(lambda: model_of(covariance_type, k=2, d=2), x, tol=tol)
    same_fit(found, wanted)
    assert (wanted.report.history.diff() == 0).any() or covariance_type != "full"  # it overshot
    assert not passes


@pytest.mark.parametrize(("k", "d"), [(1, 1), (2, 5), (16, 2), (9, 8)])
def test_float32_follows_float64_in_every_shape_of_tile(both, k, d, passes):
    x = (blobs(40 * k, d, k, gap=9)[0] + 100).float()
    start = GaussianMixture(k).fit(x.double(), n_init=1, seed=0, max_iter=0).distribution()
    options = {"init": start, "max_iter": 2, "tol": 0}
    same_fit(*both(lambda: GaussianMixture(k), x, EM(accelerate=True), **options), 1e-4)
    assert not passes


def test_many_models_take_one_launch_and_stop_each_by_itself(both, launches):
    x = torch.stack([blobs(120, 2, 2, gap, seed=gap)[0] for gap in (4, 5, 9)])
    both(lambda: model_of(k=2, d=2), x[0], max_iter=1)  # the check on first use
    launches.clear()
    found, wanted = both(lambda: model_of(k=2, d=2, batch=(3,)), x, tol=1e-4)
    same_fit(found, wanted)
    assert len(found.report.n_iter.unique()) == 3
    assert launches.count("iterate") == 1


def test_many_rows_are_shared_out_among_programs(both, launches, passes, monkeypatch):
    from torchgmm._passes.gpu import launch

    for name, value in ("_WHOLE", 2), ("_FEWEST_TILES", 2), ("_BLIND", 3):
        monkeypatch.setattr(launch, name, value)
    x = torch.stack([blobs(300, 2, 2, gap, seed=gap)[0] for gap in (4, 8)])
    same_fit(*both(lambda: model_of(k=2, d=2, batch=(2,)), x, max_iter=7, tol=1e-3))
    assert launches.count("sweep") >= 7
    assert not passes


def test_with_weights_ragged_groups_and_restarts(both, passes):
    x, groups = blobs(200, 2, 2)[0], torch.arange(200) % 4 // 3
    options = {"groups": groups, "sample_weight": torch.rand(200) + 1, "n_init": 2, "tol": 1e-3}
    same_fit(*both(lambda: GaussianMixture(2), x, **options))
    assert not passes


def test_components_of_weight_zero_stay_out(gpu, covariance_type, passes):
    """`select` fits its sizes as one padded batch."""
    options = {"n_init": 1, "tol": 1e-3, "seed": 0}
    found = select(faithful().to(gpu), [1, 2], covariance_type, **options)
    assert not passes
    with mock.patch.dict(os.environ, TORCHGMM_KERNEL="torch"):
        wanted = select(faithful(), [1, 2], covariance_type, **options)
    close(*([row["bic"] for row in each.table] for each in (found, wanted)))


@pytest.mark.parametrize("trouble", ["collapse", "point mass", "far start"])
def test_a_model_near_the_floor_is_left_to_torch(both, trouble, passes):
    x = torch.randn(2, 100, 1).double() + 4 * (torch.arange(100) % 2)[:, None]
    means = torch.tensor([[0.0], [4.0]]).repeat(2, 1, 1)
    if trouble == "collapse":
        x[1, 1::2], x[1, :2] = x[1, ::2], 12.0
    elif trouble == "point mass":
        x[1, 1::2] = 4.0
    else:
        x[1] *= 1e-4
    parts = torch.full((2, 2), 0.5), means, torch.ones(2, 2, 1, 1)
    options = {"dtype": torch.float64, "reg_covar": 0 if trouble == "collapse" else None}
    found, wanted = both(lambda: GaussianMixture.from_parameters(*parts, **options), x, max_iter=30)
    same_fit(found, wanted, 1e-6)
    assert set(passes) == {1}
    assert found.report.degenerate[1] or trouble != "collapse"
    assert found.report.point_masses[1].any() or trouble != "point mass"


def test_halving_gives_no_start_more_iterations_for_being_in_the_kernel(both, monkeypatch):
    from torchgmm._fit import budget, halving

    monkeypatch.setattr(budget, "_MOST_STARTS", 4)
    monkeypatch.setattr(halving, "_CUTS", {3: 1 / 2, 6: 0})
    cuts, estimate = [], Run.estimate
    monkeypatch.setattr(
        Run, "estimate", lambda run: cuts.append(run.n_iter.tolist()) or estimate(run)
    )
    x = torch.stack([blobs(90, 1, 2, gap=3)[0]] * 2)
    x[1, ::2] = 0
    found, wanted = both(lambda: GaussianMixture(2), x)
    same_parameters(found, wanted, 1e-6)
    assert cuts[:3] == cuts[3:]


@pytest.mark.parametrize(
    "options", [{"frozen": ["means"]}, {"method": EM(prior="auto")}, {"method": "l2e"}], ids=str
)
def test_what_the_fused_iterations_cannot_do_still_has_the_kernels_pass(both, options, launches):
    found, wanted = both(model_of, blobs(100, gap=2)[0], max_iter=3, tol=0, **options)
    same_fit(found, wanted)
    assert "sweep" in launches
    assert "iterate" not in launches


def test_a_pass_from_far_away_is_made_again_about_the_rows(gpu):
    from torchgmm._passes.pass_ import KERNELS
    from torchgmm._passes.precision import Precision
    from torchgmm._passes.rows import Rows

    x = torch.randn(1, 200, 3) / 100 + 50
    p = model_of(k=1).to(gpu)._current().flat()
    (moments,) = KERNELS[0].expect(p, Rows(x.to(gpu)), Precision(x.dtype, True), True).moments
    close(1e4 * moments.covariance[0, 0], 1e4 * x[0].double().T.cov(correction=0), 1e-4)


def test_rows_that_are_not_numbers_score_as_in_torch(gpu):
    model, x = model_of(dtype=torch.float32), torch.randn(5, 3)
    x[1, 0], x[2, 1], x[3, 2] = torch.nan, 1e30, 1e15
    wanted = model(x).detach()
    with torch.no_grad():
        found = model.to(gpu)(x).cpu()
    torch.testing.assert_close(found, wanted, equal_nan=True)
