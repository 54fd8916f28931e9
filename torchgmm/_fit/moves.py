"""Ways out of a local optimum: merge two components, and use the spare one to split a third."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import any_or_unknown, full_precision
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.fit import Fit
from torchgmm._fit.merges import Merges, find_merges
from torchgmm._fit.race import sprint
from torchgmm._fit.splits import N_DRAWS, Splits, find_splits
from torchgmm._methods.registry import racer
from torchgmm._passes.rows import Rows

_TRIALS, _PASSES = 6, 12  # in a round
_PATIENCE = 2  # rounds in a row that gain little
_SOME, _LITTLE = 1e-4, 1e-3  # gains in the mean log-likelihood


def improve(fit: Fit, p: Parameters, rows: Rows, rounds: Tensor) -> tuple[Parameters, Tensor]:
    """The models after at most so many `rounds` each, and which of them a move has changed."""
    changed, failures = torch.zeros_like(rounds, dtype=torch.bool), torch.zeros_like(rounds)
    for number in range(int(rounds.max())):
        models = ((number < rounds) & (failures < _PATIENCE)).nonzero().squeeze(-1)
        if not len(models):
            break
        some, theirs = fit.of_some(models), rows.for_models(models).block(slice(None))
        better, gain = _round(some, _tree.take(p, models), theirs, number + 1)
        p = _tree.put(p, models, better)
        changed[models] |= gain > 0
        failures[models] = (failures[models] + 1) * (gain < _LITTLE)
    return p, changed


def _round(fit: Fit, p: Parameters, rows: Rows, number: int) -> tuple[Parameters, Tensor]:
    """Race each model against some moves of it. Returns the winner, and what it has gained."""
    starts = _propose(fit, p, rows, _TRIALS, number)
    problem, owner = fit.for_starts(fit.problem, starts)
    ended, objective = sprint(
        racer(fit.plan.method),
        starts,
        problem,
        rows if owner is None else rows.for_models(owner),
        _PASSES,
    )
    objective = objective.view(len(p.logits), -1).clamp(min=-1e30)
    # Near ties go to the earlier trial, lest rounding choose.
    steps, best = ((objective - objective[:, :1]) / _SOME).trunc().max(-1)
    first = torch.arange(len(best), device=best.device) * objective.shape[-1]
    return _tree.take(ended, first + best), steps * _SOME


def _propose(fit: Fit, p: Parameters, rows: Rows, n_trials: int, number: int) -> Parameters:
    """Each model as it is, followed by its trials. `number` chooses the draws."""
    problem = fit.problem
    draws = fit.draws((p.n_components, N_DRAWS + 3 * n_trials), number)
    with full_precision(fit.device):
        joint = problem.pass_.score(p, rows, "joint").mT.contiguous()
        log_prob = joint.logsumexp(-2)
        log_posterior = joint.sub_(log_prob.unsqueeze(-2))
        posterior = log_posterior.clamp(min=-50).exp_()
        splits = find_splits(p, rows, posterior, log_prob, problem, draws[..., :N_DRAWS])
        merges = find_merges(p, rows, log_posterior, posterior, log_prob, problem)
    slots = _choose(splits, merges, draws[..., N_DRAWS:].mT.reshape(len(draws), n_trials, -1))
    unmoved = torch.arange(p.n_components, device=fit.device).expand(len(draws), 1, -1)
    slots = torch.cat([unmoved, slots.view(len(draws), n_trials, -1)], 1).flatten(0, 1)
    owner = torch.arange(len(draws), device=fit.device).repeat_interleave(1 + n_trials)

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
    noise = (heat * torch.special.ndtri(draws.clamp(1e-6, 1 - 1e-6))).exp()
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
