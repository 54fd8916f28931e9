"""`partial_fit`: a start from the first rows, and then online EM."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._checks import real
from torchgmm._devices import widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.report import warn
from torchgmm._inputs.frames import Arguments
from torchgmm._inputs.observations import Observations
from torchgmm._inputs.rounding import warn_about_rounding
from torchgmm._methods import em
from torchgmm._methods.balance import balanced, revived
from torchgmm._modules import steps
from torchgmm._modules.naming import names_for
from torchgmm._modules.online import EarlyRows
from torchgmm._modules.snapshot import Snapshot
from torchgmm._modules.spec import Spec
from torchgmm._passes.statistics import Statistics
from torchgmm._processes import Processes
from torchgmm._random import generator_from
from torchgmm._tree import Tensors
from torchgmm._vocabulary import Vocabulary

_DEAD, _DEAD_IF_BALANCED = 1e-3, 0.05  # of an even weight
_ROWS_FOR_EACH = 40  # times the fewest rows that determine a component


@dataclass(frozen=True)
class SoFar:
    """A module before a call. It has a `model` and an `origin` once it has parameters."""

    spec: Spec
    model: Snapshot | None
    origin: Tensors | None
    early: EarlyRows | None


@dataclass(frozen=True)
class Step:
    parameters: Parameters  # as a flat batch
    seen: Tensor


@dataclass(frozen=True)
class Update:
    """What a call makes of the module: a new start, a step, or neither."""

    early: EarlyRows | None
    names: Vocabulary | None = None  # None: they stay as they are
    start: Snapshot | None = None
    step: Step | None = None


@dataclass(frozen=True)
class _Options:
    momentum: float | None
    balance: bool
    processes: Processes


def update(so_far: SoFar, given: Arguments, momentum: Any, balance: bool, sync: Any) -> Update:
    momentum = None if momentum is None else real("momentum", momentum, below=1)
    spec, model, early = so_far.spec, so_far.model, so_far.early
    started = model if early is None and model is not None and model.has_seen_data else None
    names, processes = spec.vocabulary, Processes.of(sync)
    if not started:
        with processes.sharing_errors():
            names = names_for(spec, given, goes_on=True)
        names = functools.reduce(Vocabulary.joined, processes.gather(names))
    with processes.sharing_errors():
        width = spec.n_features if early is None else early.table.x.shape[-1]
        data = given.read(names, width).detach()
        dtype, device = spec.placement(data.x)
        if not (started or data.count_for_nothing()):
            warn_about_rounding(data, dtype, names.features, warn)
        data, missing = data.to(dtype, device), False
        if not data.count_for_nothing():
            missing = started.check(data) if started else spec.named(names).support().check(data)
    options = _Options(momentum, balance, Processes.of(sync, device))
    if started:
        return Update(None, step=_step(so_far, data, missing, options))
    if (data := Observations.cat(options.processes.gather(data))).count_for_nothing():
        return Update(early)
    return _begin(so_far, data, names, options)


def _begin(so_far: SoFar, data: Observations, names: Vocabulary, options: _Options) -> Update:
    """Each process has all of the rows here."""
    spec, model, start, step = so_far.spec, so_far.model, None, None
    early = EarlyRows(data) if so_far.early is None else so_far.early.add(data)
    family, n_features = spec.family, data.x.shape[-1]
    # Steps have no prior, and keep the floors of their start, so it needs ample rows.
    each = max(_ROWS_FOR_EACH * family.min_rows(n_features), family.width(n_features))
    enough = early.suffice(spec.n_components * each)
    if enough or early.merit_a_start(spec.n_components):
        # Rows that drift are stale before there are enough, so a start then needs only a few.
        enough |= options.momentum is not None and early.suffice(10 * spec.n_components)
        seed = options.processes.gather(int(torch.randint(2**62, (), device="cpu")))[0]
        table = early.table
        more = {"labels": table.labels, "max_iter": None if enough else 0, "seed": seed}
        start = steps.start(spec, model, table.x, table.weight, names=names, **more)
        early = replace(early, used=table.x.shape[-2])
    elif early.used and model is not None:
        step = _step(so_far, data, model.check(data), replace(options, processes=Processes()))
    return Update(None if enough else early, names, start, step)


def _step(so_far: SoFar, data: Observations, missing: bool, options: _Options) -> Step | None:
    model, gather = so_far.model, options.processes.gather
    assert model is not None
    assert so_far.origin is not None
    idle = data.count_for_nothing()
    idles, labelled = zip(*gather((idle, data.labels is not None)), strict=True)
    if all(idles):
        return None
    if idle:  # it must still take part, with a row that counts for nothing
        row = model.parameters.sample(1, generator_from(0, data.x.device))
        data = Observations(row, torch.zeros_like(row[..., 0]))
    p, rows, problem = steps.arguments(model, so_far.origin, data, missing)
    if (floor := model.buffers["floor"]).any():
        floor = widen(floor).reshape_as(problem.scale)
        problem = replace(problem, estimator=problem.estimator.with_bounds(problem.ridge, floor))
    if (options.balance or options.momentum is not None) and not any(labelled):
        p = revived(p, _DEAD_IF_BALANCED if options.balance else _DEAD)
    found = problem.expect(balanced(p, rows, gather) if options.balance else p, rows)
    statistics = functools.reduce(Statistics.merge, gather(found))
    seen = widen(model.buffers["seen"]).flatten()
    p, seen = em.online_step(p, seen, statistics, problem, options.momentum)
    if not _tree.cast(p, problem.dtype).is_finite().all():
        raise ValueError(f"This batch overflows {problem.dtype}. Drop its wildest rows.")
    return Step(p, seen)
