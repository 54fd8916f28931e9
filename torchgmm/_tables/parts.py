"""A table that is spread over Parquet files: those in a folder, or those that a pattern matches."""

import glob
import itertools
import os
import re
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from torchgmm._tables.binary import ParquetFile, reading_parquet, scan_parquet
from torchgmm._tables.options import Format, flag, shown

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_WILDCARD = re.compile(r"[*?[]")


def is_pattern(path: Path) -> bool:
    return not path.exists() and bool(_WILDCARD.search(str(path)))


def files_of(path: Path) -> list[Path]:
    """In the order of their names, with part 2 before part 10. Writers hide theirs behind _ or ."""
    pattern = str(path) if is_pattern(path) else os.path.join(glob.escape(str(path)), "**", "*")
    root = _root(path)
    files = [Path(name) for name in glob.glob(pattern, recursive=True) if os.path.isfile(name)]
    files = [f for f in files if not any(p.startswith("_") for p in f.relative_to(root).parts)]
    return sorted(files, key=lambda f: re.sub("[0-9]+", lambda n: n[0].zfill(20), str(f)))


def _root(path: Path) -> Path:
    fixed = itertools.takewhile(lambda part: not _WILDCARD.search(part), path.parts)
    return Path(*fixed) if is_pattern(path) else path


class ParquetParts(ParquetFile):
    """Folders named as in `year=2020` give a column of their own."""

    def __init__(self, path: Path, options: Format) -> None:
        found = files_of(path)
        files = [file for file in found if _is_parquet(file)]
        if not files or (is_pattern(path) and files != found):
            other = next((f" ({f.name} is none)" for f in found if f not in files), "")
            raise ValueError(
                f"a folder or a pattern must have Parquet files{other}. Check {flag('path')}, or "
                "give one file."
            )
        root = _root(path)
        self._keys = {file.resolve(): _keys(file.relative_to(root)) for file in files}
        super().__init__(path, options)
        others = len(found) - len(files)
        rest = f", and left out {others:,} of other kinds" * bool(others)
        self.notes.append(f"Read {len(files):,} Parquet file(s) in the order of their names{rest}.")

    def _measure(self) -> tuple[pl.Schema, int]:
        empties, self._lengths = [], {}
        for file in self._keys:
            with reading_parquet(file.name):
                empties.append(pl.DataFrame(schema=self._part(file).collect_schema()))
                self._lengths[file] = scan_parquet(file).select(pl.len()).collect().item()
            if odd := sorted({*empties[-1].columns} ^ {*empties[0].columns}):
                raise ValueError(
                    f"only one of {next(iter(self._keys)).name} and {file.name} has the column "
                    f"{shown(odd[0])}. Give files that have the same columns."
                )
        return pl.concat(empties, how="diagonal_relaxed").schema, sum(self._lengths.values())

    def _part(self, file: Path) -> pl.LazyFrame:
        scan = scan_parquet(file)
        keys = {k: v for k, v in self._keys[file].items() if k not in scan.collect_schema()}
        return scan.with_columns(**{key: pl.lit(value, pl.String) for key, value in keys.items()})

    def _collect(self, positions: list[int], start: int, length: int) -> pl.DataFrame:
        wanted = {self._stored[i]: self._types[i] for i in positions}
        frames, end = [pl.DataFrame(schema=wanted)], start + length
        for file, size in self._lengths.items():
            if start < size and end > 0:
                with reading_parquet(file.name):
                    part, first = self._part(file), max(start, 0)
                    names = part.collect_schema().names()
                    columns = (pl.nth(names.index(k)).cast(v) for k, v in wanted.items())
                    frames.append(part.select(*columns).slice(first, end - first).collect())
            start, end = start - size, end - size
        return pl.concat(frames)


def _is_parquet(file: Path) -> bool:
    with file.open("rb") as opened:
        return opened.read(4) == b"PAR1" or file.suffix.lower() == ".parquet"


def _keys(file: Path) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in file.parts[:-1] if "=" in folder)
    return {unquote(key): None if value == _NO_VALUE else unquote(value) for key, value in pairs}
