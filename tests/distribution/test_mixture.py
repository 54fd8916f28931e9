import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch import distributions

from tests.support import close, parameters, scipy_log_prob
from torchgmm import Mixture


def mixture(covariance_type="full", **options):
    weights, means, covariances = parameters(covariance_type, **options)
    return Mixture(weights, means, covariances=covariances, covariance_type=covariance_type)


def reference(p):
    components = distributions.MultivariateNormal(p.means, p.covariance_matrices)
    return distributions.MixtureSameFamily(distributions.Categorical(p.weights), components)


@pytest.mark.parametrize("shape", [(), (4,), (5, 2, 4), (5, 1, 4), (0, 2, 4)])
def test_it_broadcasts_as_torch_does(covariance_type, shape):
    p, x = mixture(covariance_type, batch=(2, 4)), torch.randn(*shape, 3).double()
    if x.numel():
        close(p.log_prob(x), reference(p).log_prob(x))
    assert p.posterior(x).shape == (*torch.broadcast_shapes(shape, (2, 4)), 3)
    assert p.sample(shape).shape == p.rsample(shape).shape == (*shape, 2, 4, 3)
    close(p.expand((7, 2, 4)).log_prob(torch.ones(3))[5], p.log_prob(torch.ones(3)))


def test_rows_come_in_the_modules_order():
    p, x = mixture(batch=(2,)), torch.randn(2, 6, 3).double()
    close(p.log_prob_rows(x), p.log_prob(x.transpose(0, 1)).T)
    with pytest.raises(ValueError, match="log_prob_rows"):
        p.log_prob(x)


@pytest.mark.parametrize("index", [1, (0, 2), (..., -1), (slice(None), torch.tensor([3, 0]))])
def test_a_batch_is_indexed_as_a_tensor_is(index):
    p, x = mixture("tied", batch=(2, 4)), torch.randn(3).double()
    close(p[index].log_prob(x), p.log_prob(x)[index])


def test_its_constructors_agree(covariance_type):
    p, x = mixture(covariance_type), torch.randn(9, 3).double()
    q = Mixture(
        means=p.means,
        logits=p.weights.log() + 3,
        scale_tril=p.scale_tril,
        covariance_type=covariance_type,
    )
    close(q.log_prob(x), scipy_log_prob(p, x))


def test_moments_are_those_of_its_samples(covariance_type):
    p = mixture(covariance_type)
    x = p.sample((100_000,))
    close(p.mean, reference(p).mean)
    close(p.variance, reference(p).variance)
    close(x.mean(0), p.mean, 0.02)
    close(x.T.cov(), p.covariance_matrix, 0.03)


def test_rsample_gradients_match_the_closed_form(covariance_type):
    weights, means, covariances = leaves = [
        t.requires_grad_() for t in parameters(covariance_type, k=2, d=2)
    ]
    p = Mixture(weights, means, covariances=covariances, covariance_type=covariance_type)
    form, line = torch.tensor([[1.0, 0.4], [0.4, 0.5]]).double(), torch.tensor([1.0, -2.0]).double()
    x = p.rsample((200_000,))
    estimate = ((x @ form * x).sum(-1) + x @ line).mean()
    exact = (form * p.covariance_matrix).sum() + p.mean @ form @ p.mean + p.mean @ line
    found, wanted = (
        torch.autograd.grad(value, leaves, retain_graph=True) for value in (estimate, exact)
    )
    for a, b in zip(found, wanted, strict=True):
        close(a, b, 0.04)


@pytest.mark.parametrize(("given", "rest"), [([2, 0], [1, 3]), ([1], [0, 2, 3]), ([0, 1, 3], [2])])
def test_marginal_times_conditional_is_the_joint(covariance_type, given, rest):
    p, x = mixture(covariance_type, d=4, batch=(2,)), torch.randn(6, 2, 4).double()
    marginal, conditional = p.marginal(given), p.condition(given, x[..., given])
    close(marginal.covariance_matrices, p.covariance_matrices[..., given, :][..., given])
    close(marginal.log_prob(x[..., given]) + conditional.log_prob(x[..., rest]), p.log_prob(x))


