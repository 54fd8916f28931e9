"""The weights that scored best on held-out rows."""

import math
from dataclasses import dataclass, field
from itertools import chain

import torch
from torch import nn

from torchgmm._tree import Tensors


@dataclass
class Best:
    """Plain values and tensors, which a checkpoint holds.

    Attributes:
        rows: A fingerprint of the held-out targets, and their number. Scores on others do not
            compete.
        latest: Those of the last update, while the module has the best in their place.
    """

    rows: list[int] = field(default_factory=list)
    scores: dict[str, float] = field(default_factory=dict)
    weights: Tensors = field(default_factory=dict)
    latest: Tensors = field(default_factory=dict)

    def offer(self, module: nn.Module, scores: dict[str, float], rows: list[int]) -> None:
        self.latest = {}
        if math.isfinite(loss := scores["loss"]) and (
            rows != self.rows or loss < self.scores["loss"]
        ):
            self.rows, self.scores, self.weights = rows, scores, _copy_of(module)

    def restore(self, module: nn.Module) -> None:
        _put(self.weights, module)

    def end(self, module: nn.Module) -> None:
        self.latest = _copy_of(module)
        self.restore(module)

    def go_on(self, module: nn.Module) -> None:
        """Undo `end`, so that a resumed run is an unbroken one."""
        _put(self.latest, module)
        self.latest = {}


def _tensors(module: nn.Module) -> Tensors:
    return dict(chain(module.named_parameters(), module.named_buffers()))


def _copy_of(module: nn.Module) -> Tensors:
    return {name: t.detach().to("cpu", copy=True) for name, t in _tensors(module).items()}


@torch.no_grad()
def _put(weights: Tensors, module: nn.Module) -> None:
    for name, tensor in _tensors(module).items():
        if name in weights:
            tensor.copy_(weights[name])
