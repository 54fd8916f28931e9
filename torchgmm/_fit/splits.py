"""The best way to split each component: short runs of two-part mixtures on its own rows."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import block_size, spans, widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.components import apart, side_by_side
from torchgmm._fit.run import Run
from torchgmm._math.repeatable import running_sum
from torchgmm._methods.em import EM, maximize
from torchgmm._methods.problem import Problem
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics, alone

_FLATTEST = 2  # columns that are tried
_PASSES = 8  # enough to rank the splits, of which only the best go on


@dataclass(frozen=True)
class Splits:
    halves: Parameters  # (M, 2 K): those of component k are at 2 k and 2 k + 1
    gain: Tensor  # (M, K): in the mean log-likelihood


def find_splits(p: Parameters, rows: Rows, posterior: Tensor, problem: Problem) -> Splits:
    """For `posterior` `(M, K, n)`."""
    n_models, n_components, n_rows = posterior.shape
    size = max(3 * n_rows // (2 * n_components), 64, 4 * p.family.min_rows(p.n_features))
    rows = _own_rows(rows, posterior, min(size, n_rows))
    owner = torch.arange(n_models, device=posterior.device).repeat_interleave(n_components)
    # From here on, each component is a model with a data set of its own.
    lone = apart(replace(p, logits=torch.zeros_like(p.logits)), n_components)
    each = lone, rows, _tree.take(problem, owner)
    step = block_size(owner.device) // rows.x[0].numel()  # of which each cut makes two copies
    found = _tree.cat([_split(*_tree.take(each, some)) for some in spans(len(owner), step)])
    halves, gain = side_by_side(found, n_models)
    logits = halves.logits + p.logits.repeat_interleave(2, -1)
    # Any split fits so few rows better by chance, which for a large component would outbid all.
    gain = gain - p.family.width(p.n_features) / rows.x.shape[-2]
    gain = (gain * p.weights).masked_fill(p.logits == -torch.inf, -torch.inf)
    return Splits(replace(halves, logits=logits), gain)


def _own_rows(rows: Rows, posterior: Tensor, size: int) -> Rows:
    """So many weighted rows for each component, `(M K, size)`, by systematic sampling."""
    weight = rows.weights().expand(len(posterior), -1)
    edges = running_sum(widen(posterior * (weight > 0).unsqueeze(-2)))
    step = edges[..., -1:] / size
    marks = (torch.arange(size, device=step.device) + 0.5) * step
    index = torch.searchsorted(edges, marks).clamp(max=edges.shape[-1] - 1)
    models = torch.arange(len(index), device=index.device)[:, None, None]
    own = _tree.apply(
        lambda leaf: leaf.expand(len(index), -1, -1)[models, index].flatten(0, 1),
        Rows(rows.x, missing=rows.missing, errors=rows.errors),
    )
    return replace(own, weight=(weight[models, index] * step).to(own.x.dtype).flatten(0, 1))


def _split(whole: Parameters, rows: Rows, problem: Problem) -> tuple[Parameters, Tensor]:
    """The best two halves of `L` lone components, and what they gain for each row, `(L, 1)`."""
    family, weight = whole.family, rows.weights()
    (view,) = family.views(widen(rows.x), widen(weight), 1)
    sides = _cuts(view.mT.contiguous()).to(weight.dtype)
    # The first try is no split at all, and the others are measured against it.
    sides = torch.cat([torch.full_like(sides[:, :1], 0.5), sides], 1)
    n_sets, n_tries, _ = sides.shape
    source = torch.arange(n_sets, device=sides.device).repeat_interleave(n_tries)
    twice = source.repeat_interleave(2)

    # Each side is a data set too, until its moments are known.
    parts = (torch.stack([sides, 1 - sides], 2) * weight[:, None, None]).flatten(0, 2)
    parents, parted = _tree.take(whole, twice), replace(_tree.take(rows, twice), weight=parts)
    found = _tree.take(problem, twice).expect(parents, parted)
    n_rows = parts.count_nonzero(-1).unsqueeze(-1).to(found.count.dtype)
    count, moments, n_rows = side_by_side((found.count, found.moments, n_rows), len(source))
    moments = family.soften(n_rows, moments, torch.zeros_like(count[:, :1]))
    problem = replace(_tree.take(problem, source), total=count.sum(-1))
    old = replace(_tree.take(whole, source), logits=torch.zeros_like(count))
    starts, _ = maximize(old, Statistics(count, moments, problem.total), problem)

    run = Run(EM(), starts, replace(problem, tol=None, combine=alone), _PASSES, source)
    halves, objective = run.advance([problem.pass_.prepare(rows)]).estimate()
    objective = objective.view(n_sets, n_tries)
    gain = (objective[:, 1:] - objective[:, :1]).nan_to_num(-1, -1, -1)
    gain, best = gain.round(decimals=4).max(-1, keepdim=True)  # lest rounding break a tie
    return _tree.take(halves, source[::n_tries] * n_tries + best[:, 0] + 1), gain


def _cuts(columns: Tensor) -> Tensor:
    """Ways to part the rows in two, `(L, cuts, n)`, from standardized columns."""
    # Real tables cluster along their columns, most where those are flattest.
    squares = columns.square()
    flatness = (squares * columns).mean(-1).square() - squares.square().mean(-1)
    flattest = flatness.topk(min(_FLATTEST, flatness.shape[-1])).indices.unsqueeze(-1)
    return torch.cat([_densest_slab(columns), columns.take_along_dim(flattest, -2) > 0], -2)


def _densest_slab(columns: Tensor) -> Tensor:
    """The quarter of the rows that lie closest together in any one column, `(L, 1, n)`."""
    some = columns[..., :: max(columns.shape[-1] // 256, 1)].sort().values
    quarter = some.shape[-1] // 4
    width, first = (some[..., quarter:] - some[..., : some.shape[-1] - quarter]).min(-1, True)
    varies = some[..., -1:] > some[..., :1]
    column = width.where(varies, torch.inf).argmin(-2, keepdim=True)
    low, high = (some.gather(-1, at).gather(-2, column) for at in (first, first + quarter))
    values = columns.take_along_dim(column, -2)
    return (values >= low) & (values <= high)
