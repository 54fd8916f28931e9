"""A table that is spread over Parquet files: those in a folder, or those that a pattern matches."""

import glob
import itertools
import os
import re
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from torchgmm._tables.binary import ParquetFile, reading_parquet, scan_parquet
from torchgmm._tables.options import Format, flag, shown

_WILDCARD = re.compile(r"[*?[]")
# Formats that keep deleted rows in their Parquet files, by what marks their folders
_LOGS = {"_delta_log": "Delta Lake", "metadata/*.metadata.json": "Iceberg", ".hoodie": "Hudi"}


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
        self._files = [file.absolute() for file in files]
        _refuse_logged(self._files[0])
        super().__init__(path.absolute(), options)
        others = len(found) - len(files)
        rest = f", and left out {others:,} of other kinds" * bool(others)
        self.notes.append(f"Read {len(files):,} Parquet file(s) in the order of their names{rest}.")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_whole"}

    def _scan(self) -> pl.LazyFrame:
        return self._whole

    @cached_property
    def _whole(self) -> pl.LazyFrame:
        """Neighbours of one schema are one scan, in which polars skips to the rows wanted."""
        scans, above = [], _keys(_root(self._path))
        for (schema, keys), run in itertools.groupby(self._files, _layout):
            files, texts = list(run), dict.fromkeys(keys, pl.String) | schema
            scan = scan_parquet(files, {key: texts[key] for key in keys})
            scans.append(scan.drop(key for key in above if key not in schema))
            if odd := sorted({*scans[-1].collect_schema()} ^ {*scans[0].collect_schema()}):
                raise ValueError(
                    f"only one of {self._files[0].name} and {files[0].name} has the column "
                    f"{shown(odd[0])}. Give files that have the same columns."
                )
        return pl.concat(scans, how="diagonal_relaxed")


def _layout(file: Path) -> tuple[dict[str, Any], list[str]]:
    with reading_parquet(file.name):
        return dict(scan_parquet([file]).collect_schema()), _keys(file.parent)


def _keys(folder: Path) -> list[str]:
    return [part.partition("=")[0] for part in folder.parts if part.count("=") == 1]


def _refuse_logged(file: Path) -> None:
    for folder, (mark, name) in itertools.product(file.parents, _LOGS.items()):
        if any(folder.glob(mark)):
            raise ValueError(
                f"it is a {name} table, whose files keep rows that were deleted. Read it with a "
                "library for that format, and save its rows as Parquet."
            )


def _is_parquet(file: Path) -> bool:
    with file.open("rb") as opened:
        return opened.read(4) == b"PAR1" or file.suffix.lower() == ".parquet"
