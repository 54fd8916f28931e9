"""`impute(draws=)`, against draws from the model that nearly have the row's other values."""

import pytest
import torch
from scipy import stats

from torchgmm import GaussianMixture, MixtureModel
from torchgmm.families import Gaussian, Poisson, Product, StudentT


@pytest.mark.parametrize(
    ("family", "noise"),
    [
        (Gaussian(), False),
        (Gaussian("tied"), False),
        (Gaussian("diag"), True),
        (StudentT(dof=3), False),
        (StudentT("diag", dof=3), False),
        (Product([(Gaussian(), [1, 0]), (Poisson(), 2)]), False),
    ],
    ids=str,
)
def test_draws_follow_the_conditional(family, noise):
    a = torch.randn(600) + 3 * (torch.arange(600) % 2)
    x = torch.stack([a, 2 * a + torch.randn(600), torch.poisson(a.abs() * 3)], -1)
    x[:40, :2] = 30 * torch.rand(40, 2) - 10 if noise else x[:40, :2]
    model = MixtureModel(family, 2, noise=noise).fit(x, seed=0)
    rows = model.sample(1_000_000, seed=0)
    near = rows[(rows[:, 0] - 5).abs() < 0.02]
    drawn = model.impute([[5, torch.nan, torch.nan]], draws=4000, seed=0)[:, 0]
    assert (drawn[:, 0] == 5).all()
    for j in 1, 2:
        assert stats.ks_2samp(drawn[:, j], near[:, j]).pvalue > 1e-3
    assert stats.ks_2samp(drawn[:, 1], rows[:4000, 1]).pvalue < 1e-9


def test_batches_and_groups_draw_from_their_own_models_and_a_seed_repeats():
    x = torch.randn(2, 200, 2) + torch.tensor([0.0, 100])[:, None, None]
    model, missing = GaussianMixture(1).fit(x), torch.full((3, 2), torch.nan)
    drawn = model.impute(missing, draws=5, seed=1)
    assert drawn.shape == (5, 2, 3, 2)
    assert drawn.equal(model.impute(missing, draws=5, seed=1))
    assert (drawn[:, 0] < 50).all() & (drawn[:, 1] > 50).all()
    grouped = model.impute(missing, groups=[1, 0, 1], draws=5)
    assert (grouped > 50).equal(torch.tensor([True, False, True])[:, None].expand(5, 3, 2))
