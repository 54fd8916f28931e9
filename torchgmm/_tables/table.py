"""Opening a file of any kind, and choosing its columns."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchgmm._words import canonical

from .binary import NpyFile, ParquetFile
from .categories import MAX_LEVELS, CodedRows, find_levels
from .cells import BAD_CELLS
from .installed import PACKAGE, RDATASETS, RDataset, package_file
from .losses import Losses
from .names import find
from .options import Format, flag, shown
from .packed import GZIP, gunzip
from .parts import ParquetParts, files_of, is_pattern
from .sources import Reader, Source
from .text import TextFile
from .workbook import ZIP, Workbook

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"ARROW1": "an Arrow file",
    b"BZh91AY": "compressed by bzip2",
    b"\xfd7zXZ": "compressed by xz",
    b"\x28\xb5\x2f\xfd": "compressed by zstd",
}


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

    @property
    def dtype(self) -> np.dtype:
        return self._rows.dtype

    def remarks(self) -> list[str]:
        """The notes, and a count of the cells that were lost in the rows read so far."""
        return [*self.notes, *(self._losses.notes() if self._losses else ())]

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Return rows `start:stop` as a new array, with NaN for missing cells."""
        start, stop, _ = slice(start, stop).indices(self.n_rows)
        if start >= stop:
            return np.empty((0, len(self.columns)), self.dtype)
        with blaming(self.path):
            values = self._rows.read(start, stop)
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


def open_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    extra: Sequence[str] = (),
    categorical: Mapping[str, Sequence[str] | None] | None = None,
    **options: Any,
) -> Table:
    """Open a file, whose `options` are those of `Format`.

    The table has `columns`, by default every numeric column that is not in `extra`, followed by
    `extra`, such as a target or weights. Names keep the caller's order and spelling.

    The columns in `categorical` are used too, as codes of the levels given, or else of their own.
    """
    source = open_source(path, **options)
    return choose(path, source, columns, extra=extra, categorical=categorical)


def open_source(path: str | os.PathLike[str], **options: Any) -> Source:
    """The first half of `open_table`, for a look at the names."""
    text = Format(**options)
    with blaming(Path(path).expanduser()):
        source = _open(os.fspath(path), text)
        if source.n_rows == 0:
            raise ValueError("it has no rows.")
    return source


def choose(
    path: str | os.PathLike[str],
    source: Source,
    columns: Sequence[str] | None = None,
    *,
    extra: Sequence[str] = (),
    categorical: Mapping[str, Sequence[str] | None] | None = None,
    unused: Mapping[str, str] | None = None,
    keys: str | None = None,
    lenient: bool = False,
) -> Table:
    """The second half of `open_table`.

    Args:
        unused: Columns that are no features, each with the reason.
        keys: A categorical column that may have any number of levels.
        lenient: Read a level that was not given as `UNSEEN`, and count it.
    """
    path = Path(path).expanduser()
    with blaming(path):
        categorical = categorical or {}
        given = dict(zip(find(list(categorical), source.names), categorical.values(), strict=True))
        barred = dict(
            zip(find(list(unused or {}), source.names), (unused or {}).values(), strict=True)
        )
        if columns is None:
            taken = set(find(extra, source.names))
            others = (i for i in range(len(source.names)) if i not in taken)
            reasons = {
                i: barred.get(i) or (None if i in given else source.objection(i)) for i in others
            }
            columns = [source.names[i] for i, reason in reasons.items() if reason is None]
            if not columns and not extra:
                raise _no_numbers(source, reasons)
        else:
            reasons = dict.fromkeys(range(len(source.names)), "not asked for")
            taken = set(find((*columns, *extra), source.names))
            columns = [*columns, *(source.names[i] for i in given if i not in taken)]
        for i in barred.keys() & {*given, *find(columns, source.names)}:
            raise ValueError(
                f"column {shown(source.names[i])} is both used and {barred[i]}. Name it once."
            )
        names = (*columns, *extra)
        if not names:
            raise ValueError(f"{flag('columns')} is empty. Name a column, or leave it out.")
        positions = find(names, source.names)
        if len(chosen := set(positions)) < len(positions):
            twice = next(name for i, name in enumerate(names) if positions[i] in positions[:i])
            raise ValueError(f"column {shown(twice)} is asked for twice. Name it once.")
        left_out = {source.names[i]: why for i, why in reasons.items() if why and i not in chosen}
        most = dict.fromkeys(find([keys] if keys else [], source.names), math.inf)
        levels = {
            i: list(known or find_levels(source, i, most.get(i, MAX_LEVELS)))
            for i, known in given.items()
        }
        for i in most.keys() & {i for i, known in given.items() if not known}:
            levels[i] = list(dict.fromkeys(map(canonical, levels[i])))
        rows = CodedRows(source, positions, levels, lenient) if levels else source.select(positions)
    named = {name: levels[i] for name, i in zip(names, positions, strict=True) if i in levels}
    notes = tuple(source.notes)
    return Table(
        path, names, left_out, notes, named, source.n_rows, rows, source.losses, source.options
    )


def exists(path: Path) -> bool:
    return path.exists() or (is_pattern(path) and bool(files_of(path)))


def _open(name: str, options: Format) -> Source:
    if name.startswith(RDATASETS):
        return RDataset(name, options)
    path = package_file(name) if name.startswith(PACKAGE) else Path(name).expanduser()
    if not exists(path):
        raise FileNotFoundError(f"{path} does not exist. Check {flag('path')}.")
    if path.is_dir() or is_pattern(path):
        return ParquetParts(path, options)
    if path.is_file():  # and no pipe, which can be read only once
        with path.open("rb") as file:
            magic, suffix = file.read(8), path.suffix.lower()
        if magic.startswith(b"\x93NUMPY") or (suffix == ".npy" and not magic.startswith(ZIP)):
            return NpyFile(path.resolve(), options)
        if suffix == ".parquet" or magic.startswith(b"PAR1\x15"):
            return ParquetFile(path.resolve(), options)
    data = path.read_bytes()
    data = gunzip(data) if data.startswith(GZIP) else data
    for mark, what in _FOREIGN.items():
        if data.startswith(mark):
            raise ValueError(f"it is {what}. Save the table as CSV, .xlsx, Parquet or .npy.")
    return (Workbook if data.startswith(ZIP) else TextFile)(data, options)


def _no_numbers(source: Source, reasons: dict[int, str | None]) -> ValueError:
    first = f" ({shown(source.names[0])} is {reasons[0]})" if source.names else ""
    where = "sheet" if isinstance(source, Workbook) else "separator"
    hint = f" Check {flag(where)} and {flag('skip_rows')}."
    return ValueError(f"it has no numeric column{first}.{hint * isinstance(source, TextFile)}")


@contextmanager
def blaming(path: Path | str) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
