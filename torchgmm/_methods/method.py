"""What the driver asks of a method. Every tensor here has one entry for each of `M` models."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from torch import Tensor

from torchgmm._distribution.parameters import Parameters
from torchgmm._methods.problem import Problem
from torchgmm._passes.rows import Data, Rows
from torchgmm._passes.statistics import Tally
from torchgmm._passes.stretch import Stretch
from torchgmm._tree import Opaque, Tensors
from torchgmm.families._estimator import Estimator
from torchgmm.families._family import Family
from torchgmm.families._prior import Prior
from torchgmm.families._summary import Summary

TRIM = 0.25  # the usual share of the rows that a trimmed start leaves out
# In the metadata of an option that a Trainer takes over: the error for one who sets it there.
NOT_UNDER_TRAINER = "not under a Trainer"


@dataclass(frozen=True)
class State:
    """Where a method stands between two passes."""

    parameters: Parameters  # at which the next pass is made
    objective: Tensor  # as of the last pass
    converged: Tensor
    halted: Tensor  # cannot go on as it is
    floored: Tensor


@dataclass(frozen=True)
class Method(Opaque, ABC):
    """A way to fit, whose fields are its options. Each update follows one pass over the data.

    Its other members have an underscore, because users hold instances of it.
    """

    # What it is

    _name: ClassVar[str]  # in `fit`, in YAML and in checkpoints
    _loss: ClassVar[Literal["nll", "l2e"]] = "nll"  # what it lowers, and is validated by
    _max_iter: ClassVar[int] = 1000
    _empties: ClassVar[bool] = False  # its objective charges for each component that has rows

    # What it needs

    _start: ClassVar[str] = "varied"  # the kind of start, unless the user names one
    _races: ClassVar[bool] = False  # it ranks starts in a few passes, and needs no EM for that
    _whole_passes: ClassVar[bool] = True  # each pass must have the same rows
    _normalize: ClassVar[bool | None] = True  # that of its `Pass`. None: it calls none

    @property
    def _prior(self) -> Prior | None:
        """For the estimator."""
        return None

    @property
    def _regularizes(self) -> bool:
        """Whether the user has given it a prior or shrinkage, which turns the default off."""
        return False

    def _estimator(
        self, family: Family, summary: Summary, size: int, reg_covar: float | None
    ) -> Estimator:
        """For `size` components."""
        return family.estimator_for(summary, size, reg_covar, self._prior)

    @property
    def _trim(self) -> float:
        return TRIM

    def _memory(self, n_components: int) -> int:
        """What its working copies take, as a multiple of EM's."""
        return 1

    # What it refuses

    def _check(self, family: Family, frozen: Tensors) -> None:
        """Raise if it cannot fit such a model."""
        return

    def _check_rows(self, rows: Rows) -> None:
        """Raise if it cannot use such rows."""
        return

    # Its state machine

    @abstractmethod
    def _begin(self, start: Parameters, problem: Problem) -> Any:
        """The first `State`."""

    def _measure(self, state: Any, problem: Problem, rows: Rows) -> Tally:
        """What the method needs to know of some rows."""
        return problem.pass_.expect(state.parameters, rows)

    @abstractmethod
    def _update(self, state: Any, problem: Problem, tally: Any) -> Any:
        """The next state. Reads no value on the host."""

    def _stretch(
        self, state: Any, problem: Problem, rows: Rows, room: Tensor, most: int
    ) -> tuple[Any, Stretch] | None:
        """Up to `room` whole iterations on these rows alone, if the kernel can make them itself."""
        return None

    def _conclude(self, state: Any, problem: Problem) -> Any:
        """Called after the last update of each pass."""
        return state

    def _recover(self, state: Any, problem: Problem) -> Any:
        """Set halted models going again, where that is possible."""
        return state

    def _estimate(self, state: Any, problem: Problem) -> tuple[Parameters, Tensor]:
        """The models that a state stands for, and which of them are degenerate."""
        return state.parameters, state.floored | problem.starved(state.parameters)

    def _extras(self, state: Any) -> Tensors:
        """Further fields of the report."""
        return {}

    def _is_stochastic(self, n_batches: int) -> bool:
        return False

    def _batches(self, data: Data, seed: int) -> Data:
        """The data of one pass, in the pieces that the method wants."""
        return data
