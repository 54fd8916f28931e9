"""Writing columns to a file, a chunk at a time."""

import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from torchgmm._files import replacing
from torchgmm._tables.names import FORMULA_PATTERN, escape
from torchgmm._tables.options import shown

Columns = Mapping[str, ArrayLike | pl.Series]
# What has a sign, and is no formula: a number however it is grouped, or dashes for a gap
_NUMBER = r"^([-+]?[$€£¥₹]?[0-9.,' ]*[0-9]\.?([eE][-+]?[0-9]+)?( ?[%$€£¥₹])?|-+)$"


def write_table(path: str | os.PathLike[str] | None, columns: Columns | Iterable[Columns]) -> None:
    """Write columns, or successive chunks of them, in the format that the suffix names.

    A file appears whole or not at all. With no path, CSV goes to standard output.
    The masked entries of a masked array are written as missing.
    """
    frames = _frames([columns] if isinstance(columns, Mapping) else columns)
    if path is None:
        _print_text(frames, sys.stdout, ",")
        return
    path = Path(path).expanduser()
    write = _WRITERS.get(path.suffix.lower())
    if write is None:
        raise ValueError(f"Cannot write {path}: end its name with one of {', '.join(_WRITERS)}.")
    with replacing(path) as draft:
        write(frames, draft)


def _frames(chunks: Iterable[Columns]) -> Iterator[pl.DataFrame]:
    schema = None
    for chunk in chunks:
        arrays = {k: v if isinstance(v, pl.Series) else np.asanyarray(v) for k, v in chunk.items()}
        shapes = {array.shape for array in arrays.values()}
        if [len(shape) for shape in shapes] != [1]:
            raise ValueError(f"Columns must be vectors of one length, not {sorted(shapes)}.")
        frame = pl.DataFrame({name: _series(array) for name, array in arrays.items()})
        schema = schema or frame.schema
        if frame.schema != schema:
            raise ValueError("Every chunk must have the column names and types of the first.")
        yield frame
    if schema is None:
        raise ValueError("There is nothing to write: give at least one chunk of columns.")


def _series(array: np.ndarray | pl.Series) -> pl.Series:
    if isinstance(array, pl.Series):
        return array
    series = pl.Series(np.ma.getdata(array))
    masked = np.flatnonzero(np.ma.getmask(array))
    return series.scatter(masked, None) if len(masked) else series


def _print_text(frames: Iterator[pl.DataFrame], file: IO[str], separator: str) -> None:
    for i, frame in enumerate(frames):
        if i == 0:
            names = pl.DataFrame([list(map(escape, frame.columns))], orient="row")
            file.write(names.write_csv(separator=separator, include_header=False))
        frame.columns = list(map(str, range(frame.width)))  # polars takes ^a$ for a pattern
        text = pl.col(pl.String)
        escaped = text.str.replace_all(FORMULA_PATTERN, "${1}'${2}")
        safe = frame.with_columns(pl.when(text.str.contains(_NUMBER)).then(text).otherwise(escaped))
        file.write(safe.write_csv(separator=separator, include_header=False))


def _write_text(frames: Iterator[pl.DataFrame], path: Path, separator: str) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        _print_text(frames, file, separator)


def _write_parquet(frames: Iterator[pl.DataFrame], path: Path) -> None:
    # polars cannot append to a Parquet file, but it can stream several into one.
    with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as folder:
        parts = []
        for i, frame in enumerate(frames):
            parts.append(Path(folder, f"{i}.parquet"))
            frame.write_parquet(parts[-1], compression="uncompressed")
        pl.scan_parquet(parts, glob=False, hive_partitioning=False).sink_parquet(path)


def _write_npy(frames: Iterator[pl.DataFrame], path: Path) -> None:
    n_rows = 0
    with path.open("wb") as file:
        for frame in frames:
            for name, dtype in frame.schema.items():
                if not (dtype.is_numeric() or dtype == pl.Boolean):
                    raise ValueError(f"A .npy file cannot hold the text of {shown(name)}. Use CSV.")
            values = np.stack([column.to_numpy() for column in frame], axis=1)
            n_rows += len(values)
            # numpy pads the header so that the number of rows can grow in place.
            header = {"descr": values.dtype.str, "fortran_order": False}
            file.seek(0)
            np.lib.format.write_array_header_1_0(file, header | {"shape": (n_rows, frame.width)})
            file.seek(0, os.SEEK_END)
            file.write(values.tobytes())


_WRITERS: dict[str, Callable[[Iterator[pl.DataFrame], Path], None]] = {
    ".csv": partial(_write_text, separator=","),
    ".tsv": partial(_write_text, separator="\t"),
    ".parquet": _write_parquet,
    ".npy": _write_npy,
}
