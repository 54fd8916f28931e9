"""The arguments of EM's fused iterations. Tensors have one entry for each model."""

from dataclasses import dataclass

from torch import Tensor

from torchgmm._distribution.parameters import Parameters


@dataclass(frozen=True)
class FusedState:
    """The fields of EM's state, of its `Trend` and of its `Momentum`."""

    parameters: Parameters
    objective: Tensor
    converged: Tensor
    change: Tensor
    streak: Tensor
    result: Parameters
    t: Tensor
    enabled: Tensor
