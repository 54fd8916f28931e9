"""The expected moments of the rows and their factors together."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgmm import _tree
from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments, ratio
from torchgmm._math.repeatable import sums_by
from torchgmm.families._low_rank.normal import LowRankNormal, times_all


@dataclass(frozen=True, kw_only=True)
class FactorMoments(Moments):
    """Those of diagonal Gaussians, with the factors' mean as the `extra`.

    Attributes:
        cross: The covariance of the row and then the factors with the factors, `(*B, K, D + R, R)`.
    """

    cross: Tensor

    @property
    def joint_mean(self) -> Tensor:
        assert self.extra is not None
        return torch.cat([self.mean, self.extra], -1)

    def between(self, difference: Tensor) -> Tensor:
        """What a difference of `joint_mean`s adds to `cross`."""
        return difference.unsqueeze(-1) * difference[..., None, -self.cross.shape[-1] :]

    def widened_by(self, covariance: Tensor) -> "FactorMoments":
        """With the factors' posterior covariance, `(*B, K, R, R)`."""
        return replace(self, cross=self.cross + pad(covariance, (0, 0, self.mean.shape[-1], 0)))

    def merge(self, other: Moments, count: Tensor, other_count: Tensor) -> "FactorMoments":
        assert isinstance(other, FactorMoments)
        mine, theirs = self.weight(count), other.weight(other_count)
        share = ratio(theirs, mine + theirs)[..., None, None]
        apart = (1 - share[..., 0]).sqrt() * (other.joint_mean - self.joint_mean)
        cross = self.cross.lerp(other.cross + self.between(apart), share)
        return FactorMoments(**vars(super().merge(other, count, other_count)), cross=cross)

    def pooled(self, group: Tensor, shares: Tensor, n_groups: int) -> Moments:
        found = super().pooled(group, shares, n_groups)
        if self.mean_weight is not None:  # for which that has called this without it
            return found
        centre = FactorMoments(**vars(found), cross=self.cross).joint_mean
        apart = self.joint_mean - centre.take_along_dim(group.unsqueeze(-1), 1)
        each = (self.cross + self.between(apart)).flatten(2) * shares.unsqueeze(-1)
        cross = sums_by(group, each, n_groups).unflatten(-1, self.cross.shape[2:])
        return FactorMoments(**vars(found), cross=cross)


def moments_about(
    origin: Tensor, x: Tensor, z: Tensor, shares: Tensor, dtype: torch.dtype
) -> FactorMoments:
    """In `dtype`, of complete rows near an `origin` and of factors `z` that are taken as known."""
    rows, (mean, weighted, own) = x - origin, _of_factors(z, shares)
    cross = times_all(weighted, rows).mT
    sums = origin, shares @ rows, shares @ rows.square(), mean, torch.cat([cross, own], -2)
    origin, first, second, mean, cross = _tree.cast(sums, dtype)
    return FactorMoments(origin + first, (second - first.square()).unsqueeze(-1), mean, cross=cross)


def expected_moments(
    normal: LowRankNormal, x: Tensor, shares: Tensor, missing: bool
) -> FactorMoments:
    """A missing value is latent too, as the factors are."""
    factors, loadings = normal.infer(x, missing), normal.loadings
    unsure = factors.covariance
    if not missing and (origin := normal.common_origin()) is not None:
        found = moments_about(origin, x, factors.mean, shares, x.dtype)
        return found.widened_by(unsure.squeeze(-3))

    residual, absent = normal.residual(x, missing), x.isnan().mT.unsqueeze(-3)
    residual = residual + normal.expected(factors) * absent if missing else residual
    rows = Moments.of(residual, shares, dense=False)
    variance, (mean, weighted, own) = rows.covariance, _of_factors(factors.mean, shares)
    cross = mx.long_product(residual - rows.mean.unsqueeze(-1), weighted)
    if missing:
        lost = absent * shares.unsqueeze(-2)
        hidden = (lost @ unsure.flatten(-2)).unflatten(-1, unsure.shape[-2:])
        hidden = (hidden * loadings.unsqueeze(-2)).sum(-1)
        noise = lost.sum(-1, keepdim=True) * normal.sd.square()
        cross, variance = cross + hidden, variance + (hidden * loadings).sum(-1, True) + noise
        unsure = (unsure * shares[..., None, None]).sum(-3, keepdim=True)
    cross = torch.cat([cross, own], -2)
    found = FactorMoments(normal.means + rows.mean, variance, mean, cross=cross)
    return found.widened_by(unsure.squeeze(-3))


def _of_factors(z: Tensor, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Their mean, their weighted departures from it, and their covariance."""
    mean = (z * shares.unsqueeze(-2)).sum(-1)
    centred = z - mean.unsqueeze(-1)
    weighted = centred * shares.unsqueeze(-2)
    return mean, weighted, mx.long_product(weighted, centred)
