"""A whole fit: search for a start, run the method, and keep the best."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._fit.determination import undetermined_after
from torchgmm._fit.effort import SECOND_TRY
from torchgmm._fit.fit import Fit, require_rows
from torchgmm._fit.plan import Plan
from torchgmm._fit.progress import progress_bar
from torchgmm._fit.race import race
from torchgmm._fit.result import Result, join
from torchgmm._fit.search import rehearse, search
from torchgmm._fit.survey import survey
from torchgmm._passes.rows import Rows


@torch.no_grad()
def solve(fit: Fit) -> Result:
    with progress_bar(fit.plan.progress, type(fit.plan.method).__name__) as fit.tick:
        return fit.finish(_determined(fit, _with_more_starts(fit, _best(fit))))


def _with_more_starts(fit: Fit, result: Result) -> Result:
    """A large batch gives each model one start, which a wild row may capture. Those get more."""
    if not fit.plan.is_default or fit.plan.max_iter == 0 or fit.effort.n_starts > 1:
        return result

    def failed(plan: Plan, result: Result) -> Tensor:
        return undetermined_after(plan, result).any(-1) if plan.may_add_prior else result.degenerate

    least = fit.plan.n_components * fit.plan.family.min_rows(result.scale.shape[-1])
    models = (failed(fit.plan, result) & (result.counted >= least)).nonzero().squeeze(-1)
    if len(models) in (0, fit.plan.n_models) or fit.survey.labelled:
        return result
    some = fit.of_some(models)
    # Rows drawn uniformly are seldom the wild ones, which k-means seeks out.
    some.plan, some.effort = replace(some.plan, init="random"), SECOND_TRY
    second = _best(some)
    return result.revised(models, second, ~failed(some.plan, second))


def _determined(fit: Fit, result: Result) -> Result:
    """Run on until each component is determined, by its rows or by the default prior."""
    if (sequel := fit.sequel(result)) is None:
        return result
    fit, models, starts = sequel
    ended = _determined(fit, fit.run(starts).advance(fit.data, fit.plan.seed).result())
    return result.revised(models, ended, torch.ones_like(ended.converged))


def _best(fit: Fit) -> Result:
    plan = fit.plan
    # Starts that were asked for race on the data itself.
    racing = plan.method._races and plan.n_init is not None and plan.max_iter != 0
    found = search(fit, skip=[rehearse] if racing else [])
    as_rehearsed = plan.method._races and plan.max_iter is None and plan.tol is None
    # A small stream is still read, since a loader may mask or jitter its rows anew each time.
    small_stream = fit.survey.n_batches > 1 and fit.survey.complete
    if found.ended is not None and as_rehearsed and not small_stream:
        return found.ended
    run = fit.run(found.starts)
    if len(found.starts.logits) == plan.n_models:
        return run.advance(fit.data, plan.seed).result()
    result, winners = race(run, fit.data, plan.n_models, prune=False)
    return result.of_some(winners)


def solve_groups(plan: Plan, buckets: Sequence[tuple[Tensor, Rows]], table_rows: int) -> Result:
    """For the groups of one table, in buckets: the places of some models, and their rows."""
    parts = [(replace(_tree.take(plan, at), n_models=len(at)), [rows]) for at, rows in buckets]
    surveys = [survey(*part) for part in parts]
    maximum = torch.cat([found.high for found in surveys]).amax(0)
    fits = [
        Fit(*part, replace(found, maximum=maximum), table_rows=table_rows)
        for part, found in zip(parts, surveys, strict=True)
    ]
    require_rows(fits)
    return join([solve(fit) for fit in fits], [at for at, _ in buckets])
