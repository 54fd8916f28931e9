"""A sheet of an .xlsx workbook. It is spelled out as text, in which the table is found as usual."""

import csv
import datetime
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

from torchgmm._categories import as_text
from torchgmm._messages import some
from torchgmm._tables.names import has
from torchgmm._tables.options import Format, check_width, flag, shown
from torchgmm._tables.packed import check_unpacked
from torchgmm._tables.text import TextFile

ZIP = b"PK\x03\x04"

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+[0-9]+:[A-Z]+[0-9]+)"')
_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row [^>]*hidden="(?:1|true)"')
_SUMS_UP = re.compile(r"=(?:SUM|AVERAGE|MEDIAN|MIN|MAX|COUNTA?|STDEV[.A-Z]*|SUBTOTAL)\((.*)\)")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, SyntaxError, TypeError)

Cells = list[list[Any]]


class Workbook(TextFile):
    """A cell that holds a number is that number, however the sheet shows it."""

    def __init__(self, data: bytes, options: Format) -> None:
        with _reading():
            rows, notes = _read(data, options.sheet)
        self._exact = {j for row in rows for j, cell in enumerate(row) if isinstance(cell, float)}
        super().__init__(
            _as_text(rows, options.decimal or ".").encode(),
            replace(options, separator="\t", encoding="utf-8"),
        )
        self.notes[:0] = notes

    def _decimal_of(self, position: int, proved: set[str | None]) -> str:
        if position in self._exact:
            return self.options.decimal or "."
        # Text among numbers may have come from anywhere, so other columns prove nothing of it.
        return super()._decimal_of(position, {".", ","})

    def _place(self, row: int) -> str:
        return f"row {self._lines[row]}"


@contextmanager
def _reading() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and other trimmings
        try:
            yield
        except _DAMAGE as error:
            raise ValueError(
                f"it is not a whole .xlsx workbook ({error}). Save it again."
            ) from None


