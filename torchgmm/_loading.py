"""From a model file to a module."""

import os
from dataclasses import replace
from typing import Any

import torch

from torchgmm._classifier import MixtureClassifier
from torchgmm._devices import wide
from torchgmm._formats import model_file
from torchgmm._modules.gaussian_mixture import GaussianMixture, class_for
from torchgmm._modules.model import MixtureModel
from torchgmm._vocabulary import Vocabulary
from torchgmm.families._family import Family

_CLASSES = {kind._stored_class: kind for kind in (MixtureModel, GaussianMixture)}
_CLASSIFIER = MixtureClassifier._stored_class


def load(
    path: str | os.PathLike[str],
    *,
    family: Family | None = None,
    device: torch.device | str = "cpu",
) -> Any:
    """Open a file that the `save` of a model or a classifier wrote.

    Args:
        device: Where its tensors go.
        family: For a model of your own family, an instance of it. The file holds no code.
    """
    contents = model_file.read(path, family)
    with model_file.validating(path):
        tensors = dict(contents.state_dict)
        logits = tensors.pop("class_logits") if contents.kind == _CLASSIFIER else None
        model = _build(replace(contents, state_dict=tensors))
        whole = model if logits is None else MixtureClassifier._around(model, logits)
    try:
        device = torch.device(device)
        torch.empty(0, device=device)
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(
            f"The device '{device}' cannot be used ({str(error).splitlines()[0]}). Give one that "
            'this machine has, such as "cpu".'
        ) from None
    if model.scale.element_size() > wide(device).itemsize:
        raise ValueError(
            f"The model is in float64, which {device} lacks. Load it on the CPU, and then call "
            "to(device, torch.float32)."
        )
    return whole.to(device)


def _build(contents: model_file.Contents) -> MixtureModel:
    kind = class_for(contents.family) if contents.kind == _CLASSIFIER else _CLASSES[contents.kind]
    if kind is GaussianMixture and class_for(contents.family) is not kind:
        raise ValueError("its class does not match its family")
    model = kind._read(contents)
    _require_match(contents.names, model)
    return model


def _require_match(names: Vocabulary, model: MixtureModel) -> None:
    features, groups = names.features, names.groups
    if features is not None and [type(name) for name in features] != [str] * model.scale.shape[-1]:
        raise ValueError("feature_names does not match the features")
    if groups is not None and (len(groups),) != model.batch_shape:
        raise ValueError("group_names does not match the batch")
    if names.levels.keys() - set(features or ()) or len(names.classes or ()) > model.n_components:
        raise ValueError("its levels or class_names do not match its shape")
