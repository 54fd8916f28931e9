import numpy as np
import pytest
import torch
from scipy import stats

from tests.support import blobs, close, model_of, r_table
from torchgmm import GaussianMixture, MixtureModel
from torchgmm.families import Poisson


def test_one_gaussian_has_the_tail_of_chi_square(covariance_type):
    model, x = model_of(covariance_type, k=1), blobs(gap=2)[0]
    p = model.distribution()
    squares = torch.linalg.solve(p.scale_tril[0], (x - p.means).T).detach().square().sum(0)
    close(found := model.tail_probability(x), stats.chi2(3).sf(squares), 0.005)
    assert p.tail_probability(x).equal(found)


def test_counts_have_the_mass_of_those_that_are_no_likelier():
    model, counts = MixtureModel(Poisson(), 2, 1), np.arange(80)
    model.means = [[2.5], [20.5]]
    mass = stats.poisson([2.5, 20.5]).pmf(counts[:, None]).mean(-1)
    close(model.tail_probability(counts), (mass <= mass[:, None]) @ mass, 0.005)


def test_each_model_finds_its_own_rows_uniform():
    model = model_of(batch=(2, 2))
    x = model.sample(2000, seed=1)
    for tail in model.tail_probability(x).flatten(0, 1):
        assert stats.kstest(tail, "uniform").statistic < 0.04
    assert model.tail_probability(x[0, 0]).shape == (2, 2, 2000)
    assert model_of().tail_probability(x).shape == (2, 2, 2000)


def test_it_takes_groups_and_has_no_answer_for_missing_values():
    model, groups = model_of(batch=(2,), missing="marginalize"), torch.arange(300) % 2
    x = blobs(gap=2)[0]
    x[0, 1] = torch.nan
    found = model.tail_probability(x, groups=groups)
    close(found[1:], model.tail_probability(x)[groups, torch.arange(300)][1:], 0.01)
    assert found[0].isnan()
    with pytest.raises(ValueError, match="NaN in row 0"):
        model_of().tail_probability(x)


def test_the_recipe_for_outliers_flags_the_14_of_hawkins_bradu_and_kass():
    x = r_table("robustbase", "hbk", "X1", "X2", "X3", "Y")
    for table in x, x[:, :3]:
        model = GaussianMixture(1).fit(table, "l2e", seed=0)
        assert (model.tail_probability(table) < 0.001).nonzero().flatten().tolist() == [*range(14)]