def _read(data: bytes, wanted: str | int | None) -> tuple[Cells, list[str]]:
    """The cells of the sheet, and what the user should know of them."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_unpacked(sum(member.file_size for member in archive.infolist()))
        if not any(re.fullmatch(r"xl/workbook\w*\.xml", name) for name in archive.namelist()):
            raise ValueError("it is a zip archive, and no workbook. Save it as .xlsx or CSV.")

    def opened(values: bool) -> Any:
        options = {"read_only": True, "data_only": values, "keep_links": False}
        return closing(openpyxl.load_workbook(io.BytesIO(data), **options))

    with opened(values=True) as book:
        sheet, rows, notes = _choose(book.worksheets, wanted)
        with sheet._get_source() as source:  # a read-only sheet has no other word of the rest
            xml = source.read()
    if _FORMULA.search(xml):
        with opened(values=False) as book:
            notes += _check_formulas(rows, _cells(book[sheet.title]))
    _fill_merged(rows, [found.decode() for found in _MERGED.findall(xml)])
    if hidden := len(_HIDDEN_ROW.findall(xml)):
        notes.append(f"Read the sheet's {hidden:,} hidden or filtered row(s) too.")
    return rows, notes


def _choose(sheets: list[Any], wanted: str | int | None) -> tuple[Any, Cells, list[str]]:
    """By default the first visible one that holds a table, and not only a title or some notes."""
    titles = [sheet.title for sheet in sheets]
    listed = some(titles, 10, shown)
    if wanted is not None:
        found = [sheet for sheet in sheets if has([sheet.title], [str(wanted)])]
        if not found:
            raise ValueError(f"it has no sheet {shown(str(wanted))}. Give one of {listed}.")
        sheet = min(found, key=lambda sheet: sheet.title != str(wanted))
        return sheet, _cells(sheet), []
    best: tuple[Any, Cells] | None = None
    for sheet in sorted(sheets, key=lambda sheet: sheet.sheet_state != "visible"):
        if best and (_is_table(best[1]) or sheet.sheet_state != "visible"):
            break
        if (rows := _cells(sheet)) and (best is None or _is_table(rows)):
            best = sheet, rows
    if best is None:
        raise ValueError("it has no rows.")
    note = f"Read the sheet {shown(best[0].title)}, of {listed}. Choose with {flag('sheet')}."
    return *best, [note] * (len(sheets) > 1)


def _is_table(rows: Cells) -> bool:
    with_numbers = sum(any(type(cell) in (int, float) for cell in row) for row in rows[:1000])
    return with_numbers >= 3 or sum(len(row) > 1 for row in rows[:1000]) >= 20


def _cells(sheet: Any) -> Cells:
    """From A1, without the empty cells and rows at the ends."""
    sheet.reset_dimensions()  # which some programs state wrongly
    rows = []
    for cells in sheet.iter_rows(min_row=1, min_col=1, values_only=True):
        row = list(cells)
        while row and row[-1] in (None, ""):
            row.pop()
        check_width(len(row))
        rows.append(row)
    while rows and not rows[-1]:
        rows.pop()
    return rows


def _check_formulas(rows: Cells, written: Cells) -> list[str]:
    """Programs that write formulas leave their values empty or 0, for a spreadsheet to work out."""
    formulas = {
        (i, j): text
        for i, row in enumerate(written)
        for j, cell in enumerate(row)
        if isinstance(text := getattr(cell, "text", cell), str) and text.startswith("=")
    }
    values = [rows[i][j] if i < len(rows) and j < len(rows[i]) else None for i, j in formulas]
    # A running total, or a sum beside the table, shares its row with numbers that were typed.
    typed = {i for i, row in enumerate(written) if any(type(cell) in (int, float) for cell in row)}
    for (i, _), text in formulas.items():
        spans = _SUMS_UP.fullmatch(text.upper())
        if spans and i not in typed and typed and _spans_the_rows_above(spans[1], i + 1):
            raise ValueError(
                f"row {i + 1} has {shown(text)}, so it sums up the rows above. Remove the row."
            )
    if not formulas or any(values):
        return []
    for (i, j), text in formulas.items():
        rows += ([] for _ in range(i + 1 - len(rows)))
        rows[i] += [None] * (j + 1 - len(rows[i]))
        rows[i][j] = text
    return ["Its formulas have no values. To use them, open it in a spreadsheet and save it."]


def _spans_the_rows_above(arguments: str, row: int) -> bool:
    found = re.search(r"\$?[A-Z]+\$?([0-9]+):\$?[A-Z]+\$?([0-9]+)$", arguments)
    if found is None:  # a table's own row of totals, as in SUBTOTAL(109,[mass])
        return bool(re.fullmatch(r"[0-9]+,\w*\[.*\]", arguments))
    return int(found[1]) < int(found[2]) < row


def _fill_merged(rows: Cells, ranges: list[str]) -> None:
    """A cell that is merged downward stands for each of its rows."""
    from openpyxl.utils.cell import range_boundaries

    for left, top, _, bottom in map(range_boundaries, ranges):
        if top <= len(rows) and left <= len(rows[top - 1]):
            for row in filter(None, rows[top:bottom]):
                row += [None] * (left - len(row))
                row[left - 1] = rows[top - 1][left - 1]


def _as_text(rows: Cells, decimal: str) -> str:
    """A line for each row, so that messages can name rows."""

    def spelled(cell: Any) -> str:
        if isinstance(cell, bool):
            return str(cell).upper()
        if isinstance(cell, float):
            return (str(as_text(cell)) if abs(cell) < 1e16 else repr(cell)).replace(".", decimal)
        if isinstance(cell, datetime.date):
            return str(as_text(cell))
        return "" if cell is None else re.sub(r"[\0-\x1f]+", " ", str(cell))

    text, width = io.StringIO(), max(map(len, rows), default=0)
    check_unpacked(width * len(rows))
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([*map(spelled, row), *[""] * (width - len(row))] for row in rows)
    return text.getvalue()
