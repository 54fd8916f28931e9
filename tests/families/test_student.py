import numpy as np
import pytest
import torch
from scipy import special, stats

from tests.support import agreement, blobs, close, penguins, r_table
from torchgmm import EM, GaussianMixture, MixtureModel
from torchgmm.families import StudentT


def returns():
    return r_table("MASS", "SP500", "dat")


def by_scipy(model):
    p, dof = model.distribution(), model.components["dof"].tolist()
    shapes = zip(p.means.detach(), p.covariance_matrices.detach(), dof, strict=True)
    return [stats.multivariate_t(*each) for each in shapes]


def heavy(covariance_type="full", **options):
    x = blobs(400)[0]
    x = x + 0.5 * torch.randn_like(x) / torch.rand(400, 1).sqrt()
    return MixtureModel(StudentT(covariance_type), 3, **options).fit(x, n_init=2, seed=0), x


def test_one_component_fits_daily_returns_as_scipy_does():
    x = returns()
    model = MixtureModel(StudentT(), 1).fit(x)
    assert abs(model.score(x) * len(x) + 3608.524) < 1e-3
    close(model.components["dof"], [stats.t.fit(x[:, 0])[0]], 1e-3)
    assert abs(model.components["dof"] - 3.72) < 0.005


@pytest.mark.parametrize("prior", [None, "auto"])
@pytest.mark.parametrize("table", [returns, lambda: penguins()[0]], ids=["returns", "penguins"])
def test_a_default_fit_of_a_real_table_climbs_to_a_stationary_point(table, prior):
    x = table()
    model = MixtureModel(StudentT(), 2).fit(x, EM(prior), seed=0)
    assert model.report.converged
    assert prior or model.score(x) >= GaussianMixture(2).fit(x, EM(prior), seed=0).score(x)
    model(x).mean().backward()
    assert model.offset["dof"].grad.abs().max() < 1e-4
    assert prior or max(p.grad.abs().max() for p in model.parameters()) < 1e-3


def test_the_density_its_marginals_and_its_missing_values_are_those_of_scipy(covariance_type):
    model, x = heavy(covariance_type, missing="marginalize")
    log_weights, each = model.weights.detach().log().numpy(), by_scipy(model)
    close(model(x), special.logsumexp(np.stack([t.logpdf(x) for t in each], -1) + log_weights, -1))
    some = [stats.multivariate_t(t.loc[::2], t.shape[::2, ::2], t.df) for t in each]
    wanted = special.logsumexp(np.stack([t.logpdf(x[:, ::2]) for t in some], -1) + log_weights, -1)
    close(model.distribution().marginal([0, 2]).log_prob(x[:, ::2]), wanted)
    close(model(x.index_fill(1, torch.tensor(1), torch.nan)), wanted)


def test_the_distances_of_its_draws_have_fishers_distribution():
    model = MixtureModel(StudentT(dof=3), 1).fit(blobs()[0])
    squared = model.mahalanobis(model.sample(5000, seed=0))[:, 0].detach().square()
    assert stats.kstest(squared / 3, stats.f(3, 3).cdf).pvalue > 0.01


def test_typos_hardly_move_it():
    x, species = penguins()
    dirty = x.clone()
    for row in range(0, len(x), 25):
        dirty[row, row % 4] *= 10 if row % 3 else 0.1
    assert agreement(MixtureModel(StudentT(), 3).fit(dirty, seed=0).predict(x), species) > 0.9
    assert agreement(GaussianMixture(3).fit(dirty, seed=0).predict(x), species) < 0.8


def test_gradient_ascent_reaches_the_same_fit():
    x = returns()
    wanted, found = (MixtureModel(StudentT(), 1).fit(x, method) for method in ("em", "gradient"))
    close(found.components["dof"], wanted.components["dof"], 1e-2)


def test_online_em_follows_the_degrees_of_freedom():
    model = MixtureModel(StudentT(), 1)
    for rows in torch.tensor(stats.t(4).rvs((40_000, 1), random_state=0)).split(200):
        model.partial_fit(rows)
    assert abs(model.components["dof"] - 4) < 0.3


def test_fixed_degrees_of_freedom_are_no_parameter():
    model = MixtureModel(StudentT(dof=1.5), 1).fit(returns())
    assert model.components["dof"].tolist() == [1.5]
    assert "dof" not in model.offset
    assert model.distribution().variance.isinf()


@pytest.mark.parametrize("dof", [0, -1, float("inf"), "4"])
def test_other_degrees_of_freedom_are_refused(dof):
    with pytest.raises(ValueError, match="dof must be a finite number above 0"):
        StudentT(dof=dof)


def test_what_only_normals_have_says_so():
    model, x = heavy()
    with pytest.raises(ValueError, match="need Gaussian components"):
        model.fit(x, "l2e")
    with pytest.raises(ValueError, match="condition needs Gaussian components"):
        model.distribution().condition(0, [1.0])


def test_one_start_is_enough_where_tails_are_very_heavy():
    labels, precision = torch.arange(600) % 4, torch.distributions.Gamma(0.6, 0.6).sample((600, 1))
    x = 8 * torch.eye(4)[labels] + torch.randn(600, 4) / precision.sqrt()
    assert agreement(MixtureModel(StudentT(), 4).fit(x, n_init=1, seed=0).predict(x), labels) > 0.7
