"""Modes, quantiles, temperatures, divergences, and mixtures from responsibilities."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from sklearn.mixture._gaussian_mixture import _estimate_gaussian_parameters
from torch import distributions

from tests.distribution.test_mixture import mixture
from tests.support import close, parameters, scipy_log_joint, scipy_log_prob
from torchgmm import Mixture, metrics


@pytest.mark.parametrize("seed", range(3))
def test_no_point_is_higher_than_the_mode(covariance_type, seed):
    p = mixture(covariance_type, k=5, d=2, seed=seed)
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 121)] * 2), -1).reshape(-1, 2)
    start = grid[scipy_log_prob(p, grid).argmax()]
    close(p.mode, optimize.minimize(lambda x: -scipy_log_prob(p, x), start, tol=1e-12).x, 1e-5)


def test_the_mode_may_be_far_from_every_mean():
    crossing = Mixture(
        [0.5, 0.5], [[3.0, 0], [0, 3]], covariances=[[25, 0.01], [0.01, 25]], covariance_type="diag"
    )
    close(crossing.mode, [0, 0], 2e-3)
    close(Mixture([0.5, 0.5], [[-0.99], [0.99]], covariances=torch.ones(2, 1, 1)).mode, [0], 1e-4)


def test_modes_and_quantiles_are_batched_and_differentiable():
    def summaries(weights, means, roots):
        p = Mixture(weights, means / 2, covariances=roots @ roots.mT)
        return p.mode, p.quantiles([0.2, 0.9])

    inputs = [t.requires_grad_() for t in parameters(d=2, batch=(2,))]
    assert torch.autograd.gradcheck(summaries, inputs, fast_mode=True)
    close(summaries(*inputs)[0][1], summaries(*(t[1] for t in inputs))[0])


def test_quantiles_invert_each_features_cdf(covariance_type):
    p, levels = mixture(covariance_type, batch=(4,)), torch.tensor([0.01, 0.5, 0.8]).double()
    found, sd = p.quantiles(levels), p.covariance_matrices.diagonal(0, -2, -1).sqrt()
    mass = (
        p.weights.unsqueeze(-1) * torch.tensor(stats.norm(p.means, sd).cdf(found.unsqueeze(-2)))
    ).sum(-2)
    close(mass, levels[:, None, None].expand(3, 4, 3))
    with pytest.raises(ValueError, match="from 0 to 1"):
        p.quantiles([5, 95])


def test_a_temperature_sharpens_the_weights_and_the_covariances(covariance_type):
    p = mixture(covariance_type)
    cold = p.temper(0.5)
    close(cold.weights, p.weights.square() / p.weights.square().sum())
    close(cold.covariance_matrices, p.covariance_matrices / 2)
    with pytest.raises(ValueError, match="above 0"):
        p.temper(0)


def test_posterior_rows_have_the_modules_order():
    p, x = mixture(batch=(2,)), torch.randn(2, 5, 3).double()
    close(p.posterior_rows(x)[1], torch.tensor(scipy_log_joint(p[1], x[1])).softmax(-1))


def test_responsibilities_give_the_m_step_of_scikit_learn(covariance_type):
    x, r = torch.randn(2, 40, 3).double(), torch.rand(2, 40, 4).double().softmax(-1)
    x[1, 30:], r[1, 30:] = torch.nan, 0
    p = Mixture.from_responsibilities(x, r, covariance_type=covariance_type, reg_covar=0.1)[1]
    count, *rest = _estimate_gaussian_parameters(
        x[1, :30].numpy(), r[1, :30].numpy(), 0.1, covariance_type
    )
    wanted = Mixture(count, rest[0], covariances=rest[1], covariance_type=covariance_type)
    for name in "weights", "means", "covariance_matrices":
        close(getattr(p, name), getattr(wanted, name))


def test_and_gradients_even_past_an_empty_component(covariance_type):
    def score(x, r):
        return Mixture.from_responsibilities(x, r, covariance_type=covariance_type).log_prob_rows(x)

    x, r = torch.randn(12, 2).double().requires_grad_(), torch.rand(12, 2).double().requires_grad_()
    assert torch.autograd.gradcheck(score, [x, r], fast_mode=True)
    found = score(x, torch.cat([r, 0 * r[:, :1]], -1))
    close(found, score(x, r))
    assert all(g.isfinite().all() for g in torch.autograd.grad(found.sum(), [x, r]))


def test_the_gradient_of_kl_in_the_weights_is_quiet_for_far_components():
    logits, means = torch.zeros(2, requires_grad=True), torch.tensor([[-8.0], [8.0]])
    q = Mixture([0.2, 0.8], means, covariances=torch.ones(2, 1, 1))
    found = distributions.kl_divergence(
        Mixture(None, means, logits=logits, covariances=torch.ones(2, 1, 1)), q
    )
    wanted = (logits.softmax(0) * (logits.log_softmax(0) - q.weights.log())).sum()
    close(found, wanted, 1e-5)
    close(*(torch.autograd.grad(value, logits)[0] for value in (found, wanted)), 1e-4)


def test_kl_divergence_works_in_both_directions():
    p = mixture(k=1)
    same = distributions.MultivariateNormal(p.means[0], p.covariance_matrices[0])
    q = distributions.MultivariateNormal(p.means + torch.randn(2, 3) / 3, same.covariance_matrix)
    close(distributions.kl_divergence(q, p), distributions.kl_divergence(q, same), 0.1)
    close(distributions.kl_divergence(p, q), distributions.kl_divergence(same, q), 0.1)


@pytest.mark.parametrize("sd", [1e-3, 1, 1e3])
def test_the_normalized_l2_distance_has_no_units(sd):
    p, q = (
        Mixture(
            [1.0], torch.full((1, 256), m * sd), covariances=[sd**2], covariance_type="spherical"
        )
        for m in (0.0, 0.1)
    )
    close(p.l2_distance(q, normalize=True), 1 - np.exp(-256 * 0.01 / 4), 1e-5)


def test_coverage_over_several_features_is_that_of_the_densest_region():
    p, x = (
        Mixture([1.0], torch.zeros(1, 3), covariances=torch.eye(3)[None]),
        1.3 * torch.randn(4000, 3),
    )
    wanted = (x.square().sum(-1) <= stats.chi2(3).ppf(0.9)).double().mean()
    close(metrics.IntervalCoverage(0.9)(p, x), wanted, 5e-3)
