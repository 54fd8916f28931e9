"""Components over positive numbers, with lighter tails than the log-normal's."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import constraints

from torchgmm._math.special import gamma_tail
from torchgmm._random import gamma
from torchgmm._tree import Tensors
from torchgmm.families._marginals import LogMarginals
from torchgmm.families._precision import MeanPrecision, Objective, most_precision, newton
from torchgmm.families._support import POSITIVE, or_hurdle


class Gamma(MeanPrecision):
    """Amounts and durations, independent within a component. Each has a `shape` and a `rate`."""

    constraint = constraints.positive
    link = staticmethod(torch.log)  # type: ignore[assignment]

    def statistic(self, x: Tensor) -> Tensor:
        x = x.masked_fill(x <= 0, 1)
        return torch.stack([x.log(), -x], -1)

    def log_partition(self, natural: Tensor) -> Tensor:
        shape, rate = natural.unbind(-1)
        return shape.lgamma() - shape * rate.log()

    def log_base(self, x: Tensor) -> Tensor:
        return -x.masked_fill(x <= 0, torch.inf).log()

    def sample(self, natural: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        shape, rate = natural.unbind(-1)
        return (gamma(shape, generator) * (shape / rate)).clamp(min=torch.finfo(rate.dtype).tiny)

    def unsupported(self, x: Tensor, components: Tensors | None) -> tuple[Tensor, str]:
        return (x <= 0) & x.isfinite(), POSITIVE + or_hurdle(self)

    def natural(self, location: Tensor, precision: Tensor) -> Tensor:
        return torch.stack([precision, precision / location.exp()], -1)

    def precision(self, natural: Tensor) -> Tensor:
        return natural[..., 0]

    def variance_function(self, location: Tensor) -> Tensor:
        return (2 * location).exp()

    def link_variance(self, natural: Tensor) -> Tensor:
        return natural[..., 0].polygamma(1)

    def means(self, components: Tensors) -> Tensor:
        return torch.div(*components["natural"].unbind(-1))

    def variances(self, components: Tensors) -> Tensor:
        return self.means(components) / components["natural"][..., 1]

    def marginals(self, components: Tensors) -> "GammaMarginals":
        shape, rate = components["natural"].unbind(-1)
        return GammaMarginals((shape / rate).log(), shape.clamp(min=1).rsqrt(), shape, rate)

    def describe(self, components: Tensors) -> Tensors:
        shape, rate = components["natural"].unbind(-1)
        return {"means": shape / rate, "shape": shape, "rate": rate}

    def _expectation(self, natural: Tensor) -> Tensor:
        shape, rate = natural.unbind(-1)
        return torch.stack([shape.digamma() - rate.log(), -shape / rate], -1)

    def maximum(self, objective: Objective) -> Tensor:
        """The mean is the data's. The shape a solves `log a − ψ(a) =` half the mean deviance."""
        mean_log, mean = objective.target[..., 0], -objective.target[..., 1]
        location, half = mean.log(), objective.rows / 2
        if objective.location is not None:
            location = objective.location.where(~objective.location.isnan(), location)
        wanted = location - mean_log + (mean / location.exp() - 1) + half / objective.usual
        wanted = wanted.clamp(min=0.5 / most_precision(mean))

        def step(shape: Tensor) -> Tensor:
            excess = shape.log() - shape.digamma() + half / shape - wanted
            return excess / (shape.polygamma(1) - 1 / shape + half / shape.square())

        return self.natural(location, newton((0.5 + half) / wanted, step))


@dataclass(frozen=True)
class GammaMarginals(LogMarginals):
    shape: Tensor
    rate: Tensor

    def tail(self, x: Tensor, side: Tensor | float = 1.0) -> Tensor:
        found = gamma_tail(self.shape, self.rate * x.masked_fill(x <= 0, 1), side)
        return found.where(~(x <= 0), (1 - side) / 2)

    def reach(self, tail: Tensor) -> Tensor:
        excess = -tail.log() / self.shape  # Chernoff's bound
        return (excess + (2 * excess).sqrt()) / self.spread

    def density(self, x: Tensor) -> Tensor:
        scaled = self.rate * x
        return (self.shape * scaled.log() - scaled - self.shape.lgamma()).exp() / x
