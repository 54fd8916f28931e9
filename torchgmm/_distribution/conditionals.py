"""Marginals, conditionals, and the gradients of draws that conditionals give."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchgmm._distribution.parameters import Parameters
from torchgmm._distribution.quantiles import implicit
from torchgmm._math.special import LOG_ROOT_2PI, normal_cdf
from torchgmm._memory import require_memory
from torchgmm.families._correlated import correlated


def marginal(p: Parameters, dims: list[int]) -> Parameters:
    family, components = p.family.marginal(p.components, dims)
    return replace(p, family=family, components=components)


def condition(p: Parameters, dims: list[int], values: Tensor) -> Parameters:
    batch = torch.broadcast_shapes(p.batch_shape, values.shape[:-1])
    size = 3 * math.prod(batch) * p.n_components * p.n_features * values.element_size()
    require_memory(size, values.device, "The conditional", "Give fewer values at a time.")
    # Axes alone: with the values' sizes, each value would get its own copy of the work.
    p = p.broadcast([1] * (len(batch) - len(p.batch_shape)) + list(p.batch_shape))
    family, rest, evidence = correlated(p.family).condition(p.components, dims, values)
    return Parameters(family, (p.logits + evidence).log_softmax(-1), rest).broadcast(batch)


def reparameterize(p: Parameters, x: Tensor) -> Tensor:
    """Give samples `(..., *B, D)` their gradient, in the weights too.

    Each feature is the inverse of its CDF, given the earlier features, at a uniform draw that
    does not depend on the parameters (Graves 2016; Figurnov, Mohamed and Mnih 2018).
    """
    turns, evidence = p.shapes().in_turn(), p.logits
    features: list[Tensor] = []
    for value in x.unsqueeze(-2).unbind(-1):
        centre, sd = turns.send(features[-1]) if features else next(turns)
        posterior = evidence.log_softmax(-1)
        z = (value - centre) / sd
        density = (posterior - sd.log() - z.square() / 2 - LOG_ROOT_2PI).exp()
        level = (posterior.exp() * normal_cdf(z)).sum(-1, keepdim=True)
        features.append(implicit(value, level, density.sum(-1, keepdim=True)))
        evidence = posterior - sd.log() - ((features[-1] - centre) / sd).square() / 2
    return torch.cat(features, -1)
