"""What every kind of file offers to `choose`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import polars as pl

from torchgmm._tables.losses import Losses
from torchgmm._tables.options import Format


class Reader(Protocol):
    """The chosen columns of a file."""

    @property
    def dtype(self) -> np.dtype: ...

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return a new C-ordered array of these rows, of which there is at least one."""


class Source(Protocol):
    """A file whose columns are yet to be chosen."""

    names: list[str]
    notes: list[str]
    options: Format
    n_rows: int
    totals: Sequence[int]  # the rows that sum up others, which read as missing values

    @property
    def losses(self) -> Losses: ...

    def objection(self, position: int) -> str | None:
        """Why a column is not used unless it is asked for."""

    def select(self, positions: Sequence[int]) -> Reader: ...

    def cells(self, position: int, start: int, stop: int) -> pl.Series:
        """Some rows of one column, for its categories."""

    def stored(self, position: int, start: int, stop: int) -> pl.Series:
        """The same, to be copied to another file."""


class Unremarkable:
    """The defaults of a source."""

    totals: Sequence[int] = ()
    options = Format()

    @cached_property
    def losses(self) -> Losses:
        return Losses()


@dataclass
class Matrix:
    """Rows that are held in memory."""

    values: np.ndarray

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.values[start:stop].copy()
