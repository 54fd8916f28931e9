"""Trials with fewer components, for a method whose objective charges for them.

Two components that share one cluster are a local optimum of that, or nearly one. The trials run on
the data, since a sample that stands for many more rows has chance structure that seems worth the
charge.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.fit import Fit
from torchgmm._fit.run import Run
from torchgmm._math.moments import ratio

N_PASSES = 16  # in a round
_SINGLES = 3  # trials that each lack one component. The others lack 2, 4, 8 and so on


def without_some(fit: Fit, p: Parameters) -> Parameters:
    dropped = _dropped(fit, p)
    owner = torch.arange(len(dropped), device=fit.device).repeat_interleave(dropped.shape[1])
    trials = _tree.take(p, owner)
    logits = trials.logits.masked_fill(dropped.flatten(0, 1), -torch.inf)
    return replace(trials, logits=logits.log_softmax(-1))


def cautiously(fit: Fit, run: Run, scores: np.ndarray) -> np.ndarray:
    """Rule out a winner that drops several, if the trial that drops half as many gains too.

    The best number may lie between the two, and no component can come back.
    """
    n_singles, best = min(_SINGLES, fit.plan.n_components), scores.argmax(-1)[:, None]
    fewer = np.where(np.arange(scores.shape[-1]) < best, scores, -np.inf)
    half = np.where(
        best == n_singles + 1,
        fewer.max(-1, keepdims=True),
        np.take_along_axis(scores, best - 1, -1),
    )
    return np.where((best > n_singles) & (half > scores[:, :1]), fewer, scores)


def _dropped(fit: Fit, p: Parameters) -> Tensor:
    """The components that each trial drops, `(M, trials, K)`. The first drops none."""
    posterior = widen(fit.problem.pass_.score(p, fit.sample, "posterior"))
    weight = widen(fit.sample.weights()).unsqueeze(-2)
    shares = ratio(weight, weight.sum(-1, keepdim=True))
    empty = (shares @ posterior).squeeze(-2) * fit.problem.counted.unsqueeze(-1) < 0.1
    places = torch.arange(p.n_components, device=fit.device)

    def costs(gone: Tensor) -> Tensor:
        """What the log-likelihood would lose without each, once those have gone."""
        left = (posterior * ~gone.unsqueeze(-2)).sum(-1, keepdim=True)
        without = (left - posterior).clamp(min=1e-12).log()
        rest = (p.weights * ~gone).sum(-1, keepdim=True) - p.weights
        return rest.clamp(min=1e-12).log() - (shares @ without).squeeze(-2)

    def cheapest(cost: Tensor, barred: Tensor, gone: Tensor) -> Tensor:
        """As a mask, which is empty rather than leave no component."""
        chosen = places == cost.masked_fill(barred, torch.inf).argmin(-1, keepdim=True)
        return chosen & ~barred & ((~(empty | gone)).sum(-1, keepdim=True) > 1)

    none = torch.zeros_like(empty)
    trials, tried, cost = [none], empty, costs(none)
    for _ in range(min(_SINGLES, p.n_components)):
        trials.append(cheapest(cost, tried, none))
        tried = tried | trials[-1]
    gone = trials[1]
    for size in range(2, p.n_components):
        gone = gone | cheapest(costs(gone), empty | gone, gone)
        if size.bit_count() == 1:
            trials.append(gone)
    return torch.stack(trials, 1)
