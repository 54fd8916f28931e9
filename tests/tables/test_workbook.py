"""Workbooks, as programs write them and as people lay them out."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.tables.support import open_table
from torchgmm._tables import packed

ROWS = [["a", "b"], [1.234, 10], [2.5, 20], [-0.125, 30]]


def save(path, rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(path)
    return path


@pytest.fixture
def load(tmp_path):
    return lambda rows, *change, **more: open_table(
        save(tmp_path / "t.xlsx", rows, *change), **more
    )


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in data for data in members.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data.replace(old, new))
    return path


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        [["Survey of 2024"], [], *ROWS, [], [None, ""]],
        [[], [], *([None, None, *row] for row in ROWS)],
        [ROWS[0], *([str(a), f" {b}"] for a, b in ROWS[1:])],
        [["when", *ROWS[0]], *([datetime.date(2024, 1, row[1]), *row] for row in ROWS[1:])],
        [["note", *ROWS[0]], *(['a\t"b"\nc', *row] for row in ROWS[1:])],
    ],
    ids=["plain", "title", "margins", "numbers as text", "dates", "prose"],
)
def test_a_sheet_gives_its_numbers(load, rows):
    table = load(rows)
    assert table.columns == ("a", "b")
    assert_array_equal(table.read(), ROWS[1:])


@settings(deadline=None, derandomize=True, max_examples=25)
@given(st.lists(st.floats(-1e300, 1e300).map(lambda v: float(f"{v:.15g}")), min_size=2))
def test_any_numbers_read_back(tmp_path_factory, values):
    path = save(tmp_path_factory.mktemp("book") / "t.xlsx", [["a"], *zip(values)])
    assert open_table(path).read().flatten().tolist() == values


def test_a_number_keeps_its_value_beside_text_with_decimal_commas(load):
    rows = [["a", "b"], [1.234, "1,5"], [2.345, "2,5"]]
    for options in {}, {"decimal": ","}:
        assert_array_equal(load(rows, **options).read(), [[1.234, 1.5], [2.345, 2.5]])


def test_the_first_sheet_with_a_table_unless_one_is_named(load):
    def more(sheet):
        sheet.parent.create_sheet("Notes", 0).append(["Survey of", 2024])
        for row in ["c"], [7], [8.5]:
            (sheet.parent["2024"] if row != ["c"] else sheet.parent.create_sheet("2024")).append(
                row
            )

    assert "Read the sheet 'Sheet', of 'Notes', 'Sheet', '2024'" in load(ROWS, more).notes[0]
    assert load(ROWS, more, sheet=2024).columns == ("c",)
    with pytest.raises(ValueError, match=r"no sheet 'x'. Give one of 'Notes'"):
        load(ROWS, more, sheet="x")


def test_a_merged_cell_stands_for_each_of_its_rows(load):
    table = load(ROWS, lambda sheet: sheet.merge_cells("B2:B3"))
    assert table.read()[:, 1].tolist() == [10, 10, 30]


def test_an_error_names_its_row_or_becomes_a_missing_value(load):
    rows = [["Title"], *ROWS, ["#DIV/0!", 40]]
    with pytest.raises(ValueError, match=r"row 6, column 'a' has '#DIV/0!'.*bad_cells missing"):
        load(rows)
    assert np.isnan(load(rows, bad_cells="missing").read()[-1, 0])


def test_formulas_count_by_their_values_and_only_if_they_have_any(tmp_path):
    rows = [[*ROWS[0], "c"], *([*row, "=B2*2"] for row in ROWS[1:])]
    for value, columns in (b"<v />", "ab"), (b"<v>0</v>", "ab"), (b"<v>20</v>", "abc"):
        table = open_table(rewrite(save(tmp_path / "t.xlsx", rows), b"<v />", value))
        assert table.columns == tuple(columns)
        assert ("formulas have no values" in "".join(table.notes)) == (columns == "ab")


def test_a_row_of_sums_is_refused(load):
    with pytest.raises(ValueError, match=r"row 5 has '=SUM.*Remove the row"):
        load([*ROWS, ["=SUM(A2:A4)", "=SUM(B2:B4)"]])


def test_a_wrong_statement_of_the_sheets_size_loses_no_row(tmp_path):
    path = rewrite(save(tmp_path / "t.xlsx", ROWS), b'ref="A1:B4"', b'ref="A1:A2"')
    assert_array_equal(open_table(path).read(), ROWS[1:])


def test_too_large_a_workbook_and_other_archives_are_refused(load, tmp_path, monkeypatch):
    np.savez(tmp_path / "t.npz", x=np.ones(3))
    with pytest.raises(ValueError, match="no workbook"):
        open_table(tmp_path / "t.npz")
    with pytest.raises(ValueError, match=r"not a whole .xlsx"):
        open_table(rewrite(save(tmp_path / "t.xlsx", ROWS), b"</row>", b"</ro>"))
    monkeypatch.setattr(packed, "MAX_UNPACKED", 1000)
    with pytest.raises(ValueError, match="unpacks to more than"):
        load(ROWS)
