"""A whole fit: search for a start, run the method, and go on with a prior where one is needed."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._fit.data_summary import summarize_data
from torchgmm._fit.fit import Fit, require_rows
from torchgmm._fit.halving import best_trials, objectives
from torchgmm._fit.plan import Plan
from torchgmm._fit.progress import progress_bar
from torchgmm._fit.result import Result, join
from torchgmm._fit.search import search
from torchgmm._fit.starts import draw_starts
from torchgmm._methods.monotone import Monotone
from torchgmm._passes.rows import Rows


@torch.no_grad()
def solve(fit: Fit) -> Result:
    with progress_bar(fit.plan.progress, type(fit.plan.method).__name__) as fit.tick:
        return fit.finish(_refit_with_prior(fit, _optimum(fit)))


def _optimum(fit: Fit) -> Result:
    plan = fit.plan
    if (plan.n_init or 1) > 1 and isinstance(plan.method, Monotone) and plan.max_iter != 0:
        # Starts that were asked for all run on the data itself.
        run = fit.run(draw_starts(fit, range(fit.budget.n_starts))).advance(fit.data)
        return run.result(best_trials(objectives(run, plan.n_models)))

    start, result = search(fit)
    # A small stream is still read, since a loader may mask or jitter its rows anew each time.
    small_stream = fit.data_summary.n_batches > 1 and fit.data_summary.complete
    if result is None or small_stream or not plan.ends_with_search:
        return fit.run(start).advance(fit.data, plan.seed).result()
    unfinished = ~(result.converged | result.degenerate) & (result.n_iter < plan.most_passes)
    if len(models := unfinished.nonzero().squeeze(-1)):
        some = fit.of_some(models)
        run = some.run(_tree.take(result.parameters, models)).advance(some.data)
        return result.revised(models, run.result())
    return result


def _refit_with_prior(fit: Fit, result: Result) -> Result:
    """Run on until each component is determined, by its rows or by the default prior."""
    if (continuation := fit.continuation(result)) is None:
        return result
    fit, models, starts = continuation
    ended = fit.run(starts).advance(fit.data, fit.plan.seed).result()
    return result.revised(models, _refit_with_prior(fit, ended))


def solve_groups(plan: Plan, buckets: Sequence[tuple[Tensor, Rows]], table_rows: int) -> Result:
    """For the groups of one table, in buckets: the places of some models, and their rows."""
    parts = [(replace(_tree.take(plan, at), n_models=len(at)), [rows]) for at, rows in buckets]
    summaries = [summarize_data(*part) for part in parts]
    maximum = torch.cat([found.high for found in summaries]).amax(0)
    fits = [
        Fit(*part, replace(found, maximum=maximum), table_rows=table_rows)
        for part, found in zip(parts, summaries, strict=True)
    ]
    require_rows(fits)
    return join([solve(fit) for fit in fits], [at for at, _ in buckets])
