"""`partial_fit`: a start from the first rows, and then online EM."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchgmm import _tree
from torchgmm._checks import real
from torchgmm._devices import widen
from torchgmm._fit.report import warn
from torchgmm._inputs.frames import Arguments
from torchgmm._inputs.observations import Observations
from torchgmm._inputs.rounding import warn_about_rounding
from torchgmm._methods import em
from torchgmm._methods.balance import balanced, revived
from torchgmm._modules import steps
from torchgmm._modules.holder import Holder
from torchgmm._modules.naming import names_for
from torchgmm._modules.online import EarlyRows
from torchgmm._passes.statistics import Statistics
from torchgmm._processes import Processes
from torchgmm._random import generator_from
from torchgmm._vocabulary import Vocabulary

_DEAD, _DEAD_IF_BALANCED = 1e-3, 0.05  # of an even weight
_ROWS_FOR_EACH = 40  # times the fewest rows that determine a component


@dataclass(frozen=True)
class _Manner:
    momentum: float | None
    balance: bool
    processes: Processes


def partial_fit(
    model: Holder, x: Any, sample_weight: Any, labels: Any, momentum: Any, balance: bool, sync: Any
) -> None:
    momentum = None if momentum is None else real("momentum", momentum, below=1)
    early, names, given = model._early, model._vocabulary, Arguments(x, sample_weight, labels)
    started = early is None and model.n_features is not None and bool(model.seen.any())
    processes = Processes.of(sync)
    if not started:
        with processes.sharing_errors():
            names = names_for(model, given, goes_on=True)
        names = functools.reduce(Vocabulary.joined, processes.gather(names))
    with processes.sharing_errors():
        width = model.n_features if early is None else early.table.x.shape[-1]
        data = given.read(names, width).detach()
        dtype, device = model._placement(data.x)
        if not (started or data.count_for_nothing()):
            warn_about_rounding(data, dtype, names.features, warn)
        data, gaps = data.to(dtype, device), False
        if not data.count_for_nothing():
            gaps = model._check(data) if started else model._named(names)._support().check(data)
    manner = _Manner(momentum, balance, Processes.of(sync, device))
    if started:
        _step(model, data, gaps, manner)
    elif not (data := Observations.cat(manner.processes.gather(data))).count_for_nothing():
        _begin(model, data, names, manner)
        model._vocabulary = names


def _begin(model: Holder, data: Observations, names: Vocabulary, manner: _Manner) -> None:
    """Each process has all of the rows here."""
    early = EarlyRows(data) if model._early is None else model._early.add(data)
    family, n_features = model.family, data.x.shape[-1]
    # Steps have no prior, and keep the floors of their start, so it needs ample rows.
    each = max(_ROWS_FOR_EACH * family.min_rows(n_features), family.width(n_features))
    enough = early.suffice(model.n_components * each)
    merits = enough or early.merit_a_start(model.n_components)
    if merits:
        # Rows that drift are stale before there are enough, so a start then needs only a few.
        enough |= manner.momentum is not None and early.suffice(10 * model.n_components)
        seed = manner.processes.gather(int(torch.randint(2**62, (), device="cpu")))[0]
        table = early.table
        options = {"labels": table.labels, "max_iter": None if enough else 0, "seed": seed}
        steps.start(model, table.x, table.weight, names=names, **options)
        early = replace(early, used=table.x.shape[-2])
    elif early.used:
        _step(model, data, model._check(data), replace(manner, processes=Processes()))
    model._early = None if enough else early


def _step(model: Holder, data: Observations, gaps: bool, manner: _Manner) -> None:
    gather = manner.processes.gather
    idle = data.count_for_nothing()
    idles, labelled = zip(*gather((idle, data.labels is not None)), strict=True)
    if all(idles):
        return
    if idle:  # it must still take part, with a row that counts for nothing
        row = model._current().sample(1, generator_from(0, data.x.device))
        data = Observations(row, torch.zeros_like(row[..., 0]))
    p, rows, problem = steps.arguments(model, data, gaps)
    if model.floor.any():
        floor = widen(model.floor).reshape_as(problem.scale)
        problem = replace(problem, estimator=problem.estimator.with_bounds(problem.ridge, floor))
    if (manner.balance or manner.momentum is not None) and not any(labelled):
        p = revived(p, _DEAD_IF_BALANCED if manner.balance else _DEAD)
    found = problem.expect(balanced(p, rows, gather) if manner.balance else p, rows)
    statistics = functools.reduce(Statistics.merge, gather(found))
    p, seen = em.online_step(p, widen(model.seen).flatten(), statistics, problem, manner.momentum)
    if not _tree.cast(p, problem.dtype).is_finite().all():
        raise ValueError(f"This batch overflows {problem.dtype}. Drop its wildest rows.")
    model._step_to(p)
    model.seen.copy_(seen.reshape(model.seen.shape))
