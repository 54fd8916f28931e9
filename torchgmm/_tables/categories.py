"""Columns of categories, which are read as the codes 0, 1, ... of their sorted levels."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from torchgmm._categories import canonical, lookalikes, ordered
from torchgmm._messages import some
from torchgmm._tables.cells import PADDING
from torchgmm._tables.names import ESCAPED_PATTERN, unescape
from torchgmm._tables.options import Format, flag, shown
from torchgmm._tables.sources import Source

MAX_LEVELS = 1000
UNSEEN = -1  # the code of a level that was not given, where that is no error

# What is said of such rows
UNANSWERED = "Left {count} row(s) unanswered, in which {column} is none that the model has seen."
AS_MISSING = "Took {column} as missing in {count} row(s), where it is none that the model has seen."

_CHUNK_ROWS = 2**20
# Fewer than for numbers, since "None" or "-" may well be a category.
_MISSING = ["", "?", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"]


def _labels(source: Source, position: int, start: int, stop: int) -> pl.Series:
    """The same category is the same word, whichever kind of file or number holds it."""
    cells = source.cells(position, start, stop).rename("").cast(pl.String).str.strip_chars(PADDING)
    cells = cells.str.normalize("NFC").str.replace_all(ESCAPED_PATTERN, "${1}${2}")
    cells = cells.str.replace(r"^(-?[0-9]+)\.0+$", "${1}")
    options = getattr(source, "options", Format())  # which a pickle of format 1 can lack
    return cells.set(cells.is_in([*_MISSING, *options.na_values]).fill_null(False), None)


def find_levels(source: Source, position: int, most: float = MAX_LEVELS) -> list[str]:
    """The levels of a column, in numerical order if all are numbers."""
    found = pl.Series("", dtype=pl.String)
    for start, stop in _spans(source.n_rows):
        found = pl.concat([found, _labels(source, position, start, stop).drop_nulls()]).unique()
        if len(found) > most:
            raise ValueError(
                f"column {shown(source.names[position])} has more than {MAX_LEVELS:,} different "
                f"values. Merge its categories, or take it out of {flag('categorical')}."
            )
    return ordered(found)


def has_few_levels(source: Source, position: int) -> bool:
    """Whether its values repeat, as those of categories do, and names and dates do not."""
    labels = _labels(source, position, 0, min(source.n_rows, _CHUNK_ROWS)).drop_nulls()
    return 0 < labels.n_unique() <= min(max(len(labels) // 3, 2), MAX_LEVELS)


def find_keys(source: Source, position: int) -> list[str]:
    """Those of groups, of which there may be any number, each in one spelling."""
    return list(dict.fromkeys(map(canonical, find_levels(source, position, math.inf))))


def _spans(n_rows: int) -> Iterator[tuple[int, int]]:
    return ((at, min(at + _CHUNK_ROWS, n_rows)) for at in range(0, n_rows, _CHUNK_ROWS))


class CodedRows:
    """The columns at `positions`, of which those in `levels` are coded and the rest are numbers."""

    _lenient = ""

    def __init__(
        self,
        source: Source,
        positions: Sequence[int],
        levels: Mapping[int, Sequence[str]],
        lenient: str = "",
    ) -> None:
        self._lenient = lenient
        self._source, self._positions, self._levels = source, list(positions), levels
        plain = [position for position in positions if position not in levels]
        self._numbers = source.select(plain) if plain else None
        self.dtype = np.dtype(np.float64) if self._numbers is None else self._numbers.dtype

    def read(self, start: int, stop: int) -> np.ndarray:
        values = np.empty((stop - start, len(self._positions)), self.dtype)
        if self._numbers is not None:
            plain = [position not in self._levels for position in self._positions]
            values[:, plain] = self._numbers.read(start, stop)
        for position in self._levels:
            values[:, self._positions.index(position)] = self._codes(position, start, stop)
        return values

    def _codes(self, position: int, start: int, stop: int) -> np.ndarray:
        labels, levels = _labels(self._source, position, start, stop), self._levels[position]
        # The levels of format 1 could keep a spreadsheet's apostrophe.
        known = {unescape(level): code for code, level in enumerate(levels)}
        if others := set(labels.drop_nulls().unique()) - known.keys():
            alike = {canonical(level): code for level, code in known.items()}
            known |= {text: alike[canonical(text)] for text in others if canonical(text) in alike}
        codes = labels.replace_strict(known, default=None, return_dtype=pl.Float64)
        unknown = codes.is_null() & labels.is_not_null()
        if not unknown.any():
            return codes.to_numpy()
        row, name = unknown.arg_true()[0], self._source.names[position]
        if not self._lenient:
            raise ValueError(
                f"row {start + row + 1}, column {shown(name)} has "
                f"{shown(labels[row])}, a category that the model has not seen. Use one of "
                f"{some(levels, 10, shown)}, or empty it."
            )
        near = lookalikes(levels, labels[row])
        hint = f", which is not {shown(near[0])}" if near else ""
        first = f"{shown(labels[row])} in row {start + row + 1}{hint}"
        self._source.losses.add(self._lenient, name, start, int(unknown.sum()), first)
        return codes.set(unknown, UNSEEN).to_numpy()
