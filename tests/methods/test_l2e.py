import itertools

import numpy as np
import pytest
import torch
from scipy import integrate, optimize

from tests.support import (
    agreement,
    blobs,
    close,
    model_of,
    penguins,
    quietly,
    scipy_log_joint,
    scipy_log_prob,
)
from torchgmm import L2E, GaussianMixture, MixtureModel, families
from torchgmm._methods.l2e.weights import best_weights


def dirty(d, share, kind, seed, n=2000):
    """Three unit clusters 6 apart, among outliers."""
    rng = np.random.default_rng(seed)
    centres = np.zeros((3, d))
    centres[1, 0], centres[2, :2] = 6, (3, 27**0.5)
    x = centres[rng.integers(3, size=n)] + rng.normal(size=(n, d))
    bad = int(share * n)
    clump = 30 / d**0.5 + 0.3 * rng.normal(size=(bad, d))
    x[:bad] = clump if kind == "clump" else rng.uniform(-20, 20, (bad, d))
    return torch.tensor(rng.permutation(x)), torch.tensor(centres)


def worst_error(means, centres):
    return min(
        (means[list(order)] - centres).norm(dim=-1).max()
        for order in itertools.permutations(range(3))
    )


@pytest.mark.parametrize("d", [1, 2])
def test_the_loss_matches_quadrature(covariance_type, d):
    model, x = model_of(covariance_type, d=d), torch.randn(50, d).double()
    axis = np.linspace(-14, 14, 281)
    grid = np.stack(np.meshgrid(*[axis] * d), -1)
    integral = np.exp(2 * scipy_log_prob(model.distribution(), grid.reshape(-1, d))).reshape(
        grid.shape[:-1]
    )
    for _ in range(d):
        integral = integrate.trapezoid(integral, axis)
    close(model.l2e_loss(x), integral - 2 * np.exp(scipy_log_prob(model.distribution(), x)).mean())


def test_the_normalized_loss_has_no_units():
    x, _ = blobs()
    small, large = (GaussianMixture(3).init_from(x * unit, seed=0) for unit in (1e-3, 1e6))
    close(small.l2e_loss(x * 1e-3, normalize=True), large.l2e_loss(x * 1e6, normalize=True))


def test_a_step_never_raises_the_loss(covariance_type, kernel):
    model, (x, _) = model_of(covariance_type, batch=(2,)), blobs(gap=4)
    weight = torch.rand(len(x)).double()
    first = model.l2e_loss(x, weight)
    losses = torch.stack([model.l2e_step(x, weight) for _ in range(25)])
    close(losses[0], first, 1e-12)
    assert losses.diff(dim=0).max() < 1e-15
    assert (losses[-1] < losses[0] - 1e-3).all()


def test_a_converged_fit_satisfies_the_classical_equations():
    x, _ = blobs(1500, d=2, gap=4)
    model = GaussianMixture(3).fit(x, L2E(partial=False, smoothing=0), tol=1e-7, seed=0)
    assert model.report.converged
    g, mu, sigma = (t.detach() for t in (model.weights, model.means, model.covariances))
    n = torch.tensor(np.exp(scipy_log_joint(model.distribution(), x))) / g
    overlap = (
        torch.distributions.MultivariateNormal(mu, sigma[:, None] + sigma)
        .log_prob(mu[:, None])
        .exp()
    )
    inverse = overlap.inverse()
    multiplier = (1 - (inverse @ n.mean(0)).sum()) / inverse.sum()
    close(g, inverse @ (n.mean(0) + multiplier), 1e-6)

    precision = sigma.inverse()
    pair_sigma = (precision[:, None] + precision).inverse()
    natural = precision @ mu[..., None]
    pair_mu = (pair_sigma @ (natural[:, None] + natural))[..., 0]
    coupling = g * overlap
    close(multiplier * mu, torch.einsum("kj,kjd->kd", coupling, pair_mu) - n.T @ x / len(x), 1e-6)
    pair_second = pair_sigma + pair_mu[..., None] * pair_mu[..., None, :]
    close(
        multiplier * (sigma + mu[..., None] * mu[:, None]),
        torch.einsum("kj,kjde->kde", coupling, pair_second)
        - torch.einsum("nk,nd,ne->kde", n, x, x) / len(x),
        1e-6,
    )


def test_a_converged_fit_is_stationary_for_autograd(covariance_type):
    x, _ = blobs(1000, d=2, gap=5)
    model = GaussianMixture(3, covariance_type=covariance_type)
    model.fit(x, L2E(partial=False, smoothing=0), tol=1e-7, seed=0).l2e_loss(
        x, normalize=True
    ).backward()
    assert max(p.grad.abs().max() for p in model.parameters()) < 1e-5


