"""A model's answers for rows, each perhaps under its own group's mixture."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._inputs.groups import buckets, group_codes
from torchgmm._inputs.loaders import is_loader, require_bare, unpack
from torchgmm._inputs.observations import Observations
from torchgmm._math.criteria import WeightSums
from torchgmm._math.repeatable import sums_by
from torchgmm._memory import require_memory
from torchgmm._modules.snapshot import Snapshot
from torchgmm._modules.spec import Spec
from torchgmm._passes.kernel import Want
from torchgmm._passes.rows import Rows
from torchgmm._passes.scores import score

Query = Callable[[Parameters, Tensor], Tensor]


def by_row(p: Parameters, query: Query, data: Observations, width: int = 1) -> Tensor:
    """The answers to a query that has `width` numbers for each row."""
    if data.errors is not None:
        rows = Rows(data.x, errors=data.errors)
        p, data = rows.model_for(p), replace(data, x=rows.values, errors=None)
    if data.groups is None:
        size = math.prod(data.batch_shape(p.batch_shape)) * data.x.shape[-2] * width
        remedy = "Pass fewer rows at a time, or give groups= if each row has a model of its own."
        require_memory(size * data.x.element_size(), data.x.device, "The answer", remedy)
        return query(p, data.x)
    codes, n_groups = group_codes(data, p.batch_shape)
    if not len(codes):
        return query(_tree.take(p, slice(1)), data.x)[0]
    found = buckets(codes, n_groups)
    answers = [query(_tree.take(p, b.groups), data.x[b.rows])[b.real] for b in found]
    return _tree.join(answers, [b.rows[b.real] for b in found])


def unchecked(
    p: Parameters, data: Observations, want: Want, missing: bool, wide: bool = False
) -> Tensor:
    """Differentiable, and lets NaN through."""

    def query(p: Parameters, x: Tensor) -> Tensor:
        p, x = _tree.apply(widen, (p, x)) if wide else (p, x)
        return score(p, x, want, missing)

    width = p.n_components if want in ("joint", "posterior") else 1
    return by_row(p, query, data, width)


def checked(model: Snapshot, data: Observations, want: Want) -> Tensor:
    missing, x = model.check(data), data.x
    # A wild value, or a new one in a column that never varied, lowers every component's
    # log-density by so much that float32 loses the differences between them.
    has_ridge = model.spec.reg_covar is None and want != "log_prob" and model.buffers["ridge"].any()
    wild = x.numel() and x.amax().maximum(-x.amin()) > 1e15
    return unchecked(model.parameters, data, want, missing, wide=bool(has_ridge or wild))


@torch.no_grad()
def mean_score(model: Snapshot, x: Any, **beside: Any) -> tuple[Tensor, Tensor]:
    """The mean log-likelihood of each model's rows, and the rows that their weights count as."""
    data = model.spec.read(x, **beside)
    log_prob = widen(checked(model, data, "log_prob"))
    weight = log_prob.new_ones(log_prob.shape[-1]) if data.weight is None else widen(data.weight)
    if not weight.any():
        raise ValueError("x has no rows of positive weight to score. Pass some.")
    add_up = by_model(model, data)
    sums = WeightSums.of(weight, add_up)
    score = add_up((log_prob * weight).where(weight > 0, 0)) / sums.total
    return score, sums.n_rows.expand_as(score)


def by_model(model: Snapshot, data: Observations) -> Callable[[Tensor], Tensor]:
    """What adds up a value of each row over each model's own rows."""
    if data.groups is None:
        return functools.partial(torch.sum, dim=-1)
    codes, n_groups = group_codes(data, model.batch_shape)
    return lambda values: sums_by(codes.to(values.device), values, n_groups)


@dataclass(frozen=True)
class RowSums:
    """Weighted sums over each model's rows, `(*B,)`, in float64 on the host.

    Attributes:
        entropy: Of the posterior.
        assigned: The rows that are likeliest in each component, and last in any noise, `(*B, K)`.
        sureness: The probabilities with which they are.
        on_value: Those of the assigned rows that have some columns' given values, `(*B, K, C)`.
    """

    weights: WeightSums
    log_likelihood: Tensor
    entropy: Tensor
    assigned: Tensor
    sureness: Tensor
    on_value: Tensor

    @property
    def total(self) -> Tensor:
        return self.weights.total


@torch.no_grad()
def row_sums(
    model: Snapshot, tables: Iterable[Observations], values: dict[int, float] | None = None
) -> RowSums:
    each = (_row_sums(model, table, values or {}) for table in tables)
    return functools.reduce(functools.partial(_tree.apply, torch.add), each)


def _row_sums(model: Snapshot, data: Observations, values: dict[int, float]) -> RowSums:
    joint = checked(model, data, "joint").cpu().double()
    weight = joint.new_ones(joint.shape[-2]) if data.weight is None else data.weight.cpu().double()
    joint = joint.where(weight.unsqueeze(-1) > 0, 0)
    posterior, add_up = joint.softmax(-1), by_model(model, data)
    best, component = posterior.max(-1)

    def by_component(values: Tensor) -> Tensor:
        size = joint.shape[-1]
        if data.groups is None:
            return sums_by(component, values, size)
        codes, n_groups = group_codes(data, model.batch_shape)
        return sums_by(codes.cpu() * size + component, values, n_groups * size).view(-1, size)

    weight, entropy = weight.expand_as(best), torch.special.entr(posterior).sum(-1)
    sums = add_up(weight * joint.logsumexp(-1)), add_up(weight * entropy)
    each = by_component(weight), by_component(weight * best)
    on_value = [by_component(weight * (data.x[..., j] == v).cpu()) for j, v in values.items()]
    on_values = torch.stack([each[0], *on_value], -1)[..., 1:]  # which may be none
    return RowSums(WeightSums.of(weight, add_up), *sums, *each, on_values)


def tables(spec: Spec, x: Any, **beside: Any) -> Iterator[Observations]:
    """One, or those of a loader."""
    if not is_loader(x):
        return iter([spec.read(x, **beside)])
    require_bare(*beside.values())
    return (spec.read(**{**unpack(batch), "labels": None}) for batch in x)


def likeliest(posterior: Tensor) -> Tensor:
    """What `predict` gives, with no second pass: −1 where noise has the largest share."""
    best, component = posterior.max(-1)
    return component.masked_fill(1 - posterior.sum(-1) > best, -1)
