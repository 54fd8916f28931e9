"""What it costs to merge each component with its nearest neighbours."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.components import apart, side_by_side
from torchgmm._math.moments import ratio
from torchgmm._methods.em import maximize
from torchgmm._methods.problem import Problem
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics


@dataclass(frozen=True)
class Merges:
    """Component k is in pairs 2 k and 2 k + 1."""

    pairs: Tensor  # (M, 2 K, 2)
    merged: Parameters  # (M, 2 K)
    cost: Tensor  # (M, 2 K): in the mean log-likelihood


def find_merges(
    p: Parameters,
    rows: Rows,
    log_posterior: Tensor,
    posterior: Tensor,
    log_prob: Tensor,
    problem: Problem,
) -> Merges:
    """For `log_posterior` `(M, K, n)` and `log_prob` `(M, n)`."""
    (n_models, n_components), weight = p.logits.shape, rows.weights()
    # The one that it overlaps most, and the one that best explains all its rows, however far.
    shares = posterior * weight.unsqueeze(-2)
    near = torch.stack([shares @ posterior.mT, shares @ log_posterior.clamp(min=-1e12).mT], -2)
    near.diagonal(dim1=1, dim2=3).fill_(-torch.inf)
    second = near.masked_fill_(p.logits[:, None, None].isinf(), -torch.inf).argmax(-1).flatten(1)
    first = (torch.arange(2 * n_components, device=second.device) // 2).expand_as(second)

    models, found = torch.arange(n_models, device=first.device), problem.expect(p, rows)
    count, moments, old = apart((found.count, found.moments, p), n_components)
    each = Statistics(count, moments, torch.zeros_like(count[:, 0]))
    one, other = ((models[:, None] * n_components + index).flatten() for index in (first, second))
    both, owner = _tree.take(each, one).merge(_tree.take(each, other)), one // n_components
    old = _tree.take(old, one)
    merged, _ = maximize(old, both, _tree.take(problem, owner))
    # What all components share stays as it is.
    merged = _tree.apply(lambda own, new, was: new if own.shape[1] > 1 else was, p, merged, old)
    merged = replace(merged, logits=ratio(both.count, problem.total[owner, None]).log())

    # Each row's density with the merged component in the place of the pair, relative to now.
    joint = problem.pass_.score(merged, rows.for_models(owner), "joint").view(*first.shape, -1)
    rest = (1 - posterior[models[:, None], first]).sub_(posterior[models[:, None], second])
    change = joint.sub_(log_prob.unsqueeze(-2)).clamp_(-50, 50).exp_().add_(rest.clamp_(min=1e-6))
    cost = -widen(change.log_() @ weight.unsqueeze(-1)).squeeze(-1) / problem.total.unsqueeze(-1)
    usable = (first != second) & ~cost.isnan()
    pairs = torch.stack([first, second], -1).sort().values
    return Merges(pairs, side_by_side(merged, n_models), cost.where(usable, torch.inf))
