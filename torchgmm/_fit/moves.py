"""Ways out of a local optimum. Each gives the trials of `M` models, model by model.

The first trial of each is the model as it is. `number` chooses the draws.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import any_or_unknown, anywhere, full_precision, widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.clusters import from_clusters
from torchgmm._fit.fit import Fit
from torchgmm._fit.merges import Merges, find_merges
from torchgmm._fit.splits import N_DRAWS, Splits, find_splits
from torchgmm._fit.starts import Starter
from torchgmm._passes.rows import Rows

_TRIALS, _SHAKES = 6, 16


def shake(fit: Fit, p: Parameters, rows: Rows, number: int) -> Parameters:
    """Estimate the components again from random halves of their rows.

    One with few rows for its shape fits each so well that EM would never take it away.
    """
    n_models, n_rows = len(p.logits), rows.x.shape[-2]
    owner = torch.arange(n_models, device=fit.device).repeat_interleave(1 + _SHAKES)
    kept = fit.draws((1 + _SHAKES, n_rows), number).flatten(0, 1) < 0.5
    cluster = fit.problem.pass_.score(p, rows, "label")
    p, rows, problem, cluster = _tree.take((p, fit.each(rows), fit.problem, cluster), owner)
    weight = widen(rows.weights()) * kept
    softness = (weight > 0).sum(-1, keepdim=True) / p.n_components
    with full_precision(fit.device):
        shaken = from_clusters(p, replace(rows, weight=weight), cluster, softness, problem)
    return _tree.where(torch.arange(len(owner), device=fit.device) % (1 + _SHAKES) == 0, p, shaken)


def with_new_start(fit: Fit, trials: Parameters, p: Parameters, rows: Rows) -> Parameters:
    """With the last trial of each model replaced by k-means on rows that all count alike.

    Far rows are over-represented among them, so it finds any number of small far clusters at once.
    """
    weight, size = rows.weights(), min(rows.x.shape[-2], fit.sample.x.shape[-2])
    # The far rows are the lightest. All of those are taken, and ever fewer of the heavier ones.
    order, places = (
        weight.where(weight > 0, torch.inf).argsort(stable=True),
        torch.arange(size, device=fit.device),
    )
    index = order[:, places + (weight.shape[-1] - size) * places**2 // size**2]
    x = rows.x.take_along_dim(index.unsqueeze(-1), -2)
    rows, draws = (
        Rows(x, weight.gather(-1, index).sign(), gaps=rows.gaps),
        fit.draws((1, 2 * p.n_components)),
    )
    with full_precision(fit.device):
        start = Starter(fit.each(rows), p, fit.problem, draws).starts("kmeans", 0)
    n_trials = len(trials.logits) // len(p.logits)
    last = torch.arange(n_trials - 1, len(trials.logits), n_trials, device=fit.device)
    return _tree.put(trials, last, start)


def split_and_merge(fit: Fit, p: Parameters, rows: Rows, number: int) -> Parameters:
    """Merge two components, and use the spare one to split a third."""
    problem = fit.problem
    draws = fit.draws((p.n_components, N_DRAWS + 3 * _TRIALS), number)
    with full_precision(fit.device):
        joint = problem.pass_.score(p, rows, "joint").mT.contiguous()
        log_prob = joint.logsumexp(-2)
        log_posterior = joint.sub_(log_prob.unsqueeze(-2))
        posterior = log_posterior.clamp(min=-50).exp_()
        splits = find_splits(p, rows, posterior, log_prob, problem, draws[..., :N_DRAWS])
        merges = find_merges(p, rows, log_posterior, posterior, log_prob, problem)
    # One that has hardly the rows to determine it is about to collapse, and is merged first.
    n_rows = (posterior * (rows.weights() > 0).unsqueeze(-2)).sum(-1)
    frail = widen(n_rows < p.family.min_rows(p.n_features) + 1.5)
    splits = replace(splits, gain=splits.gain - frail)
    merges = replace(merges, cost=merges.cost - frail.repeat_interleave(2, -1))
    slots = _choose(splits, merges, draws[..., N_DRAWS:].mT.reshape(len(draws), _TRIALS, -1))
    unmoved = torch.arange(p.n_components, device=fit.device).expand(len(draws), 1, -1)
    slots = torch.cat([unmoved, slots.view(len(draws), _TRIALS, -1)], 1).flatten(0, 1)
    owner = torch.arange(len(draws), device=fit.device).repeat_interleave(1 + _TRIALS)

    def assemble(own: Tensor, halves: Tensor, merged: Tensor) -> Tensor:
        if own.shape[1] == 1:  # shared
            return own[owner]
        return torch.cat([own, halves, merged], 1)[owner.unsqueeze(-1), slots]

    moved = _tree.apply(assemble, p, splits.halves, merges.merged)
    return replace(moved, logits=moved.logits.log_softmax(-1))


def _choose(splits: Splits, merges: Merges, draws: Tensor) -> Tensor:
    """The components of each trial, `(M R, K)`: the model's own K, its 2 K halves, or its merges.

    A trial makes the best move, and then all others that promise a gain. Gains and costs are rough,
    so each of the R trials sees them through more noise than the one before.
    """
    n_trials, k = draws.shape[1], splits.gain.shape[-1]
    heat = torch.linspace(0, 2, n_trials, device=draws.device).unsqueeze(-1)
    noise = (heat * anywhere(torch.special.ndtri, draws.clamp(1e-6, 1 - 1e-6))).exp()
    gain = (splits.gain.unsqueeze(1) * noise[..., :k]).flatten(0, 1)
    cost = (merges.cost.unsqueeze(1) * noise[..., k:]).flatten(0, 1)
    pairs = merges.pairs.repeat_interleave(n_trials, 0)
    trials = torch.arange(len(gain), device=gain.device)
    slots = torch.arange(k, device=gain.device).repeat(len(gain), 1)
    for made in range(max(k // 3, 1)):
        best, split = gain.masked_fill(slots >= k, -torch.inf).max(-1)
        busy = (slots >= k).gather(-1, pairs.flatten(1)).view_as(pairs).any(-1)
        # Two components have no third, so one of them gives way to a half of the other.
        last_resort = 1e6 * (pairs == split[:, None, None]).any(-1)
        least, pair = (cost + last_resort).masked_fill(busy, torch.inf).min(-1)
        goes = best - least > (0 if made else -torch.inf)
        if not any_or_unknown(goes):
            break
        first, second = pairs[trials, pair].unbind(-1)
        spare, moved = torch.where(first == split, second, first), slots.clone()
        moved[trials, first + second - spare] = 3 * k + pair
        moved[trials, split], moved[trials, spare] = k + 2 * split, k + 2 * split + 1
        slots = moved.where(goes.unsqueeze(-1), slots)
    return slots
