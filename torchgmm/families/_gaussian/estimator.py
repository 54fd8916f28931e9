"""The M-step of Gaussian components."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchgmm._devices import any_or_unknown
from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments
from torchgmm._tree import Tensors
from torchgmm.families._estimator import Bounds, Estimator, Held
from torchgmm.families._gaussian.default_prior import DefaultPrior
from torchgmm.families._gaussian.floor import Floor, factorize, is_under, raised
from torchgmm.families._gaussian.normal import Normal
from torchgmm.families._gaussian.shrinkage import Shrinkage
from torchgmm.families._gaussian.structures import USUAL, Structure
from torchgmm.families._gaussian.wishart import Wishart
from torchgmm.families._summary import ColumnSummary


@dataclass(frozen=True)
class GaussianEstimator(Estimator):
    structure: Structure
    floor: Floor
    prior: Wishart | DefaultPrior | None = None
    shrinkage: Shrinkage | None = None

    def maximize(
        self, old: Tensors, count: Tensor, moments: tuple[Moments, ...], held: Held
    ) -> tuple[Tensors, Tensor]:
        (found,) = moments
        weight = found.weight(count)
        if self.prior is not None:
            found, weight = self.prior.with_mean(found, count)
        means, scatter, rows = found.mean, found.covariance, count[..., None, None]
        if any_or_unknown(held.means):
            means = torch.where(held.means.unsqueeze(-1), old["means"], means)
            scatter = scatter + mx.outer(found.mean - means, scatter)
        if self.prior is not None:
            scatter, rows = self.prior.with_scale(scatter, weight, count, self.structure)
        elif found.mean_weight is not None and (
            self.structure.shared or not self.structure.is_linear
        ):
            # A covariance with a size of its own gets to the same end sooner without this
            # (Kent, Tyler and Vardi 1994).
            scatter = scatter * found.mean_weight[..., None, None]
        if self.shrinkage is not None:
            scatter = self.shrinkage.apply(scatter, rows, self.structure)
        scatter = scatter + mx.from_diagonal(self.floor.ridge, scatter)
        if not self.structure.is_linear:  # which a covariance raised afterwards would not keep to
            scatter = raised(self.structure.restrict(scatter), self.floor.variance)
        covariance = self.structure.estimate(scatter, rows, old["factor"])
        components, floored = self._floored(means, covariance, old, count, held)
        if mx.is_dense(covariance) and not self.structure.shared and any_or_unknown(floored):
            # A singular covariance is lifted well clear of the floor. If that fits worse than the
            # old one did, the next step would only undo it, again and again. But where all are
            # singular the data is, and all must be lifted alike.
            factor, before = components["factor"], old["factor"]
            worse = _misfit(before, covariance) < _misfit(factor, covariance)
            worse = worse & floored & ~(floored | (count == 0)).all(-1, keepdim=True)
            components["factor"] = torch.where(worse[..., None, None], before, factor)
        return components, floored

    def constrain(self, new: Tensors, old: Tensors, held: Held) -> tuple[Tensors, Tensor]:
        means = torch.where(held.means.unsqueeze(-1), old["means"], new["means"])
        count = torch.ones_like(means[..., 0])
        return self._floored(means, mx.square(new["factor"]), old, count, held)

    def _floored(
        self, means: Tensor, covariance: Tensor, old: Tensors, count: Tensor, held: Held
    ) -> tuple[Tensors, Tensor]:
        factor, floored = factorize(covariance, means, count, self.structure, self.floor)
        if any_or_unknown(kept := held.covariances):
            kept = kept.all(-1, keepdim=True) if self.structure.shared else kept
            factor = torch.where(kept[..., None, None], old["factor"], factor)
            floored = floored & ~kept
        return {"means": means, "factor": factor}, floored.expand_as(count)

    def admits(self, guess: Tensors, result: Tensors) -> Tensor:
        # What a guess gains by shrinking past the floor, or by undoing the ridge, the next M-step
        # would take away again.
        sd, before = mx.diagonal(guess["factor"]), mx.diagonal(result["factor"])
        within = sd + sd > before
        if any_or_unknown(self.floor.ridge):
            within &= self.floor.ridge * (sd.pow(-2) - before.pow(-2)) < 1e-5
        within = within.flatten(1).all(-1)
        if self.floor.variance is None:
            return within
        under = is_under(mx.square(guess["factor"]), (1 - 1e-9) * self.floor.variance)
        return within & ~under.any(-1)

    def falls_under(self, count: Tensor, covariance: Tensor, variance: Tensor) -> Tensor:
        if self.prior is not None:
            covariance, _ = self.prior.with_scale(covariance, count, count, self.structure)
        elif self.structure.shared:
            covariance = self.structure.estimate(covariance, count[..., None, None], covariance)
        if self.structure.shared:
            variance = variance.masked_fill(count.unsqueeze(-1) == 0, 0).amax(-2, keepdim=True)
        if self.shrinkage is not None:  # which mends a singular scatter
            covariance = mx.diagonal(covariance).unsqueeze(-1)
        variance = variance - self.floor.ridge
        if self.floor.variance is not None:
            variance = variance - self.floor.variance
        return (is_under(self.structure.restrict(covariance), variance) & (count != 0)).any(-1)

    def at_floor(self, components: Tensors) -> Tensor | bool:
        if self.floor.variance is None:
            return False
        return is_under(mx.square(components["factor"]), 1.001 * self.floor.variance)

    def point_masses(self, components: Tensors) -> Tensor | bool:
        if (floor := self.floor).has_point_mass is None:
            return False
        least = floor.ridge if floor.variance is None else floor.ridge.maximum(floor.variance)
        narrowest = mx.row_squares(components["factor"]) <= 1.001 * least
        return (narrowest & floor.has_point_mass).any(-1)

    def log_prior(self, components: Tensors) -> Tensor | float:
        if self.prior is None:
            return 0.0
        return self.prior.log_density(Normal.of(components, self.structure))

    def penalty(self, components: Tensors) -> Tensor:
        # What noise with the ridge as its variance costs: tr(Σ⁻¹ ridge) / 2.
        inverse = mx.transpose(mx.invert(components["factor"]))
        return 0.5 * (inverse.square().sum(-1) * self.floor.ridge).sum(-1)

    def bounds(self, like: Tensor) -> Bounds:
        floor = self.floor
        variance = torch.zeros_like(floor.ridge) if floor.variance is None else floor.variance
        sparse = variance < 0 if floor.has_point_mass is None else floor.has_point_mass
        each = floor.ridge, variance, sparse, floor.redundant
        return Bounds(*(bound.squeeze(-2) for bound in each))

    def with_bounds(self, ridge: Tensor, floor: Tensor | None = None) -> Self:
        def restricted(variance: Tensor) -> Tensor:
            return self.structure.restrict(variance[..., None, :, None]).squeeze(-1)

        variance = self.floor.variance if floor is None else restricted(floor)
        return replace(self, floor=replace(self.floor, ridge=restricted(ridge), variance=variance))

    def with_default_prior(self, summary: ColumnSummary, sizes: Tensor, which: Tensor) -> Self:
        prior = DefaultPrior.of(summary, sizes, which, self.structure, self.floor.near)
        return replace(self, prior=prior)

    def with_shrinkage(self, share: float | None, row: Tensor) -> Self:
        return replace(self, shrinkage=Shrinkage(share, row))


@torch.no_grad()
def _misfit(factor: Tensor, scatter: Tensor) -> Tensor:
    """`log det Σ + tr Σ⁻¹ scatter`, which the M-step lowers."""
    whitener = mx.invert(factor)
    return 2 * mx.log_det(factor) + ((whitener @ scatter) * whitener).sum((-1, -2))


def is_usual(estimator: Estimator) -> bool:
    """Whether it is the Gaussian's own for one of the usual four types, with no shrinkage."""
    if type(estimator) is not GaussianEstimator:
        return False
    return estimator.structure.name in USUAL and estimator.shrinkage is None
