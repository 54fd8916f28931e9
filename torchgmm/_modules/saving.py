"""The model file: safetensors, with one JSON entry of metadata named `torchgmm`.

Format 1. The tensors are the state dict, and the report's under `report.`. The metadata holds
`format`, the `model`'s settings, and a SHA-256 `checksum` of those settings and all tensors.
"""

import hashlib
import json
import os
from typing import TYPE_CHECKING, Any

import safetensors.torch
import torch

from torchgmm import _tree, families
from torchgmm._files import replacing
from torchgmm._tree import Tensors
from torchgmm.families._family import Family

if TYPE_CHECKING:
    from torchgmm._modules.model import MixtureModel

FORMAT = 1
KEY = "torchgmm"


def save(model: "MixtureModel", path: str | os.PathLike[str]) -> None:
    if not model._current().is_finite().all():
        raise ValueError("The model has NaN or infinite parameters. Fit it again before saving.")
    tensors = model.state_dict() | _tree.flatten(model.report, "report.")
    tensors = {name: tensor.cpu().contiguous().clone() for name, tensor in tensors.items()}
    settings = {
        "class": "GaussianMixture" if hasattr(type(model), "from_parameters") else "MixtureModel",
        "family": describe(model.family),
        "n_components": model.n_components,
        "weight_mode": model.weight_mode,
        "reg_covar": model.reg_covar,
        "missing": model.missing,
        "feature_names": model.feature_names,
        "given": model._given,
    }
    header = {"format": FORMAT, "model": settings, "checksum": checksum(settings, tensors)}
    with replacing(path) as draft:
        draft.write_bytes(safetensors.torch.save(tensors, {KEY: json.dumps(header)}))


def describe(family: Family) -> dict[str, Any]:
    """A family as JSON. A user's own is only named: no code goes in the file."""
    name = type(family).__name__
    if type(family) is not getattr(families, name, None):
        return {"name": "custom", "class": name}
    if isinstance(family, families.Product):
        return {"name": name, "parts": [[describe(f), at] for f, at in family.config()["parts"]]}
    return {"name": name, **family.config()}


def checksum(settings: Any, tensors: Tensors) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(
            tensor.flatten().view(torch.uint8).numpy().tobytes() if tensor.numel() else b""
        )
    return digest.hexdigest()