def test_the_cdf_matches_scipy_and_icdf_inverts_it(covariance_type):
    p, x = mixture(covariance_type, d=1), torch.linspace(-12, 4, 30).double()[:, None]
    wanted = (
        stats.norm(p.means[:, 0], p.covariance_matrices[:, 0, 0].sqrt()).cdf(x) @ p.weights.numpy()
    )
    close(p.cdf(x).log(), np.log(wanted))
    close(p.icdf(p.cdf(x)), x, 1e-7)
    assert p.icdf(torch.tensor([0.0, 1.0])).tolist() == [[-torch.inf], [torch.inf]]


def test_quantiles_are_differentiable():
    def quantiles(weights, means, covariances, level):
        return Mixture(weights, means, covariances=covariances).icdf(level)

    inputs = [*parameters(d=1), torch.tensor([0.1, 0.8]).double()]
    assert torch.autograd.gradcheck(quantiles, [t.requires_grad_() for t in inputs], fast_mode=True)


def test_l2_distance_matches_quadrature_across_types(covariance_type):
    p, q = mixture(covariance_type, d=2), mixture("diag", k=2, d=2, seed=1)
    axis = np.linspace(-14, 14, 281)
    grid = np.stack(np.meshgrid(axis, axis), -1)
    gap = np.exp(scipy_log_prob(p, grid)) - np.exp(scipy_log_prob(q, grid))
    close(p.l2_distance(q), integrate.trapezoid(integrate.trapezoid(gap**2, axis), axis))
    close(p.l2_distance(p), 0)


def test_kl_estimates_the_closed_form():
    p = mixture(k=1)
    q = distributions.MultivariateNormal(torch.zeros(2, 3).double(), 2 * torch.eye(3).double())
    exact = distributions.kl_divergence(
        distributions.MultivariateNormal(p.means[0], p.covariance_matrices[0]), q
    )
    close(p.kl(q, 50_000), exact, 0.02)


def test_it_can_be_transformed():
    p, x = mixture(), torch.rand(5, 3).double()
    positive = distributions.TransformedDistribution(p, distributions.ExpTransform())
    close(positive.log_prob(x), p.log_prob(x.log()) - x.log().sum(-1))
    assert (positive.rsample((4,)) > 0).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": None}, "either weights or logits"),
        ({"weights": [1.0, -0.5]}, "at least 0"),
        ({"weights": [1.0]}, r"weights must have shape"),
        ({"covariances": torch.ones(2, 2)}, r"full covariances must have shape \(\*B, K, D, D\)"),
        ({"covariances": torch.ones(2, 2, 2)}, "positive definite"),
        ({"covariances": torch.tensor([[1.0, 0.5], [0.0, 1.0]]).expand(2, 2, 2)}, "symmetric"),
        ({"covariances": None, "scale_tril": torch.ones(2, 2, 2)}, "lower triangular"),
        ({"covariance_type": "banded"}, "covariance_type must be one of"),
    ],
)
def test_bad_parameters_are_refused(arguments, message):
    good = {
        "weights": [0.5, 0.5],
        "means": torch.eye(2),
        "covariances": torch.eye(2).expand(2, 2, 2),
    }
    with pytest.raises(ValueError, match=message):
        Mixture(**good | arguments)


def test_bad_queries_are_refused():
    p = mixture()
    with pytest.raises(ValueError, match="needs one feature"):
        p.cdf(torch.zeros(3))
    with pytest.raises(ValueError, match="distinct features"):
        p.marginal([0, -3])
    with pytest.raises(ValueError, match="3 feature"):
        p.log_prob(torch.zeros(5, 1))
