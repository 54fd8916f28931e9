"""L2E: the mixture nearest to the data in integrated squared error."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._checks import real
from torchgmm._devices import any_or_unknown
from torchgmm._distribution.parameters import Parameters, log_weights
from torchgmm._math import matrices as mx
from torchgmm._math.moments import ratio
from torchgmm._methods.l2e import objective
from torchgmm._methods.l2e.lbfgs import Memory
from torchgmm._methods.l2e.objective import Terms
from torchgmm._methods.l2e.weights import best_weights
from torchgmm._methods.method import TRIM, Robust, State
from torchgmm._methods.problem import Problem
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm._tree import Tensors
from torchgmm.families._family import Family, require_linear

_TOL = {torch.float32: 1e-3, torch.float64: 1e-4}
_MOST_SMOOTHING = 8
_COLLAPSED = 1e-3  # of a starting standard deviation
_THINNEST = 0.01  # of a starting covariance: less is not told from nothing under the smoothing


@dataclass(frozen=True)
class Base:
    """The last point that the line search accepted."""

    point: Parameters
    weights: Tensor
    value: Tensor
    gradient: Tensor
    direction: Tensor
    memory: Memory
    thin: Tensor  # some live component rests on too few rows


@dataclass(frozen=True)
class L2EState(State):
    start: Parameters
    smoothing: Tensor
    blur: Tensor  # H
    log_unit: Tensor
    base: Base
    length: Tensor  # of the step under trial
    trial: Parameters

    @property
    def extras(self) -> Tensors:
        fraction = self.base.weights.sum(-1).clamp(max=1)
        return {"inlier_fraction": fraction, "smoothing": self.smoothing}


@dataclass(frozen=True)
class L2E(Robust):
    """Minimum integrated squared error: a fit that resists outliers.

    Args:
        partial: Let the weights sum to less than 1 during the fit, so that outliers need no
            explaining. The sum becomes `report.inlier_fraction`.
        smoothing: Compare model and data after blurring both by this multiple of the mean
            starting covariance. By default 1, doubled whenever a component collapses.
        trim: The share of the rows that the start leaves out.
    """

    partial: bool = True
    smoothing: float | None = None
    trim: float = TRIM

    _name = "l2e"
    _loss = "l2e"

    def __post_init__(self) -> None:
        if not isinstance(self.partial, bool):
            raise ValueError(f"partial must be True or False, not {self.partial!r}.")
        if self.smoothing is not None:
            real("smoothing", self.smoothing)
        real("trim", self.trim, below=1)

    def _check(self, family: Family, frozen: Tensors, rows: Rows | None = None) -> None:
        if not family.is_normal:
            raise ValueError(
                f"L2E fits need Gaussian components, but these are {family}. "
                'Use method="em" or "gradient".'
            )
        require_linear(family, "L2E")
        if "weights" in frozen and not frozen["weights"].all():
            raise ValueError("L2E can freeze all of the weights or none. Drop the mask.")
        if rows is not None and rows.labels is not None:
            raise ValueError('L2E cannot use labels. Use method="em" or "gradient".')
        if rows is not None and rows.missing:
            raise ValueError(
                'L2E cannot marginalize NaN. Drop or impute those rows, or use method="em".'
            )

    def _begin(
        self, start: Parameters, problem: Problem, smoothing: Tensor | None = None
    ) -> L2EState:
        if smoothing is None:
            smoothing = torch.full_like(
                problem.total, 1 if self.smoothing is None else self.smoothing
            )
        mean = (start.weights[..., None, None] * start.normal().covariance).sum(-3, keepdim=True)
        blur = smoothing[:, None, None, None] * mean
        point = start.with_normal(start.normal().blurred(blur))
        zero = torch.zeros_like(problem.total)
        no, step = zero.bool(), objective.standstill(point)
        base = Base(point, start.weights, zero + torch.inf, step, step, Memory.empty(step), no)
        probe, log_unit = _probe(point, blur, problem), objective.log_unit_for(point)
        return L2EState(
            probe, zero, no, no, no, start, smoothing, blur, log_unit, base, zero, point
        )

    def _expect(self, state: L2EState, problem: Problem, rows: Rows) -> Statistics:
        return problem.expect(state.parameters, rows, normalize=False)

    def _update(self, state: L2EState, problem: Problem, statistics: Statistics) -> L2EState:
        """A model that collapses starts again with twice the smoothing, if it may."""
        state = self._step(state, problem, statistics)
        if not any_or_unknown(again := state.halted & self._can_smooth(state)):
            return state
        anew = self._begin(state.start, problem, 2 * state.smoothing)
        return _tree.where(again, replace(anew, objective=state.objective), state)

    def _step(self, state: L2EState, problem: Problem, statistics: Statistics) -> L2EState:
        base, point = state.base, state.trial
        tol = _TOL[problem.dtype] if problem.tol is None else problem.tol
        terms = Terms.at(point, state.parameters, statistics.count, problem.total, state.log_unit)
        weights, settled = self._weights(terms, base.weights, problem)
        value = terms.value(weights)
        gradient = terms.gradient(weights, state.parameters, statistics)

        step = state.length.unsqueeze(-1) * base.direction
        promised = objective.ARMIJO * (step * base.gradient).sum(-1)
        noise = 64 * torch.finfo(problem.dtype).eps * value.abs()
        better = value <= base.value + promised + noise
        # A step too short to matter is taken anyway: it was rounding that refused it.
        if any_or_unknown(lost := ~better):
            lost = lost & (objective.size(point, step) < 1e-2 * max(tol, _TOL[problem.dtype] / 100))
        accepted = better | lost

        regrouped = ((weights > 0) != (base.weights > 0)).any(-1)
        memory = base.memory.learn(step, gradient - base.gradient, lost | regrouped)
        compliance = terms.compliance(weights, problem.held(weights == 0))
        newton = partial(objective.newton, point, compliance)
        direction = -memory.solve(gradient, newton) * (compliance > 0)
        rows = ratio(statistics.count.square(), statistics.score) / problem.row_weight.unsqueeze(-1)
        thin = ((weights > 0) & (rows < 2 * (point.n_features + 1))).any(-1)
        found = Base(point, weights, value, gradient, direction, memory, thin)
        base = _tree.where(accepted, found, base) if any_or_unknown(~accepted) else found

        first = (objective.LONGEST_STEP / objective.size(point, direction)).clamp(max=1)
        length = first.where(accepted, state.length / 4)
        trial = objective.advance(base.point, length.unsqueeze(-1) * base.direction)
        done = accepted & settled & (objective.size(point, newton(gradient)) < tol)
        strained = base.thin
        if any_or_unknown(done):
            strained = strained | (done & _overdrawn(base, state))
        halted = _shrunk(base, state.start) | (strained & self._can_smooth(state))
        return replace(
            state,
            parameters=_probe(trial, state.blur, problem),
            objective=base.value * state.log_unit.exp(),
            converged=done & ~halted,
            halted=halted,
            base=base,
            length=length,
            trial=trial,
        )

    def _weights(self, terms: Terms, weights: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
        if "weights" not in problem.frozen:
            return best_weights(terms.overlap, terms.density, weights, self.partial, rounds=2)
        shares = weights / weights.sum(-1, keepdim=True)
        fraction = (shares * terms.density).sum(-1) / (shares * terms.pressure(shares)).sum(-1)
        fraction = fraction.clamp(1e-12 if self.partial else 1, 1)
        return shares * fraction.unsqueeze(-1), fraction > 0

    def _can_smooth(self, state: L2EState) -> Tensor:
        return (state.smoothing < _MOST_SMOOTHING) & (self.smoothing is None)

    def _estimate(self, state: L2EState, problem: Problem) -> tuple[Parameters, Tensor]:
        base, start = state.base, state.start
        live, fraction = base.weights > 0, base.weights.sum(-1)
        normal, floored = base.point.normal(), ~live & live
        if self.smoothing != 0:
            normal, floored = normal.sharpened(state.blur, start.normal(), _THINNEST)
        components, rounded = problem.estimator.constrain(
            normal.components, start.components, problem.held(~live)
        )
        logits = log_weights(base.weights).where(fraction.unsqueeze(-1) > 0, start.logits)
        floored = ((floored & ~problem.held(~live).covariances) | rounded).any(-1)
        degenerate = state.floored | state.halted | base.thin | floored | (fraction == 0)
        return Parameters(start.family, logits, components), degenerate


def _probe(point: Parameters, blur: Tensor, problem: Problem) -> Parameters:
    # The ridge acts as noise in the data, and so ends up added to the variances.
    return objective.probe(point, blur + mx.from_diagonal(problem.ridge.unsqueeze(-2), blur))


def _shrunk(base: Base, start: Parameters) -> Tensor:
    now, then = (p.normal().conditional_sd for p in (base.point, start))
    return ((now < _COLLAPSED * then).any(-1) & (base.weights > 0)).any(-1)


def _overdrawn(base: Base, state: L2EState) -> Tensor:
    """Whether a live component is narrower than the smoothing alone, as no smoothed data can be."""
    slack = _THINNEST * state.start.normal().covariance - state.blur
    rest = mx.cholesky(base.point.normal().covariance + slack)
    return (rest.isnan().flatten(-2).any(-1) & (base.weights > 0)).any(-1)
