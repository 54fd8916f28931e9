"""Each column of each component on its own, from which quantiles and scores are made."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchgmm._math.special import LOG_ROOT_2PI, normal_cdf, student_cdf, student_log_density
from torchgmm._tree import Tensors


@dataclass(frozen=True)
class Marginals(ABC):
    """Its tensors, and the values that it is asked about, broadcast to `(..., *B, K, D)`.

    Attributes:
        centre: The `link` of a typical value, such as the mean.
        spread: A typical distance from that, such as the standard deviation.
    """

    centre: Tensor
    spread: Tensor

    has_zeros: ClassVar[bool] = False  # beside a density, 0 has a probability of its own

    def link(self, x: Tensor) -> Tensor:
        """To the scale on which quantiles are searched for, which is the whole line."""
        return x

    def inverse(self, z: Tensor) -> Tensor:
        return z

    def log_slope(self, z: Tensor) -> Tensor:
        """Of the `inverse`."""
        return torch.zeros_like(z)

    @abstractmethod
    def tail(self, x: Tensor, side: Tensor | float = 1.0) -> Tensor:
        """The probability of `x` or less, or where `side` is −1, of more."""

    @abstractmethod
    def reach(self, tail: Tensor) -> Tensor:
        """Spreads from the centre, beyond which lies no more than `tail` on either side."""

    def density(self, x: Tensor) -> Tensor:
        """Of a continuous column, for the search for a quantile and for its gradient."""
        raise NotImplementedError(f"For quantiles, give {type(self).__name__} a density method.")

    def ends(self) -> tuple[float, Tensor | float]:
        """The least and the greatest value of each column."""
        return -torch.inf, torch.inf

    @property
    def whole(self) -> bool:
        """Whether the values are 0, 1, 2 and so on, which have no `density`."""
        return False


class HasMarginals(ABC):
    """A family that knows each column's distribution, for CDFs, quantiles and the CRPS."""

    @abstractmethod
    def marginals(self, components: Tensors) -> Marginals: ...


@dataclass(frozen=True)
class NormalMarginals(Marginals):
    def tail(self, x: Tensor, side: Tensor | float = 1.0) -> Tensor:
        return normal_cdf(side * (x - self.centre) / self.spread)

    def reach(self, tail: Tensor) -> Tensor:
        return (-2 * tail.log()).sqrt()

    def density(self, x: Tensor) -> Tensor:
        return (-((x - self.centre) / self.spread).square() / 2 - LOG_ROOT_2PI).exp() / self.spread


@dataclass(frozen=True)
class StudentMarginals(Marginals):
    dof: Tensor

    def tail(self, x: Tensor, side: Tensor | float = 1.0) -> Tensor:
        return student_cdf(side * (x - self.centre) / self.spread, self.dof)

    def reach(self, tail: Tensor) -> Tensor:
        return (self.dof * (-2 * tail.log() / self.dof).expm1()).sqrt()

    def density(self, x: Tensor) -> Tensor:
        return student_log_density((x - self.centre) / self.spread, self.dof).exp() / self.spread


@dataclass(frozen=True)
class LogMarginals(Marginals):
    """Of positive values."""

    @staticmethod
    def link(x: Tensor) -> Tensor:
        return x.clamp(min=torch.finfo(x.dtype).tiny).log()

    @staticmethod
    def inverse(z: Tensor) -> Tensor:
        info = torch.finfo(z.dtype)
        return z.exp().clamp(info.tiny, info.max)

    def log_slope(self, z: Tensor) -> Tensor:
        return z

    def ends(self) -> tuple[float, float]:
        return 0.0, torch.inf


@dataclass(frozen=True)
class WithZeros(Marginals):
    """0 with the probability `zero`, and otherwise one of the continuous `rest`."""

    rest: Marginals
    zero: Tensor

    has_zeros = True

    def link(self, x: Tensor) -> Tensor:
        return self.rest.link(x)

    def inverse(self, z: Tensor) -> Tensor:
        return self.rest.inverse(z)

    def log_slope(self, z: Tensor) -> Tensor:
        return self.rest.log_slope(z)

    def tail(self, x: Tensor, side: Tensor | float = 1.0) -> Tensor:
        return self.zero * ((x >= 0) == (side > 0)) + (1 - self.zero) * self.rest.tail(x, side)

    def reach(self, tail: Tensor) -> Tensor:
        """A quantile just beside the zeros lies far out in the rest."""
        return self.rest.reach(tail.clamp(max=torch.finfo(tail.dtype).eps / 16))

    def density(self, x: Tensor) -> Tensor:
        return (1 - self.zero) * self.rest.density(x)

    def ends(self) -> tuple[float, Tensor | float]:
        return self.rest.ends()


@dataclass(frozen=True)
class CountMarginals(Marginals):
    """From the mean, the standard deviation, and the `cdf`, which may be smooth between counts."""

    cdf: Callable[[Tensor], Tensor]
    most: Tensor | float = torch.inf

    @staticmethod
    def of_levels(probabilities: Tensor) -> "CountMarginals":
        """Of codes with these probabilities, `(*B, K, D, S)`."""
        codes = torch.arange(probabilities.shape[-1], device=probabilities.device)
        mean = (probabilities * codes).sum(-1)
        variance = (probabilities * (codes - mean.unsqueeze(-1)).square()).sum(-1)

        def cdf(x: Tensor) -> Tensor:
            return (1 - (probabilities * (codes > x.unsqueeze(-1))).sum(-1)).clamp(min=0)

        most = (codes * (probabilities > 0)).amax((-3, -1)).to(mean.dtype)
        return CountMarginals(mean, variance.sqrt(), cdf, most)

    def tail(self, x: Tensor, side: Tensor | float = 1.0) -> Tensor:
        below = self.cdf(x.clamp(0, 2.0**53)).masked_fill(x < 0, 0)
        return ((1 - side) / 2 + side * below).masked_fill(x.isnan(), torch.nan)

    def reach(self, tail: Tensor) -> Tensor:
        return tail.rsqrt()  # Chebyshev's

    def ends(self) -> tuple[float, Tensor | float]:
        return 0.0, self.most

    @property
    def whole(self) -> bool:
        return True
