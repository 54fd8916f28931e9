"""The fused iterations are those that torch would have made."""

import itertools
import os
from dataclasses import replace
from functools import partial
from unittest import mock

import pytest
import torch
from sklearn import mixture

from tests.support import blobs, close, faithful, model_of, quietly, same_parameters
from torchgmm import EM, GaussianMixture, Prior, _tree, select
from torchgmm._fit.fit import Fit
from torchgmm._fit.plan import Plan
from torchgmm._fit.run import Run
from torchgmm._methods import fused
from torchgmm._methods.iterate import Iteration, iterate
from torchgmm._passes.gpu.kernel import GpuKernel
from torchgmm._passes.gpu.variant import GpuVariant
from torchgmm._passes.kernel import Kernel
from torchgmm._passes.reference import REFERENCE
from torchgmm._passes.rows import Rows
from torchgmm.families import Gaussian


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
def both(gpu, passes, monkeypatch):
    for name in "budget", "batches_kmeans":  # so that both make the same search
        monkeypatch.setattr(GpuKernel, name, getattr(Kernel, name))

    def fit(make, x, method="em", **options):
        """By the kernels, and by the torch pass on the CPU. `passes` has those of the first."""
        with quietly():
            with mock.patch.dict(os.environ, TORCHGMM_KERNEL="torch"):
                wanted = make().fit(x, method, seed=0, **options)
            passes.clear()
            return make().to(gpu).fit(x, method, seed=0, **options), wanted

    return fit


@pytest.fixture(params=["one program", "many programs"])
def way(request, monkeypatch):
    if request.param == "many programs":
        monkeypatch.setattr(GpuVariant, "in_one_program", lambda variant, *_: variant)


def same_fit(found, wanted, tol=1e-8):
    same_parameters(found, wanted, tol)
    close(found.report.history, wanted.report.history, tol)
    for name in "n_iter", "converged", "degenerate", "point_masses":
        assert getattr(found.report, name).tolist() == getattr(wanted.report, name).tolist(), name


def test_textbook_iterations_are_those_of_scikit_learn(gpu, covariance_type, passes, way):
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
def test_momentum_and_the_stopping_rule_are_those_of_torch(both, covariance_type, tol, passes, way):
    x = blobs(120, d=2, k=2, gap=2.5)[0]
    found, wanted = both(lambda: model_of(covariance_type, k=2, d=2), x, tol=tol)
    same_fit(found, wanted)
    assert (wanted.report.history.diff() == 0).any() or covariance_type != "full"  # it overshot
    assert not passes


@pytest.mark.parametrize(
    ("kind", "k", "d"),
    [
        *(("full", 1, 1), ("tied", 2, 1), ("full", 2, 5), ("full", 16, 2), ("full", 9, 8)),
        *(
            ("full", 2, 35),
            ("tied", 3, 20),
            ("diag", 300, 3),
            ("diag", 3, 70),
            ("spherical", 3, 70),
        ),
    ],
)
def test_float32_follows_float64_in_every_shape_of_tile(both, kind, k, d, passes):
    x = (blobs(max(20, 5 * d) * k, d, k, gap=9)[0] + 100).float()
    make = partial(GaussianMixture, k, covariance_type=kind, reg_covar=1e-6)
    with mock.patch.dict(os.environ, TORCHGMM_KERNEL="torch"), quietly():
        start = make().fit(x.double(), n_init=1, seed=0, max_iter=0).distribution()
    same_fit(*both(make, x, EM(accelerate=True), init=start, max_iter=2, tol=0), 1e-4)
    assert not passes


def test_many_models_take_one_launch_and_stop_each_by_itself(both, launches):
    x = torch.stack([blobs(120, 2, 2, gap, seed=gap)[0] for gap in (4, 5, 9)])
    both(lambda: model_of(k=2, d=2), x[0], max_iter=1)  # the check on first use
    launches.clear()
    found, wanted = both(lambda: model_of(k=2, d=2, batch=(3,)), x, tol=1e-4)
    same_fit(found, wanted)
    assert len(found.report.n_iter.unique()) == 3
    assert launches.count("iterate") == 1


