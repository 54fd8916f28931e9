"""Compressed text, tables in many files, and cells that are no numbers."""

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from tests.support import r_frame
from tests.tables.support import open_table
from torchgmm._tables import binary

NAN = np.nan


@pytest.fixture
def load(tmp_path):
    def load(content, name="t.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return open_table(tmp_path / name, **options)

    return load


def test_gzip_is_unpacked_whole_or_refused(load, monkeypatch):
    data = gzip.compress(b"a;b\n" + b"1,5;2\n" * 500) + gzip.compress(b"3,5;4\n")
    assert_array_equal(load(data, "t.csv.gz").read()[-2:], [[1.5, 2], [3.5, 4]])
    with pytest.raises(ValueError, match="not a whole gzip file"):
        load(data[:30])
    for module in "opening", "options":
        monkeypatch.setattr(f"torchgmm._tables.{module}.MAX_UNPACKED", 1000)
    with pytest.raises(ValueError, match="unpacks to more than"):
        load(data)


@pytest.fixture
def parts(tmp_path):
    for number, site in (2, "north"), (10, "north"), (1, "south%20east"):
        (folder := tmp_path / "parts" / f"site={site}").mkdir(parents=True, exist_ok=True)
        columns = {"a": [number] * 3, "b": [0.5, 1.5, 2.5] if number > 2 else [0, 1, 2]}
        frame = pl.DataFrame(columns).select(["a", "b"][:: 1 if number > 1 else -1])
        frame.write_parquet(folder / f"part-{number}.parquet")
    (tmp_path / "parts" / "_SUCCESS").touch()
    return tmp_path / "parts"


def test_a_folder_or_a_pattern_of_parquet_files_is_one_table(parts, monkeypatch):
    monkeypatch.setattr(binary, "_WINDOW_CELLS", 8)
    for path in parts, parts / "*" / "part-*.parquet":
        table = open_table(path, categorical={"site": None})
        assert table.levels == {"site": ["north", "south east"]}
        assert table.read().T.tolist() == [
            [2, 2, 2, 10, 10, 10, 1, 1, 1],
            [0, 1, 2, 0.5, 1.5, 2.5, 0, 1, 2],
            [0, 0, 0, 0, 0, 0, 1, 1, 1],
        ]


def test_files_that_are_not_one_table_are_refused(parts):
    (parts / "t.csv").write_text("a\n1\n")
    with pytest.raises(ValueError, match=r"must have Parquet files \(t.csv is none"):
        open_table(parts / "*.csv")
    pl.DataFrame({"a": [1], "site": ["x"]}).write_parquet(parts / "z.parquet")
    with pytest.raises(ValueError, match=r"z.parquet has the column 'b'"):
        open_table(parts)
    (parts / "z.parquet").write_bytes(b"PAR1")
    with pytest.raises(ValueError, match=r"z.parquet is not a whole Parquet file"):
        open_table(parts)


def test_na_values_hold_in_every_kind_of_file_and_spelling(load, tmp_path):
    options = {"na_values": [-99, "n.d."], "categorical": {"c": None}}
    wanted = [[1.5, NAN, 0], [NAN, 2, NAN], [NAN, 3, NAN]]
    assert_array_equal(
        load("a;b;c\n1,5;N.D.;x\n-99,0;2;-99\n-99;3;n.d.\n", **options).read(), wanted
    )
    columns = {"a": [1.5, -99, -99], "b": ["n.d.", "2", "3"], "c": [7, -99, -99]}
    pl.DataFrame(columns).write_parquet(tmp_path / "t.parquet")
    assert_array_equal(open_table(tmp_path / "t.parquet", **options).read(), wanted)
    np.save(tmp_path / "t.npy", np.float32([-99.9, 1]))
    assert_array_equal(open_table(tmp_path / "t.npy", na_values=[-99.9]).read(), [[NAN], [1]])


def test_bad_cells_are_counted_once_however_often_they_are_read(load, tmp_path):
    cells = ["1.5", "#DIV/0!", "2.5", "inf", "3.5", "4.5", "5.5"]
    pl.DataFrame({"a": cells}).write_parquet(tmp_path / "t.parquet")
    text = load("\n".join(["a", *cells]), bad_cells="missing")
    for table in text, open_table(tmp_path / "t.parquet", bad_cells="missing"):
        for _ in range(2):
            assert_array_equal(table.read()[:4, 0], [1.5, NAN, 2.5, NAN])
        (note,) = table.remarks()
        assert "Took 2 bad cell(s) of column 'a' as missing. The first is '#DIV/0!'" in note


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a\n1%\n2%\n3\n", {}, "most of the column's cells"),
        ("a;b\n1,5;1\n2;2\n3;3\n", {"decimal": "."}, "--data.decimal ,"),
        ("a,b\n1,x\n2,y\n", {"columns": ["b"]}, "If it holds categories"),
    ],
)
def test_a_column_that_is_misread_is_not_taken_for_bad_cells(load, text, options, message):
    with pytest.raises(ValueError, match=message):
        load(text, bad_cells="missing", **options)


def test_the_advice_on_mixed_decimal_marks_leads_somewhere(load):
    frame = r_frame("dslabs", "reported_heights")[["sex", "height"]]
    text = frame.to_csv(index=False)
    with pytest.raises(ValueError, match="bad_cells missing") as error:
        load(text)
    assert "--data.decimal" not in str(error.value)
    with pytest.raises(ValueError, match="leave that flag out"):
        load(text, decimal=",")
    heights = load(text, bad_cells="missing").read()
    plain = pd.to_numeric(frame.height, errors="coerce").to_numpy()
    grouped = frame.height.str.fullmatch(r"\d+(,\d{3})+").to_numpy(bool)  # such as 7,283,465
    assert_array_equal(heights[~grouped, 0], plain[~grouped])
