"""The spread within clusters, before any fit. The whole spread would swamp those far apart."""

import torch
from torch import Tensor

from torchgmm._devices import widen
from torchgmm._math.kmeans import Points, centroids, only_first
from torchgmm._math.moments import ratio
from torchgmm._math.repeatable import sums_by
from torchgmm.families._summary import ColumnSummary, standardize

_STEPS = 4  # of k-means
_SPARE = 4  # clusters beyond K, without which k-means often cuts across the true ones


def residuals(summary: ColumnSummary, sizes: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """The sample less the means of its clusters, `(M, n, D)`, and the number of those, `(M,)`.

    They are the classes if all rows have one. Otherwise k-means finds too many, which are merged
    until BIC is lowest: more would cut up the clusters, and make them seem narrower than they are.

    Args:
        sizes: The most clusters of each model, `(M,)`.
        least: The variance under which a column gains nothing more, `(M, 1, D)`.
    """
    x = widen(summary.x) - summary.mean.unsqueeze(-2)
    x, weight, most = x.masked_fill_(summary.constant.unsqueeze(-2), 0), summary.weight, sizes.max()
    if summary.labels is not None:
        return _less_means(x, weight, summary.labels.clamp(min=0), int(most)), sizes
    cluster, chosen = torch.zeros_like(weight).long(), torch.ones_like(sizes)
    if most > 1:
        spare = _SPARE * (sizes > 1)
        cluster, chosen = _clusters(x, weight, summary.n_rows, least, sizes + spare)
    return _less_means(x, weight, cluster, int(most) + _SPARE), chosen


def _clusters(
    x: Tensor, weight: Tensor, n_rows: Tensor, least: Tensor, sizes: Tensor
) -> tuple[Tensor, Tensor]:
    """Each row's, and their number, by BIC for a diagonal covariance that they share."""
    points, size = Points(standardize(x, weight), weight, None), int(sizes.max())
    centres, _ = points.lloyd(only_first(points.farthest_first(size), sizes), _STEPS)
    cluster = points.nearest(centres)
    x, shares = x.nan_to_num(), ratio(weight, weight.sum(-1, keepdim=True))
    means, share = centroids(x, shares, cluster, x.new_zeros(len(x), size, x.shape[-1]))
    variance = shares.unsqueeze(-2) @ (x - means.take_along_dim(cluster.unsqueeze(-1), -2)).square()
    least = least.maximum(1e-28 * (shares.unsqueeze(-2) @ x.square())).clamp(
        min=torch.finfo(x.dtype).tiny
    )
    # Where each first cluster has gone, now and when BIC was lowest.
    place = best = torch.arange(size, device=x.device).expand(len(x), -1)
    sets, lowest = torch.arange(len(x), device=x.device), torch.full_like(n_rows, torch.inf)
    for _ in range(size):
        k = (share > 0).sum(-1)
        unbiased = (variance * (n_rows / (n_rows - k))[:, None, None]).maximum(least)
        bic = unbiased.log().sum((-1, -2)) / 2 + torch.special.entr(share).sum(-1)
        bic = bic + k * (x.shape[-1] + 1) * n_rows.log() / (2 * n_rows)
        better = ((bic < lowest) & (3 * k <= n_rows)) | ((k == 1) & lowest.isinf())
        best, lowest = place.where(better.unsqueeze(-1), best), bic.where(better, lowest)
        # Ward's cost, in units of the variances so far.
        unit = means / variance.maximum(least).sqrt()
        joint = ratio(
            share.unsqueeze(-1) * share.unsqueeze(-2), share.unsqueeze(-1) + share.unsqueeze(-2)
        )
        cost = (joint * torch.cdist(unit, unit).square()).where(joint.triu(1) > 0, torch.inf)
        pair = cost.flatten(1).argmin(-1)
        a, b = pair // size, pair % size
        step = means[sets, b] - means[sets, a]
        variance = variance + (joint[sets, a, b].unsqueeze(-1) * step.square()).unsqueeze(-2)
        moved = share[sets, b] * (a != b)
        means[sets, a] += ratio(moved, share[sets, a] + moved).unsqueeze(-1) * step
        share[sets, a] += moved
        share[sets, b] -= moved
        place = place.where(place != b.unsqueeze(-1), a.unsqueeze(-1))
    cluster = best.gather(-1, cluster)
    return cluster, (sums_by(cluster, weight, size) > 0).sum(-1)


def _less_means(x: Tensor, weight: Tensor, cluster: Tensor, size: int) -> Tensor:
    """NaN becomes 0, and the rest of its column so much larger that it keeps its variance."""
    seen, x = weight.unsqueeze(-1) * ~x.isnan(), x.nan_to_num()
    means = ratio(sums_by(cluster, seen * x, size), sums_by(cluster, seen, size))
    share = ratio(seen.sum(-2, keepdim=True), weight.sum(-1)[:, None, None])
    return ratio(x - means.take_along_dim(cluster.unsqueeze(-1), -2), share.sqrt()) * seen.sign()
