"""Weighted moments, kept centred so that merging them loses nothing to cancellation."""

from dataclasses import dataclass

from torch import Tensor

from torchgmm._math import matrices as mx
from torchgmm._math.repeatable import sums_by


def ratio(part: Tensor, whole: Tensor) -> Tensor:
    """`part / whole`, which stays finite, gradient and all, when both are 0."""
    return part / whole.masked_fill(whole == 0, 1)


@dataclass(frozen=True)
class Moments:
    """Each component's mean of a statistic, `(*B, K, F)`, and for Gaussians its covariance."""

    mean: Tensor
    spread: Tensor | None = None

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

        def average(values: Tensor) -> Tensor:
            flat = values.flatten(2) * shares.unsqueeze(-1)
            return sums_by(group, flat, n_groups).unflatten(-1, values.shape[2:])

        def residual(mean: Tensor) -> Tensor:
            return self.mean - mean.take_along_dim(group.unsqueeze(-1), 1)

        mean = average(self.mean)
        mean = mean + average(residual(mean))  # as in `of`
        if self.spread is None:
            return Moments(mean)
        return Moments(mean, average(self.spread + mx.outer(residual(mean), self.spread)))

    def merge(self, other: "Moments", count: Tensor, other_count: Tensor) -> "Moments":
        """The moments of both sets of rows together."""
        share = ratio(other_count, count + other_count).unsqueeze(-1)
        mean = self.mean.lerp(other.mean, share)
        if self.spread is None or other.spread is None:
            return Moments(mean)
        rest = ratio(count, count + other_count)[..., None, None]
        share = share.unsqueeze(-1)
        between = mx.outer(other.mean - self.mean, self.spread)
        return Moments(mean, rest * self.spread + share * (other.spread + rest * between))
