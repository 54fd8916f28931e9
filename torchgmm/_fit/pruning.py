"""Rounds in which each model races against itself with fewer components.

It is for a method whose objective charges for them. Two components that share one cluster are a
local optimum of that, or nearly one. The race is on the data, since a sample that stands for many
more rows has chance structure that seems worth the charge.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.fit import Fit
from torchgmm._math.moments import ratio

_PASSES = 16  # in a round
_SINGLES = 3  # trials that each lack one component. The others lack 2, 4, 8 and so on


def prune(fit: Fit, p: Parameters) -> Parameters:
    models = torch.arange(len(p.logits), device=fit.device)
    for _ in range(p.n_components):
        some, now = fit.of_some(models), _tree.take(p, models)
        dropped = _trials(some, now)
        owner = torch.arange(len(models), device=fit.device).repeat_interleave(dropped.shape[1])
        starts = _tree.take(now, owner)
        logits = starts.logits.masked_fill(dropped.flatten(0, 1), -torch.inf).log_softmax(-1)
        run = some.run(replace(starts, logits=logits))
        ended = run.advance(some.data, until=_PASSES).result()

        objective = ended.objective.masked_fill(ended.degenerate, -torch.inf).view(len(models), -1)
        gain = ((objective - objective[:, :1]) * some.problem.total.unsqueeze(-1)).nan_to_num()
        best = (gain * dropped.any(-1)).round(decimals=1).argmax(-1)  # lest rounding choose
        best = _short_of(best, gain, 1 + min(_SINGLES, p.n_components))
        first = torch.arange(len(models), device=fit.device) * dropped.shape[1]
        p = _tree.put(p, models, _tree.take(ended.parameters, first + best))
        if not len(models := models[best > 0]):
            break
    return p


def _short_of(best: Tensor, gain: Tensor, first_multiple: int) -> Tensor:
    """For a winner that drops several, the trial that drops half as many, if that gains too.

    The best number may lie between the two, and no component can come back.
    """
    fewer = gain[:, :first_multiple].argmax(-1).where(best <= first_multiple, best - 1)
    gains = gain.gather(-1, fewer.unsqueeze(-1)).squeeze(-1) > 0
    return fewer.where((best >= first_multiple) & gains, best)


def _trials(fit: Fit, p: Parameters) -> Tensor:
    """The components that each drops, `(M, trials, K)`. The first drops none."""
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
