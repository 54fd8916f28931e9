"""Columns of categories, which are read as the codes 0, 1, ... of their sorted levels."""

from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType

import numpy as np
import polars as pl

from torchgmm._categories import canonical, lookalikes, ordered
from torchgmm._messages import some
from torchgmm._tables.cells import PADDING, TYPED_NA
from torchgmm._tables.names import ESCAPED_PATTERN, unescape
from torchgmm._tables.options import flag, shown
from torchgmm._tables.sources import Source

MAX_LEVELS = 1000
UNSEEN = -1  # the code of a level that was not given, in a row that is left unanswered

# What is said of such rows
UNANSWERED = "Left {count} row(s) unanswered, in which {column} is none that the model has seen."
AS_MISSING = "Took {column} as missing in {count} row(s), where it is none that the model has seen."

_UNKNOWN = (
    "Took {count} label(s) in {column} as unknown. In a text file, quote an NA that is a class."
)

# Roles of a column. Groups may have any number of keys, and only an empty cell is none.
KEYS, LABELS = "keys", "labels"

_CHUNK_ROWS = 2**20
# Fewer than for numbers, since "None" or "-" may well be a category.
_MISSING = ["", "?", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"]


def _labels(source: Source, position: int, start: int, stop: int, role: str = "") -> pl.Series:
    """The same category is the same word, whichever kind of file or number holds it."""
    raw = source.cells(position, start, stop).rename("")
    raw = (raw.fill_nan(None) if raw.dtype.is_float() else raw).cast(pl.String)
    cells = raw.str.strip_chars(PADDING).str.normalize("NFC")
    cells = cells.str.replace_all(ESCAPED_PATTERN, "${1}${2}")
    cells = cells.str.replace(r"^(-?[0-9]+)\.0+$", "${1}")
    missing = cells.is_in([""] if role == KEYS else _MISSING)
    if role == LABELS:
        missing &= raw != TYPED_NA
        if count := int((missing & (cells != "")).sum()):
            row = (missing & (cells != "")).arg_true()[0]
            first = f"{shown(cells[row])} in row {start + row + 1}"
            source.losses.add(_UNKNOWN, source.names[position], start, count, first)
    return cells.set(
        (missing | cells.is_in([*source.options.na_values, ""])).fill_null(False), None
    )


def find_levels(source: Source, position: int, role: str = "") -> list[str]:
    """The levels of a column, in numerical order if all are numbers."""
    found = pl.Series("", dtype=pl.String)
    for start, stop in _spans(source.n_rows):
        found = pl.concat(
            [found, _labels(source, position, start, stop, role).drop_nulls()]
        ).unique()
        if role != KEYS and len(found) > MAX_LEVELS:
            raise ValueError(
                f"column {shown(source.names[position])} has more than {MAX_LEVELS:,} different "
                f"values. Merge its categories, or take it out of {flag('categorical')}."
            )
    levels = ordered(found)
    return list(dict.fromkeys(map(canonical, levels))) if role == KEYS else levels


def has_few_levels(source: Source, position: int) -> bool:
    """Whether its values repeat, as those of categories do, and names and dates do not."""
    labels = _labels(source, position, 0, min(source.n_rows, _CHUNK_ROWS)).drop_nulls()
    return 0 < labels.n_unique() <= min(max(len(labels) // 3, 2), MAX_LEVELS)


def _spans(n_rows: int) -> Iterator[tuple[int, int]]:
    return ((at, min(at + _CHUNK_ROWS, n_rows)) for at in range(0, n_rows, _CHUNK_ROWS))


class CodedRows:
    """The columns at `positions`, of which those in `levels` are coded and the rest are numbers."""

    _lenient = ""
    _roles: Mapping[int, str] = MappingProxyType({})

    def __init__(
        self,
        source: Source,
        positions: Sequence[int],
        levels: Mapping[int, Sequence[str]],
        lenient: str,
        roles: Mapping[int, str],
    ) -> None:
        self._lenient, self._roles = lenient, roles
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
        labels = _labels(self._source, position, start, stop, self._roles.get(position, ""))
        levels = self._levels[position]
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
        return codes.set(unknown, UNSEEN if self._lenient == UNANSWERED else None).to_numpy()
