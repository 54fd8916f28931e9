"""Workbooks, as programs write them and as people lay them out."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.tables.support import open_table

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
    assume(not (table := open_table(path)).totals)
    assert table.read().flatten().tolist() == values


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


@pytest.mark.parametrize(
    "formula",
    [
        "SUM({0}2:{0}4)",
        "ROUND(SUM({0}$2:{0}4),1)",
        "+AVERAGE({0}2:{0}4)",
        "AGGREGATE(9,6,{0}2:{0}4)",
        "SUBTOTAL(109,Table1[a])",
    ],
)
def test_a_row_of_formulas_over_those_above_is_set_aside(load, formula):
    table = load([*ROWS, [f"={formula.format(column)}" for column in "AB"]])
    assert table.totals == [3]
    assert_array_equal(table.read(), [*ROWS[1:], [np.nan] * 2])
    assert table.notes == ("Left out row 5, as summing up the rows above.",)


def test_a_running_total_is_a_column_like_any_other(tmp_path):
    rows = [[*ROWS[0], "c"], *([*row, f"=SUM(B2:B{i + 2})"] for i, row in enumerate(ROWS[1:]))]
    table = open_table(rewrite(save(tmp_path / "t.xlsx", rows), b"<v />", b"<v>5</v>"))
    assert (table.columns, table.totals) == (("a", "b", "c"), [])


def test_only_formulas_that_were_never_computed_are_left_out(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "t.xlsx") as book:
        (sheet := book.add_worksheet()).write_row(0, 0, ["a", "left", "given"])
        for i, value in enumerate([0, 3, 0.5], 1):
            sheet.write_row(i, 0, [value + 1, f"=A{i + 1}*2"])
            sheet.write_formula(i, 2, f"=A{i + 1}-1", value=value)
    table = open_table(path)
    assert table.left_out == {"left": "formulas with no values"}
    assert table.read()[:, 1].tolist() == [0, 3, 0.5]
    saved = open_table(rewrite(path, b' fullCalcOnLoad="1"', b""))  # as by a spreadsheet
    assert saved.columns == ("a", "left", "given")


def xlsx(path, rows):
    save(path, rows, lambda sheet: setattr(sheet.column_dimensions["B"], "hidden", True))


def strict(path, rows):
    xlsx(path, rows)
    old, new = b"http://schemas.openxmlformats.org/", b"http://purl.oclc.org/ooxml/"
    rewrite(path, old + b"spreadsheetml/2006/", new + b"spreadsheetml/")
    rewrite(path, old + b"officeDocument/2006/", new + b"officeDocument/")


def xls(path, rows):
    (sheet := (book := xlwt.Workbook()).add_sheet("Sheet")).col(1).hidden = True
    for i, j in np.ndindex(len(rows), len(rows[0])):
        sheet.write(i, j, rows[i][j])
    book.save(path)


def ods(path, rows):
    pd.DataFrame(rows).to_excel(path, header=False, index=False, engine="odf")
    columns = b'<table:table-column /><table:table-column table:visibility="collapse"/>'
    rewrite(path, b'table:name="Sheet1">', b'table:name="Sheet1">' + columns)


@pytest.mark.parametrize("write", [xlsx, strict, xls, ods])
def test_each_kind_of_workbook_is_read_without_its_hidden_columns(tmp_path, write):
    rows = [["größe", "scratch", "b"], *([a, 7, b] for a, b in ROWS[1:])]
    write(path := tmp_path / f"t.{write.__name__.replace('strict', 'xlsx')}", rows)
    table = open_table(path)
    assert (table.columns, table.left_out) == (("größe", "b"), {"scratch": "hidden"})
    assert_array_equal(table.read(), ROWS[1:])
    assert open_table(path, ["scratch"]).read().tolist() == [[7]] * 3


@pytest.mark.parametrize("names", [[1, 2, 3], [400, 410, 420], [1990, 2000, 2015], [0.5, 1, 1.5]])
def test_a_header_of_numbers_after_a_word_is_the_header(load, names):
    table = load([["site", *names], ["north", 5, 12, 7], ["south", 3, 1, 8], ["east", 4, 9, 2]])
    assert (table.columns, table.n_rows) == (tuple(map(str, names)), 3)


def test_a_stray_cell_in_a_far_corner_is_refused_before_it_fills_the_memory(load):
    with pytest.raises(ValueError, match="stray cells"):
        load(ROWS, lambda sheet: sheet.cell(1_000_000, 5000, "x"))


def test_a_wrong_statement_of_the_sheets_size_loses_no_row(tmp_path):
    path = rewrite(save(tmp_path / "t.xlsx", ROWS), b'ref="A1:B4"', b'ref="A1:A2"')
    assert_array_equal(open_table(path).read(), ROWS[1:])


def test_too_large_a_workbook_and_other_archives_are_refused(load, tmp_path, monkeypatch):
    np.savez(tmp_path / "t.npz", x=np.ones(3))
    with pytest.raises(ValueError, match="no workbook"):
        open_table(tmp_path / "t.npz")
    for old, new in (b"</sheetData>", b""), (b"<sheets>", b"<sheets"):
        with pytest.raises(ValueError, match="not a whole workbook"):
            open_table(rewrite(save(tmp_path / "t.xlsx", ROWS), old, new))
    monkeypatch.setattr("torchgmm._tables.options.MAX_UNPACKED", 1000)
    with pytest.raises(ValueError, match="unpacks to more than"):
        load(ROWS)


def test_an_ods_is_measured_by_its_filled_cells_however_they_repeat(tmp_path):
    def with_block(cell):
        pd.DataFrame(ROWS[1:], columns=ROWS[0]).to_excel(
            str(path := tmp_path / "t.ods"), index=False
        )
        block = '<table:table-row table:number-rows-repeated="1000000"><table:table-cell '
        block += f'{cell} table:number-columns-repeated="90"/></table:table-row></table:table>'
        rewrite(path, b"</table:table>", block.encode())
        return path

    assert_array_equal(open_table(with_block("")).read(), ROWS[1:])
    with pytest.raises(ValueError, match="spans 1,000,004 rows and 90 columns"):
        open_table(with_block('office:value-type="float" office:value="1"'))
