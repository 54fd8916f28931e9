"""Opening a file of any kind."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchgmm._tables.binary import NpyFile, ParquetFile
from torchgmm._tables.installed import PACKAGE, RDATASETS, RDataset, package_file
from torchgmm._tables.options import Format, flag
from torchgmm._tables.packed import GZIP, gunzip
from torchgmm._tables.parts import ParquetParts, files_of, is_pattern
from torchgmm._tables.sources import Source
from torchgmm._tables.text import TextFile
from torchgmm._tables.workbook import ZIP, Workbook

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"ARROW1": "an Arrow file",
    b"BZh91AY": "compressed by bzip2",
    b"\xfd7zXZ": "compressed by xz",
    b"\x28\xb5\x2f\xfd": "compressed by zstd",
}


def open_source(path: str | os.PathLike[str], **options: Any) -> Source:
    """`options` are those of `Format`."""
    text = Format(**options)
    with blaming(Path(path).expanduser()):
        source = _open(os.fspath(path), text)
        if source.n_rows == 0:
            raise ValueError("it has no rows.")
    return source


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


@contextmanager
def blaming(path: Path | str) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