@pytest.mark.parametrize("partial", [False, True])
def test_the_weights_solve_their_quadratic_program(partial):
    roots, density = torch.rand(20, 6, 6).double(), torch.rand(20, 6).double() * 2
    overlap = roots @ roots.mT
    weights, settled = best_weights(overlap, density, torch.full_like(density, 1 / 6), partial, 28)
    assert settled.all()
    total = optimize.LinearConstraint(np.ones(6), 0 if partial else 1, 1)
    for r, b, g in zip(overlap.numpy(), density.numpy(), weights, strict=True):
        best = optimize.minimize(
            lambda w, r=r, b=b: w @ r @ w - 2 * w @ b,
            np.full(6, 1 / 6),
            bounds=[(0, 1)] * 6,
            constraints=total,
            tol=1e-14,
        )
        close(g, best.x, 1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("d", "share", "kind"),
    [(2, 0.2, "uniform"), (5, 0.1, "clump"), (10, 0.1, "uniform"), (20, 0.1, "uniform")],
)
def test_outliers_do_not_drag_the_default_fit(d, share, kind, dtype):
    x, centres = dirty(d, share, kind, seed=0)
    units = torch.logspace(-3, 3, d).double()
    model = GaussianMixture(3).fit((x * units).to(dtype), "l2e", seed=0)
    assert worst_error(model.means / units, centres) < 0.4
    close((model.covariances.diagonal(0, -2, -1) / units**2).mean(), 1, 0.07)
    assert abs(model.report.inlier_fraction - (1 - share)) < (0.08 if d == 20 else 0.05)
    close(model.weights.sum(), 1, 1e-6)


def test_each_covariance_type_resists_even_a_fill_value(covariance_type, kernel):
    x, centres = dirty(2, 0.1, "uniform", seed=1)
    x[:3] = 9.97e36
    model = GaussianMixture(3, covariance_type=covariance_type).fit(x.float(), "l2e", seed=0)
    assert worst_error(model.means, centres) < 0.3
    close(model.predict_proba(x[:4]).sum(-1), torch.ones(4), 1e-6)


@pytest.mark.parametrize("share", [0, 0.05])
def test_penguins_are_told_apart_despite_typos(share):
    x, species = penguins()
    x, bad = x.clone(), torch.randperm(len(x))[: int(share * len(x))]
    x[bad, torch.randint(4, bad.shape)] *= 10
    clean = ~np.isin(np.arange(len(x)), bad)
    model = GaussianMixture(3).fit(x, "l2e", seed=0)
    assert agreement(model.predict(x)[clean], species[clean]) >= 0.9


def test_a_cluster_smaller_than_the_trimmed_share_is_kept():
    x = torch.cat(
        [
            torch.randn(300, 3),
            torch.randn(200, 3) / 2 + 5,
            torch.randn(100, 3) + torch.tensor([8, -3, 0]),
        ]
    )
    model = GaussianMixture(3).fit(x, "l2e", seed=0)
    close(model.weights.sort().values, [1 / 6, 2 / 6, 3 / 6], 0.03)


def test_clean_data_in_thirty_dimensions_does_not_collapse():
    x, centres = dirty(30, 0, "uniform", seed=0)
    model = GaussianMixture(3).fit(x, "l2e", seed=0)
    assert model.report.converged
    assert not model.report.degenerate
    assert worst_error(model.means, centres) < 0.5


def test_a_collapse_is_reported_or_smoothed_away():
    x, _ = dirty(30, 0, "uniform", seed=0, n=600)
    with quietly():
        assert GaussianMixture(3).fit(x, L2E(smoothing=0), seed=0).report.degenerate
    report = GaussianMixture(3).fit(x, "l2e", seed=0).report
    assert report.smoothing > 1
    assert not report.degenerate


def test_what_l2e_cannot_do_is_refused():
    x, labels = blobs()
    with pytest.raises(ValueError, match="cannot use labels"):
        GaussianMixture(3).fit(x, "l2e", labels=labels)
    with pytest.raises(ValueError, match="need Gaussian"):
        MixtureModel(families.Poisson(), 3).fit(labels, "l2e")
    with pytest.raises(ValueError, match="all of the weights or none"):
        model_of().fit(x, "l2e", frozen={"weights": [True, False, False]})
    x[0, 0] = torch.nan
    with pytest.raises(ValueError, match="cannot marginalize"):
        GaussianMixture(3, missing="marginalize").fit(x, "l2e")


def test_given_means_do_not_let_the_outliers_into_the_start():
    x, centres = dirty(2, 0, "uniform", seed=0)
    x[:200] = 200 * torch.rand(200, 2) - 100
    close(GaussianMixture(3).fit(x, "l2e", init=centres).means, centres, 0.2)


def test_a_rare_indicator_column_does_not_spoil_the_clusters():
    x, labels = blobs(600)
    x = torch.cat([x, torch.rand(600, 1) < 0.1], -1)
    with quietly():
        assert agreement(GaussianMixture(3).fit(x, "l2e", seed=0).predict(x), labels) > 0.9


def test_columns_of_unequal_rounding_leave_a_spherical_fit_spherical():
    x = blobs()[0]
    x[:, 0] = x[:, 0].round()
    model = GaussianMixture(3, covariance_type="spherical").fit(x, "l2e", seed=0)
    close(model.report.log_likelihood, model.score(x))
