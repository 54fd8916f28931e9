"""A CSV or TSV file as columns. It is read whole."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np
import polars as pl
import torch

from torchgmm._memory import require_memory
from torchgmm._messages import counted
from torchgmm._tables.cells import PADDING, Kind, TextColumn, kind
from torchgmm._tables.encoding import decode
from torchgmm._tables.layout import Layout, Row, find_layout, split
from torchgmm._tables.losses import Losses
from torchgmm._tables.names import default_name, is_index, unescape
from torchgmm._tables.options import Format, check_width, flag, shown
from torchgmm._tables.sources import Matrix

_CHUNK_CELLS = 2**18  # Python strings are large, so few are held at a time
_SWELLING = 6  # the least memory that a byte of text takes while it is read
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


class TextFile:
    def __init__(self, data: bytes, options: Format) -> None:
        remedy = "Save it as Parquet, which is read a part at a time."
        require_memory(_SWELLING * len(data), torch.device("cpu"), "Reading it as text", remedy)
        text, encoding = decode(data, options.encoding)
        layout = find_layout(text, options)
        rows = split(text, layout.separator, layout.first_line)
        header = None if layout.header is None else _header(next(rows), layout.width)
        width = layout.width if header is None else len(header)
        check_width(width)
        cells, self._lines = _read_cells(text, rows, layout, width)
        self.n_rows = len(self._lines)
        self.options, self._separator, self.losses = options, layout.separator, Losses()

        if header is not None and len(cells) > len(header):
            self._check_row_names(cells[0], len(header), quoted=text.startswith('"'))
            header.insert(0, "")
        self._indices = {i for i, name in enumerate(header or ()) if is_index(name, i)}
        self.names = [name or default_name(i) for i, name in enumerate(header or [""] * width)]
        self._columns = [
            TextColumn(name, column, self._place, options, self.losses)
            for name, column in zip(self.names, cells, strict=True)
        ]
        self._refuse_total()

        self.notes = []
        if layout.skipped:
            self.notes.append(f"Skipped what is above line {layout.first_line} as a title.")
        if header is None and options.header is None:
            self.notes.append(f"Found no header: line {layout.first_line} is data.")
        if header and options.header is None and all(name.isdigit() for name in header):
            self.notes.append(f"Took the numbers in line {layout.first_line} as the header.")
        if not (options.encoding or encoding.startswith("utf") or "".join(self.names).isascii()):
            self.notes.append(f"Read as {encoding}. If names look wrong, pass {flag('encoding')}.")

    def objection(self, position: int) -> str | None:
        objection = self._columns[position].objection
        return "a row index" if position in self._indices and objection != "empty" else objection

    def select(self, positions: Sequence[int]) -> Matrix:
        proved = {column.decimal for column in self._columns if not column.objection} - {None}
        values = np.empty((self.n_rows, len(positions)))
        for i, position in enumerate(positions):
            decimal, column = self._decimal_of(position, proved), self._columns[position]
            values[:, i] = column.numbers(decimal, self.options.thousands).to_numpy()
        return Matrix(values)

    def cells(self, position: int, start: int, stop: int) -> pl.Series:
        return self._columns[position].raw[start:stop]

    def stored(self, position: int, start: int, stop: int) -> pl.Series:
        return self._columns[position].verbatim[start:stop]

    def _decimal_of(self, position: int, proved: set[str | None]) -> str:
        """Where a column proves no decimal mark, that of the others, if they agree."""
        column = self._columns[position]
        if decimal := self.options.decimal or column.decimal:
            return decimal
        if proved == {"."}:
            return "."
        if proved == {","}:
            if self._separator == ",":  # where a quoted 1,2 is as likely a list
                column.refuse_marks(".")
            return ","
        # 1.234 is what it seems, except where decimal commas are at home.
        ambiguous = proved or self._separator == ";" or column.looks_grouped()
        column.refuse_marks(",." if ambiguous else ",")
        return "."

    def _place(self, row: int) -> str:
        return f"line {self._lines[row]}"

    def _check_row_names(self, first: pl.Series, n_names: int, quoted: bool) -> None:
        """R's write.table gives row names no cell in the header. Any other gap is a fault."""
        counts = first.cast(pl.Int64, strict=False)
        numbered = not counts.has_nulls() and counts[0] in (0, 1) and (counts.diff() == 1).all()
        named = first.is_unique().all() and kind(first[0].strip(PADDING)) is Kind.WORD
        # Between bare commas, the surplus cell may as well be the tail of a decimal such as 1,5.
        if not (numbered or named) or (self._separator == "," and not quoted):
            raise _ragged(self._lines[0], n_names + 1, n_names)

    def _refuse_total(self) -> None:
        for column in self._columns:
            last = column.raw[-1]
            if _TOTAL.fullmatch(last.strip(PADDING)) and (column.raw == last).sum() == 1:
                raise ValueError(
                    f"{self._place(-1)} has {shown(last)}, so it sums up the rows above. "
                    "Remove the line or, if it is data, change that word."
                )


