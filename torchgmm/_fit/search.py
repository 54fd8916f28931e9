"""The search for a start: stages, each from candidates to better ones."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import full_precision
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.fit import Fit
from torchgmm._fit.pruning import prune
from torchgmm._fit.race import agree, race
from torchgmm._fit.result import Result
from torchgmm._fit.rounds import improve
from torchgmm._fit.starts import Starter
from torchgmm._fit.surprise import resample
from torchgmm._methods.registry import racer


@dataclass(frozen=True)
class Candidates:
    """The same number for each model, model by model.

    Attributes:
        ended: If the sample is exact: where EM, by its own rule, ends from each start.
        agreed: Whether most of a model's starts ended alike, as they do on easy data.
    """

    starts: Parameters
    ended: Result | None = None
    agreed: Tensor | None = None


Stage = Callable[[Fit, Candidates], Candidates]


def draw(fit: Fit, found: Candidates) -> Candidates:
    """In the place of each model's one candidate, many clusterings of the sample."""
    plan = fit.plan
    draws = fit.draws((fit.effort.n_starts, 2 * plan.n_components))
    means = plan.init if isinstance(plan.init, Tensor) else None
    starter = Starter(fit.each(fit.sample), found.starts, fit.problem, draws, means, plan.sizes)
    with full_precision(fit.device):
        parts = [starter.starts(plan.kind, plan.method._trim)]
        parts += [lead.recast(plan.family) for lead in plan.leads]

    def by_model(*leaves: Tensor) -> Tensor:
        return torch.cat([t.unflatten(0, (plan.n_models, -1)) for t in leaves], 1).flatten(0, 1)

    return Candidates(_tree.apply(by_model, *parts) if plan.leads else parts[0])


def rehearse(fit: Fit, found: Candidates) -> Candidates:
    """The best candidate of each model, by a race on the sample."""
    plan, lone = fit.plan, len(found.starts.logits) == fit.plan.n_models
    if not fit.effort.n_passes or (lone and not plan.is_varied):  # as the best of trimmed tries is
        return found
    run = fit.run_on_sample(racer(plan.method), found.starts, fit.effort.n_passes)
    result, winners = race(run, [fit.sample], plan.n_models, prune=plan.n_init is None)
    agreed, best = agree(result, winners), result.of_some(winners)
    if not fit.survey.complete:
        return Candidates(best.parameters, best if fit.survey.exact else None, agreed)
    # The end of that run would leave the method nothing to do.
    return Candidates(_tree.take(found.starts, winners), best, agreed)


def move(fit: Fit, found: Candidates) -> Candidates:
    """Move components where the starts disagreed, or some rows are far from them all."""
    if not fit.effort.n_rows or found.agreed is None:
        return found
    rounds = fit.effort.n_rounds * ~found.agreed
    if found.ended is None:
        rows, far = resample(fit, found.starts, fit.effort.n_rows)
        rounds = rounds.maximum(far * max(fit.effort.n_rounds, 1))
        return Candidates(improve(fit, found.starts, rows, rounds)[0])

    moved, changed = improve(fit, found.ended.parameters, fit.sample, rounds)
    if not changed.any():
        return found
    # A move that looks good after a few passes may yet collapse.
    models = changed.nonzero().squeeze(-1)
    some, starts = fit.of_some(models), _tree.take(moved, models)
    run = some.run_on_sample(racer(fit.plan.method), starts, fit.effort.n_passes)
    ended = run.advance([some.sample]).result()
    before = found.ended.of_some(models)
    sound = ~ended.degenerate & (before.degenerate | (ended.objective > before.objective))
    starts = _tree.put(found.starts, models[sound], _tree.take(starts, sound))
    return replace(found, starts=starts, ended=found.ended.revised(models, ended, sound))


def thin_out(fit: Fit, found: Candidates) -> Candidates:
    """Drop surplus components, for a method that would empty them if it could find the way."""
    plan = fit.plan
    if not (plan.method._empties and plan.may_move and plan.max_iter != 0) or fit.survey.labelled:
        return found
    return Candidates(prune(fit, found.starts if found.ended is None else found.ended.parameters))


STAGES: list[Stage] = [draw, rehearse, move, thin_out]


@torch.no_grad()
def search(fit: Fit, skip: Collection[Stage] = ()) -> Candidates:
    """One for each model, unless `rehearse` is skipped."""
    plan = fit.plan
    if isinstance(plan.init, Parameters):
        return Candidates(plan.init)
    found = Candidates(_first(fit))
    for stage in STAGES:
        if stage not in skip:
            found = stage(fit, found)
    return found


def _first(fit: Fit) -> Parameters:
    """What a start keeps where it is frozen, or finds no rows."""
    plan = fit.plan
    p = plan.present or _broad(fit)
    if isinstance(plan.init, Tensor) and "means" in plan.frozen:
        return p.with_means(plan.init)
    return p


def _broad(fit: Fit) -> Parameters:
    """Components that each cover all of the data."""
    family, n_components = fit.plan.family, fit.plan.n_components
    even = torch.zeros_like(fit.problem.total).unsqueeze(-1).expand(-1, n_components)
    with full_precision(fit.device):
        return Parameters(family, even.log_softmax(-1), fit.each(family.broad(fit.summary)))
