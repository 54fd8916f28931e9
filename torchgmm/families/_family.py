"""What the rest of the library asks of a kind of component."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchgmm._math.moments import Moments
from torchgmm.families._gaussian.structures import Structure
from torchgmm.families._prior import Prior
from torchgmm.families._summary import Summary, standardize

Tensors = dict[str, Tensor]


class Family(ABC):
    """The formulas of one kind of component. A family holds no tensors of its own.

    `components` are the parameters of K components, each of shape `(*B, K, ...)`, or
    `(*B, 1, ...)` when all share it. `limits` are what keeps an M-step well posed: floors and
    priors. Rows come as `(*B, N, D)`, and values for each component and row as `(*B, K, N)`.
    With `gaps`, NaN in a row means not observed.

    These methods are internal. Users extend `ExponentialFamily`.
    """

    # Queries

    @abstractmethod
    def log_prob(self, components: Tensors, x: Tensor, gaps: bool = False) -> Tensor:
        """Each component's log-density at each row, in a form that does not cancel."""

    @abstractmethod
    def draw(self, components: Tensors) -> Tensor:
        """One row from each component, `(*B, K, D)`."""

    @abstractmethod
    def means(self, components: Tensors) -> Tensor:
        """Each component's expected row, `(*B, K, D)`."""

    @abstractmethod
    def variances(self, components: Tensors) -> Tensor:
        """Each component's variance in each column, `(*B, K, D)`."""

    @abstractmethod
    def describe(self, components: Tensors) -> Any:
        """The parameters as users read them."""

    def guess(self, components: Tensors, x: Tensor, posterior: Tensor) -> Tensor:
        """The best value for each cell of `x` if it is a gap, `(*B, N, D)`."""
        return posterior.mT @ self.means(components)

    @abstractmethod
    def n_features(self, components: Tensors) -> int: ...

    @abstractmethod
    def n_parameters(self, components: Tensors) -> Tensor | int:
        """Free parameters of all K components together."""

    def unsupported(self, x: Tensor, components: Tensors | None) -> tuple[Tensor, str] | None:
        """The finite cells that no component can produce, and what is wanted in their place."""
        return None

    # Closed-form fitting

    @abstractmethod
    def moments(
        self, components: Tensors, x: Tensor, shares: Tensor, gaps: bool = False
    ) -> tuple[Moments, ...]:
        """Expected sufficient statistics, under shares that sum to 1 over the rows."""

    @abstractmethod
    def implied_moments(self, components: Tensors) -> tuple[Moments, ...]:
        """The moments of endless rows drawn from each component."""

    @abstractmethod
    def maximize(
        self,
        components: Tensors,
        count: Tensor,
        moments: tuple[Moments, ...],
        limits: Tensors,
        held: Tensors,
    ) -> tuple[Tensors, Tensor]:
        """The M-step, and which components it left at a floor, `(*B, K)`.

        `held["means"]` and `held["covariances"]` mark the components that keep theirs.
        """

    @abstractmethod
    def limits(
        self, summary: Summary, n_components: int, reg_covar: float | None, prior: Prior | None
    ) -> Tensors:
        """The limits of a fit to the data."""

    def step_limits(self, origin: Tensors, ridge: Tensor) -> Tensors:
        """The limits of a step that cannot look at the data first, for a module at `origin`."""
        return {}

    def ridge(self, limits: Tensors, like: Tensor) -> Tensor:
        """What `limits` add to the variance of each column, in the shape of `like`, `(*B, D)`."""
        return torch.zeros_like(like)

    def redundant(self, limits: Tensors, like: Tensor) -> Tensor:
        """The columns in which the data leaves nothing to fit."""
        return torch.zeros_like(like, dtype=torch.bool)

    @abstractmethod
    def log_prior(self, components: Tensors, limits: Tensors) -> Tensor:
        """The log-density of the prior in `limits`, up to a constant, `(*B,)`."""

    def min_rows(self, n_features: int) -> int:
        """The fewest rows that determine a component."""
        return 1

    @abstractmethod
    def width(self, n_features: int) -> int:
        """Roughly how many numbers describe a component, which is also what a row costs it."""

    # Starts

    @abstractmethod
    def placeholder(self, n_components: int, n_features: int) -> Tensors:
        """Distinct components for a model that has seen no data."""

    @abstractmethod
    def broad(self, summary: Summary) -> Tensors:
        """One component, `(M, 1, ...)`, that covers all of the data."""

    def views(self, x: Tensor, weight: Tensor, limits: Tensors, most: int) -> list[Tensor]:
        """Up to `most` sets of coordinates, free of units, in which to look for clusters."""
        return [standardize(x, weight)]

    @abstractmethod
    def soften(
        self, count: Tensor, moments: tuple[Moments, ...], rows: Tensor
    ) -> tuple[Moments, ...]:
        """Mix some `rows` of what all clusters share into each, so that EM can leave a start."""

    # Unconstrained coordinates, for gradients

    @abstractmethod
    def origin(self, components: Tensors, scale: Tensor | None) -> Tensors:
        """A frame at `components` in which steps have no units.

        Its lengths are the columns' `scale`, `(*B, D)`, or else each component's own.
        """

    @abstractmethod
    def move(self, origin: Tensors, step: Tensors) -> Tensors:
        """The components at `step` in a frame."""

    @abstractmethod
    def step_to(self, origin: Tensors, components: Tensors) -> Tensors:
        """The inverse of `move`."""

    @abstractmethod
    def settle(
        self, new: Tensors, old: Tensors, limits: Tensors, held: Tensors
    ) -> tuple[Tensors, Tensor]:
        """Bring a gradient step back within the limits. Returns what `maximize` does."""

    def penalty(self, components: Tensors, limits: Tensors) -> Tensor | float:
        """For each component, what makes gradient ascent feel the limits as the M-step does."""
        return 0.0

    # Identity

    def structures(self) -> list[Structure]:
        """Of the covariances that the components have, if any."""
        return []

    def config(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON can hold them."""
        return {}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.config().items())
        return f"{type(self).__name__}({arguments})"


def spread_out(n_components: int, n_features: int) -> Tensor:
    """Distinct points in (0, 1)^D, evenly spaced in each column, and on no axis or diagonal."""
    columns = torch.arange(n_features, device="cpu")
    keys = torch.arange(n_components, device="cpu").unsqueeze(-1) * (0.618034 * columns**1.5)
    even = ((keys % 1).argsort(dim=0, stable=True) + 0.5) / n_components
    return 0.5 + (even - 0.5) * torch.linspace(1, 0.5, n_features, device="cpu")
