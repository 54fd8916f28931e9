"""A run's labels, names and files, through replacing and resuming it."""

import csv
import io
import json
import os
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

from tests.lightning.support import blobs, write_csv
from tests.support import close
from torchgmm._cli import main
from torchgmm.lightning._training import Training

FIT = "fit --data.path x.csv --model.n_components"
X = blobs()
SIDE = (X.sum(-1) > 3).long()


def report(folder="run"):
    return json.loads(Path(folder, "report.json").read_text(encoding="utf-8"))


def column(text, name):
    return [row[name] for row in csv.DictReader(io.StringIO(text))]


def files(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


@pytest.fixture(autouse=True)
def table(tmp_path):
    def write(**more):
        write_csv(tmp_path / "x.csv", **{"a": X[:, 0], "b": X[:, 1]} | more)

    write()
    return write


@pytest.mark.parametrize("size", ["2", "auto --model.max_components 3"])
@pytest.mark.parametrize("codes", [[1, 2], [5, 30]])
def test_labels_that_cannot_number_the_components_are_classes(torchgmm, table, size, codes):
    table(kind=np.array(codes)[SIDE])
    torchgmm(f"{FIT} {size} --data.labels kind")
    assert report()["classes"] == list(map(str, codes))
    close(report()["weights"], SIDE.bincount() / len(X), 1e-6)
    assert set(column(torchgmm("predict --model run --data.path x.csv"), "class")) == {
        *report()["classes"]
    }
    torchgmm("fit --ckpt_path run/last.ckpt")


def test_labels_that_can_number_the_components_do(torchgmm, table):
    table(kind=SIDE + 1)
    torchgmm(f"{FIT} 3 --data.labels kind")
    assert (report()["classes"], report()["weights"][0]) == ([], 0)
    assert "has 2 classes" in torchgmm(f"{FIT} 1 --data.labels kind --out other", fails=True)


def test_minus_1_is_no_class(torchgmm, table):
    table(kind=(SIDE + 1).where(torch.arange(len(X)) % 2 == 0, -1))
    torchgmm(f"{FIT} 2 --data.labels kind")
    assert report()["classes"] == ["1", "2"]


def test_a_run_resumes_with_the_classes_and_levels_that_format_1_gave_it(torchgmm, table):
    """That took labels as numbers even for "auto", and kept an apostrophe in a level."""
    table(kind=2 * SIDE - 1, code=np.where(SIDE, "'-1", "0"))
    line = (
        f"{FIT} auto --model.max_components 3 --data.labels kind --model.tol 0 --model.max_iter 4"
    )
    line += """ --model.family '{gaussian: [a, b], categorical: [code]}'"""
    with (
        mock.patch("torchgmm._fit.fit.require_meaning"),
        mock.patch("torchgmm._tables.roles.components_of", return_value=([-1, 1], [])),
        mock.patch(
            "torchgmm._tables.table.find_levels", side_effect=[["0", "'-1"], ["-1", "1"]] * 2
        ),
    ):
        torchgmm(f"{line} --trainer.max_epochs 2")
        torchgmm(f"{line} --out whole")
    torchgmm("fit --ckpt_path run/last.ckpt")
    assert report() == report("whole")
    torchgmm("predict --model run --data.path x.csv")


def test_means_from_the_flags_can_be_frozen(torchgmm):
    torchgmm(f"{FIT} 2 --model.init [[0,0],[4,4]] --model.frozen [means] --trainer.max_epochs 2")
    torchgmm("fit --ckpt_path run/last.ckpt")
    assert report()["means"] == [[0, 0], [4, 4]]


def test_a_stopped_overwrite_mixes_no_runs_and_loses_none(torchgmm, capsys):
    def stopped(size):
        def conclude(training):
            if training.run.n_iter.any():
                raise KeyboardInterrupt
            whole(training)

        whole = Training.conclude
        with mock.patch.object(Training, "conclude", conclude), mock.patch("signal.signal"):
            assert main(f"{FIT} {size} --overwrite".split())
        return capsys.readouterr().err

    torchgmm(f"{FIT} 1")
    Path("run/model.safetensors").chmod(0o600)
    first = files("run")
    for size in 3, 2:
        assert str(Path("run/.replaced")) in stopped(size)
        assert files("run").keys() == {"config.yaml", "last.ckpt"}
        assert f"n_components: {size}" in Path("run/config.yaml").read_text()
        assert files("run/.replaced") == first
    assert "has not ended" in torchgmm("predict --model run --data.path x.csv", fails=True)
    torchgmm("fit --ckpt_path run/last.ckpt")
    assert (report()["n_components"], sorted(os.listdir("run"))) == (2, sorted(first))
    assert os.name != "posix" or Path("run/model.safetensors").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("changed", ["b", "n", "kind"])
def test_a_run_resumes_on_its_rows_in_any_order_and_on_no_others(torchgmm, table, changed):
    every = torch.arange(len(X))
    columns = {
        "a": X[:, 0],
        "b": X[:, 1],
        "n": 1 + every % 3,
        "kind": SIDE.where(every % 2 == 0, -1),
    }
    table(**columns)
    torchgmm(f"{FIT} 2 --data.weight n --data.labels kind --trainer.max_epochs 2")
    table(**columns | {changed: columns[changed][[1, 0, *every[2:]]]})
    assert "other data" in torchgmm("fit --ckpt_path run/last.ckpt", fails=True)
    table(**{name: values.flip(0) for name, values in columns.items()})
    torchgmm("fit --ckpt_path run/last.ckpt")


@pytest.mark.parametrize("model", ["", "--model DensityRegressor --model.max_iter 1"])
def test_names_are_text_in_every_picture(torchgmm, table, model):
    table(**{"cost_$ (% of US$)": X[:, 0] * X[:, 1]})
    target = "--data.target 'cost_$ (% of US$)'" if model else ""
    torchgmm(f"fit {model} --data.path x.csv --model.n_components 1 {target}", draws=True)
    assert Path("run/fit.png").read_bytes().startswith(b"\x89PNG")


def test_a_sample_reads_back_with_categories_that_look_like_formulas(torchgmm, table):
    table(code=np.array(["-1", "0", "10"])[np.arange(len(X)) % 3], sign=np.where(SIDE, "+", "=a"))
    fit = "--data.columns code,sign --model.family categorical --model.n_components 1"
    torchgmm(f"fit --data.path x.csv {fit}")
    torchgmm("sample --model run -n 50 --seed 0 --out drawn.csv")
    assert "-1,'=a" in Path("drawn.csv").read_text()
    assert all(column(torchgmm("predict --model run --data.path drawn.csv"), "log_density"))
    torchgmm(f"fit --data.path drawn.csv {fit} --out again")
    assert report("again")["levels"] == {"code": ["-1", "0", "10"], "sign": ["+", "=a"]}


@pytest.mark.usefixtures("torchgmm")
def test_a_name_that_the_terminal_lacks_is_escaped(monkeypatch):
    Path("x.csv").write_text("Δt\n1\n2\n4\n", encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), "cp1252"))
    assert main(f"{FIT} 1".split()) == main(["sample", "--model", "run", "-n", "1"]) == 0
    sys.stdout.flush()
    assert printed.getvalue().count(rb"\u0394t") == 3
