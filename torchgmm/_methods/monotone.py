"""What methods share whose update, from the statistics of one pass, raises their objective."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import any_or_unknown
from torchgmm._distribution.parameters import Parameters
from torchgmm._methods.method import Method, State
from torchgmm._methods.momentum import Momentum
from torchgmm._methods.problem import Problem
from torchgmm._methods.stopping import Trend
from torchgmm._passes.statistics import Statistics
from torchgmm.families._family import Family, is_linear


@dataclass(frozen=True)
class EMState(State):
    trend: Trend
    momentum: Momentum | None = None


@dataclass(frozen=True)
class Monotone(Method):
    """Adds the stopping rule and the momentum to `_improve`. Its first passes can rank starts."""

    @abstractmethod
    def _improve(
        self, p: Parameters, problem: Problem, statistics: Statistics
    ) -> tuple[Parameters, Tensor, Tensor]:
        """The next parameters, whether they met a floor, and the mean objective of `p`."""

    def _accelerates(self, family: Family, problem: Problem) -> bool:
        return problem.tol != 0 and is_linear(family)

    def _begin(self, start: Parameters, problem: Problem) -> EMState:
        never = torch.full_like(problem.total, -torch.inf)
        no = torch.zeros_like(never, dtype=torch.bool)
        momentum = Momentum.at_rest(start) if self._accelerates(start.family, problem) else None
        return EMState(start, never, no, no, no, Trend.unknown(never), momentum)

    def _update(self, state: EMState, problem: Problem, statistics: Statistics) -> EMState:
        new = self._textbook(state, problem, statistics)
        if (momentum := state.momentum) is None:
            return new
        ahead = momentum.is_ahead
        overshot = ahead & ~(new.objective >= state.objective)
        if any_or_unknown(overshot):
            new = _tree.where(overshot, replace(state, parameters=momentum.result), new)
        # A small gain at the top of an overshoot proves nothing: only a textbook step can stop.
        brake = overshot | new.floored | new.converged
        momentum, parameters = momentum.push(new.parameters, brake, problem)
        converged = new.converged & ~ahead
        return replace(new, parameters=parameters, converged=converged, momentum=momentum)

    def _textbook(self, state: EMState, problem: Problem, statistics: Statistics) -> EMState:
        p = state.parameters
        parameters, floored, objective = self._improve(p, problem, statistics)
        trend, converged = state.trend.follow(state.objective, objective, problem)
        if problem.one_step:
            converged = torch.ones_like(converged)
        elif problem.tol is None and any_or_unknown(converged):
            escaping = problem.estimator.escapes(parameters.components, p.components)
            converged = converged ^ (converged & escaping)  # converged, and not escaping
        return EMState(
            parameters, objective, converged, state.halted, floored, trend, state.momentum
        )

    def _reached(self, state: EMState) -> Parameters:
        """By the last update, which momentum may have gone beyond."""
        if state.momentum is None:
            return state.parameters
        return _tree.where(state.momentum.is_ahead, state.momentum.result, state.parameters)
