"""A uniform background."""

import numpy as np
import pytest
import torch
from scipy import stats

from tests.support import agreement, blobs, close, penguins, quietly, r_table, scipy_log_joint
from torchgmm import GaussianMixture, MixtureModel, load, select
from torchgmm.families import Poisson, StudentT


def spoilt(x, n=60, seed=0):
    """With outliers that are uniform over three times each column's range."""
    low, high = x.amin(0).numpy(), x.amax(0).numpy()
    wild = np.random.default_rng(seed).uniform(2 * low - high, 2 * high - low, (n, x.shape[1]))
    return torch.cat([x, torch.tensor(wild).to(x)])


@pytest.fixture
def x():
    return spoilt(blobs(d=2)[0])


def fit(x, method="em", **options):
    return GaussianMixture(3, noise=True, **options).fit(x, method, seed=0)


def test_its_answers_are_those_of_the_formula(x, covariance_type):
    model = fit(x, covariance_type=covariance_type)
    level = model.noise_weight.item() / (x.amax(0) - x.amin(0)).prod().item()
    joint = np.c_[np.exp(scipy_log_joint(model.distribution(), x)), np.full(len(x), level)]
    posterior = joint / joint.sum(1, keepdims=True)
    close(model.weights.sum() + model.noise_weight, 1)
    close(model(x), np.log(joint.sum(1)))
    close(model.distribution().log_prob(x), model(x))
    close(model.predict_proba(x), posterior[:, :3])
    close(model.distribution().posterior(x), posterior[:, :3])
    close(model.elbo(x, posterior[:, :3]), model(x), 1e-6)
    assert model.predict(x).tolist() == [[0, 1, 2, -1][k] for k in joint.argmax(1)]
    close(model.noise_weight, posterior[:, 3].mean(), 1e-3)


@pytest.mark.parametrize("family", [None, StudentT()])
@pytest.mark.parametrize("missing", [0, 0.15])
def test_em_climbs_to_a_stationary_point(x, family, missing):
    x[torch.rand(x.shape) < missing] = torch.nan
    options = {"noise": True, "missing": "marginalize"}
    model = MixtureModel(family, 3, **options) if family else GaussianMixture(3, **options)
    assert model.fit(x, n_init=1, max_iter=20, tol=0, seed=0).report.history.diff().min() > -1e-11
    model.fit(x, warm_start=True, tol=1e-12)(x).mean().backward()
    assert max(p.grad.abs().max() for p in model.parameters()) < 1e-4
    assert model.impute(x).isfinite().all()


def test_gradient_ascent_reaches_the_same_share(x):
    close(fit(x, "gradient").noise_weight, fit(x).noise_weight, 2e-3)


@pytest.mark.parametrize("seed", [0, 1])
def test_select_finds_the_penguins_among_outliers(seed):
    x, species = penguins()
    options = {"covariance_types": "full", "model_options": {"noise": True}, "seed": seed}
    best = select(dirty := spoilt(x, seed=seed), **options).best
    assert best.n_components == 3
    assert agreement(best.predict(x), species) > 0.9
    assert (best.predict(dirty[len(x) :]) == -1).sum() >= 55


def test_the_choice_among_types_is_the_one_on_clean_data():
    x, sizes = penguins()[0], range(2, 6)
    clean, found = (
        select(x, sizes, seed=0),
        select(spoilt(x), sizes, model_options={"noise": True}, seed=0),
    )
    assert agreement(found.best.predict(x), clean.best.predict(x)) > 0.95


def test_a_large_table_is_fitted_as_well_by_each_kernel(kernel):
    x, labels = blobs(30_000, 4, 4, dtype=torch.float32)
    model = GaussianMixture(4, noise=True).fit(spoilt(x, 3000), seed=0)
    assert agreement(model.predict(x), labels) > 0.97
    assert abs(model.noise_weight - 1 / 11) < 0.005


def test_the_density_adds_up_to_one_with_the_moments_of_its_samples():
    model, grid = fit(spoilt(blobs(d=1)[0])), torch.arange(-60, 80, 1e-3).double().unsqueeze(-1)
    mass, p = model(grid).exp() * 1e-3, model.distribution()
    close(mass.sum(), 1, 1e-4)
    close(p.mean, mass @ grid, 1e-3)
    close(p.variance, mass @ (grid - p.mean) ** 2, 1e-3)
    cdf = mass.detach().cumsum(0)
    draws = model.sample(5000, seed=0)[:, 0]
    assert stats.kstest(draws, lambda at: np.interp(at, grid[:, 0], cdf)).pvalue > 0.01


def test_a_row_beyond_the_range_is_noise_and_the_farther_the_rarer(x):
    model, far = fit(x), torch.tensor([[1.0], [10], [1e9]]) * x.amax(0) + 1
    assert model.predict(far).tolist() == [-1] * 3
    assert (model(far).diff() < 0).all()
    assert model(far).isfinite().all()


