import csv

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from tests.tables.support import open_table
from torchgmm._tables import write_table

READERS = {
    ".csv": lambda path: np.loadtxt(path, delimiter=",", skiprows=1),
    ".tsv": lambda path: np.loadtxt(path, delimiter="\t", skiprows=1),
    ".parquet": lambda path: pl.read_parquet(path).to_numpy(),
    ".npy": np.load,
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("suffix", READERS)
def test_chunks_round_trip_exactly(tmp_path, suffix, dtype):
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(120, 2)) * 10.0 ** rng.integers(-30, 30, (120, 2))).astype(dtype)
    x[-1] = np.nan
    path = tmp_path / f"x{suffix}"
    write_table(path, ({"a": part[:, 0], "b": part[:, 1]} for part in np.split(x, [0, 3, 99])))
    assert_array_equal(READERS[suffix](path).astype(dtype), x)
    assert_array_equal(open_table(path).read().astype(dtype), x)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", READERS)
def test_a_failure_leaves_the_old_file(tmp_path, suffix):
    path = tmp_path / f"x{suffix}"
    path.write_text("old")
    with pytest.raises(ValueError, match="names and types of the first"):
        write_table(path, [{"a": [1.0]}, {"b": [1.0]}])
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_text_cannot_become_a_formula(tmp_path):
    texts = ["=1+1", "+a", "-a", "@a", " =a", "\t=a", "a;=b", "plain"]
    write_table(tmp_path / "x.csv", {"^=name$": texts, "-x": [-1.5] * 8})
    with open(tmp_path / "x.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["^=name$", "'-x"]
    expected = ["'=1+1", "'+a", "'-a", "'@a", "' =a", "'\t=a", "a;'=b", "plain"]
    assert rows == [[text, "-1.5"] for text in expected]
    assert open_table(tmp_path / "x.csv").columns == ("-x",)


def test_no_path_means_standard_output(capsys):
    write_table(None, [{"a": [0.1], "k": [2]}, {"a": [np.nan], "k": [-1]}])
    assert capsys.readouterr().out == "a,k\n0.1,2\nNaN,-1\n"


@pytest.mark.parametrize(
    ("name", "columns", "message"),
    [
        ("x.xlsx", {"a": [1]}, "end its name with"),
        ("x.csv", {"a": [1], "b": [1, 2]}, "one length"),
        ("x.csv", [], "nothing to write"),
        ("x.npy", {"a": ["x"]}, "cannot hold the text"),
    ],
)
def test_what_cannot_be_written_is_refused(tmp_path, name, columns, message):
    with pytest.raises(ValueError, match=message):
        write_table(tmp_path / name, columns)
    assert not list(tmp_path.iterdir())
