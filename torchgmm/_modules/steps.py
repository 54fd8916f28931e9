"""Updates of a module in place, one batch at a time, from the origin that it has."""

import functools
from typing import Any

from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import on_host, widen, working_dtype
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.findings import unseen_columns
from torchgmm._fit.report import ignore, warn
from torchgmm._inputs.observations import Observations
from torchgmm._methods import em
from torchgmm._methods.l2e.step import safeguarded_step
from torchgmm._methods.problem import Problem
from torchgmm._modules import fitting
from torchgmm._modules.holder import Holder
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm._processes import Processes


def em_step(model: Holder, x: Any, sample_weight: Any, labels: Any, sync: Any) -> Tensor:
    model._require_parameters()
    processes = Processes.of(sync, model.scale.device)
    with processes.sharing_errors():
        data = model._observations(x, sample_weight, labels)
        if data.labels is not None and on_host(data.labels):
            model._check(data)
        p, rows, problem = arguments(model, data, model._gaps)
    found = problem.expect(p, rows)
    # Where no row counts, the rows may be outside the family's support.
    found = _tree.apply(lambda t: t.masked_fill(_tree.along(problem.total == 0, t), 0), found)
    statistics = functools.reduce(Statistics.merge, processes.gather(found))
    new = em.maximize(p, statistics, problem)[0]
    return _take(model, p, new, statistics.count.sum(-1), statistics.log_likelihood)


def l2e_step(model: Holder, data: Observations) -> Tensor:
    p, rows, problem = arguments(model, data, gaps=False, normalize=False)
    new, before = safeguarded_step(p, rows, problem)
    return _take(model, p, new, problem.total, before)


def _take(model: Holder, old: Parameters, new: Parameters, total: Tensor, before: Tensor) -> Tensor:
    """A model for which no row counts stays as it is."""
    model._step_to(_tree.where(total == 0, old, new))
    return before.reshape(model.seen.shape).to(working_dtype(model.scale.dtype))


def start(model: Holder, x: Any, sample_weight: Any, **options: Any) -> None:
    """A fresh start for steps: the search's one winner, and `max_iter` iterations of EM."""
    options |= {"sample_weight": sample_weight, "warm_start": False, "progress": False}
    options["n_classes"] = model.n_components  # later rows may bring those that these lack
    result = fitting.fit(model, x, warn=ignore, **options)
    model.report = model._settings = None
    for message in unseen_columns(result.unseen.reshape(model.scale.shape), model._vocabulary):
        warn(message)


def arguments(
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
