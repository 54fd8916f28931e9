import pytest
import torch

from tests.support import agreement, blobs, close, quietly, r_table, same_parameters
from torchgmm import GaussianMixture
from torchgmm._math.kmeans import choose


@pytest.mark.parametrize("init", [None, "kmeans", "kmeans++", "random", "trimmed"])
def test_starts_are_free_of_units_and_column_order(init):
    x, _ = blobs(gap=2.5)
    other = (x * torch.tensor([1e3, 1, 1e-3]) + 50)[:, [2, 0, 1]]
    options = {"init": init, "seed": 3, "max_iter": 2, "tol": 0}
    first, second = GaussianMixture(3).fit(x, **options), GaussianMixture(3).fit(other, **options)
    assert first.predict(x).equal(second.predict(other))


def test_a_seed_repeats_the_fit_and_leaves_the_global_generator_alone():
    x, _ = blobs(gap=1)
    state = torch.get_rng_state()
    first, again, other = (
        GaussianMixture(4).fit(x, seed=s, max_iter=3, tol=0, n_init=1) for s in (1, 1, 2)
    )
    assert first.sample(5, seed=0).equal(again.sample(5, seed=0))
    assert torch.get_rng_state().equal(state)
    same_parameters(first, again, 0)
    assert not first.means.equal(other.means)


def test_more_restarts_never_hurt():
    x = r_table("MASS", "crabs", "FL", "RW", "CL", "CW", "BD")
    scores = torch.stack([GaussianMixture(4).fit(x, n_init=n, seed=0).score(x) for n in (1, 3, 9)])
    assert scores.diff().min() > -2e-5


def test_given_and_random_means_are_where_a_fit_starts():
    x, _ = blobs()
    close(GaussianMixture(3).fit(x, init=x[:3] + 1, max_iter=0).means, x[:3] + 1)
    means = GaussianMixture(3).fit(x, init="random", max_iter=0).means
    assert len({int((x == mean).all(-1).nonzero()) for mean in means}) == 3


def test_one_start_finds_each_of_many_clusters():
    labels = torch.arange(3000) % 60
    x = 5 * torch.randn(60, 12)[labels] + torch.randn(3000, 12)
    model = GaussianMixture(60, covariance_type="diag").fit(x, n_init=1, seed=0)
    assert agreement(model.predict(x), labels) > 0.995


def test_a_start_that_collapses_never_wins():
    x = torch.cat([blobs(d=2, k=2)[0], torch.full((4, 2), 3.0).double()])
    with quietly():
        alone = (
            GaussianMixture(3, batch_shape=40, reg_covar=0)
            .fit(x, n_init=1, init="kmeans++", seed=0, tol=1e-4)
            .report
        )
    model = GaussianMixture(3, reg_covar=0)
    best = model.fit(x, n_init=40, init="kmeans++", seed=0, tol=1e-4).report
    assert alone.degenerate.any()
    assert not best.degenerate
    assert best.log_likelihood < alone.log_likelihood.max()


def test_a_start_from_a_sample_respects_the_weights_of_all_rows():
    x = torch.cat([torch.randn(20_000), torch.randn(10) + 30]).double()
    weight = torch.cat([torch.ones(20_000), torch.full((10,), 2000.0)])
    model = GaussianMixture(2).fit(x, sample_weight=weight, max_iter=0)
    close(model.weights, [0.5, 0.5], 0.05)


def test_rows_beyond_two_to_the_24_can_be_drawn():
    chances = torch.zeros(1, 2**24 + 5, dtype=torch.float64)
    chances[0, -2] = 1
    assert choose(chances, torch.rand(1, 1).double()) == 2**24 + 3
