"""The columns that are chosen of a file."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from torchgmm._tables.categories import KEYS, LABELS, CodedRows, find_levels
from torchgmm._tables.cells import BAD_CELLS
from torchgmm._tables.losses import Losses
from torchgmm._tables.names import find
from torchgmm._tables.opening import blaming
from torchgmm._tables.options import Format, flag, shown
from torchgmm._tables.sources import Reader, Source
from torchgmm._tables.text import TextFile
from torchgmm._tables.workbook import Workbook

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Table:
    """The chosen columns of a file. It holds no open handle, and can be pickled."""

    path: Path
    columns: tuple[str, ...]
    left_out: dict[str, str]  # name: reason
    notes: tuple[str, ...]  # guesses about the format that a user should hear of
    levels: dict[str, list[str]]  # of the columns that are read as codes
    n_rows: int
    _rows: Reader = field(repr=False)
    _losses: Losses | None = None
    _options: Format | None = None
    totals: Sequence[int] = ()  # the rows that sum up others
    _kept: list[int] | None = None  # of the columns that are read
    sparse: str | None = None  # says which named column would cost most of the rows

    @property
    def dtype(self) -> np.dtype:
        return self._rows.dtype

    def remarks(self) -> list[str]:
        """The notes, and a count of the cells that were lost in the rows read so far."""
        return [*self.notes, *(self._losses.notes() if self._losses else ())]

    def without(self, reasons: dict[str, str]) -> "Table":
        kept = [j for j, name in enumerate(self.columns) if name not in reasons]
        return replace(
            self,
            columns=tuple(self.columns[j] for j in kept),
            left_out=self.left_out | reasons,
            levels={name: levels for name, levels in self.levels.items() if name not in reasons},
            _kept=kept,
        )

    def is_total(self, start: int, length: int) -> np.ndarray:
        return np.isin(np.arange(start, start + length), self.totals)

    def peek(self, start: int, stop: int) -> np.ndarray:
        """As `read`, for rows that will be read again in other stretches."""
        with (self._losses or Losses()).uncounted():
            return self.read(start, stop)

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Return rows `start:stop` as a new array, with NaN for missing cells."""
        start, stop, _ = slice(start, stop).indices(self.n_rows)
        if start >= stop:
            return np.empty((0, len(self.columns)), self.dtype)
        with blaming(self.path):
            values = self._rows.read(start, stop)
            values = values if self._kept is None else values.take(self._kept, 1)
            options = self._options or Format()
            if numbers := options.na_numbers:
                plain = [name not in self.levels for name in self.columns]
                values[np.isin(values, np.array(numbers, values.dtype)) & plain] = np.nan
            if not (infinite := np.isinf(values)).any():
                return values
            for j in np.flatnonzero(infinite.any(0)):
                rows, name = np.flatnonzero(infinite[:, j]), self.columns[j]
                place = f"row {start + rows[0] + 1}"
                if self._losses is None or options.bad_cells == "error":
                    raise ValueError(
                        f"{place}, column {shown(name)} is infinite. Correct it, or pass "
                        f"{flag('bad_cells', 'missing')}."
                    )
                self._losses.add(BAD_CELLS, name, start, len(rows), f"infinity in {place}")
                values[rows, j] = np.nan
        return values


def choose(
    path: str | os.PathLike[str],
    source: Source,
    columns: Sequence[str] | None = None,
    *,
    extra: Sequence[str] = (),
    categorical: Mapping[str, Sequence[str] | None] | None = None,
    unused: Mapping[str, str] | None = None,
    keys: str | None = None,
    labels: str | None = None,
    lenient: str = "",
) -> Table:
    """A table of `columns` and then `extra`. Names keep the caller's order and spelling.

    Args:
        columns: By default every numeric column that has no other use.
        extra: Such as a target or weights.
        categorical: Columns that are used too, as codes of the levels given, or else of their own.
        unused: Columns that are no features, each with the reason.
        keys: A categorical column that may have any number of levels.
        labels: One of classes.
        lenient: `UNANSWERED` or `AS_MISSING`, if a level that was not given is no error.
    """
    path = Path(path).expanduser()
    with blaming(path):
        given, barred = _by_position(categorical, source), _by_position(unused, source)
        columns, reasons = _features(source, columns, extra, given.keys(), barred)
        names = (*columns, *extra)
        if not names:
            raise ValueError(f"{flag('columns')} is empty. Name a column, or leave it out.")
        positions = find(names, source.names)
        if len(chosen := set(positions)) < len(positions):
            twice = next(name for i, name in enumerate(names) if positions[i] in positions[:i])
            raise ValueError(f"column {shown(twice)} is asked for twice. Name it once.")
        left_out = {source.names[i]: why for i, why in reasons.items() if why and i not in chosen}
        roles = _by_position({k: v for k, v in ((keys, KEYS), (labels, LABELS)) if k}, source)
        levels = {
            i: list(known or find_levels(source, i, roles.get(i, ""))) for i, known in given.items()
        }
        rows = (
            CodedRows(source, positions, levels, lenient, roles)
            if levels
            else source.select(positions)
        )
    named = {name: levels[i] for name, i in zip(names, positions, strict=True) if i in levels}
    notes = tuple(source.notes)
    return Table(
        path,
        names,
        left_out,
        notes,
        named,
        source.n_rows,
        rows,
        source.losses,
        source.options,
        source.totals,
    )


def _by_position(named: Mapping[str, T] | None, source: Source) -> dict[int, T]:
    named = named or {}
    return dict(zip(find(list(named), source.names), named.values(), strict=True))


def _features(
    source: Source,
    columns: Sequence[str] | None,
    extra: Sequence[str],
    coded: Collection[int],
    barred: Mapping[int, str],
) -> tuple[list[str], dict[int, str | None]]:
    """Their names, and by position the reason to leave a column out."""
    everything = range(len(source.names))
    taken = set(find((*(columns or ()), *extra), source.names))
    if columns is None:
        reasons = {
            i: barred.get(i) or (None if i in coded else source.objection(i))
            for i in everything
            if i not in taken
        }
        columns = [source.names[i] for i, reason in reasons.items() if reason is None]
        if not columns and not extra:
            raise _no_numbers(source, reasons)
    else:
        reasons = dict.fromkeys(everything, "not asked for")
        columns = [*columns, *(source.names[i] for i in coded if i not in taken)]
    for i in barred.keys() & {*coded, *find(columns, source.names)}:
        raise ValueError(
            f"column {shown(source.names[i])} is both used and {barred[i]}. Name it once."
        )
    return columns, reasons


def _no_numbers(source: Source, reasons: dict[int, str | None]) -> ValueError:
    first = f" ({shown(source.names[0])} is {reasons[0]})" if source.names else ""
    where = "sheet" if isinstance(source, Workbook) else "separator"
    hint = f" Check {flag(where)} and {flag('skip_rows')}."
    return ValueError(f"it has no numeric column{first}.{hint * isinstance(source, TextFile)}")
