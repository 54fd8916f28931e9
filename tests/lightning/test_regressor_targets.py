"""Regressors of counts, categories, sequences and partly missing targets."""

import csv
import json

import pytest
import torch
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader

from tests.lightning.support import loader, trainer, write_csv
from tests.support import close
from torchgmm._cli import main
from torchgmm.families import StudentT
from torchgmm.lightning import DensityRegressor


def fitted(batches, epochs=25, n_components=1, **options):
    module, t = DensityRegressor(n_components, lr=0.02, **options), trainer(max_epochs=epochs)
    t.fit(module, batches)
    return module, t


def as_they_are(batches):
    return DataLoader(batches, batch_size=None)


def test_counts_get_the_probabilities_that_made_them():
    x = torch.randn(3000, 1)
    rate = (1 + x[:, 0] / 2).exp()
    y = torch.poisson(rate).long()
    module, t = fitted(loader(x, y, batch_size=500), family="poisson", hidden=[8])
    (scores,) = t.test(module, loader(x, y, batch_size=1000), verbose=False)
    assert scores["test_nll"] == pytest.approx(-stats.poisson(rate).logpmf(y).mean(), abs=0.02)
    assert scores["test_coverage"] == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize(
    "family",
    ["student_t", StudentT("diag", dof=4), "negative_binomial", "bernoulli", "categorical"],
    ids=str,
)
def test_each_family_is_scored_and_checkpointed(family, tmp_path):
    x = torch.randn(200, 2)
    y = (x > 0).long() + (family == "categorical") * (x > 1) * torch.tensor([1, 0])
    module, t = fitted(loader(x, y), 12, 2, family=family, hidden=[8])
    (scores,) = t.test(module, loader(x, y, batch_size=100), verbose=False)
    close(scores["test_nll"], -module(x).log_prob(y.float()).mean(), 1e-4)
    if family in ("bernoulli", "categorical"):
        assert min(scores["test_accuracy_0"], scores["test_accuracy_1"]) > 0.9
    else:
        assert scores["test_crps_1"] > 0
    t.save_checkpoint(path := tmp_path / "a.ckpt")
    assert DensityRegressor.load_from_checkpoint(path)(x).mean.equal(module(x).mean)


def test_padded_sequences_count_as_their_steps():
    """Of lengths that differ between batches, and with NaN for padding."""
    batches = []
    for length in (5, 9):
        x = torch.randn(40, length, 3)
        mask = torch.arange(length) < torch.randint(1, length + 1, (40, 1))
        y = (100 + x[..., 0] + 0.1 * torch.randn(40, length)).where(mask, torch.nan)
        batches.append({"x": x, "y": y, "mask": mask, "sample_weight": torch.rand(40)})
    module, t = fitted(as_they_are(batches), 60, backbone=nn.Linear(3, 8))
    assert module(x).batch_shape == (40, 9)
    (scores,) = t.test(module, as_they_are(batches[1:]), verbose=False)
    weight = batches[1]["sample_weight"].unsqueeze(-1).expand(40, 9)[mask]
    close(scores["test_nll"], -module(x).log_prob(y)[mask] @ weight / weight.sum(), 1e-5)
    assert scores["test_nll"] < -0.5


def test_a_row_with_a_missing_target_has_the_density_of_the_other():
    x = torch.randn(300, 1)
    y, mask = x + 0.2 * torch.randn(300, 2), torch.rand(300, 2) < 0.7
    batch = {"x": x, "y": y.where(mask, torch.inf), "mask": mask}
    module, t = fitted(as_they_are([batch]), 3, hidden=[4])
    batch["mask"] = torch.tensor([False, True]) & mask
    batch["sample_weight"] = torch.ones(300, 1)
    (scores,) = t.test(module, as_they_are([batch]), verbose=False)
    close(scores["test_nll"], -module(x).marginal(1).log_prob(y[:, 1:])[mask[:, 1]].mean(), 1e-5)
    assert scores["test_nll"] < 0


@pytest.mark.parametrize(
    ("options", "extra", "message"),
    [
        ({"loss": "l2e", "family": "poisson"}, {}, "needs Gaussian components"),
        ({"loss": "l2e"}, {"mask": torch.eye(9, 2) == 0}, "for whole rows only"),
        ({}, {"mask": torch.ones(9)}, "mask must be booleans"),
        ({}, {"mask": torch.ones(8) > 0}, "mask must have the first axes"),
        ({"family": "poisson"}, {}, "must hold"),
        ({"dof": 3}, {}, "dof is a setting"),
        ({}, {"y": torch.ones(9, 2, 2)}, "leading axes of the backbone"),
    ],
)
def test_what_cannot_work_says_so(options, extra, message):
    batch = {"x": torch.randn(9, 1), "y": torch.randn(9, 2)} | extra
    with pytest.raises(ValueError, match=message):
        fitted(as_they_are([batch]), 1, **options)


@pytest.mark.parametrize(
    ("family", "target"), [("categorical", "size"), ("bernoulli", "big"), ("poisson", "count")]
)
def test_the_command_answers_in_the_terms_of_the_family(family, target, tmp_path, capsys):
    a = torch.linspace(-3, 3, 300)
    size = ["small" if v < -1 else "middling" if v < 1 else "large" for v in a]
    table = write_csv(tmp_path / "x.csv", a=a, size=size, big=(a > 0).int(), count=a.exp().int())
    model = ["--model", "DensityRegressor", "--model.n_components=1", f"--model.family={family}"]
    data = [f"--data.path={table}", "--data.columns=[a]", f"--data.target={target}"]
    run = tmp_path / "run"
    assert (
        main(["fit", *model, "--model.lr=0.02", "--model.max_iter=30", *data, f"--out={run}"]) == 0
    )
    assert "Held out 60 rows: nll" in capsys.readouterr().out
    report = json.loads((run / "report.json").read_text())
    assert ("accuracy" in report["validation"]) == (family != "poisson")
    new = tmp_path / "new.csv"
    new.write_text("a,b\n-2.5,0\n,0\n2.5,0\n")
    assert main(["predict", f"--model={run}", f"--data.path={new}"]) == 0
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    column, expected = {
        "categorical": ("size_likeliest", ["small", "large"]),
        "bernoulli": ("big_likeliest", ["0", "1"]),
        "poisson": ("count_q50", [0, pytest.approx(12, abs=2)]),
    }[family]
    number = float if family == "poisson" else str
    assert [number(row[column]) for row in rows[::2]] == expected
    assert main(["predict", f"--model={run}", f"--data.path={table}"]) == 0
    assert capsys.readouterr().out.startswith("log_density,")
