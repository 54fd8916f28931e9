"""Many starts of each model in one run, from which the laggards drop out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._fit.result import Result
from torchgmm._fit.run import Run
from torchgmm._passes.rows import Data

# After so many passes, this share of a model's starts goes on.
_HEATS = ((10, 1 / 4), (24, 1 / 24), (64, 1 / 48), (128, 0))


def race(
    run: Run, data: Data, n_models: int, prune: bool, tick: Callable[[Run], None] | None = None
) -> tuple[Result, Tensor]:
    """The result of each model's best start, and where that start is in the run."""
    n_starts = len(run.n_iter) // n_models
    for passes, share in _HEATS if prune else ():
        run.advance(data, until=passes, tick=tick)
        if not run.finished:
            run.focus(_leaders(run.result(), n_models, int(np.ceil(share * n_starts)) or 1))
    while True:
        run.advance(data, tick=tick)
        result = run.result()
        winners = _leaders(result, n_models, 1)
        if run.over[winners.cpu().numpy()].all():
            result = _tree.take(result, winners)
            history = result.history[:, : int(result.n_iter.max())]
            return replace(result, history=history), winners
        # The leaders have collapsed, so those that dropped out have their turn.
        run.focus(_leaders(result, n_models, (n_starts + 3) // 4))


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
