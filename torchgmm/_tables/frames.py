"""A data frame in the place of a file."""

from pathlib import Path
from typing import Any

import polars as pl

from torchgmm._categories import as_text
from torchgmm._tables.binary import ParquetFile
from torchgmm._tables.options import Format, shown
from torchgmm._vocabulary import as_frame

FRAME = "the data frame"  # which stands for its path


class Frame(ParquetFile):
    def __init__(self, frame: pl.DataFrame, options: Format) -> None:
        self._frame = frame
        super().__init__(Path(FRAME), options)

    def _scan(self) -> pl.LazyFrame:
        return self._frame.lazy()


def as_polars(value: Any) -> pl.DataFrame:
    """A frame of any library. For one of pandas, polars itself would need pyarrow."""
    frame = as_frame(value)
    if isinstance(frame, pl.DataFrame):
        return frame
    if not hasattr(frame, "iloc") or frame.ndim != 2:
        raise TypeError(f"path must be a file's path or a data frame, not {type(value).__name__}.")
    if len(twice := frame.columns[frame.columns.duplicated()]):
        raise ValueError(f"{FRAME} has several columns named {shown(str(twice[0]))}. Rename them.")
    return pl.DataFrame({str(name): _column(column) for name, column in frame.items()})


def _column(column: Any) -> pl.Series:
    if column.dtype.kind in "iuf":
        dtype = "float32" if column.dtype == "float32" else "float64"
        whole = column.dtype.kind != "f" and not column.hasnans  # keys may be too long for floats
        return pl.Series(column.to_numpy(copy=True) if whole else column.astype(dtype).to_numpy())
    if column.dtype.kind == "M":
        return pl.Series(column.dt.tz_localize(None).to_numpy("datetime64[us]"))
    if column.dtype == "bool":
        return pl.Series(column.to_numpy(copy=True))
    codes, values = column.factorize()  # with −1 for a missing value
    levels = pl.Series([*map(as_text, values), None], dtype=pl.String).gather(codes)
    return levels.cast(pl.Categorical) if column.dtype == "category" else levels
