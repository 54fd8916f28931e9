"""From a clustering of the rows to a mixture."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import any_or_unknown, block_size, spans, widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.components import apart, side_by_side
from torchgmm._math.moments import Moments, ratio
from torchgmm._math.pieces import pieces
from torchgmm._math.repeatable import sums_by
from torchgmm._methods.em import maximize
from torchgmm._methods.problem import Problem
from torchgmm._passes.precision import Precision
from torchgmm._passes.products import of_clusters
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics


def from_clusters(
    p: Parameters,
    rows: Rows,
    cluster: Tensor,
    weight: Tensor,
    pooled_rows: Tensor,
    problem: Problem,
    means: Tensor | None = None,
) -> Parameters:
    """One M-step of `M` models, each with its own `cluster` and `weight` for the rows, `(M, n)`.

    Args:
        p: What a component keeps where it is frozen, or has no rows.
        pooled_rows: The rows' worth of what all clusters share that is mixed into each, `(M, 1)`.
        means: To hold through this step, and whose components live even with no rows.
    """
    softened = _softened(p, rows, cluster, weight, pooled_rows, problem)
    count, moments = softened.count, softened.moments
    if means is not None and "means" in p.components:
        free = ~problem.only_frozen(count).means.unsqueeze(-1)
        means = means.where(free, p.components["means"])
        found = moments[0].mean.where(count.unsqueeze(-1) > 0, means)
        moments = (replace(moments[0], mean=found), *moments[1:])
        p = replace(p, components=p.components | {"means": means})
        problem = replace(problem, frozen=problem.frozen | {"means": count >= 0})
        count = count.maximum(problem.row_weight.unsqueeze(-1))
    return maximize(p, Statistics(count, moments, problem.total), problem)[0]


def _softened(
    p: Parameters,
    rows: Rows,
    cluster: Tensor,
    weight: Tensor,
    pooled_rows: Tensor,
    problem: Problem,
) -> Statistics:
    def softened(count: Tensor, moments: tuple[Moments, ...]) -> Statistics:
        n_rows = (weight > 0).sum(-1, keepdim=True) * ratio(count, count.sum(-1, keepdim=True))
        return Statistics(count, p.family.soften(n_rows, moments, pooled_rows), problem.total)

    # One matrix product is far quicker for the many starts of a small table, unless it cancels.
    if rows.prepared is not None and (sums := of_clusters(rows, cluster, weight, p.n_components)):
        found, origin = softened(*sums), rows.of_each_model(rows.prepared.origin)
        precision = Precision(weight.dtype, centred=False)
        if not any_or_unknown(precision.lost(found, origin, problem.dtype, problem.estimator)):
            return found
    return softened(*_moments(p, rows, cluster, weight))


def _moments(
    p: Parameters, rows: Rows, cluster: Tensor, weight: Tensor
) -> tuple[Tensor, tuple[Moments, ...]]:
    """The weight and the moments of each cluster, at a cost that does not grow with K."""
    k, (n_sets, n_rows, n_features) = p.n_components, rows.x.shape
    owner, index, filled = pieces(cluster.masked_fill(weight == 0, k), k, -(-n_rows // (2 * k)))
    weight = weight.gather(-1, index.flatten(1)).view_as(index) * filled
    part = weight.sum(-1)
    count, shares = sums_by(owner, part, k), ratio(weight, part.unsqueeze(-1)).flatten(0, 1)

    # Each piece is a data set of its own, with one component.
    models = torch.arange(len(index), device=index.device).unsqueeze(-1)
    lone = _tree.take(apart(p.components, k), (models * k + owner).flatten())
    first = rows.of_each_model(torch.arange(n_sets, device=index.device)) * n_rows
    index, table = (index + first[:, None, None]).flatten(0, 1), rows.x.flatten(0, 1)
    found = None
    for some in spans(len(index), block_size(index.device) // (2 * index.shape[-1] * n_features)):
        x = widen(table.index_select(0, index[some].flatten())).unflatten(0, index[some].shape)
        own = p.family.moments(_tree.take(lone, some), x, shares[some, None], rows.missing)
        # In one place, since small results between large temporaries would fragment the heap.
        found = found or _tree.apply(lambda leaf: leaf.new_empty(len(index), *leaf.shape[1:]), own)
        _tree.apply(Tensor.copy_, _tree.take(found, some), own)
    assert found is not None
    parts, shares = side_by_side(found, len(count)), ratio(part, count.gather(-1, owner))
    return count, tuple(each.pooled(owner, shares, k) for each in parts)
