"""Starts. Each is a clustering of a sample of the rows, followed by one M-step."""

import contextlib
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import block_size, spans, widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.components import alone, together
from torchgmm._fit.kmeans import Points, centroids, settling
from torchgmm._fit.trimmed import trimmed_kmeans
from torchgmm._math.moments import Moments, ratio
from torchgmm._methods.em import maximize
from torchgmm._methods.problem import Problem
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics

INITS = ("kmeans", "kmeans++", "trimmed", "random")
_POLISHED = 4


@dataclass(frozen=True)
class Starter:
    """Makes starts for `M` models.

    Attributes:
        sample: One set of rows for each model, with weights.
        fallback: What a start keeps where it is frozen, or finds no rows.
        draws: Uniform numbers, `(M, R, 2K)`, for R starts of each model.
        means: The user's own, `(M, K, D)`.
    """

    sample: Rows
    fallback: Parameters
    problem: Problem
    draws: Tensor
    means: Tensor | None = None

    def starts(self, kind: str, trim: float) -> Parameters:
        """`(M·R,)`, model by model. Of its R tries, `"trimmed"` returns only the best."""
        n_models, n_starts, n_seeds = self.draws.shape
        _, n_rows, n_features = self.sample.x.shape
        step = 4 * block_size(self.draws.device) // (n_starts * n_rows * (n_seeds + n_features))
        chunks = [_tree.take(self, models) for models in spans(n_models, step)]
        return _tree.cat(
            [c._trimmed(trim) if kind == "trimmed" else c._spread(kind) for c in chunks]
        )

    def _fixed_means(self) -> tuple[Tensor | None, Tensor | None]:
        """The means that the user gave or froze, and a mask of those that count."""
        if self.means is not None:
            return self.means, torch.ones_like(self.means[..., 0], dtype=torch.bool)
        if (frozen := self.problem.frozen.get("means")) is not None:
            with contextlib.suppress(NotImplementedError):  # a user's family may know no means
                return self.fallback.family.means(self.fallback.components), frozen
        return None, None

    def _trimmed(self, trim: float) -> Parameters:
        x, weight = _tree.cast((self.sample.x, self.sample.weights()), self.draws.dtype)
        x = x.masked_fill(self.problem.redundant.unsqueeze(-2), 0)
        draws = self.draws[..., : self.fallback.n_components]
        cluster, kept, grain = trimmed_kmeans(x, weight, draws, trim, *self._fixed_means())
        # Trimming can leave a column of few values with only one.
        starter = replace(
            self, problem=self.problem.with_ridge(self.problem.ridge + grain.squeeze(-2))
        )
        softness = torch.full_like(weight[:, :1], x.shape[-1] + 2)
        return starter._from_clusters(cluster, kept, softness)

    def _spread(self, kind: str) -> Parameters:
        n_models, n_starts, _ = self.draws.shape
        family, n_clusters = self.fallback.family, self.fallback.n_components
        x, weight = widen(self.sample.x), widen(self.sample.weights())
        n_rows, (means, fixed) = x.shape[-2], self._fixed_means()
        if means is not None:  # as rows of no weight, they get the same coordinates
            x, weight = torch.cat([x, means], 1), torch.nn.functional.pad(weight, (0, n_clusters))
        x = x.masked_fill(self.problem.redundant.unsqueeze(-2), 0)
        views = torch.stack(family.views(x, weight, n_starts), 1)

        # From here on, each start is a model of its own. Every third looks through the last view.
        index = torch.arange(n_models * n_starts, device=x.device)
        owner, number = index // n_starts, index % n_starts
        z = views[owner, (number % 3 == 1) * (views.shape[1] - 1)]
        each = replace(_tree.take(self, owner), draws=self.draws.flatten(0, 1))
        points = Points(z[:, :n_rows], weight[owner, :n_rows], each.sample.labels)
        fixed = None if fixed is None else fixed[owner]
        known, given = _anchors(points, z[:, n_rows:], fixed, n_clusters)

        spread, polished = _recipe(kind, number)
        first = index[polished & (number < views.shape[1])] if known is None else index[:0]
        if len(first) == len(index):
            centres = points.thorough(each.draws)
        else:
            rows = points.seed(each.draws[:, :n_clusters], spread, known, given).unsqueeze(-1)
            centres = points.z.take_along_dim(rows, -2)
            if known is not None and given is not None:
                centres = known.where(given.unsqueeze(-1), centres)
            elif len(first):
                centres[first] = _tree.take(points, first).thorough(each.draws[first])
            elif kind == "random" and family.located:
                chosen = widen(each.sample.x).take_along_dim(rows, -2)
                chosen = chosen.where(~chosen.isnan(), each.fallback.components["means"])
                each = replace(each, means=chosen)
        if polished.any():
            some, theirs, held = _tree.take((points, centres, fixed), polished)
            centres[polished] = some.lloyd(theirs, settling(n_clusters), held)
        # Clusters around raw seeds have chance shapes, so they start near the pooled covariance.
        softness = 2 * (points.weight > 0).sum(-1) / n_clusters * ~polished
        return each._from_clusters(points.nearest(centres), points.weight, softness.unsqueeze(-1))

    def _from_clusters(self, cluster: Tensor, weight: Tensor, softness: Tensor) -> Parameters:
        p, problem = self.fallback, self.problem
        n_rows = (weight > 0).sum(-1, keepdim=True)
        count, moments = _cluster_moments(p, replace(self.sample, weight=weight), cluster)
        rows = n_rows * ratio(count, count.sum(-1, keepdim=True))
        moments = p.family.soften(rows, moments, softness)
        if self.means is not None and p.family.located:
            # Hold the given means through this one step, and let those with no rows live.
            free = ~problem.held(count < 0).means.unsqueeze(-1)
            means = self.means.where(free, p.components["means"])
            found = moments[0].mean.where(count.unsqueeze(-1) > 0, means)
            moments = (replace(moments[0], mean=found),)
            p = replace(p, components=p.components | {"means": means})
            problem = replace(problem, frozen=problem.frozen | {"means": count >= 0})
            count = count.maximum(problem.row.unsqueeze(-1))
        return maximize(p, Statistics(count, moments, problem.total), problem)[0]


