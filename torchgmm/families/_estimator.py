"""What turns statistics into components, with the floors and priors that keep that well posed."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._math.moments import Moments
from torchgmm._tree import Tensors
from torchgmm.families._summary import ColumnSummary


@dataclass(frozen=True)
class Held:
    """The components, `(M, K)`, that keep their means, and those that keep their covariances."""

    means: Tensor
    covariances: Tensor

    @staticmethod
    def of(frozen: Tensors, others: Tensor) -> "Held":
        """What the `frozen` masks name, and all of the `others`."""
        names = "means", "covariances"
        return Held(*(frozen[name] | others if name in frozen else others for name in names))


@dataclass(frozen=True)
class Bounds:
    """Of the variance in each column, `(M, D)`."""

    ridge: Tensor  # is added to it
    floor: Tensor  # is the least that the default regularization allows
    sparse: Tensor  # the columns that have a point mass
    redundant: Tensor  # the columns in which the data leaves nothing to fit


@dataclass(frozen=True)
class Estimator(ABC):
    """A family's M-step for `M` models. Each tensor in it has one entry for each model."""

    @abstractmethod
    def maximize(
        self, old: Tensors, count: Tensor, moments: tuple[Moments, ...], held: Held
    ) -> tuple[Tensors, Tensor]:
        """The components that fit the moments best, and which it left at a floor, `(M, K)`."""

    def constrain(self, new: Tensors, old: Tensors, held: Held) -> tuple[Tensors, Tensor]:
        """Bring any other update back within bounds. Returns what `maximize` does."""
        return _tree.where(held.means, old, new), torch.zeros_like(held.means)

    def admits(self, guess: Tensors, result: Tensors) -> Tensor | bool:
        """Whether a guess beyond a `result` of `maximize` is within bounds too, `(M,)`."""
        return True

    def falls_under(self, count: Tensor, covariance: Tensor, variance: Tensor) -> Tensor:
        """The models, `(M,)`, that this scatter would leave under `variance`, `(M, K, D)`."""
        return torch.zeros_like(count[:, 0], dtype=torch.bool)

    def escapes(self, new: Tensors, old: Tensors) -> Tensor | bool:
        """Whether a parameter is leaving a bound, `(M,)`, which it does long before it gains."""
        return False

    def at_floor(self, components: Tensors) -> Tensor | bool:
        """Which components, `(M, K)`, the floor of the default regularization holds up."""
        return False

    def point_masses(self, components: Tensors) -> Tensor | bool:
        """Which components, `(M, K)`, rest on a value that is truly that common."""
        return False

    def log_prior(self, components: Tensors) -> Tensor | float:
        """The log-density of the prior, up to a constant, `(M,)`."""
        return 0.0

    def penalty(self, components: Tensors) -> Tensor | float:
        """For each component, what makes gradient ascent feel the ridge as `maximize` does."""
        return 0.0

    def bounds(self, like: Tensor) -> Bounds:
        """In the shape of `like`."""
        none = torch.zeros_like(like)
        return Bounds(none, none, none.bool(), none.bool())

    def with_bounds(self, ridge: Tensor, floor: Tensor | None = None) -> Self:
        """None keeps the floor."""
        return self

    def with_default_prior(self, summary: ColumnSummary, sizes: Tensor, which: Tensor) -> Self:
        """For the components `which`, `(M, K or 1)`, of models that use `sizes` of them, `(M,)`."""
        return self

    def with_shrinkage(self, share: float | None, row: Tensor) -> Self:
        """Of its covariances, if it has any. `row`, `(M,)`, is the weight of one row."""
        return self
