"""Whole iterations of a method, in torch. `fused.py` can take the place of `iterate`."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import any_or_unknown, on_host
from torchgmm._methods.method import Method, State, Stochastic
from torchgmm._methods.problem import Problem
from torchgmm._passes.rows import Data, Rows
from torchgmm._passes.statistics import merged

_BETWEEN_READS = 8  # iterations, so that the host seldom waits for a device
_STOPPED = 1 / 8  # the share of the models that it is no longer worth taking along


@dataclass(frozen=True)
class Progress:
    """What some iterations have made of `M` models."""

    state: State
    objectives: Tensor  # (M, iterations), of which each model's first `n_iter` count
    n_iter: Tensor


class Iteration:
    """One pass over the data and the update from it, fed batch by batch."""

    def __init__(self, method: Method, state: State, problem: Problem) -> None:
        self.method, self.state, self.problem = method, state, problem
        self.statistics: Any = None

    def observe(self, rows: Rows | None) -> None:
        """None stands in for a batch that this process lacks and others have."""
        if rows is not None and rows.x.shape[-2]:
            found = self.method._expect(self.state, self.problem, rows)
            self.statistics = merged(self.statistics, found)
        if isinstance(self.method, Stochastic):
            self._update()

    def finish(self) -> State:
        if isinstance(self.method, Stochastic):
            return self.method._end_pass(self.state, self.problem)
        self._update()
        return self.state

    def _update(self) -> None:
        statistics, self.statistics = self.problem.combine(self.statistics), None
        if statistics is not None:
            self.state = self.method._update(self.state, self.problem, statistics)


def iterate(
    method: Method, start: State, problem: Problem, data: Data, count: int, seed: int
) -> Progress:
    """From one to `count` iterations. A model that has stopped keeps its state.

    Args:
        seed: Of the first iteration's shuffle. Each later one has the next number.
    """
    state, stopped, states = start, start.stopped, []
    for number in range(min(count, _BETWEEN_READS if isinstance(data, list) else 1)):
        iteration = Iteration(method, state, problem)
        batches = method._batches(data, seed + number) if isinstance(method, Stochastic) else data
        for rows in batches:
            iteration.observe(rows)
        new = iteration.finish()
        state = _tree.where(stopped, state, new) if any_or_unknown(stopped) else new
        states.append((state.objective, stopped))
        stopped = state.stopped
        if on_host(stopped) and stopped.numpy().mean() >= _STOPPED:
            break
    objectives, idle = (torch.stack(each, -1) for each in zip(*states, strict=True))
    return finite(start, Progress(state, objectives, (~idle).sum(-1)))


def finite(start: State, progress: Progress) -> Progress:
    """A model whose parameters have overflowed goes back to the start, and halts as degenerate."""
    failed = ~progress.state.parameters.is_finite()
    if not any_or_unknown(failed):
        return progress
    state = _tree.where(failed, replace(start, halted=failed, floored=failed), progress.state)
    return Progress(state, progress.objectives, progress.n_iter * ~failed)