def _recipe(kind: str, number: Tensor) -> tuple[Tensor, Tensor]:
    """Which of the numbered starts are seeded by k-means++, and which then get steps of k-means.

    "varied" begins with k-means. But that leads most seeds to one clustering, so its later starts
    stay as they are drawn: some by k-means++, and most uniformly.
    """
    if kind == "varied":
        return (number < _POLISHED) | (number % 8 < 2), number < _POLISHED
    every = number >= 0
    return every & (kind != "random"), every & (kind == "kmeans")


def _anchors(
    points: Points, means: Tensor, fixed: Tensor | None, n_clusters: int
) -> tuple[Tensor | None, Tensor | None]:
    """The centres that fixed means and labelled rows settle, and which those are."""
    if points.labels is None:
        return (None, None) if fixed is None else (means, fixed)
    nowhere = points.z.new_zeros(len(points.z), n_clusters, points.z.shape[-1])
    weight = points.weight * (points.labels >= 0)
    centres, count = centroids(points.z, weight, points.labels.clamp(min=0), nowhere)
    if fixed is None:
        return centres, count > 0
    return means.where(fixed.unsqueeze(-1), centres), fixed | (count > 0)


def _cluster_moments(
    p: Parameters, rows: Rows, cluster: Tensor
) -> tuple[Tensor, tuple[Moments, ...]]:
    """The weight and the moments of each cluster, at a cost that does not grow with K."""
    k, weight = p.n_components, rows.weights()
    owner, index, filled = _pieces(cluster.masked_fill(weight == 0, k), k)
    models = torch.arange(len(index), device=index.device).unsqueeze(-1)
    weight = weight[models.unsqueeze(-1), index] * filled
    part = weight.sum(-1)
    count = torch.zeros_like(p.logits).scatter_add_(-1, owner, part)
    shares = ratio(weight, part.unsqueeze(-1))

    # Each piece is a data set of its own, with one component.
    lone = _tree.take(alone(p.components, k), (models * k + owner).flatten())
    source, index, shares = (
        models.expand_as(owner).flatten(),
        index.flatten(0, 1),
        shares.flatten(0, 1),
    )
    found = []
    for some in spans(len(index), block_size(index.device) // (index.shape[-1] * rows.x.shape[-1])):
        x = widen(rows.x[source[some, None], index[some]])
        found.append(p.family.moments(_tree.take(lone, some), x, shares[some, None], rows.gaps))
    pieces, shares = together(_tree.cat(found), len(count)), ratio(part, count[models, owner])
    return count, tuple(each.pooled(owner, shares, k) for each in pieces)


def _pieces(cluster: Tensor, n_clusters: int) -> tuple[Tensor, Tensor, Tensor]:
    """Cut the clusters into P pieces of equal length, leaving out rows of cluster `n_clusters`.

    Returns the cluster of each, `(M, P)`, its rows, `(M, P, length)`, and which are no padding.
    """
    length, device = -(-cluster.shape[-1] // n_clusters), cluster.device
    sizes = cluster.new_zeros(len(cluster), n_clusters + 1)
    sizes = sizes.scatter_add_(-1, cluster, torch.ones_like(cluster))[:, :-1]
    cuts = -(-sizes // length)
    number = torch.arange(2 * n_clusters - 1, device=device).repeat(len(cluster), 1)
    owner = torch.searchsorted(cuts.cumsum(-1), number, right=True).clamp(max=n_clusters - 1)
    first = (sizes.cumsum(-1) - sizes).gather(-1, owner).unsqueeze(-1)
    size = sizes.gather(-1, owner).unsqueeze(-1)
    skipped = (number - (cuts.cumsum(-1) - cuts).gather(-1, owner)) * length
    slots = skipped.unsqueeze(-1) + torch.arange(length, device=device)
    places = (first + slots.minimum(size - 1)).clamp(min=0)
    rows = cluster.argsort(stable=True).gather(-1, places.flatten(1))
    return owner, rows.view_as(places), slots < size