@pytest.mark.real_tiles
@pytest.mark.parametrize("kind", ["tied", "diag"])
def test_rows_go_in_blocks_and_spans_and_models_stop_each_by_itself(
    both, kind, launches, passes, monkeypatch
):
    from torchgmm._passes.gpu import em, launch

    monkeypatch.setattr(GpuVariant, "in_one_program", lambda variant, *_: variant)
    monkeypatch.setattr(launch, "block_size", lambda *_: 300)
    monkeypatch.setattr(launch, "_FEWEST_TILES", 1)
    monkeypatch.setattr(em, "_BLIND", 3)
    x = torch.stack([blobs(100, 2, 2, gap, seed=gap)[0] for gap in (4, 8)])
    found, wanted = both(lambda: model_of(kind, k=2, d=2, batch=(2,)), x, max_iter=9, tol=0.1)
    same_fit(found, wanted)
    assert len(found.report.n_iter.unique()) == 2
    assert launches.count("accumulate") >= 2 * found.report.n_iter.max()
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


@pytest.mark.parametrize("prior", ["given", "default"])
def test_a_prior_is_that_of_torch(both, covariance_type, prior, way, passes):
    x = blobs(20 if prior == "default" else 60, d=2, k=2, gap=3)[0]
    method = EM(Prior(concentration=3, mean_precision=2) if prior == "given" else None)
    start = model_of(covariance_type, k=3, d=2).distribution()
    make = partial(GaussianMixture, 3, covariance_type=covariance_type)
    found, wanted = both(make, x, method, init=start, max_iter=4)
    same_fit(found, wanted)
    assert found.report.regularized == (prior == "default")
    assert not passes


def test_the_floor_of_rounded_data_is_that_of_torch(both, covariance_type, way, passes):
    x, cluster = blobs(150, d=2, k=2, gap=9)
    x = (x / 4 + 6 * cluster.unsqueeze(-1)).round()
    parts = torch.full((2,), 0.5), torch.stack([x[cluster == k].mean(0) for k in (0, 1)])
    start = GaussianMixture.from_parameters(*parts, torch.eye(2).expand(2, 2, 2)).distribution()
    make = partial(GaussianMixture, 2, covariance_type=covariance_type)
    found, wanted = both(make, x, init=start, max_iter=4)
    same_fit(found, wanted)
    assert found.report.regularized
    assert not passes


@pytest.mark.parametrize(
    ("trouble", "kind"),
    [
        *itertools.product(["point", "far start", "no rows"], ["full", "tied", "diag"]),
        *(("point", "spherical"), ("line", "full"), ("all on a line", "full")),
        *(("all on a line", "tied"), ("ridge alone", "full"), ("ridge alone", "diag")),
    ],
)
def test_a_model_in_trouble_ends_as_in_torch(both, trouble, kind, passes, way):
    """The first of the two is in none."""
    x = torch.randn(2, 60, 2).double() + 30 * (torch.arange(60) % 2)[:, None]
    means, weight = torch.tensor([[0.0, 0], [30, 30]]).repeat(2, 1, 1), torch.ones(2, 60)
    if trouble in ("point", "ridge alone"):
        x[1, 1::2] = 30.5 + 1e-7 * (trouble != "point") * torch.randn(30, 2).double()
    elif trouble == "far start":
        x[1] = x[1] * 1e-4 + 3
    elif trouble == "no rows":
        weight[1] = 0
    else:
        rows = slice(1, None, 2) if trouble == "line" else slice(None)
        x[1, rows, 1] = x[1, rows, 0]
    parts = torch.full((2, 2), 0.5), means, torch.eye(2).expand(2, 2, 2, 2)
    start = GaussianMixture.from_parameters(*parts).distribution()
    make = partial(
        GaussianMixture, 2, covariance_type=kind, reg_covar=1e-9 * (trouble == "ridge alone")
    )
    found, wanted = both(
        make, x, EM(accelerate=True), init=start, sample_weight=weight, max_iter=4, tol=0
    )
    same_fit(found, wanted, 1e-6)
    close(
        found.scale_tril.diagonal(0, -2, -1).log(),
        wanted.scale_tril.diagonal(0, -2, -1).log(),
        1e-4,
    )
    assert not passes
    if kind != "tied" and trouble != "far start":
        assert found.report.degenerate.tolist() == [False, True]


