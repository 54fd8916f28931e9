"""The CDFs, quantiles and scores of every family that has them, against scipy."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from tests.families.test_families import Gamma
from tests.support import close
from torchgmm import Mixture, MixtureModel, metrics
from torchgmm._distribution.parameters import Parameters
from torchgmm._math.special import beta_cdf, student_cdf
from torchgmm.families import Bernoulli, Categorical, NegativeBinomial, Poisson, Product, StudentT

WEIGHTS = np.array([0.6, 0.3, 0.1])


def mixture(family, **components):
    tensors = {name: torch.as_tensor(value).double() for name, value in components.items()}
    return Mixture._of(Parameters(family, torch.tensor(WEIGHTS).log(), tensors))


def student(means, scales, dof):
    means, scales, dof = (torch.as_tensor(v).double() for v in (means, scales, dof))
    return mixture(StudentT(), means=means[:, None], factor=scales[:, None, None], dof=dof)


def case(name):
    """A mixture of one feature, and scipy's components."""
    if name == "student":
        means, scales, dof = [0.0, 3.0, 400.0], [1.0, 0.125, 20.0], [2.5, 30.0, 1.25]
        return student(means, scales, dof), stats.t(dof, means, scales)
    means = np.array([0.3, 12.0, 900.0])
    if name == "poisson":
        return mixture(Poisson(), natural=np.log(means)[:, None, None]), stats.poisson(means)
    if name == "negative_binomial":
        size = np.array([0.05, 2.0, 300.0])
        logs = {"log_mean": np.log(means)[:, None], "log_dispersion": -np.log(size)[:, None]}
        return mixture(NegativeBinomial(), **logs), stats.nbinom(size, size / (size + means))
    chance = np.array([0.1, 0.5, 0.97])
    if name == "bernoulli":
        logits = special.logit(chance)[:, None, None]
        return mixture(Bernoulli(), natural=logits), stats.bernoulli(chance)
    each = stats.binom(4, chance)
    return mixture(Categorical(5), natural=each.logpmf(np.arange(5)[:, None]).T[:, None]), each


COUNTS = ["poisson", "negative_binomial", "bernoulli", "categorical"]


def cdf_of(each, x):
    return each.cdf(np.asarray(x)[..., None]) @ WEIGHTS


@given(st.floats(-5, 11), st.floats(-5, 11), st.floats(-12, 12))
def test_the_incomplete_beta_function_matches_scipys(log_a, log_b, deviations):
    a, b = np.exp(log_a), np.exp(log_b) + 0.5
    logit = np.clip(np.log(a / b) + deviations * np.sqrt(1 / a + 1 / b), -300, 10)
    found = beta_cdf(*torch.tensor([logit, a, b], dtype=torch.float64))
    assert found.item() == pytest.approx(special.betainc(a, b, special.expit(logit)), 1e-6, 1e-200)


def test_students_cdf_has_its_gradient_at_the_centre_too():
    z = torch.tensor([-30.0, -1.0, 0.0, 1e-3, 2.0]).double().requires_grad_()
    assert torch.autograd.gradcheck(student_cdf, [z, torch.tensor(3.5).double().requires_grad_()])


@pytest.mark.parametrize("name", ["student", *COUNTS])
def test_the_cdf_matches_scipys(name):
    (p, each), x = case(name), [-np.inf, -3, 0, 0.5, 1, 2, 3, 15, 880, 5000, np.inf, np.nan]
    found = p.cdf(torch.tensor(x, dtype=torch.float64)[:, None])
    np.testing.assert_allclose(found, cdf_of(each, x), rtol=1e-7)


def test_quantiles_of_heavy_tails_invert_the_cdf_and_are_differentiable():
    (p, each), levels = case("student"), [1e-9, 0.05, 0.5, 0.7, 0.95, 0.9999]
    np.testing.assert_allclose(cdf_of(each, p.quantiles(levels)[:, 0]), levels, rtol=1e-8)
    inputs = torch.tensor([[0.0, 1, 3], [1, 2, 1], [3, 5, 9]]).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda t: student(*t).quantiles([0.1, 0.6]), [inputs])


@pytest.mark.parametrize("name", COUNTS)
def test_a_quantile_of_counts_is_the_least_that_reaches_the_level(name):
    (p, each), levels = case(name), [0, 1e-6, 0.05, 0.52, 0.77, 0.95, 0.999999]
    expected = np.searchsorted(cdf_of(each, np.arange(3000)), levels)
    assert p.quantiles(levels)[:, 0].tolist() == expected.tolist()
    assert p.icdf(1.0) == np.max(each.support()[1])


@pytest.mark.parametrize("name", ["student", *COUNTS])
def test_the_crps_matches_its_definition(name):
    p, each = case(name)
    for y in (0, 1) if name in ("bernoulli", "categorical") else (0, 3, 20, 700, 2500):
        if name == "student":
            edges = [-np.inf, *sorted({-10, 0, 2, 3, 4, 10, 300, 400, 500, y}), np.inf]
            expected = sum(
                integrate.quad(lambda t, y=y: (cdf_of(each, t) - (t >= y)) ** 2, a, b)[0]
                for a, b in pairwise(edges)
            )
        else:
            expected = np.square(cdf_of(each, np.arange(4000)) - (np.arange(4000) >= y)).sum()
        assert metrics.CRPS()(p, torch.tensor([float(y)])) == pytest.approx(expected, 2e-3)


@pytest.mark.parametrize("name", COUNTS)
def test_the_right_model_of_counts_covers_exactly_the_level(name):
    (p, each), values = case(name), np.arange(3000.0)
    mass = each.pmf(values[:, None]) @ WEIGHTS
    assert metrics.IntervalCoverage(0.8)(p, values, mass) == pytest.approx(0.8, 1e-6)


@pytest.mark.parametrize("family", [Poisson(), NegativeBinomial(), Categorical([4, 5, 6])])
def test_the_marginal_of_independent_columns_is_the_density_with_missing_values(family):
    x = torch.randint(4, (80, 3)).double()
    model = MixtureModel(family, 2, missing="marginalize").init_from(x, seed=0)
    gapped = x.index_fill(1, torch.tensor(1), torch.nan)
    close(model.distribution().marginal([2, 0]).log_prob(x[:, [2, 0]]), model(gapped))


def test_a_family_without_a_cdf_says_so():
    model = MixtureModel(Product([(Poisson(), [0]), (Gamma(), [1])]), 2, n_features=2)
    with pytest.raises(ValueError, match="Estimate it from samples"):
        model.distribution().quantiles([0.5])
