"""What the families of whole numbers share."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchgmm._random import uniform
from torchgmm._tree import Tensors, pick
from torchgmm.families._exponential import ExponentialFamily

# No probability or rate falls below this, so that a value unseen in training scores finitely.
RAREST = 1e-12
UNSEEN = 1e-9  # what is rarer than this in every component was in no row


def is_count(x: Tensor) -> Tensor:
    return (x >= 0) & (x == x.floor())


class Counts(ABC):
    """A family that a hurdle can truncate at 0. A count is a sum of jumps of a Poisson process."""

    @abstractmethod
    def log_zero(self, components: Tensors) -> Tensor:
        """The log-probability of 0, `(*B, K, D)`."""

    @abstractmethod
    def draw_positive(
        self, components: Tensors, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """As `draw`, given that each value is above 0: the first jump, and those after it."""

    def _time_left(
        self, components: Tensors, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """Its share after the first jump, given that there is one."""
        log_zero = pick(self.log_zero(components), chosen)
        draws = uniform(log_zero.shape, log_zero, generator)
        return (1 - (draws * log_zero.expm1()).log1p() / log_zero).clamp(min=RAREST)


class Scalar(ExponentialFamily):
    """A family whose one statistic is x itself."""

    _can_collapse = False

    def statistic(self, x: Tensor) -> Tensor:
        return x.unsqueeze(-1)

    def n_parameters(self, components: Tensors) -> Tensor:
        """Of the columns in which there was something to estimate."""
        natural = components["natural"]
        return natural.shape[-3] * (~self._never_varied(natural)).sum((-1, -2))

    def _never_varied(self, natural: Tensor) -> Tensor:
        return (natural < math.log(UNSEEN)).all(-3)

    def _moment_of_x(self, moments: Tensor) -> Tensor:
        return moments.squeeze(-1)

    def _valid(self, natural: Tensor) -> Tensor:
        return ~natural.squeeze(-1).isinf()

    def _unit(self, natural: Tensor) -> Tensor:
        return super()._unit(natural).clamp(max=1)