def one_iteration(gpu, p, x, floor=None, **momentum):
    """The state after it by the kernels and by torch, from a start with this momentum."""
    problem = Fit.of(Plan(p.family, p.n_components, EM(), reg_covar=0), [Rows(x)]).problem
    problem = replace(problem, one_step=False)
    if floor is not None:
        problem = replace(problem, estimator=problem.estimator.with_bounds(0 * floor, floor))
    state = EM()._begin(p, problem)
    state = replace(state, momentum=replace(state.momentum, **momentum))
    there, theirs, rows = _tree.apply(lambda leaf: leaf.to(gpu), (state, problem, Rows(x)))
    found = fused.iterate(EM(), there, theirs, [rows], 1, seed=0).state
    plain = replace(problem, pass_=replace(problem.pass_, kernel=REFERENCE))
    wanted = iterate(EM(), state, plain, [Rows(x)], 1, seed=0).state
    for mine, its in zip(
        _tree.leaves(found.parameters), _tree.leaves(wanted.parameters), strict=True
    ):
        close(mine, its, 1e-6)
    return found


def standard(kind, means, sd):
    means = torch.tensor(means, dtype=torch.float64)
    covariances = torch.eye(2) * torch.tensor(sd, dtype=torch.float64)[:, None, None] ** 2
    model = GaussianMixture.from_parameters(torch.ones(len(means)) / len(means), means, covariances)
    return model._current().flat().recast(Gaussian(kind))


@pytest.mark.parametrize("kind", ["full", "diag"])
@pytest.mark.parametrize(("floor", "goes_ahead"), [(0.1, True), (2, False)])
def test_momentum_does_not_go_under_the_floor(gpu, kind, floor, goes_ahead):
    p, t = standard(kind, [[0, 0]], [1.6]), torch.ones(1).double()
    x, floor = torch.randn(1, 50, 2).double(), torch.full((1, 2), floor).double()
    assert (one_iteration(gpu, p, x, floor, t=t).momentum.t > 0) == goes_ahead


def test_a_singular_covariance_keeps_a_factor_that_fits_better_than_its_lift(gpu):
    x = torch.randn(1, 40, 2).double() + 30 * (torch.arange(40) % 2)[:, None]
    x[0, ::2, 1] = x[0, ::2, 0]
    p, sd = standard("full", [[0, 0], [30, 30]], [1, 1]), x[0, ::2, 0].std(correction=0)
    p.components["factor"][0, 0] = thin = sd * torch.tensor([[1, 0], [1, 1e-6]]).double()
    close(one_iteration(gpu, p, x).parameters.components["factor"][0, 0], thin, 1e-12)


@pytest.mark.parametrize("kind", ["full", "diag"])
def test_an_iteration_from_far_away_is_made_again_about_the_rows(gpu, kind, way):
    x = torch.randn(1, 50, 2) / 100 + 50
    found = one_iteration(gpu, standard(kind, [[0, 0]], [1]), x).parameters.normal()
    close(1e4 * found.variance[0, 0], 1e4 * x[0].double().var(0, correction=0), 1e-4)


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
    "options", [{"frozen": ["means"]}, {"method": EM(shrinkage=0.1)}, {"method": "l2e"}], ids=str
)
def test_what_the_fused_iterations_cannot_do_still_has_the_kernels_pass(both, options, launches):
    found, wanted = both(model_of, blobs(100, gap=2)[0], max_iter=3, tol=0, **options)
    same_fit(found, wanted)
    assert "accumulate" in launches
    assert not {"iterate", "update"} & set(launches)


def test_a_pass_from_far_away_is_made_again_about_the_rows(gpu):
    from torchgmm._passes.pass_ import KERNELS
    from torchgmm._passes.precision import Precision

    x = torch.randn(1, 200, 3) / 100 + 50
    p = model_of(k=1).to(gpu)._current().flat()
    (moments,) = KERNELS[0].expect(p, Rows(x.to(gpu)), Precision(x.dtype, True), True).moments
    close(1e4 * moments.covariance[0, 0], 1e4 * x[0].double().T.cov(correction=0), 1e-4)


def test_rows_that_are_not_numbers_score_as_in_torch(gpu, covariance_type):
    model, x = model_of(covariance_type, dtype=torch.float32), torch.randn(5, 3)
    x[1, 0], x[2, 1], x[3, 2] = torch.nan, 1e30, 1e15
    wanted = model(x).detach()
    with torch.no_grad():
        found = model.to(gpu)(x).cpu()
    torch.testing.assert_close(found, wanted, equal_nan=True)
