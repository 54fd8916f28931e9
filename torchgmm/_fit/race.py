"""Many starts of each model in one run, from which the laggards drop out."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import on_host
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.result import Result
from torchgmm._fit.run import Run
from torchgmm._methods.method import Method
from torchgmm._methods.problem import Problem
from torchgmm._passes.rows import Data, Rows

# After so many passes, this share of a model's starts goes on.
_HEATS = ((10, 1 / 4), (24, 1 / 24), (64, 1 / 48), (128, 0))


def race(run: Run, data: Data, n_models: int, prune: bool) -> tuple[Result, Tensor]:
    """The result of every start, and which of them is each model's best."""
    n_starts = len(run.n_iter) // n_models
    for passes, share in _HEATS if prune else ():
        run.advance(data, until=passes)
        if not run.finished:
            result, keep = run.result(), int(np.ceil(share * n_starts)) or 1
            leaders = _leaders(result, n_models, keep).view(n_models, -1)
            # Where most starts are already with the first, the others have nothing to show.
            easy = agree(result, leaders[:, 0]).unsqueeze(-1)
            run.focus(leaders[:, :1].where(easy, leaders).flatten())
    while True:
        run.advance(data)
        result = run.result()
        winners = _leaders(result, n_models, 1)
        if run.over[winners.cpu().numpy()].all():
            return result, winners
        # The leaders have collapsed, so those that dropped out have their turn.
        run.focus(_leaders(result, n_models, (n_starts + 3) // 4))


@torch.inference_mode()
def sprint(
    method: Method, starts: Parameters, problem: Problem, rows: Rows, n_passes: int
) -> tuple[Parameters, Tensor]:
    """A few passes with no review. Returns the models, and their objective: −inf if degenerate."""
    pass_ = problem.pass_.suited_to(starts, rows)
    problem = replace(problem, pass_=pass_, tol=1e-300)  # never met, but 0 would turn off momentum
    state, objective = method._begin(starts, problem), torch.full_like(problem.total, -torch.inf)
    running = torch.arange(len(objective), device=objective.device)
    found = method._stretch(state, problem, rows, torch.full_like(running, n_passes), n_passes)
    if found is not None and not found[1].doubtful.any():
        state, n_passes = found[0], 0
    for _ in range(n_passes):
        state = method._update(state, problem, method._measure(state, problem, rows))
        # An M-step at the floor takes longer than the rest together, and here it is in vain.
        if on_host(state.floored) and state.floored.numpy().any():
            if not len(clear := (~state.floored).nonzero().squeeze(-1)):
                return starts, objective
            state, problem, running = _tree.take((state, problem, running), clear)
            rows = rows.for_models(clear)
    p, degenerate = method._estimate(state, problem)
    ended = p, state.objective.where(p.is_finite() & ~degenerate, -torch.inf)
    return _tree.put((starts, objective), running, ended)


def agree(result: Result, winners: Tensor) -> Tensor:
    """For each model, whether most of its starts, and several, ended where the winner did."""
    objective = result.objective.view(len(winners), -1)
    alike = ((objective - result.objective[winners].unsqueeze(-1)).abs() < 1e-3).sum(-1)
    return alike >= max(objective.shape[-1] / 2, 3)


def _leaders(result: Result, n_models: int, keep: int) -> Tensor:
    """Where the `keep` best starts of each model are.

    Degenerate ones come last, and in their own order, k-means first: their likelihood is void.
    """
    objective = result.objective.nan_to_num(-1e30, neginf=-1e30).reshape(n_models, -1)
    degenerate = result.degenerate.reshape(n_models, -1)
    behind = objective.masked_fill(degenerate, -torch.inf).amax(-1, keepdim=True) - objective
    # Near ties go to the earlier start, lest rounding choose among numberings of one optimum.
    order = (behind * 1e5).floor().masked_fill(degenerate, torch.inf).argsort(stable=True)
    first = torch.arange(n_models, device=order.device).unsqueeze(-1) * order.shape[-1]
    return (first + order[:, :keep]).flatten()
