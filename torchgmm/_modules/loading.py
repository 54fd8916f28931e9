"""Reading a model file. Nothing in it is ever run."""

import json
import os
from pathlib import Path
from typing import Any

import safetensors
import torch

from torchgmm import families
from torchgmm._fit.report import Report
from torchgmm._modules.gaussian_mixture import GaussianMixture
from torchgmm._modules.model import MixtureModel
from torchgmm._modules.saving import FORMAT, KEY, checksum, describe
from torchgmm._tree import Tensors
from torchgmm.families._family import Family

_SIMPLE = {
    f.__name__: f
    for f in (families.Gaussian, families.Bernoulli, families.Categorical, families.Poisson)
}
_RESTORE = "Restore it from a copy, or save the model again."


def load(
    path: str | os.PathLike[str],
    *,
    family: Family | None = None,
    device: torch.device | str = "cpu",
) -> MixtureModel:
    """Open a file that `model.save` wrote.

    Args:
        family: For a model of your own family, an instance of it. The file holds no code.
    """
    header, tensors = _read(path)
    if header.get("checksum") != checksum(header.get("model"), tensors):
        raise ValueError(f"{path} is damaged: its checksum does not match. {_RESTORE}")
    settings = header.get("model")
    described = settings.get("family") if isinstance(settings, dict) else None
    if family is None and '"name": "custom"' in json.dumps(described):
        raise ValueError(
            f"{path} holds a model of a family of your own, {described}. "
            "Pass an instance of it: load(path, family=...)."
        )
    if family is not None and describe(family) != described:
        raise ValueError(f"{path} holds a model of the family {described}, not of {family}.")
    try:
        return _build(settings, family or _family(described), tensors).to(device)
    except (
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
        AttributeError,
        OverflowError,
    ) as error:
        reason = " ".join(str(error).split())
        raise ValueError(f"{path} does not hold a valid model ({reason}). {_RESTORE}") from error


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Tensors]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no model file at {path}. Give the file that save wrote.")
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            text = (file.metadata() or {}).get(KEY)
            names = file.keys() if text is not None else []
            tensors = {name: file.get_tensor(name).clone() for name in names}
        header = None if text is None else json.loads(text)
    except (safetensors.SafetensorError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{path} is damaged, or is not a torchgmm model ({error}). {_RESTORE}"
        ) from error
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


def _family(described: Any) -> Family:
    arguments = dict(described)
    name = arguments.pop("name")
    if name == "Product":
        return families.Product([(_family(part), at) for part, at in arguments["parts"]])
    return _SIMPLE[name](**arguments)


def _build(settings: Any, family: Family, tensors: Tensors) -> MixtureModel:
    options = {
        name: settings[name] for name in ("n_components", "weight_mode", "reg_covar", "missing")
    }
    if settings["class"] == "GaussianMixture":
        model: MixtureModel = GaussianMixture(**options, **family.config())
    else:
        model = MixtureModel(family, **options)
    if tensors[model._weight_name].shape[-1] != model.n_components:
        raise ValueError("n_components does not match the weights")
    report = {
        k.removeprefix("report."): tensors.pop(k) for k in list(tensors) if k.startswith("report.")
    }
    model.load_state_dict(tensors)
    model.to(tensors["scale"].dtype)
    if not model._current().is_finite().all():
        raise ValueError("its parameters are not finite")
    names = settings["feature_names"]
    if names is not None and [type(name) for name in names] != [str] * len(
        model.scale.movedim(-1, 0)
    ):
        raise ValueError("feature_names does not match the features")
    model.report = Report(**report) if report else None
    model.feature_names, model._given = names, bool(settings["given"])
    return model
