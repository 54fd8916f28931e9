"""The M-step: a regression on the factors, whose residuals are diagonal Gaussians.

It also estimates the factors' own mean and covariance, and folds them into the result. That has
the same maximum, and reaches it in far fewer steps (Liu, Rubin and Wu 1998).
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgmm import _tree
from torchgmm._devices import any_or_unknown
from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments
from torchgmm._tree import Tensors
from torchgmm.families._estimator import Held
from torchgmm.families._gaussian.default_prior import DefaultPrior
from torchgmm.families._low_rank.moments import FactorMoments
from torchgmm.families._low_rank.projection import unexplained
from torchgmm.families._residuals import residuals
from torchgmm.families._summary import ColumnSummary
from torchgmm.families._wrapper import WrapperEstimator


@dataclass(frozen=True)
class LowRankEstimator(WrapperEstimator):
    def maximize(
        self, old: Tensors, count: Tensor, moments: tuple[Moments, ...], held: Held
    ) -> tuple[Tensors, Tensor]:
        (found,) = moments
        assert isinstance(found, FactorMoments)
        means, variance, cross = found.mean, found.covariance, found.cross
        if any_or_unknown(held.means):  # about which the moments are then taken
            means = _tree.where(held.means, old["means"], means)
            origin = pad(means, (0, cross.shape[-1]))
            apart = (found.joint_mean - origin) * held.means.unsqueeze(-1)
            variance = variance + (found.mean - means).square().unsqueeze(-1)
            cross = cross + found.between(apart)
        cross, own = cross.split([means.shape[-1], cross.shape[-1]], -2)
        loadings = cross @ mx.invert(mx.cholesky(own)).mT
        noise, least = variance - loadings.square().sum(-1, keepdim=True), _least(variance)
        left = (Moments(means, noise.maximum(least)),)
        components, floored = self.inner.maximize(self.family.inner(old), count, left, held)
        return self._with(components, floored, loadings, old, held)

    def constrain(self, new: Tensors, old: Tensors, held: Held) -> tuple[Tensors, Tensor]:
        sd = new["factor"].maximum(_least(new["loadings"].square().sum(-1, True)).sqrt())
        raised = {"means": new["means"], "factor": sd}
        components, floored = self.inner.constrain(raised, self.family.inner(old), held)
        return self._with(components, floored, new["loadings"], old, held)

    def _with(
        self, components: Tensors, floored: Tensor, loadings: Tensor, old: Tensors, held: Held
    ) -> tuple[Tensors, Tensor]:
        least = 1.01 * _least(loadings.square().sum(-1, keepdim=True))  # at it, but for rounding
        singular = (components["factor"].square() < least).flatten(-2).any(-1) & ~held.covariances
        loadings = _tree.where(held.covariances, old["loadings"], loadings)
        return components | {"loadings": loadings}, floored | singular

    def with_default_prior(self, summary: ColumnSummary, sizes: Tensor, which: Tensor) -> Self:
        """On the noise. Each factor can fit a row exactly, so it has two imagined rows for each."""
        inner: Any = self.inner.with_default_prior(summary, sizes, which)
        rank, (residual, _) = self.family.rank, residuals(summary, sizes, inner.floor.near)
        share = unexplained(residual, summary.weight, rank)[..., None, :, None]
        prior = DefaultPrior(inner.prior.covariance * share, inner.prior.rows * 2 * (rank + 1))
        return replace(self, inner=replace(inner, prior=prior))

    def with_shrinkage(self, share: float | None, row: Tensor) -> Self:
        raise ValueError("shrinkage is for full covariances. For low-rank ones, lower the rank.")


def _least(variance: Tensor) -> Tensor:
    """The floor under a column's noise, where the factors explain all of it: a Heywood case.

    The noise is a difference of variances, so the floor stays well above their rounding error.
    """
    return variance * (1e-9 if variance.dtype == torch.float64 else 1e-5)
