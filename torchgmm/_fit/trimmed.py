"""Trimmed k-means: the start that outliers can neither attract nor win.

k-means++ seeks outliers out, so rows are drawn uniformly. Distance is measured in the pooled
variance of each column within clusters, which is free of units and, unlike a column's overall
spread, does not shrink the very columns that separate the clusters.
"""

import torch
from torch import Tensor

from torchgmm._math.kmeans import choose
from torchgmm._math.moments import ratio
from torchgmm._math.repeatable import running_sum

_STEPS = 15  # of trimming and refitting, which need not converge for a start
_NEARLY = 0.35  # in the log of the product of the variances
_CLEARLY = 0.05  # as a share of the rows


def trimmed_kmeans(
    x: Tensor,
    weight: Tensor,
    draws: Tensor,
    trim: float,
    means: Tensor | None,
    fixed: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Cluster `x`, `(M, n, D)`, from R starts that `draws`, `(M, R, K)`, seed.

    Centres that are `fixed` stay at `means`. Returns each row's cluster, its weight (0 if it was
    trimmed), and the variance of each column's rounding.
    """
    median, scale = _robust_units(x, weight)
    z = ratio(x - median, scale).nan_to_num().clamp(-1e15, 1e15) * (scale > 0)
    squares, finest = z.square(), _rounding_variance(z)
    centres = z.take_along_dim(choose(weight, draws.flatten(1)).unsqueeze(-1), -2)
    centres = centres.unflatten(1, draws.shape[1:])
    free = torch.ones_like(centres[..., :1], dtype=torch.bool)
    if means is not None and fixed is not None:
        free = ~fixed[:, None, :, None]
        centres = centres.where(free, (ratio(means - median, scale) * (scale > 0)).unsqueeze(1))
    variance = torch.ones_like(centres[:, :, :1])
    weight = weight.unsqueeze(-2).expand(-1, draws.shape[1], -1)
    for _ in range(_STEPS):
        scaled = centres / variance
        products = (z @ scaled.flatten(1, 2).mT).unflatten(-1, draws.shape[1:]).transpose(1, 2)
        costs = torch.sub((scaled * centres).sum(-1).unsqueeze(-2), products, alpha=2)
        nearest, cluster = costs.min(-1)
        distance = nearest + variance.squeeze(-2).reciprocal() @ squares.mT
        kept = weight * (distance <= _quantile(distance, weight, 1 - trim))
        members = z.new_zeros(*draws.shape, z.shape[-2])
        members = members.scatter_(-2, cluster.unsqueeze(-2), kept.unsqueeze(-2))
        count = members.sum(-1, keepdim=True)
        found = ratio((members.flatten(1, 2) @ z).unflatten(1, draws.shape[1:]), count)
        centres = found.where(free & (count > 0), centres)
        scatter = kept @ squares - (count * found.square()).sum(-2)
        variance = ratio(scatter, count.sum(-2)).maximum(finest).clamp(min=1e-14).unsqueeze(-2)
    best = _best(variance.log().sum((-1, -2)), distance, weight, x.shape[-1])[:, None, None]
    return (
        cluster.take_along_dim(best, 1).squeeze(1),
        kept.take_along_dim(best, 1).squeeze(1),
        finest * scale.square(),
    )


def _best(log_volume: Tensor, distance: Tensor, weight: Tensor, n_features: int) -> Tensor:
    """The tightest start, unless one nearly as tight reaches clearly more of the rows.

    Splitting a cluster and trimming away a smaller one is always a little tighter than the truth.
    """
    behind = log_volume - log_volume.amin(-1, keepdim=True)
    near = distance <= (2 + 10 / n_features) * _quantile(distance, weight, 0.5)
    reached = ratio((weight * near).sum(-1), weight.sum(-1)).masked_fill(behind > _NEARLY, 0)
    behind = behind.masked_fill(reached < reached.amax(-1, keepdim=True) - _CLEARLY, torch.inf)
    # Rounded, so that rounding cannot choose between two numberings of one clustering.
    return ((behind - behind.amin(-1, keepdim=True)) * 1e4).floor().argmin(-1)


def _quantile(values: Tensor, weight: Tensor, level: float) -> Tensor:
    ordered, order = values.sort(-1)
    mass = running_sum(weight.expand_as(values).gather(-1, order))
    below = (mass < level * mass[..., -1:]).sum(-1, keepdim=True)
    return ordered.gather(-1, below.clamp(max=values.shape[-1] - 1))


def _robust_units(x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's median, and the median of its nonzero deviations from that, `(M, 1, D)`."""
    columns, weight = x.mT, weight.unsqueeze(-2)
    median = _quantile(columns.nan_to_num(), weight * ~columns.isnan(), 0.5)
    deviation = (columns - median).nan_to_num().abs()
    return median.mT, _quantile(deviation, weight * (deviation > 0), 0.5).mT


def _rounding_variance(z: Tensor) -> Tensor:
    """The variance of each column's rounding. Without it, one of few values would win."""
    steps = z.sort(-2).values.diff(dim=-2, append=torch.full_like(z[:, :1], torch.inf))
    finest = steps.masked_fill(steps <= 0, torch.inf).amin(-2, keepdim=True).clamp(max=1)
    return finest.square() / 12
