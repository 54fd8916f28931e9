"""What the driver asks of a method. Every tensor here has one entry for each of `M` models."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchgmm._distribution.parameters import Parameters
from torchgmm._math.moments import ratio
from torchgmm._passes.rows import Data, Rows
from torchgmm._passes.statistics import Tally
from torchgmm._passes.sweep import Levels
from torchgmm._tree import Tensors
from torchgmm.families._estimator import Estimator, Held

FREEZABLE = ("weights", "means", "covariances")


@dataclass(frozen=True)
class Task:
    """What stays the same throughout a fit."""

    estimator: Estimator
    frozen: Tensors  # masks over K, for some of FREEZABLE
    scale: Tensor  # (M, D): a length in each column's units
    total: Tensor  # the sum of the weights
    row: Tensor  # the weight that counts as one row: 1, unless weights are scaled down
    dtype: torch.dtype  # of the data
    tol: float | None = None  # None: the method's own rule
    projected: bool = False
    stochastic: bool = False  # update after each batch, rather than after each pass
    patience: float = 1.0  # EM's own rule divides its thresholds by this

    @property
    def ridge(self) -> Tensor:
        return self.estimator.ridge(self.scale)

    @property
    def redundant(self) -> Tensor:
        return self.estimator.redundant(self.scale)

    def with_ridge(self, ridge: Tensor) -> "Task":
        return replace(self, estimator=self.estimator.with_ridge(ridge))

    def held(self, empty: Tensor) -> Held:
        """What is frozen stays as it is, and so do the components that are `empty`."""
        frozen, names = self.frozen, ("means", "covariances")
        return Held(*(frozen[name] | empty if name in frozen else empty for name in names))

    def respect_weights(self, weights: Tensor, old: Tensor) -> Tensor:
        """Keep the frozen ones of `old`, and share what is left in proportion to `weights`."""
        frozen = self.frozen.get("weights")
        if frozen is None:
            return weights
        free, spare = weights * ~frozen, (old * ~frozen).sum(-1, keepdim=True)
        return torch.where(frozen, old, spare * ratio(free, free.sum(-1, keepdim=True)))

    def starved(self, p: Parameters) -> Tensor:
        """Whether a live component has too few rows to determine what is fitted of it."""
        rows = p.weights * (self.total / self.row).unsqueeze(-1)
        few = (rows > 0) & (rows < p.family.min_rows(p.n_features) - 0.5)
        return (few & ~self.held(torch.zeros_like(few)).covariances).any(-1)


@dataclass(frozen=True)
class State:
    """Where a method stands between two passes."""

    parameters: Parameters  # at which the next pass is made
    objective: Tensor  # as of the last pass
    converged: Tensor
    halted: Tensor  # cannot go on as it is
    floored: Tensor


@dataclass(frozen=True)
class Result:
    parameters: Parameters
    degenerate: Tensor
    extras: Tensors  # further fields of the report


class Method(ABC):
    """A way to fit. Its state machine is internal: each update follows one pass over the data."""

    _max_iter: ClassVar[int] = 1000
    _normalize: ClassVar[bool | None] = True  # how it calls the guarded pass; None: it does not

    @abstractmethod
    def _begin(self, start: Parameters, task: Task) -> Any:
        """The first `State`."""

    @abstractmethod
    def _measure(self, state: Any, task: Task, rows: Rows, levels: Levels) -> Tally:
        """What the method needs to know of some rows."""

    @abstractmethod
    def _update(self, state: Any, task: Task, tally: Any) -> Any:
        """The next state. Reads no value on the host."""

    @abstractmethod
    def _result(self, state: Any, task: Task) -> Result: ...

    def _conclude(self, state: Any, task: Task) -> Any:
        """Called after the last update of each pass."""
        return state

    def _recover(self, state: Any, task: Task) -> Any:
        """Set halted models going again, where that is possible."""
        return state

    def _is_stochastic(self, n_batches: int) -> bool:
        return False

    def _batches(self, data: Data, seed: int) -> Data:
        """The data of one pass, in the pieces that the method wants."""
        return data
