"""k-means on `M` weighted point sets at once: points `(M, n, E)` and centres `(M, K, E)`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm._devices import any_or_unknown, block_size
from torchgmm._math.matrices import row_squares
from torchgmm._math.moments import ratio
from torchgmm._math.repeatable import running_sum, sums_by


def choose(chances: Tensor, draws: Tensor) -> Tensor:
    """Rows, `(M, J)`, drawn in proportion to `chances` by uniform `draws`. N has no limit."""
    edges = running_sum(chances.to(draws.dtype))
    index = torch.searchsorted(edges, draws * edges[:, -1:], right=True)
    return index.where(index < edges.shape[-1], 0)


def settling(n_clusters: int) -> int:
    """Steps of k-means enough for a start. More clusters take longer to settle."""
    return min(n_clusters + 1, 10)


def coarse_enough(z: Tensor, n_clusters: int) -> bool:
    """Whether float32 would save much time on points `(..., n, E)`, and still tell them apart."""
    if z.shape[-2] * z.shape[-1] * n_clusters < 1e7:
        return False
    some = z[..., :: -(-z.shape[-2] // 200), :]
    apart = torch.cdist(some, some).topk(2, largest=False).values[..., 1].square()
    return bool((apart > 1e-4 * row_squares(some)).float().mean(-1).amin() > 0.9)


def centroids(
    points: Tensor, weight: Tensor, cluster: Tensor, old: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and the weight of each cluster. An empty one keeps its `old` centre."""
    if old.shape[-2] <= 32 or not points.is_cpu:
        members = points.new_zeros(*old.shape[:-1], points.shape[-2])
        members = members.scatter_(-2, cluster.unsqueeze(-2), weight.unsqueeze(-2))
        sums, count = members @ points, members.sum(-1)
    else:
        sums = sums_by(cluster, points * weight.unsqueeze(-1), old.shape[-2])
        count = sums_by(cluster, weight, old.shape[-2])
    return torch.where(count.unsqueeze(-1) > 0, ratio(sums, count.unsqueeze(-1)), old), count


def only_first(centres: Tensor, sizes: Tensor) -> Tensor:
    """Keep so many of each set's centres, `(M,)`. The others go so far that they get no points."""
    surplus = torch.arange(centres.shape[-2], device=centres.device) >= sizes.unsqueeze(-1)
    return centres.masked_fill(surplus.unsqueeze(-1), 1e15)


def _argmin(costs: Tensor) -> Tensor:
    """Over the centres, in `(M, K, n)`. On a large CPU tensor torch's own takes thrice as long."""
    if not costs.is_cpu or costs.numel() < 2**14:
        return costs.min(-2).indices
    last = costs.shape[-2] - 1
    ranks = torch.arange(last, -1, -1, dtype=costs.dtype, device=costs.device).unsqueeze(-1)
    return last - costs.le_(costs.amin(-2, keepdim=True)).mul_(ranks).amax(-2).long()


