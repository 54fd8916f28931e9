"""Components over shares."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid

from torchgmm._math.special import beta_cdf
from torchgmm._random import log_gamma
from torchgmm._tree import Tensors
from torchgmm.families._marginals import Marginals
from torchgmm.families._precision import MeanPrecision, Objective, most_precision, newton
from torchgmm.families._support import SHARE, or_hurdle


class Beta(MeanPrecision):
    """Shares between 0 and 1, independent within a component. Each has an `alpha` and a `beta`."""

    constraint = constraints.unit_interval
    link = staticmethod(torch.logit)  # type: ignore[assignment]

    def statistic(self, x: Tensor) -> Tensor:
        x = x.masked_fill(_outside(x), 0.5)
        return torch.stack([x.log(), (-x).log1p()], -1)

    def log_partition(self, natural: Tensor) -> Tensor:
        return natural.lgamma().sum(-1) - natural.sum(-1).lgamma()

    def log_base(self, x: Tensor) -> Tensor:
        return -self.statistic(x).sum(-1).masked_fill(_outside(x), torch.inf)

    def sample(self, natural: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        return BetaMarginals.inverse(torch.sub(*log_gamma(natural, generator).unbind(-1)))

    def unsupported(self, x: Tensor, components: Tensors | None) -> tuple[Tensor, str]:
        return _outside(x) & x.isfinite(), SHARE + or_hurdle(self)

    def natural(self, location: Tensor, precision: Tensor) -> Tensor:
        return precision.unsqueeze(-1) * torch.stack([location, -location], -1).sigmoid()

    def precision(self, natural: Tensor) -> Tensor:
        return natural.sum(-1)

    def variance_function(self, location: Tensor) -> Tensor:
        return location.sigmoid() * (-location).sigmoid()

    def link_variance(self, natural: Tensor) -> Tensor:
        return natural.polygamma(1).sum(-1)

    def means(self, components: Tensors) -> Tensor:
        return components["natural"][..., 0] / components["natural"].sum(-1)

    def variances(self, components: Tensors) -> Tensor:
        natural, precision = components["natural"], components["natural"].sum(-1)
        return natural[..., 0] * natural[..., 1] / (precision.square() * (precision + 1))

    def marginals(self, components: Tensors) -> "BetaMarginals":
        natural = components["natural"]
        spread = natural.amin(-1).clamp(min=1).rsqrt()
        return BetaMarginals(self.location(natural), spread, *natural.unbind(-1))

    def describe(self, components: Tensors) -> Tensors:
        alpha, beta = components["natural"].unbind(-1)
        return {"means": self.means(components), "alpha": alpha, "beta": beta}

    def _expectation(self, natural: Tensor) -> Tensor:
        return natural.digamma() - natural.sum(-1, keepdim=True).digamma()

    def maximum(self, objective: Objective) -> Tensor:
        """By Newton's method, from where `ψ(a) = log(a − 1/2)` would put it."""
        target, half = objective.target, objective.rows / 2
        geometric = target.exp()
        lack = (1 - geometric.sum(-1) + half / objective.usual).clamp(0.5 / most_precision(target))
        start = 0.5 + geometric * ((0.5 + half) / lack).unsqueeze(-1)
        kept = None if objective.location is None else ~objective.location.isnan()
        if objective.location is not None and kept is not None:
            start = self.natural(objective.location, start.sum(-1)).where(kept[..., None], start)

        def step(natural: Tensor) -> Tensor:
            precision = natural.sum(-1)
            pull = precision.digamma() + half / precision - half / objective.usual
            slope = target - natural.digamma() + pull.unsqueeze(-1)
            # The curvature is diag(own) − shared 11ᵀ, which Sherman and Morrison invert.
            own, shared = natural.polygamma(1), precision.polygamma(1) - half / precision.square()
            common = shared * (slope / own).sum(-1) / (1 - shared * own.reciprocal().sum(-1))
            free = (slope + common.unsqueeze(-1)) / own
            if kept is not None:
                curvature = (own * natural.square()).sum(-1) - shared * precision.square()
                along = natural * ((slope * natural).sum(-1) / curvature).unsqueeze(-1)
                free = along.where(kept.unsqueeze(-1), free)
            return free * (precision < 0.99 * most_precision(target)).unsqueeze(-1)

        return newton(start, step)


def _outside(x: Tensor) -> Tensor:
    return (x <= 0) | (x >= 1)


@dataclass(frozen=True)
class BetaMarginals(Marginals):
    alpha: Tensor
    beta: Tensor

    @staticmethod
    def link(x: Tensor) -> Tensor:
        info = torch.finfo(x.dtype)
        return x.clamp(info.tiny, 1 - info.eps / 2).logit()

    @staticmethod
    def inverse(z: Tensor) -> Tensor:
        info = torch.finfo(z.dtype)
        return z.sigmoid().clamp(info.tiny, 1 - info.eps / 2)

    def log_slope(self, z: Tensor) -> Tensor:
        return logsigmoid(z) + logsigmoid(-z)

    def tail(self, x: Tensor, side: Tensor | float = 1.0) -> Tensor:
        side = side * torch.ones_like(x)
        near, far = self.alpha.where(side > 0, self.beta), self.beta.where(side > 0, self.alpha)
        found = beta_cdf(*torch.broadcast_tensors(side * self.link(x), near, far))
        return found.where(~_outside(x), (1 + side * (x - 0.5).sign()) / 2)

    def reach(self, tail: Tensor) -> Tensor:
        """As for the two gammas of which it is the ratio."""
        excess = (2 / tail).log() / self.alpha.minimum(self.beta)
        return 2 * (excess + (2 * excess).sqrt()) / self.spread

    def density(self, x: Tensor) -> Tensor:
        log_beta = self.alpha.lgamma() + self.beta.lgamma() - (self.alpha + self.beta).lgamma()
        return ((self.alpha - 1) * x.log() + (self.beta - 1) * (-x).log1p() - log_beta).exp()

    def ends(self) -> tuple[float, float]:
        return 0.0, 1.0
