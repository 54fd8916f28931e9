"""The families of amounts and shares, against scipy."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from tests.support import close, r_frame, r_table
from torchgmm import GaussianMixture, Mixture, MixtureModel, metrics
from torchgmm._distribution.parameters import Parameters
from torchgmm.families import (
    Bernoulli,
    Beta,
    Gamma,
    Gaussian,
    Hurdle,
    LogNormal,
    NegativeBinomial,
    Poisson,
    Product,
)

LEVELS = np.array([1e-6, 0.05, 0.31, 0.5, 0.95, 1 - 1e-6])


def double(values):
    return torch.tensor(np.asarray(values, dtype=float))


def mixture_of(name, first, second, zero=None):
    """Of one column, with even weights, and scipy's distribution for each component."""
    a, b = double(first)[:, None], double(second)[:, None]
    if name == "gamma":
        family, components = Gamma(), {"natural": torch.stack([a, b], -1)}
        each = [stats.gamma(s, scale=1 / r) for s, r in zip(first, second, strict=True)]
    elif name == "beta":
        family, components = Beta(), {"natural": torch.stack([a, b], -1)}
        each = [stats.beta(*pair) for pair in zip(first, second, strict=True)]
    else:
        family, components = LogNormal(), {"log_means": a.log(), "factor": b.rsqrt()[..., None]}
        each = [stats.lognorm(r**-0.5, scale=s) for s, r in zip(first, second, strict=True)]
    if zero is not None:
        family = Hurdle(family)
        components["zero_natural"] = torch.full_like(a, zero).logit()[..., None]
    logits = torch.zeros_like(a[:, 0]).log_softmax(0)
    return Mixture._of(Parameters(family, logits, components)), each


def mean_of(each, what, x):
    return np.mean([getattr(one, what)(x) for one in each], 0)


SIZES = st.lists(st.floats(0.4, 1e4), min_size=2, max_size=2)


@pytest.mark.parametrize("name", ["gamma", "beta", "log-normal"])
@pytest.mark.parametrize("zero", [None, 0.3])
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(SIZES, SIZES)
def test_densities_cdfs_quantiles_and_moments_are_scipys(name, zero, first, second):
    (p, each), mass = mixture_of(name, first, second, zero), zero or 0
    x = p.quantiles(double(LEVELS))[:, 0].numpy()
    assert ((x == 0) == (mass >= LEVELS)).all()
    inside = (x > 0) & (x < 1 - 1e-9 if name == "beta" else True)
    x, levels = x[inside], LEVELS[inside]
    close(mass + (1 - mass) * mean_of(each, "cdf", x), levels, 1e-6)
    close(p.cdf(double(x)[:, None]), levels, 1e-6)
    close(p.log_prob(double(x)[:, None]).exp(), (1 - mass) * mean_of(each, "pdf", x), 1e-7)
    close(p.cdf(double([[-1], [0]])), [0, mass])
    close(p.log_prob(double([[-1], [0]])).exp(), [0, mass])
    mean, square = ((1 - mass) * np.mean([one.moment(n) for one in each]) for n in (1, 2))
    close(p.mean, [mean], 1e-7)
    close(p.variance + p.mean**2, [square], 1e-7)


@pytest.mark.parametrize("name", ["gamma", "beta", "log-normal"])
@pytest.mark.parametrize("zero", [None, 0.3])
def test_the_crps_is_the_integral_and_samples_have_the_cdf(name, zero):
    (p, each), mass = mixture_of(name, [0.6, 30], [0.5, 4], zero), zero or 0
    for y in 0.0, 0.3, 0.9:
        levels = stats.norm.cdf(np.linspace(-7, 7, 5001))
        edges = np.unique(np.concatenate([[0, y], *(one.ppf(levels) for one in each)]))
        middle = (edges[1:] + edges[:-1]) / 2
        cdf = mass + (1 - mass) * mean_of(each, "cdf", middle)
        close(metrics.CRPS()(p, double([y])), np.diff(edges) @ (cdf - (middle >= y)) ** 2, 1e-3)
    x = p.sample((4000,))[:, 0].numpy()
    close((x == 0).mean(), mass, 0.02)
    assert stats.kstest(x[x > 0], lambda t: mean_of(each, "cdf", t)).pvalue > 1e-3


@pytest.mark.parametrize("name", ["gamma", "beta", "log-normal"])
def test_quantiles_have_their_gradient(name):
    p, _ = mixture_of(name, [0.8, 30], [2, 9], 0.2)
    held = p._parameters

    def quantiles(*tensors):
        components = dict(zip(held.components, tensors, strict=True))
        return Mixture._of(Parameters(held.family, held.logits, components)).quantiles([0.1, 0.7])

    tensors = [t.requires_grad_() for t in held.components.values()]
    assert torch.autograd.gradcheck(quantiles, tensors, eps=1e-4, rtol=1e-3)


@pytest.mark.parametrize("shape", [0.05, 3, 1e6])
def test_one_gamma_is_scipys(shape):
    x = np.random.default_rng(0).gamma(shape, 1e3, 500)
    found, (shape, _, scale) = MixtureModel(Gamma(), 1).fit(x), stats.gamma.fit(x, floc=0)
    close(found.components["shape"] / shape, [[1]], 1e-6)
    close(found.components["rate"] * scale, [[1]], 1e-6)


