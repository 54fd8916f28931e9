"""Large files: reading them, and `torchgmm fit` from the start of its process to the end."""

import multiprocessing
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.growth import N_ITER, Shape, rows
from benchmarks.peak import peak_of

# The name of each kind of file, and its most rows
FILES = {
    ".npy": ("x.npy", 6_000_000),
    "Parquet": ("x.parquet", 6_000_000),
    "Parquet in one row group": ("whole.parquet", 6_000_000),
    "CSV": ("x.csv", 600_000),
}
READ = {"CSV of 100 MB": ("x.csv", 1_320_000), "workbook": ("x.xlsx", 200_000)}


def cost(name: str, n_rows: int) -> dict[str, float]:
    """The seconds, and the peak resident bytes."""
    with tempfile.TemporaryDirectory() as folder:
        path = _written(Path(folder, name), n_rows)
        flags = f"--model.n_components 4 --model.max_iter {N_ITER} --model.tol 0".split()
        flags += ["--data.path", str(path), "--out", str(path.with_name("run"))]
        start = time.perf_counter()
        child = os.spawnv(
            os.P_NOWAIT, sys.executable, [sys.executable, "-m", "torchgmm", "fit", *flags]
        )
        _, status, usage = os.wait4(child, 0)
    if status:
        raise RuntimeError(f"torchgmm fit failed on {name}.")
    unit = 1 if sys.platform == "darwin" else 1024
    return {"seconds": time.perf_counter() - start, "memory": unit * usage.ru_maxrss}


def reading_cost(name: str, n_rows: int) -> dict[str, float | None]:
    """The seconds and the memory from a file to its rows, the first time in a process."""
    from torchgmm.lightning import TableDataModule

    with tempfile.TemporaryDirectory() as folder:
        data = TableDataModule(_written(Path(folder, name), n_rows))
        start = time.perf_counter()
        memory = peak_of(data.setup)
        return {"seconds": time.perf_counter() - start, "memory": memory}


def _written(path: Path, n_rows: int) -> Path:
    """By another process, since one is charged with the peak of the one that starts it."""
    writer = multiprocessing.get_context("spawn").Process(target=_write, args=(path, n_rows))
    writer.start()
    writer.join()
    return path


def _write(path: Path, n_rows: int) -> None:
    import polars as pl

    x = rows(np.random.default_rng(0), Shape(n_rows, 8, 4)).astype(np.float64)
    if path.suffix == ".npy":
        np.save(path, x)
    elif path.suffix == ".csv":
        pl.DataFrame(x).write_csv(path, float_precision=6)
    elif path.suffix == ".xlsx":
        pl.DataFrame(x.round(6)).write_excel(path)
    else:
        pl.DataFrame(x).write_parquet(path, row_group_size=n_rows if path.stem == "whole" else None)