def test_counts_have_a_background_of_whole_numbers():
    x = r_table("AER", "NMES1988", "visits")
    model = MixtureModel(Poisson(), 2, noise=True).fit(x, seed=0)
    close(model(torch.arange(500.0)).exp().sum(), 1, 1e-6)
    draws = model.sample(5000, seed=0)
    assert draws.equal(draws.floor())
    assert 80 < draws.max() <= x.max()


def test_a_constant_column_leaves_the_share_alone(x):
    wider = fit(torch.cat([x, torch.full_like(x[:, :1], 7)], -1))
    close(wider.noise_weight, fit(x).noise_weight, 1e-3)


def test_each_group_has_its_own_share_and_range(x):
    table = torch.cat([x, 100 + blobs(d=2)[0]])
    groups = (torch.arange(len(table)) >= len(x)).long()
    model = GaussianMixture(3, noise=True).fit(table, groups=groups, seed=0)
    close(model.noise_weight[0], fit(x).noise_weight, 1e-3)
    assert model.noise_weight[1] < 0.03
    assert model.predict(table, groups=groups)[: len(x)].eq(-1).equal(fit(x).predict(x) == -1)


def test_it_is_saved_assigned_and_fitted_online(x, tmp_path):
    model = fit(x)
    model.save(tmp_path / "model.safetensors")
    loaded = load(tmp_path / "model.safetensors")
    assert (repr(loaded), type(loaded)) == (repr(model), GaussianMixture)
    assert loaded(x).equal(model(x))
    loaded.weights, loaded.means, loaded.covariances = model.weights, model.means, model.covariances
    close(loaded(x), model(x))
    online = GaussianMixture(3, noise=True)
    for rows in model.sample(6000, seed=0).split(200):
        online.partial_fit(rows)
    close(online.noise_weight, model.noise_weight, 0.02)


def test_a_model_without_it_has_none():
    assert GaussianMixture(2, 2, batch_shape=3).noise_weight.tolist() == [0, 0, 0]


@pytest.mark.parametrize("method", ["l2e", "variational"])
def test_methods_that_cannot_have_it_say_so(x, method):
    with pytest.raises(ValueError, match="with noise"):
        fit(x, method)


def test_one_start_is_enough_for_most_dirty_sets_of_a_batch():
    x, species = penguins()
    dirty = torch.stack([spoilt(x, seed=seed) for seed in range(20)])
    with quietly():
        model = GaussianMixture(3, noise=True).fit(dirty, n_init=1, seed=0)
    assert sum(agreement(labels, species) > 0.9 for labels in model.predict(x)) >= 15


@pytest.fixture(params=[20, 45])
def strip(request):
    """Two tight clusters, and as many rows that are uniform in a slanted strip."""
    rng, angle = np.random.default_rng(0), np.radians(request.param)
    clusters = rng.normal([[30, 2], [70, 2]], 0.3, (250, 2, 2)).reshape(-1, 2)
    x = np.concatenate([clusters, rng.uniform(0, [100, 4], (500, 2))])
    return torch.tensor(x @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def test_the_box_follows_correlated_columns(strip, tmp_path):
    model = GaussianMixture(2, noise=True).fit(strip, seed=0)
    assert abs(model.noise_weight - 0.5) < 0.02
    grid = torch.cartesian_prod(*[torch.arange(-10, 105, 0.1).double()] * 2)
    mass, p = model(grid).detach().exp() / 100, model.distribution()
    close(mass.sum(), 1, 3e-3)
    close(p.variance, mass @ (grid - p.mean) ** 2, 0.01)
    assert model(model.sample(2000, seed=0)).min() > model(strip).min() - 1e-6
    line = torch.arange(-30, 130, 0.01).double().unsqueeze(-1)
    for j in range(2):
        close(p.marginal([j]).log_prob(line).exp().sum() / 100, 1, 3e-3)
    model.save(tmp_path / "model.safetensors")
    close(load(tmp_path / "model.safetensors")(strip), model(strip))


@pytest.mark.parametrize("wild", [[9999], [9999, 9999, -999, 1e6]])
def test_wild_values_do_not_thin_the_noise(x, wild):
    dirty = torch.cat([x, torch.tensor(wild).double().unsqueeze(-1).expand(-1, 2)])
    model, clean = fit(dirty).sort_components(0), fit(x).sort_components(0)
    close(model.means, clean.means, 0.02)
    assert (model.predict(dirty[len(x) :]) == -1).all()


def test_rows_in_a_plane_get_no_box_without_volume():
    x = torch.tensor([[-0.5416, -2.5994, 1.0381], [0.2437, -2.6648, 1.4561], [-0.7614, -0.2642, 0]])
    for rows in x.repeat(11, 1), torch.randn(99, 2) @ x[:2] + 1e-5 * torch.randn(99, 3):
        p = GaussianMixture(1, covariance_type="diag", noise=True).fit(rows).distribution()
        assert p.log_prob(rows).max() < 5
