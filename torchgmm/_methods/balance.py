"""What keeps all components alive in online EM."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._distribution.parameters import Parameters, log_weights
from torchgmm._passes.rows import Rows
from torchgmm._passes.scores import score

_STEPS = 3  # since the shares need only be roughly even
_APART = 0.5  # the halves of a component, in its own units


def balanced(p: Parameters, rows: Rows, gather: Callable[[Tensor], list[Tensor]]) -> Parameters:
    """By Sinkhorn's steps, with logits under which the components share the rows about evenly.

    Args:
        gather: A tensor of each process that has some of the rows.
    """
    even = replace(p, logits=torch.zeros_like(p.logits))
    x, log_weight = rows.x.to(p.logits.dtype), rows.weights().to(p.logits.dtype).log().unsqueeze(-2)
    each, logits = score(even.clusters, x, "joint", rows.missing).mT, even.logits
    for _ in range(_STEPS):
        log_posterior = rows.obey_labels(each + logits.unsqueeze(-1)).log_softmax(-2)
        log_count = torch.stack(gather((log_posterior + log_weight).logsumexp(-1))).logsumexp(0)
        logits = (logits - log_count.nan_to_num(neginf=0)).log_softmax(-1)
    return replace(p, logits=logits)


def revived(p: Parameters, least: float) -> Parameters:
    """Split the heaviest component in the place of the lightest, if that has died.

    It has if its weight is under the share `least` of an even one. No draw decides, so that several
    processes stay equal.
    """
    places, weights = torch.arange(p.n_components, device=p.logits.device), p.weights
    light, heavy = weights.argmin(-1, keepdim=True), weights.argmax(-1, keepdim=True)
    dead = (places == light) & (weights < least / p.n_components)
    split = (places == heavy) & dead.any(-1, keepdim=True)
    side = split.to(weights.dtype) - dead.to(weights.dtype)
    source = heavy.where(dead, places)
    twins = {
        name: leaf if leaf.shape[1] == 1 else _tree.pick(leaf, source)
        for name, leaf in p.components.items()
    }
    origin, first = p.family.origin(twins, None), p.family.tensor_names()[0]
    step = p.family.step_to(origin, twins)
    own = step[first][0, 0]
    ramp = torch.linspace(1, 0, own.numel(), device=own.device).view_as(own)
    step[first] = step[first] + _tree.along(side, step[first]) * _APART * ramp / ramp.norm()
    logits = log_weights(weights.gather(-1, source) / (1 + side.abs()))
    return _tree.where(dead.any(-1), Parameters(p.family, logits, p.family.move(origin, step)), p)
