"""The network under a regressor's head."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, pairwise
from typing import Any

import torch
from torch import nn

from torchgmm import _tree

_HIDDEN = 128, 128


def default_backbone(n_inputs: int, hidden: list[int] | None) -> nn.Module:
    widths = [n_inputs, *(_HIDDEN if hidden is None else hidden)]
    return nn.Sequential(*chain(*((nn.Linear(a, b), nn.SiLU()) for a, b in pairwise(widths))))


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in network.modules()}
    network.eval()
    try:
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


@torch.no_grad()
def output_shape(backbone: nn.Module, inputs: Any) -> torch.Size:
    """Try the backbone, without changing its running statistics."""
    device = next(backbone.parameters(), torch.empty(0)).device
    try:
        with evaluating(backbone):
            features = backbone(_tree.apply(lambda leaf: leaf.to(device), inputs))
    except RuntimeError as error:
        raise ValueError(
            f"The backbone fails on inputs of shape {tuple(getattr(inputs, 'shape', ()))}, "
            f"in which each category has a column ({error}). Change its first layer."
        ) from error
    if features.ndim < 2:
        raise ValueError(
            "The backbone must return (N, features), or for sequences (N, T, features), not "
            f"{tuple(features.shape)}."
        )
    return features.shape
