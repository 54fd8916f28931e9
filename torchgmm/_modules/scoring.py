"""A model's answers for rows, each perhaps under its own group's mixture."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._inputs.groups import buckets, group_codes
from torchgmm._inputs.observations import Observations
from torchgmm._math.repeatable import sums_by
from torchgmm._memory import require_memory
from torchgmm._modules.holder import Holder
from torchgmm._passes.choice import score
from torchgmm._passes.kernel import Want

Query = Callable[[Parameters, Tensor], Tensor]


def by_row(p: Parameters, query: Query, data: Observations, groups: Any, width: int = 1) -> Tensor:
    """The answers to a query that has `width` numbers for each row."""
    if groups is None:
        size = math.prod(data.batch_shape(p.batch_shape)) * data.x.shape[-2] * width
        remedy = "Pass fewer rows at a time, or give groups= if each row has a model of its own."
        require_memory(size * data.x.element_size(), data.x.device, "The answer", remedy)
        return query(p, data.x)
    codes, n_groups = group_codes(groups, data, p.batch_shape)
    if not len(codes):
        return query(_tree.take(p, slice(1)), data.x)[0]
    found = buckets(codes, n_groups)
    answers = [query(_tree.take(p, b.groups), data.x[b.rows])[b.real] for b in found]
    return _tree.join(answers, [b.rows[b.real] for b in found])


def unchecked(
    model: Holder,
    data: Observations,
    want: Want,
    gaps: bool,
    groups: Any = None,
    wide: bool = False,
) -> Tensor:
    """Differentiable, and lets NaN through."""

    def query(p: Parameters, x: Tensor) -> Tensor:
        p, x = _tree.apply(widen, (p, x)) if wide else (p, x)
        return score(p, x, want, gaps)

    width = model.n_components if want in ("joint", "posterior") else 1
    return by_row(model._current(), query, data, groups, width)


def checked(model: Holder, data: Observations, want: Want, groups: Any = None) -> Tensor:
    gaps, x = model._check(data), data.x
    # A wild value, or a new one in a column that never varied, lowers every component's
    # log-density by so much that float32 loses the differences between them.
    propped = model.reg_covar is None and want != "log_prob" and model.ridge.any()
    wild = x.numel() and x.amax().maximum(-x.amin()) > 1e15
    return unchecked(model, data, want, gaps, groups, wide=bool(propped or wild))


@torch.no_grad()
def totals(model: Holder, x: Any, sample_weight: Any, groups: Any = None) -> tuple[Tensor, Tensor]:
    """The summed log-likelihood and the summed weight of each model's rows."""
    data = model._observations(x, sample_weight)
    log_prob = widen(checked(model, data, "log_prob", groups))
    weight = log_prob.new_ones(log_prob.shape[-1])
    if data.weight is not None:
        weight = widen(data.weight)
        log_prob = (log_prob * weight).where(weight > 0, 0)
    if not weight.any():
        raise ValueError("x has no rows of positive weight to score. Pass some.")
    if groups is None:
        return log_prob.sum(-1), weight.sum(-1).expand(log_prob.shape[:-1])
    codes, n_groups = group_codes(groups, data, model.batch_shape)
    return sums_by(codes, log_prob, n_groups), sums_by(codes, weight, n_groups)


def likeliest(posterior: Tensor) -> Tensor:
    """What `predict` gives, with no second pass: −1 where noise has the largest share."""
    best, component = posterior.max(-1)
    return component.masked_fill(1 - posterior.sum(-1) > best, -1)
