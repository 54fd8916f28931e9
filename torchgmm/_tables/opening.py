"""Opening a file of any kind."""

import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from torchgmm._memory import require_memory
from torchgmm._tables.binary import NpyFile, ParquetFile
from torchgmm._tables.encoding import decode
from torchgmm._tables.installed import PACKAGE, RDATASETS, RDataset, package_file
from torchgmm._tables.markup import OLE, ZIP
from torchgmm._tables.options import MAX_UNPACKED, Format, check_unpacked, flag
from torchgmm._tables.parts import ParquetParts, files_of, is_pattern
from torchgmm._tables.sources import Source
from torchgmm._tables.text import TextFile
from torchgmm._tables.workbook import Workbook

_SWELLING = 6  # the least memory that a byte of text takes while it is read
_FOREIGN = {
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
    data = _gunzip(data) if data.startswith(b"\x1f\x8b") else data
    for mark, what in _FOREIGN.items():
        if data.startswith(mark):
            raise ValueError(f"it is {what}. Save the table as CSV, .xlsx, Parquet or .npy.")
    if data.startswith((ZIP, OLE)):
        return Workbook(data, options)
    remedy = "Save it as Parquet, which is read a part at a time."
    require_memory(_SWELLING * len(data), torch.device("cpu"), "Reading it as text", remedy)
    text, encoding = decode(data, options.encoding)
    del data
    source = TextFile(text, options)
    if not (options.encoding or encoding.startswith("utf") or "".join(source.names).isascii()):
        source.notes.append(f"Read as {encoding}. If names look wrong, pass {flag('encoding')}.")
    return source


def _gunzip(data: bytes) -> bytes:
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_UNPACKED + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"it is not a whole gzip file ({error}). Copy or save it again.") from None
    check_unpacked(len(data))
    return data


@contextmanager
def blaming(path: Path | str) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
