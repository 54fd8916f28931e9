"""Updates of a module in place, one batch at a time, from the origin that it has."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.remedies import warn_about_unseen
from torchgmm._inputs.frames import column_names, match_columns
from torchgmm._inputs.observations import Observations
from torchgmm._inputs.rounding import warn_about_rounding
from torchgmm._methods import em
from torchgmm._methods.l2e.step import safeguarded_step
from torchgmm._methods.problem import Problem
from torchgmm._modules import fitting
from torchgmm._modules.holder import Holder
from torchgmm._modules.online import EarlyRows
from torchgmm._passes.rows import Rows

Step = Callable[[Parameters, Rows, Problem], tuple[Parameters, Tensor]]


def em_step(model: Holder, data: Observations) -> Tensor:
    return _step(model, em.step, *_arguments(model, data, model._gaps))


def l2e_step(model: Holder, data: Observations) -> Tensor:
    return _step(model, safeguarded_step, *_arguments(model, data, gaps=False, normalize=False))


def _step(model: Holder, step: Step, old: Parameters, rows: Rows, problem: Problem) -> Tensor:
    """A model for which no row counts stays as it is."""
    p, before = step(old, rows, problem)
    model._step_to(_tree.where(problem.total == 0, old, p))
    return before.reshape(model.seen.shape).to(problem.dtype)


def start(model: Holder, x: Any, sample_weight: Any, **options: Any) -> None:
    """A fresh start for steps: the search's one winner, and `max_iter` iterations of EM."""
    options |= {"sample_weight": sample_weight, "warm_start": False, "progress": False}
    _, result = fitting.fit(model, x, warn=False, **options)
    model.report = None
    warn_about_unseen(result.unseen.reshape(model.scale.shape), model.feature_names)


def partial_fit(model: Holder, x: Any, sample_weight: Any) -> None:
    early = model._early
    if early is None and model.n_features is not None and model.seen.any():
        _online_step(model, model._observations(x, sample_weight))
        return
    names = model.feature_names or column_names(x)
    width = model.n_features if early is None else early.table.x.shape[-1]
    data = Observations.of(match_columns(x, names), sample_weight, None, width).detach()
    if data.count_for_nothing():
        return
    dtype, device = model._placement(data.x)
    warn_about_rounding(data, dtype, names)
    data = data.to(dtype, device)
    model._support().check(data)
    early = EarlyRows(Observations.cat([data])) if early is None else early.add(data)
    enough = early.suffice(model.n_components, model.family.min_rows(data.x.shape[-1]))
    if enough or early.merit_a_start(model.n_components):
        start(model, early.table.x, early.table.weight, max_iter=None if enough else 0)
        early = replace(early, used=early.table.x.shape[-2])
    elif early.used:
        _online_step(model, data)
    model.feature_names, model._early = names, None if enough else early


def _online_step(model: Holder, data: Observations) -> None:
    if data.count_for_nothing():
        return
    p, rows, problem = _arguments(model, data, model._check(data))
    p, seen = em.online_step(p, widen(model.seen).flatten(), rows, problem)
    if not _tree.cast(p, problem.dtype).is_finite().all():
        raise ValueError(f"This batch overflows {problem.dtype}. Drop its wildest rows.")
    model._step_to(p)
    model.seen.copy_(seen.reshape(model.seen.shape))


def _arguments(
    model: Holder, data: Observations, gaps: bool, normalize: bool = True
) -> tuple[Parameters, Rows, Problem]:
    p, batch = model._flat(), model.seen.shape
    if data.batch_shape(batch) != batch or not data.x.shape[-2]:
        raise ValueError(
            f"A step needs at least one row, for models of batch shape {tuple(batch)}, but x "
            f"has shape {tuple(data.x.shape)}."
        )
    rows, held = data.rows(batch, gaps), (model._origin(), model.ridge, model.scale)
    origin, ridge, scale = _tree.apply(lambda t: t.reshape(-1, *t.shape[len(batch) :]), held)
    estimator = model._family.estimator(origin, ridge, data.x.dtype)
    return p, rows, Problem.for_steps(p, rows, estimator, widen(scale), normalize)
