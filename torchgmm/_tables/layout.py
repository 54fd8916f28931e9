"""Where the table is in a text file: its separator, first line and header."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

from torchgmm._categories import is_number
from torchgmm._tables.cells import PADDING, Kind, kind
from torchgmm._tables.options import MAX_COLUMNS, Format, check_width, flag, shown

_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 20_000
_HEADER_ROWS = 3
_YEARS = range(1800, 2101)
_ONE_COLUMN = "\x1f"  # a separator that splits nothing
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}((,[0-9]{3})+|(\.[0-9]{3}){2,})")  # may be whole


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_blank(self) -> bool:
        return not any(cell.strip(PADDING) for cell in self.cells)

    def kinds(self, columns: list[int]) -> set[Kind]:
        return {kind(self.cells[i]) if i < len(self.cells) else Kind.MISSING for i in columns}


class Layout(NamedTuple):
    separator: str
    header: list[str] | None
    width: int
    first_line: int  # of the header, if there is one
    skipped: bool  # whether we judged lines above it to be a title
    n_header_rows: int


def split(text: str, separator: str, first_line: int, strict: bool = True) -> Iterator[Row]:
    """Yield the rows from `first_line` on, each with the line on which it starts."""
    lines: Iterator[str] = (line[0] for line in re.finditer(".*\n|.+", text))
    lines = islice(lines, first_line - 1, None)
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" \n").removeprefix("# ") + "\n" for line in lines)
    elif '"' in text:  # the csv module allows no padding after a closing quote
        padded = re.compile(f'(?<=") +(?={re.escape(separator)}|$)')
        lines = (padded.sub("", line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for cells in reader:
            if not (len(cells) == 1 and cells[0].startswith("```")):
                yield Row(line, cells)
            line = first_line + reader.line_num
    except csv.Error as error:
        if strict:
            raise ValueError(
                f"line {line} has a stray or unclosed quote, or an overlong cell ({error}). "
                f"Correct it, or check {flag('separator')}."
            ) from None


def find_layout(text: str, options: Format) -> Layout:
    separator, first_line = options.separator, (options.skip_rows or 0) + 1
    if hint := re.match(r'"?sep=([^"\n])"?[,;\t]*\n', text):  # a line that Excel obeys
        separator, first_line = separator or hint[1], max(first_line, 2)
    head = text[: text.find("\n", 2**20) + 1 or None] if first_line < 100 else text
    if separator is None:
        sample = _choose_separator(head, first_line, options)
    else:
        sample = _Sample(head, separator, first_line)
    check_width(sample.width)
    if not sample.filled:
        after = f" after {flag('skip_rows', options.skip_rows)}" if options.skip_rows else ""
        raise ValueError(f"it has no rows{after}.")

    first = sample.filled[0] if options.skip_rows is not None else sample.first_row()
    has_header = sample.is_header(first) if options.header is None else options.header
    rows = sample.header_rows(first, options) if has_header else []
    first, header = (rows[0], rows[-1].cells) if rows else (first, None)
    skipped = first != sample.filled[0]
    return Layout(sample.separator, header, sample.width, first.line, skipped, len(rows))


class _Sample:
    """The top of a file, as one separator splits it."""

    def __init__(self, text: str, separator: str, first_line: int) -> None:
        self.separator = separator
        self.rows: list[Row] = []
        self.filled: list[Row] = []
        n_cells = 0
        for line, cells in split(text, separator, first_line, strict=False):
            self.rows.append(row := Row(line, [cell.strip(PADDING) for cell in cells]))
            if not row.is_blank:
                self.filled.append(row)
                n_cells += len(cells)
            if len(self.filled) >= (_SAMPLE_ROWS if n_cells < _SAMPLE_CELLS else 4):
                break

        # The lower rows show what data looks like, whatever stands above them.
        body = [row for row in self.filled if Kind.NUMBER in map(kind, row.cells)] or self.filled
        body = body[len(body) // 3 :]
        widths = Counter(len(row.cells) for row in body)
        self.width = max(widths, key=lambda width: (widths[width], width), default=0)
        self.body = [row for row in body if len(row.cells) == self.width]
        self.used: list[int] = []
        self.numeric: list[int] = []  # like `used`, positions of columns
        columns = zip(*(row.cells for row in self.body), strict=True)
        for i, column in enumerate(islice(columns, MAX_COLUMNS + 1)):
            kinds = [kind(cell) for cell in column]
            if any(column):
                self.used.append(i)
            if kinds.count(Kind.NUMBER) >= max(kinds.count(Kind.WORD), 1):
                self.numeric.append(i)

        complete = (row for row in self.filled if row.kinds(self.numeric) == {Kind.NUMBER})
        data = next((row for row in complete if len(row.cells) >= self.width), None)
        self.above = [row for row in self.filled if data is None or row.line < data.line]
        self._data = data

    def digits_read(self, lines: range) -> int:
        """How many digits of these lines stand in numbers. The right separator has the most."""
        cells = (cell for row in self.filled if row.line in lines for cell in row.cells)
        return sum(sum(map(str.isdigit, cell)) for cell in cells if kind(cell) is Kind.NUMBER)

    def first_row(self) -> Row:
        """The header or, without one, the first row of data."""
        headers = [row for row in self.above if self._names_every_column(row)]
        headers = [row for row in headers if not row.cells[0].startswith("#")] or headers[-1:]
        if headers:
            # Of two such rows the second may be data with a slip in it, so it takes a blank line
            # between them to show that the first is a title.
            blanks = {row.line for row in self.rows if row.is_blank}
            apart = [row for row in headers[1:] if row.line - 1 in blanks]
            return apart[-1] if apart and self._data else headers[0]
        rest = (row for row in self.above if not self._is_title(row))
        return next(rest, self._data or self.filled[0])

    def header_rows(self, first: Row, options: Format) -> list[Row]:
        """With the headings above it, if its names need them, and any units below."""
        top = bottom = self.rows.index(first)
        names = [first.cells[i] for i in self.numeric if i < len(first.cells)]
        if options.skip_rows is None and top and len({*names} - {""}) < len(names):
            top -= self._is_wordy(self.rows[top - 1], options) and not self._is_title(
                self.rows[top - 1]
            )
        while self._data and bottom + 1 - top < _HEADER_ROWS and bottom + 1 < len(self.rows):
            if not self._is_wordy(self.rows[bottom + 1], options, first):
                break
            bottom += 1
        return self.rows[top : bottom + 1]

    def _is_wordy(self, row: Row, options: Format, above: Row | None = None) -> bool:
        """Whether it has words where the data has numbers, and is no row of data with bad cells."""
        cells = {row.cells[i].lower() for i in self.numeric if i < len(row.cells)}
        known = {str(text).lower() for text in options.na_values}
        units = {cell for cell in cells - known if kind(cell) is Kind.WORD and cell[0] != "#"}
        words = self._words(row)
        fits = len(row.cells) >= self.width - 1 and not any(row.cells[self.width :])
        if words is None or not fits or Kind.NUMBER in map(kind, cells):
            return False
        under_names = above is None or all(
            above.cells[row.cells.index(w) :][:1] != [""] for w in words
        )
        return len(units) > (bool(words) and under_names)

    def _words(self, row: Row) -> list[str] | None:
        """Its words in the columns of text, or None if the rows of data have one of them too."""
        cells = [
            (i, row.cells[i]) for i in self.used if i not in self.numeric and i < len(row.cells)
        ]
        words = [(i, cell) for i, cell in cells if kind(cell) is Kind.WORD]
        again = any(r.cells[i] == word for i, word in words for r in self.body if r.line > row.line)
        return None if again else [word for _, word in words]

    def _is_title(self, row: Row) -> bool:
        alone = self.width > 1 and not any(row.cells[1:]) and kind(row.cells[0]) is Kind.WORD
        if alone and self.used == [0]:  # the header of one column, and a trailing separator
            return False
        return alone or (row.cells[0].startswith("#") and len(row.cells) != self.width)

    def _names_every_column(self, row: Row) -> bool:
        named = all(i < len(row.cells) and row.cells[i] for i in self.used if i > 0)
        fits = named and not any(row.cells[self.width :]) and not self._is_title(row)
        return fits and (not self.numeric or Kind.WORD in row.kinds(self.numeric))

    def fits(self) -> bool:
        """Whether the first row is as wide as the data."""
        first = self.first_row()
        titled = first is self._data and bool(self.above)
        return not titled and len(first.cells) > max(self.used[-1], 1) - (self.width > 2)

    def is_header(self, row: Row) -> bool:
        if not self.numeric or len(self.filled) == 1:
            return Kind.NUMBER not in map(kind, row.cells)
        if len(row.cells) < self.width and Kind.NUMBER not in map(kind, row.cells):
            return True
        cells = [row.cells[i] for i in self.numeric if i < len(row.cells)]
        numbers = [cell for cell in cells if kind(cell) is Kind.NUMBER]
        has_word = Kind.WORD in map(kind, cells)
        if not numbers:
            if has_word:
                return True
            raise _header_or_data(row, cells[0] if cells else "")

        # Numbers can be names too: pandas counts columns from 0, and people use years.
        labels = [int(cell) for cell in numbers if re.fullmatch("[0-9]{1,4}", cell)]
        is_run = len(labels) == len(numbers) and all(b == a + 1 for a, b in pairwise(labels))
        from_zero = is_run and labels[0] == 0
        below = [r.cells[i] for r in self.body if r.line > row.line for i in self.numeric]
        marked = [cell for cell in below if re.search("[.,][0-9]", cell)]
        fractions = not all(map(_GROUPED.fullmatch, marked))
        if from_zero and (has_word or not row.cells[0] or (fractions and len(labels) > 1)):
            return True
        if is_run and has_word and len(labels) > 1:
            return True
        if self._labels_columns(row, numbers, marked):
            return True
        years = is_run and len(labels) > 1 and labels[0] >= 1900
        if has_word or years or (is_run and len(labels) > 3) or (from_zero and marked):
            raise _header_or_data(row, numbers[0])
        return False

    def _labels_columns(self, row: Row, numbers: list[str], marked: list[str]) -> bool:
        """Whether it is as `site, 1, 2, 3`: a word, and rising numbers that are unlike the data."""
        words, values = self._words(row), _plain(numbers)
        if not words or re.search("[0-9]", "".join(words)) or len(values) < max(len(numbers), 2):
            return False
        rows = [_plain([r.cells[i] for i in self.numeric]) for r in self.body if r.line > row.line]
        if not rows or any(b <= a for a, b in pairwise(values)):
            return False
        kinds = _are_even, lambda found: len(found) > 1 and all(v in _YEARS for v in found)
        if any(is_such(values) and not any(map(is_such, rows)) for is_such in kinds):
            return True
        if len(marked) < 0.8 * len(rows) * len(values) or not all(v.is_integer() for v in values):
            return False
        if values == [1, 2] or len(values) > 2:  # whole, above fractions
            return True
        raise _header_or_data(row, numbers[0])


def _plain(cells: list[str]) -> list[float]:
    return [float(text) for cell in cells if is_number(text := cell.replace(",", "."))]


def _are_even(values: list[float]) -> bool:
    steps = [round(b - a, 9) for a, b in pairwise(values)]
    return len(steps) > 1 and len({*steps}) == 1 and steps[0] != 0


def _header_or_data(row: Row, cell: str) -> ValueError:
    return ValueError(
        f"line {row.line} could be a header or data, as it has {shown(cell)}. "
        f"Pass {flag('header', 'true')} or {flag('header', 'false')}."
    )


def _choose_separator(text: str, first_line: int, options: Format) -> _Sample:
    whole = _Sample(text, _ONE_COLUMN, first_line)
    samples = [_Sample(text, mark, first_line) for mark in "\t;|, " if mark in text]
    samples = [sample for sample in samples if sample.width > 1]
    if samples and samples[-1].separator == " " and not _spaces_separate(*reversed(samples)):
        samples.pop()
    if not samples:
        return whole
    lines = range(min(sample.filled[-1].line for sample in samples) + 1)
    best = max(samples, key=lambda s: (bool(s.numeric) and s.fits(), s.digits_read(lines)))
    if best.separator not in ", " or not whole.numeric:
        return best

    # 1,5 and 1 234 are each one number or two.
    below = whole.filled[len(best.above) :]
    if any(kind(row.cells[0]) is Kind.WORD for row in below):
        return best if best.fits() else whole
    if best.separator in (options.decimal, options.thousands):
        return whole
    first = best.first_row()
    if best.above and not best.fits():
        return whole
    is_prose = any(", " in row.cells[0] for row in whole.rows if row.line == first.line)  # Mass, kg
    if best.separator == "," and Kind.WORD in map(kind, first.cells) and not is_prose:
        return best
    row = max(whole.body, key=lambda row: best.separator in row.cells[0])
    columns, mark = (",", "decimal") if best.separator == "," else ("space", "thousands")
    number = flag(mark, best.separator)
    raise ValueError(
        f"line {row.line} has {shown(row.cells[0])}, which is ambiguous. Pass "
        f"{flag('separator', columns)} if it is several columns, or {number} if it is one."
    )


def _spaces_separate(spaces: _Sample, *others: _Sample) -> bool:
    """Spaces also pad cells and part words, so they come last."""
    if any(other.separator != "," and other.numeric and other.fits() for other in others):
        return False
    # In 2,4 kg they would find a number, but only below the header that commas give.
    top = spaces.first_row().line
    if any(
        o.numeric and o.first_row().line < top and len(o.first_row().cells) == o.width
        for o in others
    ):
        return False
    cells = (cell for row in spaces.body for cell in row.cells)
    padding = any(re.search('^,|,$|"|,.*[a-zA-Z]|[a-zA-Z].*,', cell) for cell in cells)
    return bool(spaces.numeric) and spaces.fits() and not padding
