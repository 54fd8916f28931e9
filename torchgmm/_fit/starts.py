"""Starts. Each is a clustering of a sample of the rows, followed by one M-step."""

import contextlib
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import block_size, spans, widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.clusters import from_clusters
from torchgmm._fit.isolation import company
from torchgmm._fit.trimmed import trimmed_kmeans
from torchgmm._math.kmeans import Points, centroids, coarse_enough, settling
from torchgmm._math.moments import ratio
from torchgmm._methods.problem import Problem
from torchgmm._passes.rows import Rows
from torchgmm.families._family import Family
from torchgmm.families._gaussian.resolution import NARROW
from torchgmm.families._summary import standardize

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
        sizes: Of the models, if some have fewer than K components.
        company: For a robust family, by which every other start weighs the rows, `(M, n)`.
    """

    sample: Rows
    fallback: Parameters
    problem: Problem
    draws: Tensor
    means: Tensor | None = None
    sizes: Tensor | None = None
    company: Tensor | None = None

    def starts(self, kind: str, trim: float) -> Parameters:
        """`(M·R,)`, model by model. Of its R tries, `"trimmed"` returns only the best."""
        n_models, n_starts, n_seeds = self.draws.shape
        n_rows, p = self.sample.x.shape[-2], self.fallback
        width = p.family.row_cost(p.components, n_components=0)  # roughly, of a row in a view
        step = block_size(self.draws.device, 4) // (n_starts * n_rows * (n_seeds + width))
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
        means, fixed = self._fixed_means()
        if means is not None:  # as rows of no weight, they get the same coordinates
            x, weight = torch.cat([x, means], 1), torch.nn.functional.pad(weight, (0, n_clusters))
        x = x.masked_fill(self.problem.redundant.unsqueeze(-2), 0)
        starter = self
        if family.is_robust:
            found = company(family.views(x, weight, 1)[0], weight)
            starter = replace(self, company=found[:, : self.sample.x.shape[-2]])
            weight = weight * found
        views = torch.stack(_views(family, x, weight, kind, n_starts), 1)
        if coarse_enough(views, n_clusters):
            views = views.float()

        step = max(block_size(x.device, 8) // views[0, 0].numel(), 1)
        blocks = torch.arange(n_models * n_starts, device=x.device).split(step)
        return _tree.cat([starter._through(views, kind, fixed, some) for some in blocks])

    def _through(self, views: Tensor, kind: str, fixed: Tensor | None, some: Tensor) -> Parameters:
        """The numbered starts, each a model of its own. They take turns with the views."""
        family, n_clusters = self.fallback.family, self.fallback.n_components
        n_starts, n_rows = self.draws.shape[1], self.sample.x.shape[-2]
        owner, number = some // n_starts, some % n_starts
        index = torch.arange(len(some), device=some.device)
        z = views[owner, _view(number, views.shape[1])]
        each = replace(_tree.take(self, owner), draws=self.draws[owner, number])
        weight = widen(each.sample.weights())
        if each.company is not None:
            weight = weight * each.company.where((number % 2 == 0).unsqueeze(-1), 1)
        relative = ratio(weight, weight.amax(-1, keepdim=True)).to(z)
        points = Points(z[:, :n_rows], relative, each.sample.labels)
        fixed = None if fixed is None else fixed[owner]
        known, given = _anchors(points, z[:, n_rows:], fixed, n_clusters)

        spread, polished = _recipe(kind, number)
        plain = known is None and each.sizes is None
        first = index[polished & (number < views.shape[1])] if plain else index[:0]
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
        if each.sizes is not None:  # a centre so far away gets no rows
            surplus = torch.arange(n_clusters, device=z.device) >= each.sizes.unsqueeze(-1)
            centres = centres.masked_fill(surplus.unsqueeze(-1), 1e15)
        if polished.any():
            own, theirs, held = _tree.take((points, centres, fixed), polished)
            centres[polished] = own.lloyd(theirs, settling(n_clusters), held)
        # Clusters around raw seeds have chance shapes, so they start near the pooled covariance.
        sizes = n_clusters if each.sizes is None else each.sizes
        softness = 2 * (weight > 0).sum(-1) / sizes * ~polished
        return each._from_clusters(points.nearest(centres), weight, softness.unsqueeze(-1))

    def _from_clusters(self, cluster: Tensor, weight: Tensor, softness: Tensor) -> Parameters:
        rows = replace(self.sample, weight=weight)
        return from_clusters(self.fallback, rows, cluster, softness, self.problem, self.means)


def _views(family: Family, x: Tensor, weight: Tensor, kind: str, n_starts: int) -> list[Tensor]:
    """The coordinates in which the starts look for clusters."""
    views = family.views(x, weight, n_starts)
    if kind != "varied" or not family.is_elliptical or n_starts == 1:
        return views
    # Scaling a column by its whole spread squeezes together clusters that lie along it, so the
    # data's own units compete. A wide table with starts for only two keeps its whitened view.
    views = views[: n_starts - (x.shape[-1] <= NARROW)]
    return views if len(views) == n_starts else [*views, standardize(x, weight, common=True)]


def _view(number: Tensor, n_views: int) -> Tensor:
    """The first starts try each view. Of the rest, every third takes the second one."""
    return number.where(number < n_views, (number % 3 == 1) * min(n_views - 1, 1))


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
