"""The search for a start: stages, each from candidates to better ones.

Candidates are one batch of mixtures, with the same number for each model, model by model.
"""

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import full_precision, wide
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.fit import Fit
from torchgmm._fit.race import race
from torchgmm._fit.starts import Starter
from torchgmm._methods.registry import racer

Stage = Callable[[Fit, Parameters], Parameters]

_REHEARSAL = 200  # the most iterations on the sample


def draw(fit: Fit, candidates: Parameters) -> Parameters:
    """In the place of each model's one candidate, many clusterings of the sample."""
    plan = fit.plan
    # Models with their own data get the same draws, so that none depends on its neighbours.
    n_sets = plan.n_models if len(fit.sample.x) == 1 else 1
    generator = torch.Generator("cpu").manual_seed(plan.seed)
    shape = fit.n_starts, n_sets, 2 * plan.n_components
    draws = torch.rand(shape, generator=generator, dtype=wide(fit.device), device="cpu")
    draws = fit.each(draws.transpose(0, 1).to(fit.device))
    means = plan.init if isinstance(plan.init, Tensor) else None
    starter = Starter(fit.each(fit.sample), candidates, fit.problem, draws, means)
    with full_precision(fit.device):
        return starter.starts(plan.kind, plan.method._trim)


def rehearse(fit: Fit, candidates: Parameters) -> Parameters:
    """The best candidate of each model, by a race on the sample."""
    plan = fit.plan
    # Even a lone start does well to make its slow early progress on a small sample.
    varied, small = plan.init is None and plan.kind == "varied", 4 * fit.sample.x.shape[-2]
    worthwhile = varied and plan.max_iter != 0 and fit.survey.length > small
    if len(candidates.logits) == plan.n_models and not worthwhile:
        return candidates
    run = fit.run_on_sample(racer(plan.method), candidates, _REHEARSAL)
    result, winners = race(run, [fit.sample], plan.n_models, prune=plan.n_init is None)
    # Where the sample is the data, the end of that run would leave the method nothing to do.
    return _tree.take(candidates, winners) if fit.survey.complete else result.parameters


STAGES: list[Stage] = [draw, rehearse]


@torch.no_grad()
def search(fit: Fit, skip: Collection[Stage] = ()) -> Parameters:
    """One start for each model, unless `rehearse` is skipped."""
    plan = fit.plan
    if isinstance(plan.init, Parameters):
        return plan.init
    candidates = plan.present or _broad(fit)
    for stage in STAGES:
        if stage not in skip:
            candidates = stage(fit, candidates)
    return candidates


def _broad(fit: Fit) -> Parameters:
    """Components that each cover all of the data."""
    family, n_components = fit.plan.family, fit.plan.n_components
    even = torch.zeros_like(fit.problem.total).unsqueeze(-1).expand(-1, n_components)
    with full_precision(fit.device):
        return Parameters(family, even.log_softmax(-1), fit.each(family.broad(fit.summary)))
