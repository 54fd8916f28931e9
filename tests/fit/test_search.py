"""The default search, on inputs where one start from a uniform sample goes wrong."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import datasets, mixture

from tests.lightning.support import trainer
from tests.support import blobs, close, quietly, r_table, same_parameters
from torchgmm import EM, GaussianMixture, MixtureModel, families
from torchgmm._fit.clusters import _moments
from torchgmm._fit.sample import Sample, generator_for
from torchgmm._passes.rows import Rows
from torchgmm.lightning import MixtureModule

CENTRES = torch.tensor([[0.0, 0], [8, 0], [-18, 24]])


def with_a_far_cluster(n, seed=0, n_far=30):
    generator = torch.Generator().manual_seed(seed)
    labels = torch.cat([torch.arange(n) % 2, torch.full((n_far,), 2)])
    labels = labels[torch.randperm(len(labels), generator=generator)]
    return CENTRES[labels] + torch.randn(len(labels), 2, generator=generator)


def missed(centres, means):
    return int((torch.cdist(centres.float(), means.detach().float()).amin(-1) > 1).sum())


@pytest.mark.parametrize("seed", range(3))
def test_thirty_far_rows_in_a_million_are_found_in_any_units(seed):
    units = torch.tensor([1e-3, 1e3]) ** (seed - 1)
    model = GaussianMixture(3).fit(with_a_far_cluster(10**6, seed) * units, seed=seed)
    assert not missed(CENTRES, model.means / units)
    close(model.weights.min() * 1_000_030, 30, 1e-3)


@pytest.mark.parametrize(
    "layout", ["tied", "diag", "spherical", "stream", "batch", "missing", "prior", "trainer"]
)
def test_a_far_cluster_is_found_however_the_fit_is_made(layout):
    x = with_a_far_cluster(100_000 if layout != "missing" else 30_000, n_far=12)
    batches = [{"x": rows} for rows in x.split(30_000)]
    if layout == "trainer":
        module = MixtureModule(3, seed=0)
        trainer().fit(module, torch.utils.data.DataLoader(batches, batch_size=None))
        model = module.model
    elif layout == "stream":
        model = GaussianMixture(3).fit(batches, seed=0)
    elif layout == "batch":
        model = GaussianMixture(3).fit(torch.stack([x, with_a_far_cluster(100_000, 1, 12)]), seed=0)
    elif layout == "missing":
        x[::50, 0] = torch.nan
        model = GaussianMixture(3, missing="marginalize").fit(x, seed=0)
    elif layout == "prior":
        model = GaussianMixture(3).fit(x, EM(prior="auto"), seed=0)
    else:
        model = GaussianMixture(3, covariance_type=layout).fit(x, seed=0)
    assert not missed(CENTRES, model.means)


def test_two_components_move_too():
    x = with_a_far_cluster(200_000)
    x = x[x[:, 0].abs().lt(4) | x[:, 1].gt(10)]
    assert not missed(CENTRES[[0, 2]], GaussianMixture(2).fit(x, seed=0).means)


def test_other_families_find_a_far_cluster():
    rates = torch.tensor([[2.0, 30, 5], [30, 2, 5], [5, 5, 200]])
    counts = torch.poisson(rates[torch.cat([torch.arange(60_000) % 2, torch.full((20,), 2)])])
    model = MixtureModel(families.Poisson(), 3).fit(counts, seed=0)
    close(model.weights.min() * len(counts), 20, 1e-3)


def test_each_of_a_hundred_clusters_on_a_wave_is_found():
    i = torch.arange(100)
    centres = torch.stack([10.0 * i, 40 * torch.sin(2 * torch.pi * i / 25)], -1)
    x = centres[torch.randint(100, (50_000,))] + torch.randn(50_000, 2)
    assert not missed(centres, GaussianMixture(100).fit(x, seed=0).means)


def test_moves_beat_scikit_learn_on_a_real_table():
    x = r_table("nycflights13", "flights", "dep_delay", "arr_delay", "air_time", "distance")[::28]
    x = x[~x.isnan().any(-1)]
    x = x + torch.rand_like(x)
    theirs = max(mixture.GaussianMixture(10, random_state=s).fit(x).score(x) for s in range(2))
    assert GaussianMixture(10).fit(x, seed=0).report.log_likelihood > theirs


@pytest.mark.parametrize("seed", range(4))
def test_wine_with_its_few_rows_for_each_shape_reaches_mclust(seed):
    x = datasets.load_wine().data
    assert GaussianMixture(3).fit(x, seed=seed).report.log_likelihood * len(x) > -2788.43


def test_moves_follow_the_seed_and_are_free_of_units_and_of_neighbours():
    x, other = (blobs(3000, d=2, k=6, gap=1.5, seed=seed)[0] for seed in (0, 1))
    model = GaussianMixture(6).fit(x, seed=1, max_iter=0)
    same_parameters(GaussianMixture(6).fit(x, seed=1, max_iter=0), model, 0)
    units = torch.tensor([1e4, 1e-2])
    close(GaussianMixture(6).fit(x * units, seed=1, max_iter=0).means / units, model.means, 1e-5)
    first, second = (
        GaussianMixture(6).fit(torch.stack([y, x]), seed=1, max_iter=0) for y in (x, other)
    )
    close(first.means[1], second.means[1])


def test_models_of_a_large_batch_that_collapse_go_on_with_the_prior():
    x = torch.randn(800, 60, 2) + 5 * (torch.arange(60) % 2).unsqueeze(-1)
    x[::10, 0] = torch.tensor([40, -40])
    with quietly():
        plain = GaussianMixture(2, reg_covar=0).fit(x, n_init=1, seed=0).report
    model = GaussianMixture(2).fit(x, n_init=1, seed=0)
    assert plain.degenerate.sum() > 15
    assert model.report.regularized[plain.degenerate].all()
    assert not model.report.degenerate.any()
    alike = ~model.report.regularized
    close(model.report.log_likelihood[alike], plain.log_likelihood[alike], 1e-5)
    close(model.report.log_likelihood, model.score(x), 1e-4)


@pytest.mark.parametrize("kind", ["full", "diag"])
@pytest.mark.parametrize("shape", [(60, 1), (25, 3)])
def test_clusters_along_a_line_are_all_found(shape, kind):
    centres = 8.0 * np.indices(shape).reshape(2, -1).T
    x = np.random.default_rng(0).normal(centres.repeat(200, 0))
    model = GaussianMixture(len(centres), covariance_type=kind).fit(x, seed=0)
    assert not missed(torch.tensor(centres), model.means)


@pytest.mark.parametrize("seed", range(3))
def test_several_small_far_clusters_each_get_a_component(seed):
    rng = np.random.default_rng(seed)
    centres = np.concatenate([[[0] * 5, [6, 0, 0, 0, 0]], 13 * rng.normal(size=(3, 5))])
    x = rng.permutation(rng.normal(centres.repeat([120_000, 120_000, 50, 75, 100], 0)))
    assert not missed(torch.tensor(centres), GaussianMixture(5).fit(x, seed=seed).means)


@pytest.mark.parametrize("n_batches", [1, 7])
def test_a_sample_that_favours_some_rows_still_stands_for_all(n_batches):
    x = torch.rand(1, 70_000, 1, dtype=torch.float64)
    drawn, generator = None, generator_for(0, 0)
    for rows in x.chunk(n_batches, 1):
        part = Sample.of(Rows(rows), 5000, generator, torch.where(rows[..., 0] > 0.999, 1e4, 1.0))
        drawn = part if drawn is None else drawn.merge(part)
    rows = drawn.rows(70_000)
    close(rows.weight[rows.x[..., 0] > 0.999].sum(), (x > 0.999).sum())
    close((rows.weight * rows.x[..., 0]).sum() / x.sum(), 1, 0.03)


def test_equal_rows_are_counted_exactly_across_batches():
    x, weight = torch.randint(3, (1, 900, 3)).double(), torch.rand(1, 900).double()
    x[x == 2] = torch.nan
    generator = torch.Generator().manual_seed(0)
    first, second = (
        Sample.of(Rows(*part), 50, generator, counted=True)
        for part in zip(x.chunk(2, 1), weight.chunk(2, 1), strict=True)
    )
    rows = first.merge(second).rows(900)
    assert rows.x.shape == (1, 27, 3)
    for row, total in zip(rows.x[0].nan_to_num(2), rows.weight[0], strict=True):
        close(total, weight[(x.nan_to_num(2) == row).all(-1)].sum())


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 4), min_size=1, max_size=40))
def test_clusters_of_any_sizes_get_their_own_moments(labels):
    cluster, x = torch.tensor(labels), torch.randn(len(labels), 2).double()
    weight = (torch.rand(len(labels)).double() - 0.2).clamp(min=0)
    p = GaussianMixture(5, 2).double()._current().flat()
    count, (found,) = _moments(p, Rows(x[None]), cluster[None], weight[None])
    for k in range(5):
        own = weight * (cluster == k)
        close(count[0, k], own.sum())
        if own.any():
            close(found.mean[0, k], np.average(x, 0, own))
            close(found.spread[0, k], np.cov(x.T, aweights=own, bias=True))


def test_a_wild_row_that_captures_a_batchs_one_start_does_not_keep_the_component():
    x = torch.randn(3000, 100, 2) + 5 * (torch.arange(100) % 2).unsqueeze(-1)
    x[::10, 0] = torch.tensor([40, -40])
    once, model = (GaussianMixture(2).fit(x, n_init=n, seed=0) for n in (1, None))
    captured, left = ((each.weights.amin(-1) < 0.03).sum() for each in (once, model))
    assert captured > 50
    assert left < captured / 5
