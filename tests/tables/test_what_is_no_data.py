"""Rows and columns that a table holds beside its data: totals, units, counters, sparse columns."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from tests.support import r_frame
from tests.tables.support import open_table
from torchgmm import GaussianMixture
from torchgmm._tables.rows import TableRows
from torchgmm._tables.schema import Needs
from torchgmm._tables.totals import find_totals

IRIS = r_frame("datasets", "iris").drop(columns="rownames")
NUMBERS = list(IRIS.columns[:4])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "t.csv"


def prepared(path, needs=None, **options):
    (rows := TableRows(path, **options))._prepare(needs or Needs())
    return rows


def summed(frame, label, how="sum", digits=6):
    return pd.DataFrame([{**frame[NUMBERS].agg(how).round(digits), "Species": label}])


TABLES = {
    "Summe": [IRIS, summed(IRIS, "Summe")],
    "rounded": [IRIS, summed(IRIS, "合計", digits=0)],
    "unlabelled, in part": [IRIS, summed(IRIS, "").drop(columns=NUMBERS[1])],
    "and a mean": [IRIS, summed(IRIS, "Итого"), summed(IRIS, "Среднее", "mean", 3)],
    "subtotals": [
        *(part for _, g in IRIS.groupby("Species") for part in (g, summed(g, "Sous-total"))),
        summed(IRIS, "Gesamt"),
    ],
    "of a group of one": [
        part for g in (IRIS[:1], IRIS[1:90], IRIS[90:]) for part in (g, summed(g, "Zwischensumme"))
    ],
}


@pytest.mark.parametrize("parts", TABLES.values(), ids=TABLES)
@pytest.mark.parametrize("dialect", [{}, {"sep": ";", "decimal": ","}], ids=["plain", "German"])
def test_rows_that_sum_up_others_are_left_out_in_any_language(path, parts, dialect):
    pd.concat(parts).to_csv(path, index=False, **dialect)
    rows = prepared(path, Needs(missing=True))
    assert_array_equal(rows._chunk(False, 0)["x"], IRIS[NUMBERS])
    assert rows.n_dropped == 0
    assert "as summing up the rows above" in rows._table.notes[-1]


@pytest.mark.parametrize("kind", ["counts", "flags", "ratings", "thousands", "grid", "noise"])
def test_no_ordinary_row_is_taken_for_a_total(kind):
    random = np.random.default_rng(0)
    draw = {
        "counts": lambda size: random.poisson(2, size),
        "flags": lambda size: random.random(size) < 0.2,
        "ratings": lambda size: random.integers(1, 6, size),
        "thousands": lambda size: 1000 * random.integers(1, 6, size),
        "grid": lambda size: 10_000 * (1 + np.indices(size)[0]),
        "noise": lambda size: random.normal(size=size).round(1),
    }[kind]
    shapes = [(n, m) for n in (3, 5, 10, 100) for m in (1, 2, 4) for _ in range(40)]
    assert not any(find_totals(draw(shape).astype(float), labelled=False) for shape in shapes)


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("site,mass,len\n,kg,(mm)", ["mass [kg]", "len [mm]"]),
        ("site,mass,len\n-,g,g", ["mass [g]", "len [g]"]),
        ("Survey\n\nsite,wing,tail\n,mean,mean", ["wing [mean]", "tail [mean]"]),
        (",wing,tail\nsite,length,length", ["wing [length]", "tail [length]"]),
    ],
)
def test_a_second_header_row_is_part_of_the_names(path, header, names):
    path.write_text(f"{header}\na,1.5,2\nb,3,4.5\n")
    table = open_table(path)
    assert (list(table.columns), table.read().tolist()) == (names, [[1.5, 2], [3, 4.5]])
    if "len [" in names[1]:
        assert open_table(path, ["len"]).read().tolist() == [[2], [4.5]]


def test_a_heading_spans_its_sub_headings(path):
    path.write_text("site,wing,,tail,\n,min,max,min,max\na,1,2,3,4.5\nb,2,3,4,5.5\n")
    assert open_table(path).columns == ("wing [min]", "wing [max]", "tail [min]", "tail [max]")


@pytest.mark.parametrize(
    "counter",
    [np.arange(150), np.arange(150)[::-1] + 1001, np.random.default_rng(0).permutation(150)],
    ids=["from 0", "downward", "sorted away"],
)
def test_a_column_that_counts_the_rows_is_left_out_unless_it_is_named(path, counter):
    IRIS.assign(Lfd=counter).to_csv(path, index=False)
    rows = prepared(path)
    assert (rows._schema.columns, rows._table.left_out["Lfd"]) == (NUMBERS, "a row counter")
    assert_array_equal(rows._chunk(False, 0)["x"], IRIS[NUMBERS])
    assert prepared(path, columns=["Lfd", NUMBERS[0]])._schema.columns[0] == "Lfd"


def test_a_regressors_only_input_may_count_the_rows(path):
    pd.DataFrame({"t": np.arange(150), "y": IRIS[NUMBERS[0]]}).to_csv(path, index=False)
    assert prepared(path, target="y")._schema.columns == ["t"]


def test_the_named_index_of_pandas_is_left_out(tmp_path):
    about = {"pandas": json.dumps({"index_columns": ["patient"]})}
    frame = pl.DataFrame({"a": [1.5, 2], "patient": [907, 112]})
    frame.write_parquet(tmp_path / "t.parquet", metadata=about)
    assert open_table(tmp_path / "t.parquet").left_out == {"patient": "a row index"}


def test_no_column_costs_most_of_the_rows(path):
    IRIS.assign(rare=[1.5, 2.5, *[None] * 148]).to_csv(path, index=False)
    rows = prepared(path)
    assert (rows.n_rows, rows._table.left_out["rare"]) == (150, "filled in 1% of the rows")
    assert "rare" in prepared(path, Needs(missing=True))._schema.columns
    with pytest.raises(ValueError, match=r"'rare' is filled in 1%.*marginalize"):
        prepared(path, columns=[NUMBERS[0], "rare"])._refuse_sparse()


def test_na_is_a_key_and_a_label_only_where_it_is_text(path, tmp_path):
    path.write_text('g,k,a\nNA,"NA",1\nEU,NA,2.5\nNA,"EU",4\n,"NA",3\n')
    rows = prepared(path, groups="g", labels="k")
    assert (rows._schema.group_names, rows._schema.classes) == (["EU", "NA"], ["EU", "NA"])
    assert rows._chunk(False, 0)["labels"].tolist() == [1, -1, 0]
    assert "Took 1 label(s) in 'k' as unknown" in rows._table.remarks()[0]
    frame = pd.DataFrame({"k": ["NA", None, "EU"], "a": [1, 2.5, 4]})
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    for table in frame, tmp_path / "t.xlsx":
        assert prepared(table, labels="k")._chunk(False, 0)["labels"].tolist() == [1, -1, 0]


def test_digits_with_an_underscore_are_text(path):
    frame = pd.DataFrame({"plot": ["1_11", "11_1", "2020_01"], "a": [1, 2.5, 4]})
    frame.to_csv(path, index=False)
    assert open_table(path).columns == ("a",)
    assert prepared(path, groups="plot")._schema.group_names == sorted(frame["plot"])
    for x in frame, frame.to_numpy():
        with pytest.raises(ValueError, match=r"plot|1_11"):
            GaussianMixture(1).fit(x)


@pytest.mark.parametrize(("mark", "name"), [("_delta_log/0.json", "Delta"), (".hoodie/a", "Hudi")])
def test_a_folder_that_keeps_deleted_rows_is_refused_by_its_format(tmp_path, mark, name):
    for file in mark, "year=1/a.parquet":
        (tmp_path / file).parent.mkdir()
        pl.DataFrame({"a": [1.5]}).write_parquet(tmp_path / file)
    for path in tmp_path, tmp_path / "year=1", tmp_path / "*" / "*.parquet":
        with pytest.raises(ValueError, match=name):
            open_table(path)


def test_folders_above_a_parquet_folder_give_no_columns(tmp_path):
    (folder := tmp_path / "seed=3" / "data" / "site=007").mkdir(parents=True)
    pl.DataFrame({"a": [1.5]}).write_parquet(folder / "a.parquet")
    table = open_table(folder.parent, categorical={"site": None})
    assert (table.columns, table.levels) == (("a", "site"), {"site": ["007"]})


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (["вес", "Длина, мм"], "cp1251"),
        (["Возраст", "доход"], "cp1251"),
        (["año", "price €"], "cp1252"),
        (["é", "m²"], "cp1252"),
        (["price €", "b"], "utf-8"),
        (["重さ", "b"], "utf-32"),
    ],
)
@pytest.mark.parametrize("n_rows", [2, 150])
def test_names_are_right_in_each_usual_encoding(path, names, encoding, n_rows):
    IRIS[:n_rows][NUMBERS[:2]].to_csv(path, index=False, header=names, encoding=encoding)
    assert list(open_table(path).columns) == names


def test_a_named_input_with_units_is_not_taken_for_categories(path):
    path.write_text("mass,y\n5.1 kg,1.5\n4.9 kg,2\n6.0 kg,7\n")
    with pytest.raises(ValueError, match=r"5\.1 kg"):
        prepared(path, Needs(text=True), columns=["mass"], target="y")


def test_lost_cells_are_counted_once_in_a_table_that_is_sampled(tmp_path, monkeypatch):
    monkeypatch.setattr("torchgmm._tables.screening._CELLS", 80)
    np.save(tmp_path / "t.npy", np.where(np.arange(150)[:, None] % 5, IRIS[NUMBERS], np.inf))
    assert " 30 " in prepared(tmp_path / "t.npy", bad_cells="missing")._table.remarks()[0]
