"""Updates of a model, one batch at a time.

Each needs the module's `origin`, since that decides how its parameters are rounded.
"""

import functools
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import on_host, widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.findings import unseen_columns
from torchgmm._fit.report import ignore, warn
from torchgmm._inputs.observations import Observations
from torchgmm._methods import em
from torchgmm._methods.l2e.step import safeguarded_step
from torchgmm._methods.problem import Problem
from torchgmm._modules import fitting
from torchgmm._modules.snapshot import Snapshot
from torchgmm._modules.spec import Spec
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm._processes import Processes
from torchgmm._tree import Tensors


def em_step(
    model: Snapshot, origin: Tensors, x: Any, sample_weight: Any, labels: Any, sync: Any
) -> tuple[Parameters, Tensor]:
    """The new parameters, as a flat batch, and the mean log-likelihood of the old."""
    processes = Processes.of(sync, model.parameters.logits.device)
    with processes.sharing_errors():
        data = model.spec.read(x, sample_weight, labels)
        if data.labels is not None and on_host(data.labels):
            model.check(data)
        p, rows, problem = arguments(model, origin, data, model.spec.marginalizes)
    found = problem.expect(p, rows)
    # Where no row counts, the rows may be outside the family's support, and the model stays put.
    found = _tree.apply(lambda t: t.masked_fill(_tree.along(problem.total == 0, t), 0), found)
    statistics = functools.reduce(Statistics.merge, processes.gather(found))
    new = _tree.where(statistics.count.sum(-1) == 0, p, em.maximize(p, statistics, problem)[0])
    return new, statistics.log_likelihood.reshape(model.batch_shape).to(problem.dtype)


def l2e_step(
    model: Snapshot, origin: Tensors, x: Any, sample_weight: Any
) -> tuple[Parameters, Tensor]:
    """The new parameters, as a flat batch, and the loss of the old."""
    data = model.spec.read(x, sample_weight)
    p, rows, problem = arguments(model, origin, data, missing=False, normalize=False)
    new, before = safeguarded_step(p, rows, problem)
    new = _tree.where(problem.total == 0, p, new)
    return new, before.reshape(model.batch_shape).to(problem.dtype)


def start(
    spec: Spec, present: Snapshot | None, x: Any, sample_weight: Any, **options: Any
) -> Snapshot:
    """A fresh start for steps: the search's one winner, and `max_iter` iterations of EM."""
    options |= {"sample_weight": sample_weight, "warm_start": False, "progress": False}
    options["n_classes"] = spec.n_components  # later rows may bring those that these lack
    model, result = fitting.fit(spec, present, x, warn=ignore, **options)
    unseen = result.unseen.reshape_as(model.buffers["scale"])
    for message in unseen_columns(unseen, model.spec.vocabulary):
        warn(message)
    return replace(model, report=None, settings=None)


def arguments(
    model: Snapshot, origin: Tensors, data: Observations, missing: bool, normalize: bool = True
) -> tuple[Parameters, Rows, Problem]:
    p, batch = model.parameters.flat(), model.batch_shape
    if data.batch_shape(batch) != batch or not data.x.shape[-2]:
        raise ValueError(
            f"A step needs at least one row, for models of batch shape {tuple(batch)}, but x "
            f"has shape {tuple(data.x.shape)}."
        )
    rows, held = data.rows(batch, missing), (origin, model.buffers["ridge"], model.buffers["scale"])
    origin, ridge, scale = _tree.apply(lambda t: t.reshape(-1, *t.shape[len(batch) :]), held)
    estimator = p.family.estimator(origin, ridge, data.x.dtype)
    return p, rows, Problem.for_steps(p, rows, estimator, widen(scale), normalize)
