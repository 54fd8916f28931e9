"""Parquet and .npy files, which are read by ranges and hold no open handle."""

import copy
import json
import os
import re
import tokenize
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import polars as pl

from torchgmm._formats.migrations import upgrade
from torchgmm._tables.cells import TYPED_NA, TextColumn
from torchgmm._tables.names import default_name, is_index
from torchgmm._tables.options import Format, check_width, flag, shown
from torchgmm._tables.sources import Unremarkable

_WINDOW_CELLS = 2**22


def _not_numbers(name: str, dtype: object) -> ValueError:
    return ValueError(
        f"column {shown(name)} holds {dtype}, not numbers. Choose others with {flag('columns')}."
    )


def _is_numeric(dtype: pl.DataType) -> bool:
    return dtype.is_numeric() and (getattr(dtype, "precision", None) or 0) <= 38  # polars's limit


class _Unsupported(ValueError):
    """The file is valid, but some of it cannot be decoded."""


@contextmanager
def reading_parquet(name: str = "it") -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError):
        raise
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        if found := re.search(r'"(\w+)"-encoded.* not yet', cause):
            encoding = re.sub("(?<=[a-z])(?=[A-Z])", "_", found[1]).upper()
            raise _Unsupported(f"in the encoding {encoding}, which polars cannot read") from None
        if "not yet implemented" in cause:
            raise ValueError(
                f"{name} has a column of a type that polars lacks. Save it without such columns."
            ) from None
        raise ValueError(f"{name} is not a whole Parquet file ({cause}). Save it again.") from None


def scan_parquet(files: list[Path], keys: dict[str, Any] | None = None) -> pl.LazyFrame:
    """`keys` are the columns that the names of their folders give, with their types."""
    # Otherwise a time zone that polars lacks, such as +05:30, makes the whole file unreadable.
    os.environ.setdefault("POLARS_IGNORE_TIMEZONE_PARSE_ERROR", "1")
    return pl.scan_parquet(
        files, glob=False, hive_partitioning=bool(keys), hive_schema=keys or None
    )


