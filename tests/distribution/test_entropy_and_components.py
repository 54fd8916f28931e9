"""The entropy, and what is told of each component."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from tests.support import blobs, close
from torchgmm import GaussianMixture, Mixture, MixtureModel
from torchgmm.families import Poisson


def test_the_entropy_of_one_gaussian_is_exact():
    covariance = torch.tensor([[2.0, 1], [1, 3]]).double()
    p = Mixture([1.0, 0.0], torch.zeros(4, 2, 2).double(), covariances=covariance.expand(2, 2, 2))
    close(p.entropy(1), [stats.multivariate_normal(cov=covariance).entropy()] * 4)


def test_the_entropy_and_its_gradient_are_those_of_quadrature():
    def exact(gap):
        def density(x):
            return 0.3 * stats.norm.pdf(x) + 0.7 * stats.norm.pdf(x, gap, 2)

        return integrate.quad(lambda x: -density(x) * np.log(density(x)), -20, 20)[0]

    means = torch.tensor([[0.0], [2.0]], requires_grad=True)
    found = Mixture([0.3, 0.7], means, covariances=[[[1.0]], [[4.0]]]).entropy(100_000)
    close(found, exact(2), 2e-3)
    close(torch.autograd.grad(found, means)[0][1, 0], (exact(2.01) - exact(1.99)) / 0.02, 3e-3)


def test_the_entropy_of_counts():
    model = MixtureModel(Poisson(), 1).fit([3, 5])
    close(model.distribution().entropy(50_000), stats.poisson(4).entropy(), 0.01)


@pytest.mark.parametrize("noise", [False, True])
def test_each_draw_is_of_its_component(noise):
    x = torch.cat([blobs(gap=12)[0], 60 * torch.rand(40 * noise, 3) - 30])
    model = GaussianMixture(3, noise=noise).fit(x, seed=0)
    rows, components = model.sample(500_000, seed=0, return_components=True)
    assert rows.equal(model.sample(500_000, seed=0))
    assert (model.predict(rows) == components).float().mean() > 0.99
    close((components + 1).bincount() / 500_000, [model.noise_weight, *model.weights], 0.005)
    each = zip(model.means.detach(), model.covariances.detach(), strict=True)
    wanted = [stats.multivariate_normal(*pair).logpdf(x) for pair in each]
    close(model.component_log_prob(x).T, np.stack(wanted))
