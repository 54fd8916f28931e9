"""Starts. Each is a clustering of a sample of the rows, followed by one M-step."""

import contextlib
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgmm import _tree
from torchgmm._devices import any_or_unknown, block_size, full_precision, spans, widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.budget import N_KMEANS
from torchgmm._fit.clusters import from_clusters
from torchgmm._fit.components import by_model
from torchgmm._fit.fit import Fit
from torchgmm._fit.isolation import inlier_weights
from torchgmm._fit.trimmed import trimmed_kmeans
from torchgmm._math.kmeans import Points, centroids, coarse_enough, only_first, settling
from torchgmm._math.moments import ratio
from torchgmm._methods.method import TRIM, Robust
from torchgmm._methods.problem import Problem
from torchgmm._passes.rows import Rows
from torchgmm.families._family import Family
from torchgmm.families._gaussian.resolution import NARROW
from torchgmm.families._summary import standardize


def draw_starts(fit: Fit, numbers: range) -> Parameters:
    """The starts with these numbers, model by model, and with the first any warm starts."""
    plan = fit.plan
    draws = fit.draws((numbers.stop, 2 * plan.n_components))[:, numbers.start :]
    means = plan.init if isinstance(plan.init, Tensor) else None
    trim = plan.method.trim if isinstance(plan.method, Robust) else TRIM
    fallback = _fallback(fit)
    options = means, plan.sizes, numbers.start, fit.budget.n_kmeans
    starter = Starter(fit.sample, fallback, fit.problem, draws, *options)
    with full_precision(fit.device):
        starts = starter.starts(plan.kind, trim)
        if numbers.start or not plan.warm_starts:
            return starts
        return by_model(
            [starts, *(warm.recast(plan.family) for warm in plan.warm_starts)], plan.n_models
        )


def _fallback(fit: Fit) -> Parameters:
    """The model's own parameters, or else components that each cover all of the data."""
    plan, p = fit.plan, fit.plan.present
    if p is None:
        even = torch.zeros_like(fit.problem.total).unsqueeze(-1).expand(-1, plan.n_components)
        with full_precision(fit.device):
            p = Parameters(
                plan.family, even.log_softmax(-1), fit.each(plan.family.broad(fit.summary))
            )
    return (
        p.with_means(plan.init) if isinstance(plan.init, Tensor) and "means" in plan.frozen else p
    )