class ParquetFile(Unremarkable):
    def __init__(self, path: Path, options: Format) -> None:
        self._path, self.options = path, options
        with reading_parquet():
            schema = self._scan().collect_schema()
            self.n_rows = self._scan().select(pl.len()).collect().item()
        check_width(len(schema))
        self._types = schema.dtypes()
        self._stored = schema.names()
        self.names = [name or default_name(i) for i, name in enumerate(self._stored)]
        self.notes: list[str] = []

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgrade("pickled Parquet", state))

    def objection(self, position: int) -> str | None:
        name, dtype = self._stored[position], self._types[position]
        if is_index(name, position) or name in self._indices:
            return "a row index"
        if position in self._undecodable:
            return self._undecodable[position]
        if dtype == pl.String:
            return TextColumn(name, self._texts.get_column(name), str, self.options).objection
        if not _is_numeric(dtype):
            return f"of type {dtype.base_type()}"
        return "empty" if position in self._empty else None

    @cached_property
    def _indices(self) -> list[Any]:
        """The columns that pandas has made of a frame's index."""
        if not (file := getattr(self, "_files", [self._path])[0]).is_file():
            return []
        with reading_parquet():
            about = pl.read_parquet_metadata(file).get("pandas", "{}")
        return json.loads(about).get("index_columns", [])

    @cached_property
    def _undecodable(self) -> dict[int, str]:
        usable = [i for i, t in enumerate(self._types) if _is_numeric(t) or t == pl.String]
        # Before 1.32, polars refuses to select no columns.
        return self._find_undecodable(usable, 0, 1) if usable else {}

    def _find_undecodable(self, positions: list[int], start: int, length: int) -> dict[int, str]:
        """The columns in an encoding that polars lacks. It names the encoding, but no column."""
        try:
            self._collect(positions, start, length)
        except _Unsupported as error:
            if len(positions) == 1:
                return {positions[0]: str(error)}
            halves = positions[: len(positions) // 2], positions[len(positions) // 2 :]
            first, second = (self._find_undecodable(half, start, length) for half in halves)
            return first | second
        return {}

    def _decodable(self, wanted: Callable[[pl.DataType], bool]) -> list[int]:
        return [
            i for i, dtype in enumerate(self._types) if wanted(dtype) and i not in self._undecodable
        ]

    @cached_property
    def _texts(self) -> pl.DataFrame:
        """One stray word makes pandas store a whole numeric column as text."""
        return self._slice(self._decodable(lambda dtype: dtype == pl.String), 0, 1000)

    @cached_property
    def _empty(self) -> set[int]:
        """The numeric columns with no value at all. Most show one in the first rows."""
        empty = self._decodable(_is_numeric)
        start, length = 0, 1000
        while empty and start < self.n_rows:
            frame = self._slice(empty, start, length)
            unseen = (np.isnan(column.cast(pl.Float64).to_numpy()).all() for column in frame)
            empty = [i for i, is_unseen in zip(empty, unseen, strict=True) if is_unseen]
            start, length = start + length, _WINDOW_CELLS // max(len(empty), 1)
        return set(empty)

    def select(self, positions: Sequence[int]) -> Self:
        for i in positions:
            dtype = self._types[i]
            if not (_is_numeric(dtype) or dtype in (pl.Boolean, pl.String, pl.Null)):
                raise _not_numbers(self.names[i], dtype.base_type())
        single = all(self._types[i] == pl.Float32 for i in positions)
        self.dtype = np.dtype(np.float32 if single else np.float64)
        self._positions = list(positions)
        self._start, self._window = 0, np.empty((0, len(positions)), self.dtype)
        return self

    def read(self, start: int, stop: int) -> np.ndarray:
        # Parquet is decoded a row group at a time, so small ranges share one decoded window.
        length = _WINDOW_CELLS // len(self._positions)
        values = np.empty((stop - start, len(self._positions)), self.dtype)
        row = start
        while row < stop:
            if not self._start <= row < self._start + len(self._window):
                self._load(row - row % length, length)
            part = self._window[row - self._start : stop - self._start]
            values[row - start : row - start + len(part)] = part
            row += len(part)
        return values

    def cells(self, position: int, start: int, stop: int) -> pl.Series:
        column = self.stored(position, start, stop)
        if column.dtype.is_nested() or column.dtype == pl.Binary:
            raise _not_numbers(self.names[position], column.dtype.base_type())
        is_text = column.dtype in (pl.String, pl.Categorical, pl.Enum)
        return column.cast(pl.String).replace("NA", TYPED_NA) if is_text else column

    def stored(self, position: int, start: int, stop: int) -> pl.Series:
        return self._slice([position], start, stop - start).to_series()

    def _load(self, start: int, length: int) -> None:
        frame = self._slice(self._positions, start, length)
        if len(frame) != min(length, self.n_rows - start):
            raise ValueError("it has changed since it was opened. Run again.")

        def place(row: int) -> str:
            return f"row {start + row + 1}"

        window = np.empty(frame.shape, self.dtype, order="F")
        for i, column in enumerate(frame):
            if column.dtype == pl.String:
                text = TextColumn(column.name, column, place, self.options, self.losses, start)
                column = text.numbers(self.options.decimal or ".", self.options.thousands or "")
            window[:, i] = column.cast(pl.Float64).to_numpy()
        self._start, self._window = start, window

    def _slice(self, positions: list[int], start: int, length: int) -> pl.DataFrame:
        try:
            return self._collect(positions, start, length)
        except _Unsupported:
            for i, why in self._find_undecodable(positions, start, length).items():
                raise ValueError(
                    f"column {shown(self.names[i])} is {why}. Save it with the PLAIN encoding, or "
                    f"choose others with {flag('columns')}."
                ) from None
            raise

    def _collect(self, positions: list[int], start: int, length: int) -> pl.DataFrame:
        with reading_parquet():
            return self._scan().select(pl.nth(positions)).slice(start, length).collect()

    def _scan(self) -> pl.LazyFrame:
        return scan_parquet([self._path])


class NpyFile(Unremarkable):
    def __init__(self, path: Path, options: Format) -> None:
        self.options = options
        # The map only parses the header. Pages read through it would stay resident.
        try:
            array = np.lib.format.open_memmap(path, mode="r")
        except (ValueError, TypeError, OverflowError, SyntaxError, tokenize.TokenError) as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(
                f"it is not a whole .npy file of numbers ({cause}). "
                "Save it again with numpy.save(path, array.astype(float))."
            ) from None
        fields = array.dtype.names
        if array.ndim not in ((1,) if fields else (1, 2)):
            raise ValueError(f"it has shape {array.shape}. Save it as (rows, columns).")
        width = len(fields) if fields else 1 if array.ndim == 1 else array.shape[1]
        check_width(width)
        self.names = list(fields or map(default_name, range(width)))
        self.notes: list[str] = []
        self.n_rows = len(array)
        self._path, self._offset, self._stored = path, array.offset, array.dtype
        self._by_column = not array.flags.c_contiguous
        self._types = [array.dtype[name] for name in fields] if fields else [array.dtype] * width

    def objection(self, position: int) -> str | None:
        dtype = self._types[position]
        return None if dtype.kind in "biuf" else f"of type {dtype}"

    def select(self, positions: Sequence[int]) -> Self:
        for i in positions:
            if self.objection(i):
                raise _not_numbers(self.names[i], self._types[i])
        single = all(self._types[i].kind == "f" and self._types[i].itemsize <= 4 for i in positions)
        self.dtype = np.dtype(np.float32 if single else np.float64)
        self._positions = list(positions)
        return self

    def read(self, start: int, stop: int) -> np.ndarray:
        n, width = stop - start, len(self.names)
        if self._stored.names:
            records = self._items(start, n)
            values = np.stack([records[self.names[i]] for i in self._positions], axis=1)
        elif self._by_column:
            values = np.stack([self._items(i * self.n_rows + start, n) for i in self._positions], 1)
        else:
            values = self._items(start * width, n * width).reshape(n, width)
            if self._positions != list(range(width)):
                values = values.take(self._positions, axis=1)
        return values.astype(self.dtype, order="C", copy=False)

    def cells(self, position: int, start: int, stop: int) -> pl.Series:
        return pl.Series(copy.copy(self).select([position]).read(start, stop)[:, 0])

    def stored(self, position: int, start: int, stop: int) -> pl.Series:
        if not self._stored.names:
            return self.cells(position, start, stop)
        return pl.Series(self._items(start, stop - start)[self.names[position]].copy())

    def _items(self, first: int, count: int) -> np.ndarray:
        offset = self._offset + first * self._stored.itemsize
        items = np.fromfile(self._path, self._stored, count, offset=offset)
        if len(items) != count:
            raise ValueError("it has changed since it was opened. Run again.")
        return items
