"""From a clustering of the rows to a mixture."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import block_size, spans, widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.components import apart, side_by_side
from torchgmm._math.moments import Moments, ratio
from torchgmm._math.pieces import pieces
from torchgmm._math.repeatable import sums_by
from torchgmm._methods.em import maximize
from torchgmm._methods.problem import Problem
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics


def from_clusters(
    p: Parameters,
    rows: Rows,
    cluster: Tensor,
    softness: Tensor,
    problem: Problem,
    means: Tensor | None = None,
) -> Parameters:
    """One M-step of `M` models, each with rows of its own.

    Args:
        p: What a component keeps where it is frozen, or has no rows.
        softness: The rows' worth of what all clusters share that is mixed into each, `(M, 1)`.
        means: To hold through this step, and whose components live even with no rows.
    """
    count, moments = _moments(p, rows, cluster)
    n_rows = (rows.weights() > 0).sum(-1, keepdim=True) * ratio(count, count.sum(-1, keepdim=True))
    moments = p.family.soften(n_rows, moments, softness)
    if means is not None and p.family.located:
        free = ~problem.only_frozen(count).means.unsqueeze(-1)
        means = means.where(free, p.components["means"])
        found = moments[0].mean.where(count.unsqueeze(-1) > 0, means)
        moments = (replace(moments[0], mean=found), *moments[1:])
        p = replace(p, components=p.components | {"means": means})
        problem = replace(problem, frozen=problem.frozen | {"means": count >= 0})
        count = count.maximum(problem.row.unsqueeze(-1))
    return maximize(p, Statistics(count, moments, problem.total), problem)[0]


def _moments(p: Parameters, rows: Rows, cluster: Tensor) -> tuple[Tensor, tuple[Moments, ...]]:
    """The weight and the moments of each cluster, at a cost that does not grow with K."""
    k, weight = p.n_components, rows.weights()
    owner, index, filled = pieces(cluster.masked_fill(weight == 0, k), k, -(-weight.shape[-1] // k))
    models = torch.arange(len(index), device=index.device).unsqueeze(-1)
    weight = weight[models.unsqueeze(-1), index] * filled
    part = weight.sum(-1)
    count = sums_by(owner, part, k)
    shares = ratio(weight, part.unsqueeze(-1))

    # Each piece is a data set of its own, with one component.
    lone = _tree.take(apart(p.components, k), (models * k + owner).flatten())
    source = models.expand_as(owner).flatten()
    index, shares = index.flatten(0, 1), shares.flatten(0, 1)
    found = []
    for some in spans(len(index), block_size(index.device) // (index.shape[-1] * rows.x.shape[-1])):
        x = widen(rows.x[source[some, None], index[some]])
        found.append(p.family.moments(_tree.take(lone, some), x, shares[some, None], rows.gaps))
    parts, shares = side_by_side(_tree.cat(found), len(count)), ratio(part, count[models, owner])
    return count, tuple(each.pooled(owner, shares, k) for each in parts)
