"""Gaussian components, held as `means` and the lower Cholesky `factor` of each covariance."""

from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import any_or_unknown, wide, widen
from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments, ratio
from torchgmm.families._family import Family, Tensors, spread_out
from torchgmm.families._gaussian import floor, wishart
from torchgmm.families._gaussian.gaps import LOG_ROOT_2PI, complete
from torchgmm.families._gaussian.structures import Structure, structure
from torchgmm.families._prior import Prior
from torchgmm.families._summary import Summary, standardize


def log_peak(factor: Tensor) -> Tensor:
    """The log-density of a Gaussian at its own mean."""
    return -mx.log_det(factor) - factor.shape[-2] * LOG_ROOT_2PI


def log_normal(residual: Tensor, factor: Tensor) -> Tensor:
    """`log N(r | 0, factor factor')` for each column `r` of `residual`."""
    whitened = mx.times(mx.invert(factor), residual)
    return torch.sub(log_peak(factor).unsqueeze(-1), (whitened * whitened).sum(-2), alpha=0.5)


class Gaussian(Family):
    """Normal components.

    Args:
        covariance_type: `"full"`, `"tied"`, `"diag"` or `"spherical"`.
    """

    def __init__(self, covariance_type: str = "full") -> None:
        self.structure = structure(covariance_type)
        self.covariance_type = covariance_type

    def structures(self) -> list[Structure]:
        return [self.structure]

    def config(self) -> dict[str, Any]:
        return {"covariance_type": self.covariance_type}

    # Queries

    def log_prob(self, components: Tensors, x: Tensor, gaps: bool = False) -> Tensor:
        means, factor = components["means"], components["factor"]
        if not gaps:
            return log_normal(x.mT.contiguous().unsqueeze(-3) - means.unsqueeze(-1), factor)
        # p(observed) = p(filled row) / p(fill | observed)
        filled = complete(widen(means), widen(factor), widen(x))
        return (log_normal(filled.residual, widen(factor)) - filled.log_peak).to(x.dtype)

    def draw(self, components: Tensors) -> Tensor:
        noise = torch.randn_like(components["means"].contiguous()).unsqueeze(-1)
        return components["means"] + mx.times(components["factor"], noise).squeeze(-1)

    def means(self, components: Tensors) -> Tensor:
        return components["means"]

    def variances(self, components: Tensors) -> Tensor:
        return components["factor"].square().sum(-1).expand_as(components["means"])

    def covariances(self, components: Tensors) -> Tensor:
        factor = components["factor"]
        return floor.rounded(mx.square(widen(factor)), factor.dtype)

    def describe(self, components: Tensors) -> Tensors:
        covariances = self.structure.publish(self.covariances(components))
        return {"means": components["means"], "covariances": covariances}

    def guess(self, components: Tensors, x: Tensor, posterior: Tensor) -> Tensor:
        means = widen(components["means"])
        residual = complete(means, widen(components["factor"]), widen(x)).residual
        return ((means.unsqueeze(-1) + residual) * posterior.unsqueeze(-2)).sum(-3).mT.to(x.dtype)

    def n_features(self, components: Tensors) -> int:
        return components["means"].shape[-1]

    def n_parameters(self, components: Tensors) -> int:
        n_components, n_features = components["means"].shape[-2:]
        n_covariances = components["factor"].shape[-3]
        return n_components * n_features + n_covariances * self.structure.size(n_features)

    # Closed-form fitting

    def moments(
        self, components: Tensors, x: Tensor, shares: Tensor, gaps: bool = False
    ) -> tuple[Moments, ...]:
        if not gaps:
            return (Moments.of(x.mT.contiguous().unsqueeze(-3), shares, self.structure.dense),)
        filled = complete(components["means"], components["factor"], x)
        moments = Moments.of(filled.residual, shares, self.structure.dense)
        spread = filled.uncertainty(shares) + moments.covariance
        return (Moments(components["means"] + moments.mean, spread),)

    def implied_moments(self, components: Tensors) -> tuple[Moments, ...]:
        return (Moments(components["means"], mx.square(components["factor"])),)

    def maximize(
        self,
        components: Tensors,
        count: Tensor,
        moments: tuple[Moments, ...],
        limits: Tensors,
        held: Tensors,
    ) -> tuple[Tensors, Tensor]:
        (found,) = moments
        rows = count[..., None, None]
        if "prior_scale" in limits:
            found, rows = wishart.with_mean_prior(found, count, limits)
        means, spread = found.mean, found.covariance
        if any_or_unknown(held["means"]):
            means = torch.where(held["means"].unsqueeze(-1), components["means"], means)
            spread = spread + mx.outer(found.mean - means, spread)
        if "prior_scale" in limits:
            spread = wishart.mode(rows * spread, count, self.structure, limits)
        elif self.structure.shared:
            spread = ratio(self.structure.share(rows * spread), self.structure.share(rows))
        covariance = self.structure.restrict(spread) + mx.from_diagonal(limits["ridge"], spread)
        return self._floored(means, covariance, components, count, limits, held)

    def _floored(
        self,
        means: Tensor,
        covariance: Tensor,
        old: Tensors,
        count: Tensor,
        limits: Tensors,
        held: Tensors,
    ) -> tuple[Tensors, Tensor]:
        factor, floored = floor.factorize(covariance, means, count, self.structure, limits)
        kept = held["covariances"]
        if any_or_unknown(kept):
            kept = kept.all(-1, keepdim=True) if self.structure.shared else kept
            factor = torch.where(kept[..., None, None], old["factor"], factor)
            floored = floored & ~kept
        return {"means": means, "factor": factor}, floored.expand_as(count)

    def limits(
        self, summary: Summary, n_components: int, reg_covar: float | None, prior: Prior | None
    ) -> Tensors:
        limits = floor.limits_for_data(summary, self.structure, reg_covar)
        if prior is not None:
            limits |= wishart.limits(prior, summary, n_components, self.structure)
        return limits

    def step_limits(self, origin: Tensors, ridge: Tensor) -> Tensors:
        location, scale = origin["means"], origin["factor"].squeeze(-1)
        tensors = _tree.cast((location, scale, ridge.unsqueeze(-2)), wide(ridge.device))
        return floor.limits_for_step(*tensors, location.dtype)

    def ridge(self, limits: Tensors, like: Tensor) -> Tensor:
        return limits["ridge"].squeeze(-2)

    def redundant(self, limits: Tensors, like: Tensor) -> Tensor:
        return limits["redundant"].squeeze(-2)

    def log_prior(self, components: Tensors, limits: Tensors) -> Tensor:
        return wishart.log_density(components, self.structure, limits)

    def min_rows(self, n_features: int) -> int:
        return self.structure.min_rows(n_features)

    def width(self, n_features: int) -> int:
        return n_features + max(self.structure.size(n_features), n_features)

    # Starts

    def placeholder(self, n_components: int, n_features: int) -> Tensors:
        means = torch.special.ndtri(spread_out(n_components, n_features))
        return self._upright(means, torch.ones_like(means))

    def broad(self, summary: Summary) -> Tensors:
        return self._upright(summary.mean.unsqueeze(-2), summary.scale.unsqueeze(-2))

    def nearest(self, components: Tensors, weights: Tensor) -> Tensors:
        """Components of this covariance type that are nearest to those of any other."""
        covariance = mx.to_dense(mx.square(components["factor"])).expand(*weights.shape, -1, -1)
        if not self.structure.dense:
            covariance = mx.diagonal(covariance).unsqueeze(-1)
        if self.structure.shared:
            covariance = self.structure.share(weights[..., None, None] * covariance)
        return components | {"factor": mx.cholesky(self.structure.restrict(covariance))}

    def _upright(self, means: Tensor, scale: Tensor) -> Tensors:
        scale = scale[..., :1, :] if self.structure.shared else scale
        factor = self.structure.restrict(scale.unsqueeze(-1))
        return {"means": means, "factor": mx.to_dense(factor) if self.structure.dense else factor}

    def views(self, x: Tensor, weight: Tensor, limits: Tensors, most: int) -> list[Tensor]:
        x = x.masked_fill(limits["redundant"], 0)
        views = [standardize(x, weight)]
        if most > 1 and self.structure.dense:
            shares = ratio(weight, weight.sum(-1, keepdim=True)).unsqueeze(-1)
            correlation = (shares * views[0]).mT @ views[0]
            correlation.diagonal(dim1=-2, dim2=-1).add_(1e-6)
            views.append(mx.times(mx.invert(mx.cholesky(correlation)), views[0].mT).mT)
        elif self.structure.size(x.shape[-1]) < x.shape[-1]:
            # One variance for all columns says that they share their units.
            views.insert(0, standardize(x, weight, common=True))
        return views[:most]

    def soften(
        self, count: Tensor, moments: tuple[Moments, ...], rows: Tensor
    ) -> tuple[Moments, ...]:
        (found,) = moments
        spread, count = found.covariance, count[..., None, None]
        pooled = ratio((count * spread).sum(-3, keepdim=True), count.sum(-3, keepdim=True))
        lacking = (2 * self.min_rows(found.mean.shape[-1]) - count).maximum(
            rows.to(count)[..., None, None]
        )
        return (Moments(found.mean, spread.lerp(pooled, ratio(lacking, lacking + count))),)

    # Unconstrained coordinates: μ = μ₀ + L₀ v and L = L₀ T, where T has a log diagonal

    def origin(self, components: Tensors, scale: Tensor | None) -> Tensors:
        if scale is None:
            return components
        variance = self.structure.restrict(widen(scale).square()[..., None, :, None])
        return {"means": components["means"], "factor": variance.sqrt().to(scale.dtype)}

    def move(self, origin: Tensors, step: Tensors) -> Tensors:
        frame, triangle = origin["factor"], step["factor"]
        # No step of an optimizer may take a variance to zero or infinity.
        bound = 40 if triangle.dtype == torch.float32 else 300
        stretch = mx.from_diagonal(mx.diagonal(triangle).clamp(-bound, bound).exp(), triangle)
        triangle = stretch + triangle.tril(-1) if mx.is_dense(triangle) else stretch
        shift = mx.times(frame, step["means"].unsqueeze(-1)).squeeze(-1)
        return {"means": origin["means"] + shift, "factor": mx.times(frame, triangle)}

    def step_to(self, origin: Tensors, components: Tensors) -> Tensors:
        inverse = mx.invert(origin["factor"])
        shift = mx.times(inverse, (components["means"] - origin["means"]).unsqueeze(-1))
        triangle = self.structure.compact(mx.times(inverse, components["factor"]))
        stretch = mx.from_diagonal(mx.diagonal(triangle).log(), triangle)
        triangle = stretch + triangle.tril(-1) if mx.is_dense(triangle) else stretch
        return {"means": shift.squeeze(-1), "factor": triangle}

    def settle(
        self, new: Tensors, old: Tensors, limits: Tensors, held: Tensors
    ) -> tuple[Tensors, Tensor]:
        means = torch.where(held["means"].unsqueeze(-1), old["means"], new["means"])
        count = torch.ones_like(means[..., 0])
        return self._floored(means, mx.square(new["factor"]), old, count, limits, held)

    def penalty(self, components: Tensors, limits: Tensors) -> Tensor:
        # What noise with the ridge as its variance costs: tr(Σ⁻¹ ridge) / 2.
        inverse = mx.transpose(mx.invert(components["factor"]))
        return 0.5 * (inverse.square().sum(-1) * limits["ridge"]).sum(-1)