@pytest.mark.parametrize("truth", [(0.3, 0.4), (0.05, 50), (2, 5), (1e4, 3e4)])
def test_one_beta_is_scipys(truth):
    x = np.random.default_rng(0).beta(*truth, 500)
    found = MixtureModel(Beta(), 1).fit(x).components
    close([found["alpha"], found["beta"]], stats.beta.fit(x, *truth, floc=0, fscale=1)[:2], 1e-6)


def test_one_hurdle_on_medical_spending_is_scipys_fit_to_those_who_spent():
    x = r_table("Ecdat", "MedExp", "med")
    found = MixtureModel(Hurdle(LogNormal()), 1).fit(x).components
    sd, _, median = stats.lognorm.fit(x[x > 0], floc=0)
    close(found["zero_probability"], [[(x == 0).double().mean()]])
    close([found["log_means"].exp(), found["log_covariances"].sqrt()], [median, sd])


@pytest.mark.parametrize("family", [Poisson(), NegativeBinomial()], ids=str)
def test_a_hurdle_before_counts_reaches_the_truncated_likelihood(family):
    x = r_frame("pscl", "bioChemists")["art"].to_numpy()

    def counts(t):
        mean, size = np.exp(t)
        return (
            stats.nbinom(size, size / (size + mean))
            if "Neg" in str(family)
            else stats.poisson(mean)
        )

    def loss(t):
        return np.sum(counts(t).logsf(0) - counts(t).logpmf(x[x > 0]))

    best, zero = optimize.minimize(loss, [0, 0]), (x == 0).mean()
    model = MixtureModel(Hurdle(family), 1).fit(x.astype(float))
    close(model.score(x), -best.fun / len(x) - stats.bernoulli(zero).entropy(), 1e-5)
    rest, grid = counts(best.x), np.arange(8.0)
    wanted = 1 - (1 - zero) * rest.sf(grid) / rest.sf(0)
    close(model.distribution().cdf(double(grid)[:, None]), wanted, 2e-3)
    close((model.sample(20_000, seed=0) <= double(grid)).double().mean(0), wanted, 0.01)


def test_a_log_normal_is_the_gaussian_of_the_logarithms():
    x = (torch.randn(300, 2, dtype=torch.float64) @ double([[0.5, 0.4], [0, 0.3]])).exp()
    model, logs = MixtureModel(LogNormal(), 1).fit(x), GaussianMixture(1).fit(x.log())
    close(model(x), logs(x.log()) - x.log().sum(-1))
    given = logs.distribution().condition([0], [np.log(2)])
    mean = (given.mean + given.variance / 2).exp()
    close(model.distribution().condition([0], [2.0]).mean, mean)
    close(model.impute(double([[2, np.nan]]))[:, 1], mean)


@pytest.mark.parametrize("family", [Gamma(), LogNormal(), Hurdle(Gamma()), Beta()], ids=str)
def test_components_gain_nothing_by_sitting_on_rounded_values(family):
    step = 0.1 if isinstance(family, Beta) else 1.0
    x = step * (torch.poisson(torch.full((600,), 1.2)).double().clamp(max=7) + 1)
    shares = x.unique(return_counts=True)[1] / len(x)
    model = MixtureModel(family, 4).fit(x, seed=0)
    assert model.score(x) + np.log(step) < (shares * shares.log()).sum() + 0.1
    assert not model.report.degenerate


@pytest.mark.parametrize("family", [Gamma(), Beta(), Hurdle(Gamma()), Hurdle(LogNormal())], ids=str)
def test_a_few_rows_still_score_new_ones(family):
    x = torch.distributions.Beta(2.0, 6.0).sample((20, 320, 1)).double()
    x[:, ::3] *= not family.has_atoms
    one, three = (MixtureModel(family, k).fit(x[:, :20], seed=0) for k in (1, 3))
    assert three.report.regularized.all()
    assert (one.score(x[:, 20:]) - three.score(x[:, 20:])).median() < 0.15


@pytest.mark.parametrize("family", [Gamma(), Beta()], ids=str)
def test_with_a_frozen_mean_the_precision_is_still_the_best(family):
    x = np.random.default_rng(0).beta(3, 9, 300)
    model = MixtureModel(family, 1).fit(x, init=[0.3], frozen=["means"])

    def loss(t):
        one = (
            stats.beta(0.3 * t, 0.7 * t)
            if isinstance(family, Beta)
            else stats.gamma(t, scale=0.3 / t)
        )
        return -one.logpdf(x).mean()

    close(model.means, [[0.3]])
    close(model.score(x), -optimize.minimize_scalar(loss, bounds=(0.1, 100)).fun)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Hurdle(Bernoulli()), "continuous family"),
        (lambda: Hurdle(Product([(Gaussian(), [0])])), "each part a hurdle"),
        (lambda: Hurdle(Hurdle(Gamma())), "cannot be put before"),
        (lambda: MixtureModel(Hurdle(Gamma()), 2, noise=True), "Leave noise out"),
        (lambda: MixtureModel(Hurdle(LogNormal()), 2, 2).distribution().condition(0, 1), "impute"),
    ],
)
def test_what_cannot_combine_says_so(make, message):
    with pytest.raises(ValueError, match=message):
        make()
