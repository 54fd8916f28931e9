"""The best way to split each component: a race of two-part mixtures on its own rows."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import block_size, spans, widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.components import apart, side_by_side
from torchgmm._fit.race import sprint
from torchgmm._fit.surprise import Surprise
from torchgmm._math.moments import ratio
from torchgmm._math.repeatable import median, running_sum
from torchgmm._methods.em import EM, maximize
from torchgmm._methods.problem import Problem
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics

N_DRAWS = 1  # cuts in a random direction
_MOST_AXES = 4
_PASSES = 8


@dataclass(frozen=True)
class Splits:
    halves: Parameters  # (M, 2 K): those of component k are at 2 k and 2 k + 1
    gain: Tensor  # (M, K): in the mean log-likelihood


def find_splits(
    p: Parameters, rows: Rows, posterior: Tensor, log_prob: Tensor, problem: Problem, draws: Tensor
) -> Splits:
    """For `posterior` `(M, K, n)`, `log_prob` `(M, n)` and uniform `draws` `(M, K, N_DRAWS)`."""
    n_models, n_components, n_rows = posterior.shape
    size = max(3 * n_rows // (2 * n_components), 64, 4 * p.family.min_rows(p.n_features))
    rows, log_prob = _own_rows(rows, posterior, log_prob, min(size, n_rows))
    owner = torch.arange(n_models, device=draws.device).repeat_interleave(n_components)
    # From here on, each component is a model with a data set of its own.
    lone = apart(replace(p, logits=torch.zeros_like(p.logits)), n_components)
    each = lone, rows, log_prob, _tree.take(problem, owner), draws.flatten(0, 1)
    step = block_size(draws.device) // rows.x[0].numel()  # of which each cut makes two copies
    found = _tree.cat([_split(*_tree.take(each, some)) for some in spans(len(owner), step)])
    halves, gain = side_by_side(found, n_models)
    logits = halves.logits + p.logits.repeat_interleave(2, -1)
    # Any split fits so few rows better by chance, which for a large component would outbid all.
    gain = gain - p.family.width(p.n_features) / rows.x.shape[-2]
    gain = (gain * p.weights).masked_fill(p.logits == -torch.inf, -torch.inf)
    return Splits(replace(halves, logits=logits), gain)


def _own_rows(rows: Rows, posterior: Tensor, log_prob: Tensor, size: int) -> tuple[Rows, Tensor]:
    """So many weighted rows for each component, `(M K, size)`, and their `log_prob`."""
    weight = rows.weights().expand_as(log_prob)
    shares = widen(posterior * (weight > 0).unsqueeze(-2))
    # A surprising row is sure of a place, and takes no more than that.
    favour = Surprise.of(log_prob, weight).favour(log_prob).unsqueeze(-2)
    favour = favour.minimum((shares.sum(-1, keepdim=True) / size).clamp(min=1))
    edges = running_sum(shares * favour)
    step = edges[..., -1:] / size
    marks = (torch.arange(size, device=step.device) + 0.5) * step
    index = torch.searchsorted(edges, marks).clamp(max=edges.shape[-1] - 1)
    models = torch.arange(len(index), device=index.device)[:, None, None]
    x = rows.x.expand(len(index), -1, -1)[models, index]
    weight = (weight[models, index] * step / favour.gather(-1, index)).to(x.dtype)
    found = Rows(x, weight, gaps=rows.gaps), log_prob[models, index]
    return _tree.apply(lambda leaf: leaf.flatten(0, 1), found)


def _split(
    whole: Parameters, rows: Rows, log_prob: Tensor, problem: Problem, draws: Tensor
) -> tuple[Parameters, Tensor]:
    """The best two halves of `L` lone components, and what they gain for each row, `(L, 1)`."""
    family, weight = whole.family, rows.weights()
    sides = _cuts(family.views(widen(rows.x), widen(weight), 2), log_prob, draws).to(weight.dtype)
    # The first try is no split at all, and the others are measured against it.
    sides = torch.cat([torch.full_like(sides[:, :1], 0.5), sides], 1)
    n_sets, n_tries, _ = sides.shape
    source = torch.arange(n_sets, device=sides.device).repeat_interleave(n_tries)
    twice = source.repeat_interleave(2)

    # Each side is a data set too, until its moments are known.
    parts = (torch.stack([sides, 1 - sides], 2) * weight[:, None, None]).flatten(0, 2)
    parents, parted = _tree.take(whole, twice), Rows(rows.x[twice], parts, gaps=rows.gaps)
    found = problem.pass_.suited_to(parents, parted).expect(parents, parted)
    n_rows = parts.count_nonzero(-1).unsqueeze(-1).to(found.count.dtype)
    count, moments, n_rows = side_by_side((found.count, found.moments, n_rows), len(source))
    moments = family.soften(n_rows, moments, torch.zeros_like(count[:, :1]))
    problem = replace(_tree.take(problem, source), total=count.sum(-1))
    old = replace(_tree.take(whole, source), logits=torch.zeros_like(count))
    starts, _ = maximize(old, Statistics(count, moments, problem.total), problem)

    halves, objective = sprint(EM(), starts, problem, rows.for_models(source), _PASSES)
    objective = objective.view(n_sets, n_tries)
    gain = (objective[:, 1:] - objective[:, :1]).nan_to_num(-1, -1, -1)
    gain, best = gain.round(decimals=4).max(-1, keepdim=True)  # lest rounding break a tie
    return _tree.take(halves, source[::n_tries] * n_tries + best[:, 0] + 1), gain


def _cuts(views: list[Tensor], log_prob: Tensor, draws: Tensor) -> Tensor:
    """Ways to part the rows in two, `(L, cuts, n)`."""
    columns, z = views[0].mT, views[-1]

    def along(index: Tensor) -> Tensor:
        """How far each row lies on the way from the centre to the indexed ones."""
        tips = z.take_along_dim(index.unsqueeze(-1), -2)
        return ratio(tips @ z.mT, tips.square().sum(-1, keepdim=True))

    around_the_worst = along(log_prob.argmin(-1, keepdim=True)) > 0.5
    halo = (log_prob < median(log_prob, -1)).unsqueeze(-2)
    at_random = along((draws * z.shape[-2]).long()) > 0
    densest = _densest_slab(columns)
    # Real tables cluster along their columns, most where those are flattest.
    if columns.shape[-2] > _MOST_AXES:
        flatness = columns.pow(3).mean(-1).square() - columns.pow(4).mean(-1)
        columns = columns.take_along_dim(flatness.topk(_MOST_AXES).indices.unsqueeze(-1), -2)
    return torch.cat([around_the_worst, halo, at_random, densest, columns > 0], -2)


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