@dataclass(frozen=True)
class Points:
    """Weighted points, some of which may have labels."""

    z: Tensor
    weight: Tensor
    labels: Tensor | None

    def _costs(self, centres: Tensor) -> Tensor:
        """Squared distances, `(M, K, n)`, short of the points' own norms."""
        return torch.baddbmm(row_squares(centres).unsqueeze(-1), centres, self.z.mT, alpha=-2)

    def _handicaps(self, n_clusters: int, dtype: torch.dtype) -> Tensor:
        """Whole numbers are often equally far from two centres, and rounding must not decide."""
        return 1e-12 * torch.arange(n_clusters, dtype=dtype, device=self.z.device)

    def nearest(self, centres: Tensor) -> Tensor:
        step = max(block_size(centres.device) // centres[..., 0].numel(), 64)
        norms = row_squares(centres) + self._handicaps(centres.shape[-2], centres.dtype)
        norms = norms.unsqueeze(-1)
        blocks = (torch.baddbmm(norms, centres, z.mT, alpha=-2) for z in self.z.split(step, -2))
        cluster = torch.cat([_argmin(costs) for costs in blocks], -1)
        return cluster if self.labels is None else self.labels.where(self.labels >= 0, cluster)

    def lloyd(
        self, centres: Tensor, steps: int, fixed: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The centres after at most so many steps, and the weights of their clusters."""
        before = None
        for _ in range(steps):
            cluster = self.nearest(centres)
            if before is not None and not any_or_unknown(cluster != before):
                break
            (moved, count), before = centroids(self.z, self.weight, cluster, centres), cluster
            centres = moved if fixed is None else centres.where(fixed.unsqueeze(-1), moved)
        return centres, count

    def seed(
        self,
        draws: Tensor,
        spread: bool = True,
        known: Tensor | None = None,
        given: Tensor | None = None,
    ) -> Tensor:
        """Distinct rows, `(M, J)`: by k-means++ if they are to be `spread`, and else uniformly.

        Where `given`, `(M, J)`, the centre is `known` already, and the row means nothing.
        """
        norms = row_squares(self.z)
        rounding = 8 * torch.finfo(norms.dtype).eps * norms
        distance = torch.full_like(norms, 1e30)
        if known is not None and given is not None:
            costs = self._costs(known).masked_fill(~given.unsqueeze(-1), 1e30)
            distance = costs.amin(-2) + norms
        rows = []
        for j, draw in enumerate(draws.split(1, -1)):
            chances = self.weight * (distance > rounding)
            rows.append(choose(chances * distance if spread else chances, draw))
            nearer = distance.minimum(self._costs(self.at(rows[-1])).squeeze(-2) + norms)
            distance = nearer if given is None else distance.where(given[:, j, None], nearer)
        return torch.cat(rows, -1)

    def at(self, rows: Tensor) -> Tensor:
        return self.z.gather(-2, rows.unsqueeze(-1).expand(-1, -1, self.z.shape[-1]))

    def at_random(self, draws: Tensor) -> Tensor:
        """K centres from 2K draws, in one step: the first that repeat no earlier one."""
        drawn = self.at(choose(self.weight, draws))
        repeats = (torch.cdist(drawn, drawn, p=1) == 0).tril(-1).any(-1)
        first = repeats.byte().argsort(stable=True)[:, : draws.shape[-1] // 2]
        return drawn.take_along_dim(first.unsqueeze(-1), -2)

    def farthest_first(self, n_clusters: int) -> Tensor:
        """Centres that depend on no seed or row order. Each is the farthest from those before."""
        norms, counts = row_squares(self.z), self.weight > 0
        distance, centres = norms * counts, []
        for j in range(n_clusters):
            # Rounded, lest the last bits choose among rows that are equally far.
            row = (ratio(distance, distance.amax(-1, keepdim=True)) * 1e9).round().argmax(-1)
            centres.append(self.z.take_along_dim(row[:, None, None], -2))
            own = (self._costs(centres[-1]).squeeze(-2) + norms).clamp(min=0) * counts
            distance = distance.minimum(own) if j else own
        return torch.cat(centres, -2)

    def thorough(self, draws: Tensor) -> Tensor:
        """K centres from 2K draws. Seeding too many and merging seldom misses a cluster."""
        n_clusters = draws.shape[-1] // 2
        centres, count = self.lloyd(self.at(self._spread(draws)), min(settling(n_clusters) + 1, 5))
        gone = self._merge(centres, count, n_clusters)
        left = gone.to(torch.uint8).argsort(stable=True)[:, :n_clusters]
        return centres.take_along_dim(left.unsqueeze(-1), -2)

    def _spread(self, draws: Tensor) -> Tensor:
        """Plain k-means++, which a kernel can replace."""
        return self.seed(draws)

    def _merge(self, centres: Tensor, count: Tensor, n_merges: int) -> Tensor:
        """Join in place the pairs that cost least (Ward). Returns which clusters are gone."""
        size = centres.shape[-2]
        sets = torch.arange(len(centres), device=centres.device)
        gone = torch.zeros_like(count, dtype=torch.bool)

        def ward(some: Tensor, counts: Tensor) -> Tensor:
            distance = torch.cdist(some, centres).square()
            mine, theirs = counts.unsqueeze(-1), count.unsqueeze(-2)
            return distance * ratio(mine * theirs, mine + theirs)

        cost = ward(centres, count)
        cost.diagonal(dim1=-2, dim2=-1).fill_(torch.inf)
        for _ in range(n_merges):
            best = cost.flatten(1).argmin(-1)
            a, b = best // size, best % size
            a, b = a.minimum(b), a.maximum(b)
            together = count[sets, a] + count[sets, b]
            share = ratio(count[sets, b], together).unsqueeze(-1)
            centres[sets, a] = joined = centres[sets, a].lerp(centres[sets, b], share)
            count[sets, a], gone[sets, b] = together, True
            row = ward(joined.unsqueeze(-2), together.unsqueeze(-1)).squeeze(-2)
            cost[sets, a] = cost[sets, :, a] = row.masked_fill(gone, torch.inf)
            cost[sets, b] = cost[sets, :, b] = cost[sets, a, a] = torch.inf
        return gone
