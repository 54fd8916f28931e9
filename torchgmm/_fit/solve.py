"""A whole fit: search for a start, run the method, and keep the best."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._fit.fit import Fit, checked_survey, require_rows
from torchgmm._fit.plan import Plan
from torchgmm._fit.progress import progress_bar
from torchgmm._fit.race import race
from torchgmm._fit.result import Result, join
from torchgmm._fit.search import rehearse, search
from torchgmm._passes.rows import Rows


@torch.no_grad()
def solve(fit: Fit, may_race: bool = True) -> Result:
    """Where the sample is the data, or `n_init` asks for it, starts race on the data itself."""
    plan = fit.plan
    racing = may_race and plan.method._races and (fit.survey.complete or plan.n_init is not None)
    with progress_bar(plan.progress, type(plan.method).__name__) as tick:
        starts = search(fit, skip=[rehearse] if racing else [])
        run = fit.run(starts)
        if len(starts.logits) == plan.n_models:
            return fit.finish(run.advance(fit.data, plan.seed, tick=tick).result())
        return fit.finish(race(run, fit.data, plan.n_models, plan.n_init is None, tick)[0])


def solve_groups(plan: Plan, buckets: Sequence[tuple[Tensor, Rows]], table_rows: int) -> Result:
    """For the groups of one table, in buckets: the places of some models, and their rows."""
    parts = [(replace(_tree.take(plan, at), n_models=len(at)), [rows]) for at, rows in buckets]
    surveys = [checked_survey(*part) for part in parts]
    maximum = torch.cat([found.high for found in surveys]).amax(0)
    fits = [
        Fit(*part, replace(found, maximum=maximum), table_rows=table_rows)
        for part, found in zip(parts, surveys, strict=True)
    ]
    require_rows(plan, torch.cat([fit.counted for fit in fits]))
    return join([solve(fit) for fit in fits], [at for at, _ in buckets])
