"""Weighted moments, kept centred so that merging them loses nothing to cancellation."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchgmm._math import matrices as mx
from torchgmm._math.repeatable import sums_by


def ratio(part: Tensor | float, whole: Tensor) -> Tensor:
    """`part / whole`, which stays finite, gradient and all, when both are 0."""
    return part / whole.masked_fill(whole == 0, 1)


@dataclass(frozen=True)
class Moments:
    """Each component's mean of a statistic, `(*B, K, F)`, and for Gaussians its covariance.

    Attributes:
        extra: The means of further statistics, `(*B, K, E)`.
        mean_weight: Of the family's own weights for the rows, such as a Student-t's, `(*B, K)`.
    """

    mean: Tensor
    spread: Tensor | None = None
    extra: Tensor | None = None
    mean_weight: Tensor | None = None

    def weight(self, count: Tensor) -> Tensor:
        """What they were taken over, of components that have this `count`."""
        return count if self.mean_weight is None else count * self.mean_weight

    @property
    def covariance(self) -> Tensor:
        """`spread`, where it is known to be there."""
        assert self.spread is not None
        return self.spread

    @staticmethod
    def of(columns: Tensor, shares: Tensor, dense: bool) -> "Moments":
        """From rows on the last axis, `(*B, K or 1, D, N)`, and shares that sum to 1 over them."""
        shares = shares.unsqueeze(-2)
        shared = columns.shape[-3] == 1
        if shared:
            rough = mx.long_product(shares.squeeze(-2), columns.squeeze(-3))
        else:
            rough = (columns * shares).sum(-1)
        residual = columns - rough.unsqueeze(-1)
        weighted = residual * shares
        if dense:
            spread = mx.long_product(weighted, residual)
        else:
            spread = (weighted * residual).sum(-1, keepdim=True)
        # The first mean is off by rounding, which is all there is to a constant column.
        correction = weighted.sum(-1)
        return Moments(rough + correction, spread - mx.outer(correction, spread))

    def pooled(self, group: Tensor, shares: Tensor, n_groups: int) -> "Moments":
        """Merge `(M, P, ...)` by `group`, `(M, P)`, within which the `shares` sum to 1."""
        if self.mean_weight is not None:
            shares = self.weight(shares)
            mean_weight = sums_by(group, shares, n_groups)
            shares = ratio(shares, mean_weight.gather(-1, group))
            return replace(
                replace(self, mean_weight=None).pooled(group, shares, n_groups),
                mean_weight=mean_weight,
            )

        def average(values: Tensor) -> Tensor:
            flat = values.flatten(2) * shares.unsqueeze(-1)
            return sums_by(group, flat, n_groups).unflatten(-1, values.shape[2:])

        def residual(mean: Tensor) -> Tensor:
            return self.mean - mean.take_along_dim(group.unsqueeze(-1), 1)

        mean, spread = average(self.mean), self.spread
        mean = mean + average(residual(mean))  # as in `of`
        if spread is not None:
            spread = average(spread + mx.outer(residual(mean), spread))
        return Moments(mean, spread, None if self.extra is None else average(self.extra))

    def merge(self, other: "Moments", count: Tensor, other_count: Tensor) -> "Moments":
        """The moments of both sets of rows together."""
        mine, theirs = self.weight(count), other.weight(other_count)
        both = mine + theirs
        share = ratio(theirs, both).unsqueeze(-1)
        spread = extra = None
        if self.spread is not None and other.spread is not None:
            rest = ratio(mine, both)[..., None, None]
            between = mx.outer(other.mean - self.mean, self.spread)
            spread = rest * self.spread + share.unsqueeze(-1) * (other.spread + rest * between)
        if self.extra is not None and other.extra is not None:
            extra = self.extra.lerp(other.extra, share)
        mean_weight = None if self.mean_weight is None else ratio(both, count + other_count)
        return Moments(self.mean.lerp(other.mean, share), spread, extra, mean_weight)
