import numpy as np
import pytest
import torch
from scipy import optimize, special, stats

from tests.support import close, r_table
from torchgmm import MixtureModel
from torchgmm.families import NegativeBinomial, Poisson


def visits():
    return r_table("AER", "NMES1988", "visits")


def log_mass(x, mean, dispersion):
    return stats.nbinom.logpmf(x, 1 / dispersion, 1 / (1 + dispersion * mean))


def test_one_component_fits_doctor_visits_as_published():
    x = visits()
    model = MixtureModel(NegativeBinomial(), 1).fit(x)
    assert abs(model.score(x) * len(x) + 12492.829) < 1e-3
    close(model(x), log_mass(x[:, 0], *(value.item() for value in model.components.values())))


@pytest.mark.parametrize("k", [2, 3])
def test_a_default_fit_is_a_stationary_point(k):
    x = visits()
    model = MixtureModel(NegativeBinomial(), k).fit(x, seed=0)
    model(x).mean().backward()
    assert max(p.grad.abs().max() for p in model.parameters()) < 1e-4
    assert model.score(x) * len(x) > -12448


def test_a_mean_that_is_frozen_at_zero_inflates_the_zeros():
    x = r_table("pscl", "bioChemists", "art")
    x = torch.cat([x, torch.zeros(400, 1)])
    model = MixtureModel(NegativeBinomial(), 2)
    model.fit(x, init=[[0.0], [2.0]], frozen={"means": [True, False]})

    def loss(point):
        share, counts = special.expit(point[0]), x[:, 0].numpy()
        mass = np.exp(log_mass(counts, *np.exp(point[1:])))
        return -np.log(share * (counts == 0) + (1 - share) * mass).sum()

    best = optimize.minimize(loss, np.zeros(3))
    assert abs(model.score(x) * len(x) + best.fun) < 0.01
    close(model.weights[0], special.expit(best.x[0]), 5e-3)
    assert abs(model.aic(x) - 2 * best.fun - 2 * 3) < 0.05


@pytest.mark.parametrize("rate", [0.05, 4, 1e6])
def test_counts_with_no_excess_variance_get_the_poissons_fit(rate):
    x = torch.tensor(
        stats.binom(int(10 * rate + 1), rate / int(10 * rate + 1)).rvs((500, 1), random_state=0)
    )
    model = MixtureModel(NegativeBinomial(), 1).fit(x)
    assert model.report.converged
    close(model.score(x), MixtureModel(Poisson(), 1).fit(x).score(x), 1e-4)


def test_a_negative_mean_is_refused():
    with pytest.raises(ValueError, match="mean below 0"):
        MixtureModel(NegativeBinomial(), 1, 1).means = [[-1.0]]
