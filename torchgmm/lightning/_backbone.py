"""The network under a regressor's head."""

from itertools import chain, pairwise
from typing import Any

import torch
from torch import nn

from torchgmm import _tree

_HIDDEN = 128, 128


def default_backbone(levels: list[int] | None, hidden: list[int] | None) -> nn.Module:
    """An MLP on what an `Encoder` of these `levels` yields."""
    if levels is None:
        raise ValueError("The default backbone takes real inputs, (N, D). Give one of your own.")
    widths = [sum(max(n, 1) for n in levels), *(_HIDDEN if hidden is None else hidden)]
    return nn.Sequential(*chain(*((nn.Linear(a, b), nn.SiLU()) for a, b in pairwise(widths))))


@torch.no_grad()
def output_width(backbone: nn.Module, inputs: Any) -> int:
    """Try the backbone, without changing its running statistics."""
    modes = {module: module.training for module in backbone.modules()}
    device = next(backbone.parameters(), torch.empty(0)).device
    try:
        features = backbone.eval()(_tree.apply(lambda leaf: leaf.to(device), inputs))
    except RuntimeError as error:
        raise ValueError(
            f"The backbone fails on inputs of shape {tuple(getattr(inputs, 'shape', ()))}, "
            f"in which each category has a column ({error}). Change its first layer."
        ) from error
    for module, mode in modes.items():
        module.training = mode
    if features.ndim != 2:
        raise ValueError(f"The backbone must return (N, features), not {tuple(features.shape)}.")
    return features.shape[-1]
