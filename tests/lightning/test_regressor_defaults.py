"""What a regressor does for small and awkward tables, with nothing set."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pytorch_lightning.callbacks import ModelCheckpoint
from scipy import stats
from sklearn.linear_model import LinearRegression, RidgeCV

from tests.lightning.support import loader, trainer
from tests.support import close, r_table
from torchgmm import FitWarning
from torchgmm.lightning import DensityRegressor
from torchgmm.lightning._batches import Batches
from torchgmm.lightning._encoder import Encoder
from torchgmm.lightning._held_back import HeldBack
from torchgmm.lightning._pairs import Pairs
from torchgmm.lightning._trend import LinearTrend

TABLES = {
    "Sacramento": ["beds", "baths", "sqft", "latitude", "longitude", "price"],
    "concrete": [
        *("cement", "blast_furnace_slag", "fly_ash", "water", "superplasticizer"),
        *("coarse_aggregate", "fine_aggregate", "age", "compressive_strength"),
    ],
}


def batches(x, y, size=256):
    return Batches(lambda _: {"x": x, "y": y}, [len(y)], size, seed=0)


def pairs_of(x, y):
    return Pairs.of((x, y), 1)


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.slow
def test_the_default_run_beats_linear_regression_and_is_calibrated(name):
    table = r_table("modeldata", name, *TABLES[name])
    train, test = table[torch.randperm(len(table))].tensor_split([700])
    (x, y), (new_x, new_y) = ((rows[:, :-1], rows[:, -1]) for rows in (train, test))
    line = LinearRegression().fit(x, y)
    linear = -stats.norm(line.predict(new_x), np.std(y.numpy() - line.predict(x))).logpdf(new_y)
    module, t = DensityRegressor(3), trainer()
    t.fit(module, batches(x, y))
    (scores,) = t.test(module, batches(new_x, new_y), verbose=False)
    assert scores["test_nll"] < linear.mean()
    assert 0.84 < scores["test_coverage"] < 0.96
    close(-module(new_x).log_prob(new_y).mean(), scores["test_nll"], 1e-5)


@settings(deadline=None, derandomize=True, max_examples=30)
@given(n=st.integers(5, 400), n_values=st.sampled_from([1, 2, 7, 10**6]), seed=st.integers(0, 99))
def test_a_fifth_is_held_back_of_repeated_rows_too_in_any_order(n, n_values, seed):
    generator = torch.Generator().manual_seed(seed)
    x, y = torch.randint(n_values, (2, n, 1), generator=generator).double()
    held = HeldBack.among(pairs_of(x, y))
    left = held.rest_of(pairs_of(x, y)).weight
    close([held.rows.weight.sum(), left.sum()], [n // 5, n - n // 5], 1e-5)
    for value in x.unique() if n_values < 3 else ():
        rows = x[:, 0] == value
        assert abs(left[rows].sum() - 0.8 * rows.sum()) < 3
    order = torch.randperm(n, generator=generator)
    again = HeldBack.among(pairs_of(x[order], y[order]))
    assert again.rows.x.equal(held.rows.x)


def test_rows_that_are_held_back_have_no_gradient():
    x, y = torch.randn(50, 2), torch.randn(50)
    module = DensityRegressor(2, hidden=[4])
    trainer(max_epochs=1).fit(module, loader(x, y, shuffle=True))
    inputs = x.clone().requires_grad_()
    module.training_step((inputs, y)).backward()
    idle = x[(inputs.grad == 0).all(-1)]
    assert len(idle) == 10
    assert sorted(idle.tolist()) == sorted(module._held_back.rows.x.tolist())


def overfitted(val, tmp_path=None, **options):
    """On noise, from which there is nothing to learn."""
    torch.manual_seed(0)
    (x, new_x), (y, new_y) = torch.randn(2, 60, 8), torch.randn(2, 60)
    module = DensityRegressor(2, hidden=[64], lr=0.02, **options)
    saving = tmp_path and {"enable_checkpointing": True, "callbacks": ModelCheckpoint(tmp_path)}
    trainer(max_epochs=60, **saving or {}).fit(
        module, batches(x, y), batches(new_x, new_y) if val else None
    )
    return module, lambda module: -module(new_x).log_prob(new_y).mean()


@pytest.mark.parametrize("val", [False, True])
def test_a_run_ends_with_its_best_weights_which_its_last_checkpoint_has(val, tmp_path):
    module, nll = overfitted(val, tmp_path)
    assert nll(module) < 2 < 5 < nll(overfitted(val, early_stopping=False)[0])
    (path,) = tmp_path.glob("*.ckpt")
    assert nll(DensityRegressor.load_from_checkpoint(path)) == nll(module)


def test_a_run_that_held_rows_back_resumes_exactly_through_cuts_of_the_rate(tmp_path, monkeypatch):
    monkeypatch.setattr("torchgmm.lightning._schedule._PATIENCE", (3, 1))
    x, y = torch.randn(80, 4), torch.randn(80)

    def run(epochs, path=None):
        torch.manual_seed(path is not None)
        module, t = DensityRegressor(2, hidden=[32], lr=0.05), trainer(max_epochs=epochs)
        t.fit(module, batches(x, y, 16), ckpt_path=path)
        t.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return module

    run(3)
    resumed, unbroken = run(40, tmp_path / "3.ckpt"), run(40)
    assert unbroken._converged
    assert resumed._history == unbroken._history
    assert resumed(x).stddev.equal(unbroken(x).stddev)


def test_what_a_resumed_run_learns_from_other_rows_is_kept(tmp_path):
    x, noise = torch.randn(200, 1), torch.randn(200)
    (t := trainer(max_epochs=2)).fit(DensityRegressor(1, lr=0.02), batches(x, noise))
    t.save_checkpoint(path := tmp_path / "a.ckpt")
    module = DensityRegressor(1, lr=0.02)
    trainer(max_epochs=40).fit(module, batches(x, 4 * noise), ckpt_path=path)
    assert module(x).stddev.median() > 3


def test_poor_coverage_of_held_out_rows_is_pointed_out():
    x, y = torch.randn(400, 1), torch.randn(400)
    with pytest.warns(FitWarning, match=r"90% intervals cover [1-5]\d% of 400 held-out rows"):
        trainer(max_epochs=2).fit(DensityRegressor(1), batches(x, y), batches(x, 3 * y))


def test_the_trend_is_the_ridge_regression_that_predicts_best():
    x = torch.randn(60, 20, dtype=torch.float64)
    x = (x - x.mean(0)) / x.std(0, correction=0)
    y = x[:, :3].sum(-1, keepdim=True) + torch.rand(60, 1) * 4
    trend = LinearTrend(20, 1).double()
    left = trend.fit(x, y)
    ridge = RidgeCV(60 * np.logspace(3, -10, 27), store_cv_results=True).fit(x, y[:, 0])
    close(trend.slopes[:, 0], ridge.coef_, 1e-6)
    close((left - (y - trend(x)).mean()).square().mean(), -ridge.best_score_, 1e-6)


def test_wild_and_missing_targets_do_not_bend_the_trend():
    x = torch.randn(300, 2, dtype=torch.float64)
    y = x @ torch.tensor([[2.0, 0], [-1, 3]]).double() + 0.1 * torch.randn(300, 2)
    y[0, 0], y[::3, 1] = 1e12, torch.nan
    trend = LinearTrend(2, 2)
    assert trend.fit(x, y).isnan().equal(y.isnan())
    close(trend.slopes, [[2, 0], [-1, 3]], 0.05)


def test_the_bulk_of_a_heavy_tailed_input_stays_apart():
    x = torch.stack(
        [torch.randn(500), (4 * torch.randn(500)).exp(), torch.arange(500) % 50 == 0], 1
    )
    encoder = Encoder([0, 0, 0], standardize=True)
    encoder.init_from(x)
    assert encoder.heavy == [1]
    low, high = encoder(x)[:, 1].quantile(torch.tensor([0.25, 0.75]))
    assert high - low > 1
