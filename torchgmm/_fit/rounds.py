"""Rounds in which each model races against moves of itself, and the winner goes on."""

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.fit import Fit
from torchgmm._fit.moves import shake, split_and_merge, with_new_start
from torchgmm._fit.race import sprint
from torchgmm._math.moments import ratio
from torchgmm._math.repeatable import sums_by
from torchgmm._methods.problem import Problem
from torchgmm._methods.registry import racer
from torchgmm._passes.rows import Rows

_PASSES = 12  # in a round
_PATIENCE = 2  # rounds in a row that gain little
_SOME, _LITTLE = 1e-4, 1e-3  # gains in the mean log-likelihood


def improve(fit: Fit, p: Parameters, rows: Rows, rounds: Tensor) -> tuple[Parameters, Tensor]:
    """The models after at most so many `rounds` each, and which of them a move has changed."""
    changed, failures = torch.zeros_like(rounds, dtype=torch.bool), torch.zeros_like(rounds)
    sound, proven = p, changed.clone()  # as each last came through a round unmoved, if it has
    for number in range(int(rounds.max())):
        models = ((number < rounds) & (failures < _PATIENCE)).nonzero().squeeze(-1)
        if not len(models):
            break
        some, theirs = fit.of_some(models), rows.for_models(models).block(slice(None))
        stayed, better, gain = _round(some, _tree.take(p, models), theirs, number + 1)
        # What a move gained may have been the beginning of a collapse.
        misled = proven[models] & gain.isinf()
        before = _tree.where(gain.isfinite(), stayed, _tree.take(sound, models))
        p = _tree.put(p, models, _tree.where(misled, before, better))
        sound = _tree.put(sound, models, before)
        proven[models] |= gain.isfinite()
        changed[models] |= gain > 0
        failures[models] = (failures[models] + 1) * (misled | (gain < _LITTLE))
    return p, changed


def _round(
    fit: Fit, p: Parameters, rows: Rows, number: int
) -> tuple[Parameters, Parameters, Tensor]:
    """Race each model against some moves of it.

    Returns the model, the winner, and the gain. That is infinite if the model has collapsed.
    """
    starts = (shake if fit.effort.shakes else split_and_merge)(fit, p, rows, number)
    sampled = not fit.survey.exact
    # Unless the rows are a thin sample, the first starts have seen the small clusters too.
    if number == 1 and fit.survey.length > 4 * rows.x.shape[-2] and sampled:
        starts = with_new_start(fit, starts, p, rows)
    problem, owner = fit.for_starts(fit.problem, starts)
    rows = rows if owner is None else rows.for_models(owner)
    ended, objective = sprint(racer(fit.plan.method), starts, problem, rows, _PASSES)
    if sampled:
        objective = objective - _optimism(fit, ended, rows, problem).nan_to_num()
    objective = objective.view(len(p.logits), -1)
    # One that has lost a component is a fit of another model.
    alive = (ended.logits > -torch.inf).sum(-1).view_as(objective)
    objective = objective.masked_fill(alive < alive[:, :1], -torch.inf)
    # Near ties go to the earlier trial, lest rounding choose.
    steps, best = ((objective - objective[:, :1].clamp(min=-1e9)) / _SOME).trunc().max(-1)
    gain = (steps * _SOME).masked_fill(objective[:, 0] == -torch.inf, torch.inf)
    first = torch.arange(len(best), device=best.device) * objective.shape[-1]
    return _tree.take(ended, first), _tree.take(ended, first + best), gain


def _optimism(fit: Fit, p: Parameters, rows: Rows, problem: Problem) -> Tensor:
    """By how much a model fits the sample better than it will the data, for each row.

    As in AIC, that is a row for each parameter. But a sampled row of a large cluster stands for
    many, and without this a surplus component there would outbid a small cluster that is real.
    """
    weight, own = widen(rows.block(slice(None)).weights()), problem.pass_.score(p, rows, "label")
    weight = weight.expand_as(own)
    count, squares = (sums_by(own, each, p.n_components) for each in (weight, weight.square()))
    n_rows = fit.n_rows.repeat_interleave(len(own) // len(fit.n_rows))
    excess = (ratio(squares, count) - (problem.total / n_rows).unsqueeze(-1)).clamp(min=0)
    kept = ratio(count.square(), squares)  # of the sample's rows. A few are fitted far better
    excess = excess * kept / (kept - p.family.min_rows(p.n_features) - 1).clamp(min=1)
    return p.family.n_parameters(p.components) * excess.mean(-1) / problem.total
