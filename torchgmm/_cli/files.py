"""The files of a run's folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

MODEL = "model.safetensors"
PICTURES = ("fit.png", "convergence.png", "selection.png")
FILES = (MODEL, "report.json", "report.html", *PICTURES, "last.ckpt", "config.yaml")


def require_free(path: Path, may_replace: bool) -> None:
    nearest = next(place for place in (path, *path.absolute().parents) if place.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"{nearest} is not a folder that can be written. Give another --out.")
    found = [name for name in FILES if (path / name).exists()]
    if found and not may_replace:
        resume = f", resume with --ckpt_path {path / 'last.ckpt'}" * ("last.ckpt" in found)
        raise ValueError(
            f"{path} already holds {found[0]}. Give another --out{resume}, or replace it "
            "with --overwrite."
        )


@contextmanager
def claimed(path: Path, may_replace: bool) -> Iterator[None]:
    """Keep other runs out of the folder. The system lifts the lock of one that is killed."""
    path.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(path / ".lock", timeout=0).acquire()
    except filelock.Timeout:
        raise ValueError(f"Another run is writing to {path}. Give another --out.") from None
    with lock:
        try:
            require_free(path, may_replace)  # again, since one may have ended meanwhile
            yield
        finally:
            with suppress(OSError):
                (path / ".lock").unlink()
