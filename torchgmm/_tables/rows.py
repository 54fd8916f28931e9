"""A table's rows in chunks, to train on and to validate on."""

import dataclasses
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchgmm._checks import one_of, real, whole
from torchgmm._formats.migrations import upgrade
from torchgmm._inputs.suspects import suspicion, warnings_about_levels
from torchgmm._messages import counted, some
from torchgmm._tables.cells import TEXT_WITH_UNITS
from torchgmm._tables.frames import FRAME, Frame, as_polars
from torchgmm._tables.opening import open_source
from torchgmm._tables.options import Format, flag
from torchgmm._tables.roles import Roles
from torchgmm._tables.schema import Needs
from torchgmm._tables.sources import Source
from torchgmm._tree import Tensors

if TYPE_CHECKING:
    FilePath = str | os.PathLike[str] | Any  # or a data frame
else:  # all that the YAML parser need know
    FilePath = str
Names = list[str | int] | str  # YAML reads a name such as 2020 as a number
Values = list[str | float | None] | float | str

_HELD_CELLS = 2**22  # a larger table is streamed
_CHUNK_CELLS = 2**20
_LISTED = 12  # columns, in a message
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio


class NoCompleteRow(ValueError):
    """A model that takes missing values may yet use the table."""


class TableRows:
    """All of `TableDataModule` that needs no Lightning."""

    n_rows: int
    n_val: int
    n_dropped: int
    id: str | None = None
    exclude: list[str] | None = None
    groups: str | None = None
    error_covariance: list[str] | None = None
    _warnings: tuple[str, ...] = ()
    _source: Source | None = None  # if it was opened for this object, until it is read
    _frame: Any = None

    def __init__(
        self,
        path: FilePath,
        columns: Names | None = None,
        target: Names | None = None,
        weight: str | None = None,
        batch_size: int | None = None,
        val_fraction: float = 0.0,
        separator: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        skip_rows: int | None = None,
        *,
        thousands: str | None = None,
        header: bool | None = None,
        categorical: Names | None = None,
        labels: str | None = None,
        dtype: str | None = None,
        stream: bool | None = None,
        seed: int = 0,
        id: str | int | None = None,
        exclude: Names | None = None,
        groups: str | int | None = None,
        sheet: str | int | None = None,
        na_values: Values | None = None,
        bad_cells: str = "error",
        error_covariance: Names | None = None,
    ) -> None:
        super().__init__()
        self._frame = None if isinstance(path, str | os.PathLike) else as_polars(path)
        self.path = os.fspath(path) if self._frame is None else FRAME
        self.columns, self.target = _names(columns), _names(target)
        self.weight, self.labels, self.categorical = weight, labels, _names(categorical)
        self.id, self.groups = (None if name is None else str(name) for name in (id, groups))
        self.exclude, self.error_covariance = _names(exclude), _names(error_covariance)
        self.batch_size = None if batch_size is None else whole("batch_size", batch_size)
        self.val_fraction = real("val_fraction", val_fraction, below=1)
        self.dtype = None if dtype is None else one_of("dtype", dtype, ("float32", "float64"))
        self.stream, self.seed = stream, whole("seed", seed, 0)
        self._format: dict = {
            "separator": separator,
            "decimal": decimal,
            "thousands": thousands,
            "encoding": encoding,
            "skip_rows": skip_rows,
            "header": header,
            "sheet": sheet,
            "na_values": _values(na_values),
            "bad_cells": bad_cells,
        }
        Format(**self._format)
        self._needs: Needs | None = None
        self._configured()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgrade("pickled table", state))

    def _configured(self) -> None:
        """For a subclass, which so keeps the constructor's signature."""

    @property
    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _SETTINGS} | self._format

    def _open(self) -> Source:
        if self._frame is None:
            return open_source(self.path, **self._format)
        if self._frame.is_empty():
            raise ValueError(f"{FRAME} has no rows. Pass some.")
        return Frame(self._frame, Format(**self._format))

    def _prepare(self, needs: Needs) -> None:
        """Open the table and count its rows."""
        if needs == self._needs:
            return
        self._needs, self._missing = None, needs.missing
        roles = Roles(**{name: getattr(self, name) for name in _ROLES})
        source, self._source = self._source or self._open(), None
        table, self._schema, components = roles.assign(self.path, source, needs)
        self._table, self._components = table, np.array([*components, -1])  # last, for no label
        width = len(table.columns)
        streams = table.n_rows * width > _HELD_CELLS if self.stream is None else self.stream
        unit = self.batch_size or 1
        self._length = max(_CHUNK_CELLS // width // unit, 1) * unit if streams else table.n_rows
        self._held = None if streams else self._read(0)
        parts = [self._held] if self._held else map(self._read, range(self._n_chunks))
        self._sizes = [(len(train["x"]), len(val["x"])) for train, val in parts]
        self.n_rows, self.n_val = map(sum, zip(*self._sizes, strict=True))
        self.n_dropped = table.n_rows - len(table.totals) - self.n_rows - self.n_val
        if not self.n_rows + self.n_val:
            remedy = f"Choose other {flag('columns')}, or fit with --model.missing marginalize."
            remedy = "Each needs its target, and any weight." if needs.missing else remedy
            raise NoCompleteRow(f"{self.path}: every row has a missing value. {remedy}")
        if not self.n_rows or (self.val_fraction and not self.n_val):
            raise ValueError(
                f"{flag('val_fraction', self.val_fraction)} leaves {self.n_rows} rows to train on "
                f"and {self.n_val} to validate on. Change it, or use more rows."
            )
        self._needs, self._warnings = needs, tuple(self._suspects())

    def _refuse_sparse(self) -> None:
        """For a new run. One that is resumed goes on with the rows that it had."""
        if self._table.sparse:
            raise ValueError(
                f"{self.path}: column {self._table.sparse}, so the others would be lost. Leave it "
                f"out of {flag('columns')}, or pass --model.missing marginalize."
            )

    @property
    def _loses_a_third(self) -> bool:
        """Or more of its rows, to missing values that are spread over the features."""
        return not self._missing and 2 * self.n_dropped >= self.n_rows + self.n_val

    @property
    def _n_chunks(self) -> int:
        return -(-self._table.n_rows // self._length)

    def _omissions(self) -> list[str]:
        """What was left out of the table, or guessed of it."""
        lines, left_out = [], self._table.left_out
        if left_out:
            names = [name if self.columns else f"{name} ({why})" for name, why in left_out.items()]
            listed = some(names, _LISTED, str)
            lines.append(f"Left out the columns {listed}. Choose with {flag('columns')}.")
        if self.n_dropped:
            way = "" if self._missing else " EM can use them, with --model.missing marginalize."
            lines.append(f"Left out {counted(self.n_dropped, 'incomplete row')}.{way}")
        return [*lines, *self._table.remarks()]

    def _suspects(self) -> Iterator[str]:
        """Features that measure nothing, measurements left out, and levels that may be one."""
        table, schema = self._table, self._schema
        first = table.peek(0, _CHUNK_CELLS // len(table.columns)) if self.columns is None else None
        for j, name in enumerate(schema.columns):
            what = first is not None and name not in table.levels and suspicion(name, first[:, j])
            if what and (what == "an id" or not self.target):  # a date is a usual input
                way = flag("id" if what == "an id" and self.id is None else "exclude", name)
                yield (
                    f"Column {name!r} looks like {what}, and the fit takes it for a measurement. "
                    f"Leave it out with {way}, or if it is one, name it in {flag('columns')}."
                )
        if self._loses_a_third:
            yield (
                f"Missing values leave only {self.n_rows + self.n_val:,} of {table.n_rows:,} rows. "
                'To keep the others, fit by EM with missing="marginalize".'
            )
        for name, why in table.left_out.items():
            if why.startswith(TEXT_WITH_UNITS):
                yield (
                    f"Column {name!r} is left out as {why}. If those are measurements, move their "
                    "unit to the header."
                )
        for name, words in table.levels.items():
            yield from warnings_about_levels(name, words)

    def _chunk(self, held_out: bool, number: int) -> Tensors:
        return (self._held or self._read(number))[held_out]

    def _read(self, number: int) -> tuple[Tensors, Tensors]:
        """The rows of a chunk to train on, and those held out."""
        start = number * self._length
        values = self._table.read(start, start + self._length)
        keys, values = values[:, -1], values.astype(self.dtype or values.dtype, copy=False)
        n_features = len(self._schema.columns)
        end = n_features + len(self._schema.targets)
        fields = {"x": values[:, :n_features]}
        if self.target:
            fields["y"] = values[:, n_features:end]
        if self.weight is not None:
            fields["sample_weight"], end = values[:, end], end + 1
            if (negative := np.flatnonzero(fields["sample_weight"] < 0)).size:
                raise ValueError(
                    f"{self.path}: row {start + negative[0] + 1} has a negative weight in column "
                    f"{self.weight!r}. Weights must be at least 0."
                )
        if self.labels is not None:
            fields["labels"] = self._components[np.nan_to_num(values[:, end], nan=-1).astype(int)]

        missing = np.isnan(values[:, n_features * self._missing : end])
        complete = ~missing.any(1) if missing.any() else np.ones(len(values), dtype=bool)
        if self.error_covariance:
            errors = values[:, [*map(self._table.columns.index, self.error_covariance)]]
            complete &= ~(np.isnan(errors) & ~np.isnan(fields["x"])).any(1)
            fields["error_covariance"] = errors
        if self.groups is not None:
            complete &= ~np.isnan(keys)
            fields["groups"] = np.nan_to_num(keys).astype(int)
        if self._table.totals:
            complete &= ~self._table.is_total(start, len(values))
        held_out = self._held_out(start, len(values))
        return _rows(fields, complete & ~held_out), _rows(fields, complete & held_out)

    def _held_out(self, start: int, length: int) -> np.ndarray:
        """Multiples of the golden ratio spread evenly over the file, and need no memory of it."""
        phase = np.random.default_rng(self.seed).integers(2**64, dtype=np.uint64)
        position = np.arange(start, start + length, dtype=np.uint64) * _GOLDEN + phase
        return position < np.uint64(self.val_fraction * 2**64)


_ROLES = [role.name for role in dataclasses.fields(Roles)]
_SETTINGS = "path", *_ROLES, "batch_size", "val_fraction", "dtype", "stream", "seed"


def _names(names: Names | None) -> list[str] | None:
    return None if names is None else list(map(str, [names] if isinstance(names, str) else names))


def _values(values: Values | None) -> list[str | float | None]:
    return [values] if isinstance(values, str | int | float) else [*(values or ())]


def _rows(fields: dict[str, np.ndarray], keep: np.ndarray) -> Tensors:
    rows = slice(None) if keep.all() else keep
    return {k: torch.from_numpy(np.ascontiguousarray(v[rows])) for k, v in fields.items()}
