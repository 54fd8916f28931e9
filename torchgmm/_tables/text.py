"""A CSV or TSV file as columns. It is read whole."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice

import numpy as np
import polars as pl

from torchgmm._categories import is_number
from torchgmm._messages import counted, some
from torchgmm._tables.cells import PADDING, TYPED_NA, Kind, TextColumn, kind
from torchgmm._tables.layout import Layout, Row, find_layout, split
from torchgmm._tables.losses import Losses
from torchgmm._tables.names import default_name, is_index, unescape
from torchgmm._tables.options import Format, check_width, flag, shown
from torchgmm._tables.sources import Matrix
from torchgmm._tables.totals import find_totals

_CHUNK_CELLS = 2**18  # Python strings are large, so few are held at a time
_PIECE = 2**22  # characters, likewise
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


class TextFile:
    """`summing` are the lines that are known to sum up others, whatever their numbers."""

    totals: Sequence[int] = ()

    def __init__(self, text: str, options: Format, summing: Collection[int] = ()) -> None:
        layout = find_layout(text, options)
        text = _with_typed_na(text, layout.separator)
        rows = split(text, layout.separator, layout.first_line)
        header = _header([*islice(rows, layout.n_header_rows)], layout.width)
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
        self._columns = self._stored = [
            TextColumn(name, column, self._place, options, self.losses)
            for name, column in zip(self.names, cells, strict=True)
        ]

        self.notes = []
        if layout.skipped:
            self.notes.append(f"Skipped what is above line {layout.first_line} as a title.")
        if header is None and options.header is None:
            self.notes.append(f"Found no header: line {layout.first_line} is data.")
        if header and options.header is None and sum(map(is_number, header)) > len(header) / 2:
            self.notes.append(f"Took the numbers in line {layout.first_line} as the header.")
        if layout.n_header_rows > 1:
            self.notes.append(f"Took the names from {layout.n_header_rows} rows.")
        self._set_totals_aside(summing)

    def objection(self, position: int) -> str | None:
        objection = self._columns[position].objection
        return "a row index" if position in self._indices and objection != "empty" else objection

    def select(self, positions: Sequence[int]) -> Matrix:
        proved, values = self._proved_decimals(), np.empty((self.n_rows, len(positions)))
        for i, position in enumerate(positions):
            decimal, column = self._decimal_of(position, proved), self._columns[position]
            values[:, i] = column.numbers(decimal, self.options.thousands).to_numpy()
        return Matrix(values)

    def cells(self, position: int, start: int, stop: int) -> pl.Series:
        return self._columns[position].raw[start:stop]

    def stored(self, position: int, start: int, stop: int) -> pl.Series:
        return self._stored[position].verbatim[start:stop]

    def written(self, position: int, start: int, stop: int) -> tuple[pl.Series, str]:
        """The cells as they are spelled, to be copied to another text, and their decimal mark."""
        column = self._stored[position]
        return column.text[
            start:stop
        ], self.options.decimal or column.decimal or self._usual_decimal

    def _proved_decimals(self) -> set[str | None]:
        return {column.decimal for column in self._columns if not column.objection} - {None}

    @cached_property
    def _usual_decimal(self) -> str:
        return "," if self._proved_decimals() == {","} else "."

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

    def _set_totals_aside(self, summing: Collection[int]) -> None:
        known = [row for row, line in enumerate(self._lines) if line in summing] if summing else []
        self._blank(known)
        label = self._last_label()
        found = find_totals(self._rough_numbers(), labelled=label is not None)
        if label is not None and self.n_rows - 1 not in found:
            raise ValueError(
                f"{self._place(-1)} has {shown(label)}, but is not the sum of the rows above. "
                "Remove the line or, if it is data, change that word."
            )
        self._blank(found)
        self.totals = sorted({*known, *found})
        if self.totals:
            places = some([self._place(row) for row in self.totals], 5, str)
            self.notes.append(f"Left out {places}, as summing up the rows above.")

    def _blank(self, rows: list[int]) -> None:
        if rows:
            self._columns = [replace(c, raw=c.raw.clone().scatter(rows, "")) for c in self._columns]

    def _last_label(self) -> str | None:
        lasts = ((column.raw, column.raw[-1]) for column in self._columns)
        found = (
            last
            for raw, last in lasts
            if _TOTAL.fullmatch(last.strip(PADDING)) and (raw == last).sum() == 1
        )
        return next(found, None)

    def _rough_numbers(self) -> np.ndarray:
        """Of all numeric columns, with NaN for any cell that would be refused."""
        numeric = [column for column in self._columns if not column.objection]
        usual = self._usual_decimal
        values = np.empty((self.n_rows, len(numeric)), order="F")
        for j, column in enumerate(numeric):
            values[:, j] = column.roughly(self.options.decimal or column.decimal or usual)
        return values


def _with_typed_na(text: str, separator: str) -> str:
    """R quotes an NA that is text. A program that quotes numbers too says nothing by it."""
    if '"NA"' not in text or not re.search(f"(^|{re.escape(separator)})-?[0-9]", text, re.M):
        return text
    return text.replace('"NA"', f'"{TYPED_NA}"')


def _header(rows: list[Row], width: int) -> list[str] | None:
    """Units and sub-headings go in brackets. A heading spans the sub-headings to its right."""
    if not rows:
        return None
    names, *below = (
        [unescape(" ".join(cell.strip(PADDING).split("\n"))) for cell in row.cells] for row in rows
    )
    for parts in below:
        heading, names = "", [*names, *[""] * (len(parts) - len(names))]
        for j, part in enumerate(parts):
            heading = (names[j] or heading) * bool(part)
            if part and part != names[j]:
                names[j] = f"{heading} [{part.strip('()[]')}]" if heading else part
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

    return _split_tidy(text, layout.separator, first.line, width) or _flatten(
        _regular(chain([first], rows), needed, width), width
    )


def _split_tidy(
    text: str, separator: str, first_line: int, width: int
) -> tuple[list[pl.Series], Sequence[int]] | None:
    """Lines of `width` cells each, properly quoted. polars splits those several times faster."""
    last = text[-_PIECE:].rstrip("\n").rpartition("\n")[2].strip(PADDING + separator + '"')
    if not last or separator == " " or not separator.isascii() or "```" in text:
        return None
    mark, frames = f"\\x{ord(separator):02x}", []
    cell = f'(?:[^"{mark}]*|"(?:[^"]|"")*")'
    header = separator.join(f'"{j}"' for j in range(width))  # or polars may take a row for zlib's
    for piece in _pieces(text, first_line):
        lines = pl.Series(piece.split("\n"), dtype=pl.String)
        if '"' in piece:
            if not lines.str.contains(f"^{cell}(?:{mark}{cell})*$").all():
                return None
            lines = lines.str.replace_all('"[^"]*"', "")
        if (lines.str.count_matches(separator, literal=True) != width - 1).any():
            return None
        frame = pl.read_csv(f"{header}\n{piece}".encode(), separator=separator, infer_schema=False)
        if frame.shape != (len(lines), width):  # as with blank lines in a single column
            return None
        frames.append(frame.fill_null(""))
    whole = pl.concat(frames, rechunk=False)
    return whole.get_columns(), range(first_line, first_line + len(whole))


def _pieces(text: str, first_line: int) -> Iterator[str]:
    """Whole lines, without the blank ones at the end."""
    start = next(islice(re.finditer("^", text, re.MULTILINE), first_line - 1, None)).start()
    end = len(text) - len(tail := text[-_PIECE:]) + len(tail.rstrip("\n"))
    while start < end:
        stop = text.find("\n", start + _PIECE, end)
        yield text[start : (stop := end if stop < 0 else stop)]
        start = stop + 1


def _flatten(rows: Iterator[Row], width: int) -> tuple[list[pl.Series], Sequence[int]]:
    lines: list[int] = []
    chunks = []
    while chunk := list(islice(rows, _CHUNK_CELLS // width + 1)):
        lines += (row.line for row in chunk)
        chunks.append(pl.Series([cell for row in chunk for cell in row.cells], dtype=pl.String))
    if not lines:
        raise ValueError("it has a header but no rows.")
    cells = pl.concat(chunks, rechunk=True)
    return [cells.gather_every(width, offset) for offset in range(width)], lines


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
