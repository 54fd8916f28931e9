"""Expectation-maximization."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import any_or_unknown
from torchgmm._distribution.parameters import Parameters, log_weights
from torchgmm._math.moments import ratio
from torchgmm._methods.method import Method, Result, State, Task
from torchgmm._passes import sweep
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm.families._prior import Prior

_TOL, _LEFT = 1e-6, 1e-4


def maximize(
    p: Parameters, statistics: Statistics, task: Task, imagined: float = 0.0
) -> tuple[Parameters, Tensor]:
    """The M-step, and where it met a floor. A component with no rows stays put, at weight 0."""
    count = statistics.count
    components, floored = task.estimator.maximize(
        p.components, count, statistics.moments, task.held(count == 0)
    )
    weights = count + imagined if imagined else count
    if "weights" in task.frozen:
        weights = task.respect_weights(weights, p.weights)
        floored = floored | ((count == 0) & (weights > 0) & ~task.held(count < 0).means)
    logits = log_weights(weights).where(weights.sum(-1, keepdim=True) != 0, p.logits)
    return Parameters(p.family, logits, components), floored.any(-1)


def _maximize_quickly(
    p: Parameters, statistics: Statistics, task: Task
) -> tuple[Parameters, Tensor]:
    """`maximize`, for only those models that the compiled M-step leaves to it."""
    if task.frozen or (found := sweep.shortcut(p, statistics, task.estimator)) is None:
        return maximize(p, statistics, task)
    parameters, clear = found
    floored = ~clear
    if not any_or_unknown(floored):
        return parameters, floored
    rest = floored.nonzero().squeeze(-1)
    careful = maximize(*_tree.take((p, statistics, task), rest))
    return _tree.put((parameters, floored), rest, careful)


def mean_score(statistics: Statistics) -> Tensor:
    return ratio(statistics.score, statistics.count.sum(-1))


def online_step(
    p: Parameters, seen: Tensor, statistics: Statistics, task: Task
) -> tuple[Parameters, Tensor]:
    """Merge a batch into the statistics that `p` stands for. Returns the new `seen` too.

    A row weighs in proportion to how late it came, because early rows met a worse model.
    """
    arrived = statistics.count.sum(-1)
    now = seen + arrived
    past = Statistics(p.weights, p.family.implied_moments(p.components), torch.zeros_like(seen))
    kept = ratio(seen, now).square()
    both = past.scaled(kept).merge(statistics.scaled(ratio(1 - kept, arrived)))
    # The past has its ridge already.
    return maximize(p, both, task.with_ridge(task.ridge * (1 - kept).unsqueeze(-1)))[0], now


@dataclass(frozen=True)
class EMState(State):
    change: Tensor
    streak: Tensor  # passes in a row that looked like the end


@dataclass(frozen=True)
class EM(Method):
    """Expectation-maximization.

    Args:
        prior: For a maximum a posteriori fit: a `Prior`, or `"auto"` for one that is scaled from
            the data. It keeps small samples from collapsing.
    """

    prior: Prior | Literal["auto"] | None = None

    def __post_init__(self) -> None:
        if not (self.prior is None or isinstance(self.prior, Prior) or self.prior == "auto"):
            raise ValueError(f"prior must be None, 'auto' or a Prior, not {self.prior!r}.")

    @property
    def _prior(self) -> Prior | None:
        return Prior() if isinstance(self.prior, str) else self.prior

    def _begin(self, start: Parameters, task: Task) -> EMState:
        never, no = torch.full_like(task.total, -torch.inf), torch.zeros_like(task.total).bool()
        return EMState(
            start, never, converged=no, halted=no, floored=no, change=-never, streak=no.long()
        )

    def _measure(self, state: EMState, task: Task, rows: Rows, levels: sweep.Levels) -> Statistics:
        return sweep.gather(state.parameters, rows, levels)

    def _update(self, state: EMState, task: Task, tally: Statistics) -> EMState:
        p, objective = state.parameters, mean_score(tally)
        if (prior := self._prior) is not None:
            imagined = prior.concentration - 1
            log_prior = task.estimator.log_prior(p.components)
            log_prior = log_prior + torch.xlogy(imagined, p.weights).sum(-1).clamp(min=-1e30)
            objective = objective + ratio(log_prior, task.total)
            parameters, floored = maximize(p, tally, task, imagined)
        else:
            parameters, floored = _maximize_quickly(p, tally, task)
        change = (objective - state.objective).abs()
        if task.tol is not None:
            return EMState(
                parameters,
                objective,
                change < task.tol,
                state.halted,
                floored,
                change,
                state.streak,
            )
        # Small gains that do not shrink are a plateau, not a summit: Aitken's extrapolation must
        # find little left to gain. It must do so again and again, or a dying transient fools it.
        tol, left = _TOL / task.patience, _LEFT / task.patience
        little = change.square() <= (left * (state.change - change)).clamp(min=1e-26)
        streak = (state.streak + 1) * ((state.change < tol) & little)
        # EM cannot lose ground, so a small loss means that rounding has taken over.
        noise = max(tol, 256 * torch.finfo(task.dtype).eps)
        still = torch.where(objective <= state.objective, noise, 1e-4 * tol)
        converged = (streak >= 3) | (state.change.maximum(change) < still)
        return EMState(parameters, objective, converged, state.halted, floored, change, streak)

    def _result(self, state: EMState, task: Task) -> Result:
        p = state.parameters
        return Result(p, state.floored if self._prior else state.floored | task.starved(p), {})
