"""The files of a run's folder."""

import os
from pathlib import Path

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