@dataclass(frozen=True)
class Starter:
    """Makes starts for `M` models.

    Attributes:
        sample: One set of rows for each model, or one for all.
        fallback: What a start keeps where it is frozen, or finds no rows.
        draws: Uniform numbers, `(M, R, 2K)`, for R starts of each model.
        means: The user's own, `(M, K, D)`.
        sizes: Of the models, if some have fewer than K components.
        first: The number of the first start.
        n_kmeans: Of `"varied"` starts, those with lower numbers come from k-means.
    """

    sample: Rows
    fallback: Parameters
    problem: Problem
    draws: Tensor
    means: Tensor | None = None
    sizes: Tensor | None = None
    first: int = 0
    n_kmeans: int = N_KMEANS

    def starts(self, kind: str, trim: float) -> Parameters:
        """`(M·R,)`, model by model. Of its R tries, `"trimmed"` returns only the best."""
        n_models, n_starts, n_seeds = self.draws.shape
        n_rows, p = self.sample.x.shape[-2], self.fallback
        width = p.family.row_cost(
            p.components, n_components=0, missing=False
        )  # roughly, of a row in a view
        step = block_size(self.draws.device, 4) // (n_starts * n_rows * (n_seeds + width))
        parts = []
        for models in spans(n_models, step):
            some = _tree.take(replace(self, sample=None), models)  # type: ignore[arg-type]
            some = replace(some, sample=self.sample.for_models(models))
            parts.append(some._trimmed(trim) if kind == "trimmed" else some._clustered(kind))
        return _tree.cat(parts)

    def _table(self) -> tuple[Tensor, Tensor]:
        """The rows and the weights of each model."""
        x, weight, n_models = widen(self.sample.x), widen(self.sample.weights()), len(self.draws)
        return x.expand(n_models, -1, -1), weight.expand(n_models, -1)

    def _fixed_means(self) -> tuple[Tensor | None, Tensor | None]:
        """The means that the user gave or froze, and a mask of those that count."""
        if self.means is not None:
            return self.means, torch.ones_like(self.means[..., 0], dtype=torch.bool)
        if (frozen := self.problem.frozen.get("means")) is not None:
            with contextlib.suppress(NotImplementedError):  # a user's family may know no means
                return self.fallback.family.means(self.fallback.components), frozen
        return None, None

    def _trimmed(self, trim: float) -> Parameters:
        x, weight = self._table()
        x = x.masked_fill(self.problem.redundant.unsqueeze(-2), 0)
        draws = self.draws[..., : self.fallback.n_components]
        cluster, kept, rounding = trimmed_kmeans(x, weight, draws, trim, *self._fixed_means())
        # Trimming can leave a column of few values with only one.
        problem = self.problem.with_ridge(self.problem.ridge + rounding.squeeze(-2))
        pooled_rows = torch.full_like(weight[:, :1], x.shape[-1] + 2)
        return from_clusters(
            self.fallback, self.sample, cluster, kept, pooled_rows, problem, self.means
        )

    def _clustered(self, kind: str) -> Parameters:
        family, n_clusters = self.fallback.family, self.fallback.n_components
        x, weight = self._table()
        means, fixed = self._fixed_means()
        if means is not None:  # as rows of no weight, they get the same coordinates
            x, weight = torch.cat([x, means], 1), pad(weight, (0, n_clusters))
        if any_or_unknown(redundant := self.problem.redundant):
            x = x.masked_fill(redundant.unsqueeze(-2), 0)
        numbers = self.first + torch.arange(self.draws.shape[1], device=x.device)

        # For a robust family, every other start all but ignores the rows that lie alone.
        inlying = inlier_weights(family.views(x, weight, 1)[0], weight) if family.is_robust else 1
        views = _views(family, x, weight * inlying, kind, self.first + len(numbers))
        dtype = torch.float32 if all(coarse_enough(z, n_clusters) for z in views) else x.dtype
        weights = torch.stack([weight * inlying, weight], 1)[
            :, numbers % 2, : self.sample.x.shape[-2]
        ]
        z = torch.stack([z.to(dtype) for z in views], 1)

        # k-means leads most seeds to one clustering, so the later starts stay as they are drawn.
        n_first = max(self.n_kmeans - self.first, 0) if kind == "varied" else len(numbers)
        recipes = (
            ("kmeans" if kind == "varied" else kind, slice(n_first)),
            ("varied", slice(n_first, None)),
        )
        step = max(block_size(x.device, 8) // z[:, 0].numel(), 1)
        places = torch.arange(len(numbers), device=x.device)
        parts = [
            self._clusters(
                recipe,
                z[:, _view(numbers[some], len(views))],
                weights[:, some],
                self.draws[:, some],
                fixed,
            )
            for recipe, span in recipes
            for some in places[span].split(step)
            if len(some)
        ]
        cluster, pooled_rows, chosen = by_model(parts, len(x))

        owner = torch.arange(len(x), device=x.device).repeat_interleave(len(numbers))
        del x, views, z  # copies of the sample, which may be large
        old, problem, means = _tree.take((self.fallback, self.problem, self.means), owner)
        if chosen is not None:
            chosen = self._table()[0][owner.unsqueeze(-1), chosen]
            means = chosen.where(~chosen.isnan(), old.components["means"])
        rows = self.sample.for_models(owner)
        return from_clusters(old, rows, cluster, weights.flatten(0, 1), pooled_rows, problem, means)

    def _clusters(
        self, recipe: str, z: Tensor, weight: Tensor, draws: Tensor, fixed: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Of some starts, each with its own view `z`, `(M, R, n, E)`, flattened.

        Returns each row's cluster, `pooled_rows`, and any rows that are to be the means.
        """
        n_clusters, n_rows = self.fallback.n_components, weight.shape[-1]
        owner = torch.arange(len(z), device=z.device).repeat_interleave(z.shape[1])
        z, weight, draws = (each.flatten(0, 1) for each in (z, weight, draws))
        (fixed, sizes), labels = _tree.take((fixed, self.sizes), owner), self.sample.labels
        labels = None if labels is None else labels.expand(len(self.draws), -1)[owner]
        points = Points(z[:, :n_rows], ratio(weight, weight.amax(-1, keepdim=True)).to(z), labels)
        points = self.problem.pass_.kernel.for_kmeans(points, n_clusters)
        known, given = _anchors(points, z[:, n_rows:], fixed, n_clusters)

        chosen = None
        if recipe == "kmeans" and known is None and sizes is None:
            centres = points.thorough(draws)
        elif recipe == "varied" and known is None:
            centres = points.at_random(draws)
        else:
            rows = points.seed(draws[:, :n_clusters], recipe.startswith("kmeans"), known, given)
            centres = points.at(rows)
            if known is not None and given is not None:
                centres = known.where(given.unsqueeze(-1), centres)
            elif recipe == "random" and "means" in self.fallback.components:
                chosen = rows
        if sizes is not None:
            centres = only_first(centres, sizes)
        if recipe == "kmeans":
            centres, _ = points.lloyd(centres, settling(n_clusters), fixed)
        # Clusters around raw seeds have chance shapes, so they start near the pooled covariance.
        pooled_rows = 2 * (weight > 0).sum(-1) / (n_clusters if sizes is None else sizes)
        return points.nearest(centres), pooled_rows.unsqueeze(-1) * (recipe != "kmeans"), chosen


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
