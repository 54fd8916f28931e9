"""What the driver asks of a method. Every tensor here has one entry for each of `M` models."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from torch import Tensor

from torchgmm._distribution.parameters import Parameters
from torchgmm._methods.problem import Problem
from torchgmm._passes.rows import Data, Rows
from torchgmm._passes.statistics import Mergeable
from torchgmm._tree import Opaque, Tensors
from torchgmm.families._estimator import Estimator
from torchgmm.families._family import Family
from torchgmm.families._prior import Prior
from torchgmm.families._summary import ColumnSummary

TRIM = 0.25  # the usual share of the rows that a trimmed start leaves out

# In the metadata of an option that a Trainer takes over: the error for one who sets it there.
NOT_UNDER_TRAINER = "not under a Trainer"


@dataclass(frozen=True)
class State:
    """Where a method stands between two passes."""

    parameters: Parameters  # at which the next pass is made
    objective: Tensor  # as of the last pass
    converged: Tensor
    halted: Tensor  # it cannot go on
    floored: Tensor  # the last update met a variance floor

    @property
    def stopped(self) -> Tensor:
        return self.converged | self.halted

    @property
    def extras(self) -> Tensors:
        """Further fields of the report."""
        return {}


@dataclass(frozen=True)
class Method(Opaque, ABC):
    """A way to fit, whose fields are its options. An iteration is `_expect`, and then `_update`.

    Its other members have an underscore, because users hold instances of it.
    """

    _name: ClassVar[str]  # in `fit`, in YAML and in checkpoints
    _loss: ClassVar[Literal["nll", "l2e"]] = "nll"  # what it lowers, and is validated by
    _max_iter: ClassVar[int] = 1000
    _empties: ClassVar[bool] = False  # its objective charges for each component that has rows
    _deconvolves: ClassVar[bool] = False  # it takes rows with known errors

    @abstractmethod
    def _begin(self, start: Parameters, problem: Problem) -> Any:
        """The first `State`."""

    def _expect(self, state: Any, problem: Problem, rows: Rows) -> Mergeable:
        """What the method needs to know of some rows."""
        return problem.expect(state.parameters, rows)

    @abstractmethod
    def _update(self, state: Any, problem: Problem, statistics: Any) -> Any:
        """The next state. It must not wait for a device."""

    def _estimate(self, state: Any, problem: Problem) -> tuple[Parameters, Tensor]:
        """The models that a state stands for, and which of them are degenerate."""
        return state.parameters, state.floored | problem.has_too_few_rows(state.parameters)

    def _check(self, family: Family, frozen: Tensors, rows: Rows | None = None) -> None:
        """Raise if it cannot fit such a model, or use such rows."""
        return

    def _estimator(
        self, family: Family, summary: ColumnSummary, size: int, reg_covar: float | None
    ) -> Estimator:
        """For `size` components."""
        return family.estimator_for(summary, size, reg_covar, self._prior)

    @property
    def _prior(self) -> Prior | None:
        return None

    @property
    def _regularizes(self) -> bool:
        """Whether the user has given it a prior or shrinkage, which turns the default off."""
        return False


class Stochastic(Method):
    """A method that updates after each batch, and not after each pass."""

    @abstractmethod
    def _batches(self, data: Data, seed: int) -> Data:
        """The data of one pass, in the pieces that the method wants."""

    @abstractmethod
    def _end_pass(self, state: Any, problem: Problem) -> Any:
        """The state with its `objective` and `converged` brought up to date."""


class Robust(Method):
    """A method that resists outliers, and needs a start that does too."""

    trim: float  # the share of the rows that the start leaves out