def _header(row: Row, width: int) -> list[str]:
    names = [unescape(" ".join(cell.strip(PADDING).split("\n"))) for cell in row.cells]
    while len(names) > width and not names[-1]:
        names.pop()
    return names


def _read_cells(
    text: str, rows: Iterator[Row], layout: Layout, width: int
) -> tuple[list[pl.Series], Sequence[int]]:
    """Return the columns, and the line of each row."""
    first = next((row for row in rows if not row.is_blank or len(row.cells) > 1), None)
    if first is None:
        raise ValueError("it has a header but no rows.")
    if len(first.cells) == layout.width == width + 1 and first.cells[-1].strip(PADDING):
        width += 1  # perhaps row names
    needed = width
    if layout.header and not layout.header[-1] and len(layout.header) == width:
        needed -= 1  # a trailing separator, which some rows may lack

    cells, lines = _split_tidy(text, layout.separator, first.line, width) or _flatten(
        _regular(chain([first], rows), needed, width), width
    )
    return [cells.gather_every(width, offset) for offset in range(width)], lines


def _split_tidy(
    text: str, separator: str, first_line: int, width: int
) -> tuple[pl.Series, Sequence[int]] | None:
    """Split lines with no quotes and `width` cells each. polars does that several times faster."""
    lines = pl.Series(text.rstrip("\n").split("\n")[first_line - 1 :], dtype=pl.String)
    tidy = (
        separator != " "
        and not lines.str.contains('"|```').any()
        and (lines.str.count_matches(separator, literal=True) == width - 1).all()
        and lines.tail(1).str.strip_chars(PADDING + separator).str.len_bytes().sum() > 0
    )
    if not tidy:
        return None
    return lines.str.split(separator).explode(), range(first_line, first_line + len(lines))


def _flatten(rows: Iterator[Row], width: int) -> tuple[pl.Series, Sequence[int]]:
    lines: list[int] = []
    chunks = []
    while chunk := list(islice(rows, _CHUNK_CELLS // width + 1)):
        lines += (row.line for row in chunk)
        chunks.append(pl.Series([cell for row in chunk for cell in row.cells], dtype=pl.String))
    if not lines:
        raise ValueError("it has a header but no rows.")
    return pl.concat(chunks, rechunk=True), lines


def _regular(rows: Iterator[Row], needed: int, width: int) -> Iterator[Row]:
    """Yield rows of `width` cells.

    A row of empty cells amid the data is how programs write a row of missing values. It stays,
    so that results line up with the input.
    """
    empty: list[Row] = []
    for row in rows:
        n_cells = len(row.cells)
        if not (n_cells and row.cells[0].strip(PADDING)) and row.is_blank:
            if n_cells > 1 or width == 1:
                empty.append(Row(row.line, [""] * width))
            continue
        if n_cells != width:
            if n_cells < needed or not Row(row.line, row.cells[width:]).is_blank:
                raise _ragged(row.line, n_cells, width)
            row = Row(row.line, [*row.cells, ""][:width])
        if empty:
            yield from empty
            empty.clear()
        yield row


def _ragged(line: int, n_cells: int, width: int) -> ValueError:
    return ValueError(
        f"line {line} has {counted(n_cells, 'cell')}, but the table has "
        f"{counted(width, 'column')}. Correct the line, quoting any cell that holds the "
        f"separator, or check {flag('separator')} and {flag('skip_rows')}."
    )
