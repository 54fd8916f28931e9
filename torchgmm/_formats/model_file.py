"""The model file: safetensors, with one JSON entry of metadata. Nothing in it is ever run.

The tensors are the state dict, the report's under `report.`, and those of the fit's settings under
`fit.`. The metadata holds `format`, the `model`'s settings, and a SHA-256 `checksum` of those
settings and all tensors.
"""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from torchgmm import _tree
from torchgmm._files import replacing
from torchgmm._fit.report import Report
from torchgmm._fit.settings import Settings
from torchgmm._formats import families
from torchgmm._formats import settings as fit_settings
from torchgmm._formats.migrations import upgrade
from torchgmm._formats.names import FORMAT, KEY, RUN_KEY
from torchgmm._tree import Tensors
from torchgmm._vocabulary import Vocabulary
from torchgmm.families._family import Family
from torchgmm.families._tabular import for_columns

OPTIONS = ("n_components", "weight_mode", "reg_covar", "missing", "noise")  # of the constructor
# The keys of a vocabulary's fields.
_NAMES = ("feature_names", "levels", "class_names", "group_names", "group_column")
_REPORT, _FIT = "report.", "fit."
_RESTORE = "Restore it from a copy, or save the model again."
_INVALID = (LookupError, TypeError, ValueError, RuntimeError, AttributeError, OverflowError)


@dataclass(frozen=True)
class Contents:
    kind: str  # the model's class
    family: Family
    options: dict[str, Any]
    names: Vocabulary
    given: bool
    state_dict: Tensors
    report: Report | None
    fit: Settings | None


def write(path: str | os.PathLike[str], contents: Contents) -> None:
    fit, tensors = fit_settings.store(contents.fit)
    tensors = _tree.flatten(tensors, _FIT) | _tree.flatten(contents.report, _REPORT)
    tensors = contents.state_dict | tensors
    tensors = {name: tensor.cpu().contiguous().clone() for name, tensor in tensors.items()}
    settings = {
        "class": contents.kind,
        "family": families.describe(contents.family),
        **contents.options,
        **dict(zip(_NAMES, astuple(contents.names), strict=True)),
        "given": contents.given,
        "fit": fit,
    }
    header = {"format": FORMAT, "model": settings, "checksum": checksum(settings, tensors)}
    with replacing(path) as draft:
        draft.write_bytes(safetensors.torch.save(tensors, {KEY: json.dumps(header)}))


def read(path: str | os.PathLike[str], family: Family | None) -> Contents:
    """`family` stands in for one of the user's own."""
    header, tensors = _open(path)
    settings: Any = header.get("model")
    if header.get("checksum") != checksum(settings, tensors):
        raise ValueError(f"{path} is damaged: its checksum does not match. {_RESTORE}")
    described = settings.get("family") if isinstance(settings, dict) else None
    if family is None and families.is_custom(described):
        raise ValueError(
            f"{path} holds a model of a family of your own, {described}. "
            "Pass an instance of it: load(path, family=...)."
        )
    with validating(path):
        settings = upgrade("model file", settings)
        names = Vocabulary(*(settings[key] for key in _NAMES))
    if family is not None and names.features is not None:
        family = for_columns(family, names.features, names.levels)
    if family is not None and families.describe(family) != described:
        raise ValueError(f"{path} holds a model of the family {described}, not of {family}.")
    report, fit = (
        {name.removeprefix(part): tensors.pop(name) for name in [*tensors] if name.startswith(part)}
        for part in (_REPORT, _FIT)
    )
    with validating(path):
        return Contents(
            settings["class"],
            family or families.build(described),
            {name: settings[name] for name in OPTIONS},
            names,
            bool(settings["given"]),
            tensors,
            Report(**report) if report else None,
            fit_settings.restore(settings["fit"], fit),
        )


@contextmanager
def validating(path: str | os.PathLike[str]) -> Iterator[None]:
    """Blame the file for what goes wrong in making a model of it."""
    try:
        yield
    except _INVALID as error:
        reason = " ".join(str(error).split())
        raise ValueError(f"{path} does not hold a valid model ({reason}). {_RESTORE}") from error


def _open(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Tensors]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no model file at {path}. Give the file that save wrote.")
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            text, of_run = (file.metadata() or {}).get(KEY), RUN_KEY in (file.metadata() or {})
            names = file.keys() if text is not None else []
            tensors = {name: file.get_tensor(name).clone() for name in names}
        header = None if text is None else json.loads(text)
    except (safetensors.SafetensorError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{path} is damaged, or is not a torchgmm model ({error}). {_RESTORE}"
        ) from error
    if header is None and of_run:
        raise ValueError(
            f"{path} holds a density head. Open its run with torchgmm.lightning.DensityRegressor."
            f"load_from_checkpoint({str(Path(path).with_name('last.ckpt'))!r})."
        )
    if header is None:
        raise ValueError(f"{path} is not a torchgmm model. Give a file that model.save wrote.")
    version = header.get("format") if isinstance(header, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: it names no format version. {_RESTORE}")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release's {FORMAT}. "
            "Upgrade torchgmm."
        )
    return header, tensors


def checksum(settings: Any, tensors: Tensors) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(
            tensor.flatten().view(torch.uint8).numpy().tobytes() if tensor.numel() else b""
        )
    return digest.hexdigest()
