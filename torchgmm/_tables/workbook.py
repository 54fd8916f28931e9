"""A sheet of a workbook. It is spelled out as text, in which the table is found as usual."""

import csv
import datetime
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import python_calamine as calamine

from torchgmm._categories import as_text
from torchgmm._messages import some
from torchgmm._tables.cells import TYPED_NA
from torchgmm._tables.markup import Markup, damaged, markup_of
from torchgmm._tables.names import has
from torchgmm._tables.options import Format, check_unpacked, check_width, flag, shown
from torchgmm._tables.text import TextFile

Cells = list[list[Any]]


class Workbook(TextFile):
    """A cell that holds a number is that number, however the sheet shows it."""

    def __init__(self, data: bytes, options: Format) -> None:
        try:
            rows, self._markup, notes = _read(data, options.sheet)
        except calamine.PasswordError:
            raise ValueError("it is an encrypted workbook. Save it with no password.") from None
        except calamine.CalamineError as error:
            raise damaged(error) from None
        self._exact = {
            j for row in filter(any, rows) for j, cell in enumerate(row) if _is_fraction(cell)
        }
        text = _as_text(rows, options.decimal or ".")
        del rows
        super().__init__(
            text, replace(options, separator="\t"), {i + 1 for i, _ in self._markup.summing}
        )
        self.notes[:0] = notes

    def objection(self, position: int) -> str | None:
        if position in self._markup.hidden_columns:
            return "hidden"
        objection = super().objection(position)
        return (
            "formulas with no values"
            if objection and position in self._markup.uncomputed_columns
            else objection
        )

    def _decimal_of(self, position: int, proved: set[str | None]) -> str:
        if position in self._exact:
            return self.options.decimal or "."
        # Text among numbers may have come from anywhere, so other columns prove nothing of it.
        return super()._decimal_of(position, {".", ","})

    def _place(self, row: int) -> str:
        return f"row {self._lines[row]}"


def _read(data: bytes, wanted: str | int | None) -> tuple[Cells, Markup, list[str]]:
    """The cells of the sheet, from A1 on, and what the user should know of them."""
    markup = markup_of(data)  # first, since it refuses what would not fit in memory
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    listed, best = some([sheet.name for sheet in sheets], 10, shown), None
    for name in _candidates(sheets, wanted, listed):
        found = markup(name)
        sheet = book.get_sheet_by_name(name, load_merged_cells=found.gives_merges)
        check_width(sheet.end[1] if sheet.end else 0)
        rows: Cells = sheet.to_python(skip_empty_area=False, preserve_errors=True)
        if rows and (best is None or _is_table(rows)):
            best = name, rows, found, (found.gives_merges and sheet.merged_cell_ranges) or []
            if _is_table(rows):
                break
    if best is None:
        raise ValueError("it has no rows.")
    name, rows, found, merged = best
    for (top, left), (bottom, _) in merged:  # one that is merged downward stands for each row
        for row in rows[top + 1 : bottom + 1] if left < len(rows[0]) else ():
            row[left] = rows[top][left] if any(cell != "" for cell in row) else ""
    for (i, j), text in (found.uncomputed | found.summing).items():
        rows += ([] for _ in range(i + 1 - len(rows)))
        rows[i] += [""] * (j + 1 - len(rows[i]))
        rows[i][j] = text if rows[i][j] == "" or (i, j) not in found.summing else rows[i][j]
    chosen = f"Read the sheet {shown(name)}, of {listed}. Choose with {flag('sheet')}."
    return rows, found, [chosen] * (wanted is None and len(sheets) > 1) + found.notes


def _candidates(sheets: list[Any], wanted: str | int | None, listed: str) -> list[str]:
    """By default those that are visible."""
    if wanted is None:
        visible = [s for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
        return [sheet.name for sheet in visible or sheets]
    if not (found := [sheet.name for sheet in sheets if has([sheet.name], [str(wanted)])]):
        raise ValueError(f"it has no sheet {shown(str(wanted))}. Give one of {listed}.")
    return [min(found, key=lambda name: name != str(wanted))]


def _is_table(rows: Cells) -> bool:
    """And not only a title or some notes."""
    with_numbers = sum(any(type(cell) in (int, float) for cell in row) for row in rows[:1000])
    return with_numbers >= 3 or sum(len(row) - row.count("") > 1 for row in rows[:1000]) >= 20


def _is_fraction(cell: Any) -> bool:
    return type(cell) is float and not (cell.is_integer() and abs(cell) < 1e16)


def _as_text(rows: Cells, decimal: str) -> str:
    """A line for each row, so that messages can name rows."""

    def spelled(cells: list[Any]) -> Iterator[str]:
        for cell in cells:
            if _is_fraction(cell):
                yield repr(cell).replace(".", decimal)
            elif isinstance(cell, str):
                yield TYPED_NA if cell == "NA" else re.sub(r"[\0-\x1f]+", " ", cell)
            elif isinstance(cell, float | datetime.date):
                yield str(as_text(cell))
            else:
                yield cell.value if isinstance(cell, calamine.CellError) else str(cell).upper()
        yield from [""] * (width - len(cells))

    text, width = io.StringIO(), max(map(len, rows), default=0)
    check_unpacked(width * len(rows))
    lines = (row if row.count("") == width else spelled(row) for row in rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(lines)
    return text.getvalue()
