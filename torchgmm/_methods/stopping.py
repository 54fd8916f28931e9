"""When an objective that can only rise has reached its limit."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm._devices import any_or_unknown
from torchgmm._methods.problem import Problem

_TOL, _LEFT = 1e-6, 1e-4  # of the last gain, and of all those to come


@dataclass(frozen=True)
class Thresholds:
    """A `fixed` rule asks only for a change under `tol`."""

    tol: float
    left: float = 0.0
    noise: float = 0.0
    fixed: bool = True


def thresholds(problem: Problem) -> Thresholds:
    if problem.tol is not None:
        return Thresholds(problem.tol)
    tol, left = _TOL / problem.patience, _LEFT / problem.patience
    return Thresholds(tol, left, max(tol, 256 * torch.finfo(problem.dtype).eps), fixed=False)


@dataclass(frozen=True)
class Trend:
    change: Tensor  # of the objective, in the last iteration
    streak: Tensor  # iterations in a row that looked like the end

    @staticmethod
    def unknown(like: Tensor) -> "Trend":
        return Trend(torch.full_like(like, torch.inf), torch.zeros_like(like, dtype=torch.int64))

    def follow(self, before: Tensor, now: Tensor, problem: Problem) -> tuple["Trend", Tensor]:
        """The trend after one more iteration, and whether that has converged."""
        change, rule = (now - before).abs(), thresholds(problem)
        if rule.fixed:
            return Trend(change, self.streak), change < rule.tol
        if not any_or_unknown(near := self.change < rule.noise):
            return Trend(change, torch.zeros_like(self.streak)), near
        # Small gains that do not shrink are a plateau, not a summit: Aitken's extrapolation must
        # find little left to gain. It must do so again and again, or a dying transient fools it.
        little = change.square() <= (rule.left * (self.change - change)).clamp(min=1e-26)
        streak = (self.streak + 1) * ((self.change < rule.tol) & little)
        # The objective cannot fall, so a small loss means that rounding has taken over.
        still = torch.where(now <= before, rule.noise, 1e-4 * rule.tol)
        return Trend(change, streak), (streak >= 3) | (self.change.maximum(change) < still)
