"""The box over which noise is uniform: it holds all of the data but its wildest values."""

import itertools

import torch
from torch import Tensor

from torchgmm._devices import widen
from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments, ratio
from torchgmm.families._summary import ColumnSummary

_MOST_SHEARED = 16  # features
_FLATTEST = 1e-3  # of a column's range, that a slanted box leaves it given the earlier ones
_MOST_WILD = 4  # distinct values at each end of a column
_WILD = 3  # times the range of the others, by which such a value lies beyond them


def no_shear(low: Tensor) -> Tensor:
    """For a box with this corner, `(*B, 1, D)`."""
    n_features = low.shape[-1]
    return low.new_zeros(*low.shape, n_features if n_features <= _MOST_SHEARED else 1)


def robust_range(summary: ColumnSummary, continuous: Tensor) -> tuple[Tensor, Tensor]:
    """Of each column, `(M, D)`. A code such as 9999 would thin the noise for all other rows."""
    ends = torch.stack([summary.low, summary.high], -2)  # which the sample may have missed
    x = torch.cat([widen(summary.x), ends], -2).mT
    top, bottom = _largest(x), -_largest(-x)
    # A column of few values has no bulk from which one could stand apart.
    judged = continuous & top[-1].isfinite()
    high = _without_wild(top, bottom[_MOST_WILD]).where(judged, summary.high)
    return (-_without_wild(-bottom, -top[_MOST_WILD])).where(judged, summary.low), high


def _largest(x: Tensor) -> Tensor:
    """The largest distinct values on the last axis, in descending order along a new first one."""
    x = x.nan_to_num(-torch.inf)
    found = [x.amax(-1)]
    for _ in range(3 * _MOST_WILD):
        found.append(x.masked_fill(x >= found[-1].unsqueeze(-1), -torch.inf).amax(-1))
    return torch.stack(found)


def _without_wild(largest: Tensor, low: Tensor) -> Tensor:
    high = largest[0]
    for value, rest in itertools.pairwise(largest[: _MOST_WILD + 1]):
        high = rest.where(value - rest > _WILD * (rest - low), high)
    return high


def smaller_box(
    summary: ColumnSummary, low: Tensor, high: Tensor, free: Tensor
) -> tuple[Tensor, ...]:
    """The `low`, `high` and `shear` of a `Background`, from the box on the columns, `(M, 1, D)`.

    Where the columns are correlated, one that follows their regressions on each other can be far
    smaller. It is taken at under half the volume, by the models, `(M,)`, that are `free` to.
    """
    shear, x = no_shear(low), widen(summary.x)
    if not mx.is_dense(shear):
        return low, high, shear
    inside = ((x >= low) & (x <= high)).all(-1) & (summary.weight > 0)
    free = free & ~x.isnan().flatten(1).any(-1) & (inside.sum(-1) > 10 * x.shape[-1])
    shares = ratio(summary.weight * inside, (summary.weight * inside).sum(-1, keepdim=True))
    columns = (x - low).where(inside.unsqueeze(-1), 0).mT.unsqueeze(-3)
    factor = mx.cholesky(Moments.of(columns, shares.unsqueeze(-2), dense=True).covariance)
    z, outside = mx.invert(factor) @ columns, ~inside[:, None, None]
    first = z.masked_fill(outside, torch.inf).amin(-1, keepdim=True)
    last = z.masked_fill(outside, -torch.inf).amax(-1, keepdim=True)
    edges = 1.0001 * factor * (last - first).mT  # so that rounding leaves no row outside
    centre, width = low + (factor @ (first + last)).squeeze(-1) / 2, edges.abs().sum(-1)
    volume = mx.log_det(edges) - (high - low).log().sum(-1)
    flat = (mx.diagonal(edges) < _FLATTEST * width).any(-1)  # the rows lie in a plane
    taken = (free.unsqueeze(-1) & (volume.exp() < 0.5) & ~flat).unsqueeze(-1)
    sheared = edges / width.unsqueeze(-1) - torch.ones_like(width).diag_embed()
    return (
        (centre - width / 2).where(taken, low),
        (centre + width / 2).where(taken, high),
        sheared.where(taken.unsqueeze(-1), shear),
    )
