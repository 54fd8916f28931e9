"""Many iterations of EM that a kernel makes by itself. Tensors have one entry for each model."""

from dataclasses import dataclass

from torch import Tensor

from torchgmm._distribution.parameters import Parameters


@dataclass(frozen=True)
class Climb:
    """Where EM stands: the fields of its state, of its `Trend` and of its `Momentum`."""

    parameters: Parameters
    objective: Tensor
    converged: Tensor
    change: Tensor
    streak: Tensor
    result: Parameters
    t: Tensor
    enabled: Tensor


@dataclass(frozen=True)
class Thresholds:
    """Of the stopping rule. A `fixed` one asks only for a change under `tol`."""

    tol: float
    left: float = 0.0
    noise: float = 0.0
    fixed: bool = True


@dataclass(frozen=True)
class Stretch:
    """What a kernel made of the iterations that it was allowed."""

    taken: Tensor
    doubtful: Tensor  # its next iteration is left to torch, being near a floor or imprecise
    objectives: Tensor  # (iterations, M), of which only those that were taken mean anything
