"""Expectation-maximization."""

import math
import numbers
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchgmm._distribution.parameters import Parameters, log_weights
from torchgmm._math.moments import ratio
from torchgmm._methods.monotone import EMState, Monotone
from torchgmm._methods.problem import Problem
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm._tree import Tensors
from torchgmm.families._estimator import Estimator
from torchgmm.families._family import Family, require_linear
from torchgmm.families._prior import Prior, check_prior
from torchgmm.families._summary import ColumnSummary


def maximize(
    p: Parameters, statistics: Statistics, problem: Problem, pseudo_count: float = 0.0
) -> tuple[Parameters, Tensor]:
    """The M-step, and where it met a floor. A component with no rows stays put, at weight 0."""
    count = statistics.count
    components, floored = problem.estimator.maximize(
        p.components, count, statistics.moments, problem.held(count == 0)
    )
    weights = count + pseudo_count if pseudo_count else count
    if "weights" in problem.frozen:
        weights = problem.respect_weights(weights, p.weights)
        floored = floored | ((count == 0) & (weights > 0) & ~problem.only_frozen(count).means)
    logits = log_weights(weights).where(weights.sum(-1, keepdim=True) != 0, p.logits)
    return Parameters(p.family, logits, components), floored.any(-1)


def online_step(
    p: Parameters, seen: Tensor, statistics: Statistics, problem: Problem, momentum: float | None
) -> tuple[Parameters, Tensor]:
    """Merge a batch's statistics into those that `p` stands for. Returns the new `seen` too.

    Those keep the share `momentum`. Without it, a row weighs in proportion to how late it came,
    because early rows met a worse model.
    """
    arrived = statistics.count.sum(-1)
    now = seen + arrived
    past = Statistics(p.weights, p.family.implied_moments(p.components), torch.zeros_like(seen))
    kept = ratio(seen, now).square()
    if momentum is not None:  # a model that has had no rows, or gets none, has no choice
        kept = kept.where((seen == 0) | (arrived == 0), momentum)
    both = past.scaled(kept).merge(statistics.scaled(ratio(1 - kept, arrived)))
    # The past has its ridge already.
    return maximize(p, both, problem.with_ridge(problem.ridge * (1 - kept).unsqueeze(-1)))[0], now


@dataclass(frozen=True)
class EM(Monotone):
    """Expectation-maximization.

    Args:
        prior: For a maximum a posteriori fit: a `Prior`, or `"auto"` for one that is scaled from
            the data. It keeps small samples from collapsing.
        accelerate: Go ahead by momentum, which takes far fewer passes where EM is slow. By default
            unless `tol` is 0. False gives the textbook iteration.
        shrinkage: For wide data: the share, from 0 to 1, by which each covariance moves toward a
            diagonal one, or `"auto"` for the share that should suit new rows best.
    """

    prior: Prior | Literal["auto"] | None = None
    accelerate: bool | None = None
    shrinkage: float | Literal["auto"] | None = None

    _name = "em"
    _deconvolves = True

    def __post_init__(self) -> None:
        check_prior(self.prior)
        if not isinstance(self.accelerate, bool | None):
            raise ValueError(f"accelerate must be True, False or None, not {self.accelerate!r}.")
        share = self.shrinkage
        is_number = isinstance(share, numbers.Real) and not isinstance(share, bool)
        if not (share in (None, "auto") or (is_number and 0 <= float(share) <= 1)):
            raise ValueError(f"shrinkage must be None, 'auto' or from 0 to 1, not {share!r}.")
        if self.accelerate and share:
            raise ValueError("Shrinkage has no objective that could check momentum. Give just one.")

    @property
    def _prior(self) -> Prior | None:
        return Prior() if isinstance(self.prior, str) else self.prior

    @property
    def _regularizes(self) -> bool:
        return self.prior is not None or self.shrinkage is not None

    def _check(self, family: Family, frozen: Tensors, rows: Rows | None = None) -> None:
        if self.accelerate:
            require_linear(family, "Accelerated EM")
        if self.shrinkage and not family.structures():
            raise ValueError(f"shrinkage is for covariances, and {family} has none. Give a prior.")

    def _estimator(
        self, family: Family, summary: ColumnSummary, size: int, reg_covar: float | None
    ) -> Estimator:
        estimator = super()._estimator(family, summary, size, reg_covar)
        if not (share := self.shrinkage):
            return estimator
        share = None if isinstance(share, str) else float(share)
        return estimator.with_shrinkage(share, summary.row.masked_fill(summary.row == 0, 1))

    def _accelerates(self, family: Family, problem: Problem) -> bool:
        if self.accelerate is not None:
            return self.accelerate
        return not self.shrinkage and super()._accelerates(family, problem)

    def _improve(
        self, p: Parameters, problem: Problem, statistics: Statistics
    ) -> tuple[Parameters, Tensor, Tensor]:
        objective, log_prior = statistics.log_likelihood, problem.estimator.log_prior(p.components)
        if pseudo_count := self._prior.concentration - 1 if self._prior else 0:
            log_prior = log_prior + torch.xlogy(pseudo_count, p.weights).sum(-1).clamp(min=-1e30)
        if isinstance(log_prior, Tensor):
            objective = objective + ratio(log_prior, problem.total)
        return *maximize(p, statistics, problem, pseudo_count), objective

    def _estimate(self, state: EMState, problem: Problem) -> tuple[Parameters, Tensor]:
        p = self._reached(state)
        if self._prior:  # which determines a component however few its rows
            return p, state.floored
        return p, state.floored | problem.has_too_few_rows(
            p, most=2 if self.shrinkage else math.inf
        )
