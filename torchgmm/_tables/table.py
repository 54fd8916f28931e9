"""Opening a file of any kind, and choosing its columns."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .binary import NpyFile, ParquetFile
from .categories import CodedRows, find_levels
from .installed import PACKAGE, RDATASETS, RDataset, package_file
from .names import find
from .options import Format, flag, shown
from .sources import Reader, Source
from .text import TextFile

_FOREIGN = {
    b"PK\x03\x04": "an Excel workbook or another zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"ARROW1": "an Arrow file",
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

    @property
    def dtype(self) -> np.dtype:
        return self._rows.dtype

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Return rows `start:stop` as a new array, with NaN for missing cells."""
        start, stop, _ = slice(start, stop).indices(self.n_rows)
        if start >= stop:
            return np.empty((0, len(self.columns)), self.dtype)
        with _blaming(self.path):
            values = self._rows.read(start, stop)
            if (infinite := np.isinf(values)).any():
                row, column = np.argwhere(infinite)[0]
                raise ValueError(
                    f"row {start + row + 1}, column {shown(self.columns[column])} is infinite. "
                    "Correct it, or make it NaN."
                )
        return values


def open_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    extra: Sequence[str] = (),
    categorical: Mapping[str, Sequence[str] | None] | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    skip_rows: int | None = None,
    header: bool | None = None,
) -> Table:
    """Open a CSV, TSV, Parquet or .npy file.

    The table has `columns`, by default every numeric column that is not in `extra`, followed by
    `extra`, such as a target or weights. Names keep the caller's order and spelling.

    The columns in `categorical` are used too, as codes of the levels given, or else of their own.
    """
    source = open_source(path, separator, decimal, thousands, encoding, skip_rows, header)
    return choose(path, source, columns, extra=extra, categorical=categorical)


def open_source(path: str | os.PathLike[str], *options: Any, **named: Any) -> Source:
    """The first half of `open_table`, for a look at the names. It takes those of `Format`."""
    text = Format(*options, **named)
    with _blaming(Path(path).expanduser()):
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
) -> Table:
    """The second half of `open_table`."""
    path = Path(path).expanduser()
    with _blaming(path):
        categorical = categorical or {}
        given = dict(zip(find(list(categorical), source.names), categorical.values(), strict=True))
        if columns is None:
            taken = set(find(extra, source.names))
            others = (i for i in range(len(source.names)) if i not in taken)
            reasons = {i: None if i in given else source.objection(i) for i in others}
            columns = [source.names[i] for i, reason in reasons.items() if reason is None]
            if not columns and not extra:
                raise _no_numbers(source)
        else:
            reasons = dict.fromkeys(range(len(source.names)), "not asked for")
            taken = set(find((*columns, *extra), source.names))
            columns = [*columns, *(source.names[i] for i in given if i not in taken)]
        names = (*columns, *extra)
        if not names:
            raise ValueError(f"{flag('columns')} is empty. Name a column, or leave it out.")
        positions = find(names, source.names)
        if len(chosen := set(positions)) < len(positions):
            twice = next(name for i, name in enumerate(names) if positions[i] in positions[:i])
            raise ValueError(f"column {shown(twice)} is asked for twice. Name it once.")
        left_out = {source.names[i]: why for i, why in reasons.items() if why and i not in chosen}
        levels = {i: list(known or find_levels(source, i)) for i, known in given.items()}
        rows = CodedRows(source, positions, levels) if levels else source.select(positions)
    named = {name: levels[i] for name, i in zip(names, positions, strict=True) if i in levels}
    return Table(path, names, left_out, tuple(source.notes), named, source.n_rows, rows)


def _open(name: str, options: Format) -> Source:
    if name.startswith(RDATASETS):
        return RDataset(name, options)
    path = package_file(name) if name.startswith(PACKAGE) else Path(name).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check {flag('path')}.")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a file as {flag('path')}.")
    if not path.is_file():  # a pipe can be read only once
        return TextFile(path, options)
    with path.open("rb") as file:
        magic = file.read(8)
    for mark, what in _FOREIGN.items():
        if magic.startswith(mark):
            raise ValueError(f"it is {what}. Save the table as CSV, Parquet or .npy.")
    suffix = path.suffix.lower()
    if suffix == ".npy" or magic.startswith(b"\x93NUMPY"):
        return NpyFile(path.resolve())
    if suffix == ".parquet" or magic.startswith(b"PAR1\x15"):
        return ParquetFile(path.resolve(), options)
    return TextFile(path, options)


def _no_numbers(source: Source) -> ValueError:
    first = f" ({shown(source.names[0])} is {source.objection(0)})" if source.names else ""
    hint = f" Check {flag('separator')} and {flag('skip_rows')}."
    return ValueError(f"it has no numeric column{first}.{hint * isinstance(source, TextFile)}")


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
