import math
import sys

import pytest
import torch
from torch import nn

from tests.lightning.support import Interrupt, Interrupted, loader, trainer, write_csv
from torchgmm.lightning import DensityRegressor, TableDataModule


def line(n=600):
    """In awkward units, with noise of standard deviation 100."""
    t = torch.randn(n, dtype=torch.float64)
    return 1e10 + t.unsqueeze(-1), 5e4 + 1e3 * t + 100 * torch.randn(n)


def test_it_learns_the_noise_in_any_units_and_stops(monkeypatch):
    monkeypatch.setattr("torchgmm.lightning._schedule._PATIENCE", (4, 40))
    module, t = DensityRegressor(1, hidden=[16], lr=0.03), trainer(max_epochs=300)
    t.fit(module, loader(*line(), batch_size=60, shuffle=True))
    assert t.current_epoch < 300
    (scores,) = t.test(module, loader(*line(2000), batch_size=700), verbose=False)
    assert scores["test_nll"] == pytest.approx(
        math.log(100 * math.sqrt(2 * math.pi * math.e)), abs=0.1
    )
    assert scores["test_crps"] == pytest.approx(100 / math.sqrt(math.pi), rel=0.1)
    assert scores["test_coverage"] == pytest.approx(0.9, abs=0.03)
    assert module(torch.tensor([[1e12]])).stddev < 1e4  # a mistyped input


def test_outliers_drag_the_likelihood_but_not_l2e():
    x = torch.randn(400, 1)
    y = x[:, 0] + 0.3 * torch.randn(400) + 10 * (torch.arange(400) % 5 == 0)
    bias = {}
    for loss in ("nll", "l2e"):
        module = DensityRegressor(1, loss=loss, hidden=[], lr=0.03, max_iter=25)
        trainer().fit(module, loader(x, y, batch_size=100))
        bias[loss] = (module(x).mean - x).mean().abs()
    assert bias["l2e"] < 0.2 < 1.5 < bias["nll"]


@pytest.fixture
def table(tmp_path):
    kind, a = torch.arange(200) % 3, torch.randn(200)
    y = a + 5 * (kind == 1) + 0.1 * torch.randn(200)
    path = write_csv(tmp_path / "x.csv", kind=["abc"[k] for k in kind], a=a, y=y, z=-y + a / 9)
    return lambda target="y": TableDataModule(
        path, ["a"], target, categorical="kind", val_fraction=0.2, batch_size=32
    )


def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path, table):
    def run(epochs, ckpt_path=None):
        torch.manual_seed(0 if ckpt_path is None else 1)
        module, t = DensityRegressor(2, hidden=[8], lr=0.1), trainer(max_epochs=epochs)
        t.fit(module, table(["y", "z"]), ckpt_path=ckpt_path)
        t.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return module, t.callback_metrics["val_crps_z"]

    run(2)
    (resumed, score), (unbroken, expected) = run(4, tmp_path / "2.ckpt"), run(4)
    assert score == expected
    x = torch.tensor([[0.0, 0], [0, 1]])
    assert resumed(x).mean.equal(unbroken(x).mean)
    assert DensityRegressor.load_from_checkpoint(tmp_path / "4.ckpt")(x).mean.equal(
        unbroken(x).mean
    )
    with pytest.raises(ValueError, match="fitted to the targets"):
        trainer().fit(
            DensityRegressor(2, hidden=[8], lr=0.1), table(), ckpt_path=tmp_path / "2.ckpt"
        )


def test_a_broken_epoch_is_begun_again(tmp_path, table):
    with pytest.raises(Interrupted):
        trainer(callbacks=Interrupt(tmp_path / "a.ckpt", 1, 1)).fit(DensityRegressor(1), table())
    (t := trainer(max_epochs=2)).fit(DensityRegressor(1), table(), ckpt_path=tmp_path / "a.ckpt")
    assert t.global_step == 2 + 2 * t.num_training_batches


def test_any_backbone_works_and_must_be_given_again(tmp_path):
    def backbone():
        return nn.Sequential(nn.Conv1d(2, 3, 2), nn.Flatten(), nn.BatchNorm1d(9))

    x, y = torch.randn(64, 2, 4), torch.randn(64, 2)
    module, t = DensityRegressor(2, backbone()), trainer(max_epochs=1, precision="64-true")
    t.fit(module, loader(x, y))
    t.save_checkpoint(path := tmp_path / "a.ckpt")
    loaded = DensityRegressor.load_from_checkpoint(path, backbone=backbone()).eval()
    assert loaded(x).mean.dtype == torch.float64
    assert loaded(x).mean.equal(module.eval()(x).mean)
    with pytest.raises(ValueError, match="backbone of your own"):
        DensityRegressor.load_from_checkpoint(path)


def test_a_checkpoint_cannot_import_a_module(tmp_path, monkeypatch, table):
    (tmp_path / "planted.py").write_text("from torch.nn import Identity")
    monkeypatch.syspath_prepend(tmp_path)
    (t := trainer(max_epochs=1)).fit(DensityRegressor(1), table())
    t.save_checkpoint(path := tmp_path / "a.ckpt")
    checkpoint = torch.load(path)
    checkpoint["hyper_parameters"] |= {
        "_instantiator": "pytorch_lightning.cli.instantiate_module",
        "backbone": {"class_path": "planted.Identity"},
    }
    torch.save(checkpoint, path)
    with pytest.raises(TypeError, match="backbone must be"):
        DensityRegressor.load_from_checkpoint(path)
    assert "planted" not in sys.modules


def test_bad_rows_are_named():
    x, y = line(50)
    y[41] = torch.nan
    with pytest.raises(ValueError, match="y has NaN or infinity in row 41"):
        trainer().fit(DensityRegressor(1), loader(x, y))
    with pytest.raises(ValueError, match="needs targets"):
        trainer().fit(DensityRegressor(1), loader(x))
