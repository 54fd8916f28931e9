"""Maximum likelihood by gradient ascent.

Adam runs in each component's own frame, which moves with it, so that one learning rate suits any
units, spreads and separations. It is written out because each model has its own rate.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._checks import real, whole
from torchgmm._devices import block_size, spans, upload, widen
from torchgmm._distribution.parameters import Parameters, log_weights, project_to_simplex
from torchgmm._math.moments import ratio
from torchgmm._methods.method import NOT_UNDER_TRAINER, State, Stochastic
from torchgmm._methods.problem import Problem
from torchgmm._passes.reference import keeps_dtype, whitener
from torchgmm._passes.rows import Data, Rows
from torchgmm._passes.statistics import merged
from torchgmm._tree import Tensors
from torchgmm.families._family import Family, require_linear

_TOL = 1e-6
_BETAS = (0.9, 0.99)
_WINDOW = 12  # updates over which progress is judged
_DECAY, _CUTS = 0.3, 4  # a window without progress cuts the rate, and so many cuts end the fit


@dataclass(frozen=True)
class _Slope:
    """Weighted sums over rows of 1, of the log-likelihood and of its gradient."""

    total: Tensor
    score: Tensor
    gradient: Tensors

    def merge(self, other: "_Slope") -> "_Slope":
        return _tree.apply(torch.add, self, other)


@dataclass(frozen=True)
class GradientState(State):
    velocity: Tensors
    energy: Tensors
    updates: Tensor
    seen: Tensor  # the weight of all batches so far
    cuts: Tensor
    this_pass: Tensor  # (M, 2): sums of the weights and the log-likelihood
    window: Tensor  # (M, 3): passes, their summed objectives, and `updates` at its start
    last_window: Tensor


@dataclass(frozen=True)
class Gradient(Stochastic):
    """Gradient ascent on the likelihood, by Adam with a rate that falls when progress stops.

    Args:
        lr: The first learning rate, in units of each component's own spread. By default
            `0.1 / sqrt(D)`.
        batch_size: Rows for each update. By default all of them, or each batch of a loader.
    """

    lr: float | None = None
    batch_size: int | None = field(
        default=None,
        metadata={NOT_UNDER_TRAINER: "the batches are the loader's. Set batch_size there."},
    )

    _name = "gradient"
    _max_iter = 2000
    _deconvolves = True

    def __post_init__(self) -> None:
        if self.lr is not None:
            real("lr", self.lr, positive=True)
        if self.batch_size is not None:
            whole("batch_size", self.batch_size)

    def _check(self, family: Family, frozen: Tensors, rows: Rows | None = None) -> None:
        require_linear(family, "Gradient ascent")

    def _batches(self, data: Data, seed: int) -> Iterator[Rows]:
        generator = torch.Generator("cpu").manual_seed(seed)
        for rows in data:
            n_rows = rows.x.shape[-2]
            if self.batch_size is None or self.batch_size >= n_rows:
                yield rows
                continue
            order = upload(torch.randperm(n_rows, generator=generator, device="cpu"), rows.x.device)
            yield from map(rows.block, order.tensor_split(-(-n_rows // self.batch_size)))

    def _begin(self, start: Parameters, problem: Problem) -> GradientState:
        zero, still = torch.zeros_like(problem.total), _standstill(start)
        no, never = zero.bool(), zero - torch.inf
        sums = zero.new_zeros(len(zero), 3)
        return GradientState(
            start, never, no, no, no, still, still, zero, zero, zero, sums[:, :2], sums, never
        )

    def _expect(self, state: GradientState, problem: Problem, rows: Rows) -> _Slope:
        p = state.parameters
        cost = len(p.logits) * rows.model_for(p).row_cost(rows.missing)
        step = block_size(rows.x.device, 8) // cost
        slope = None
        for span in spans(rows.x.shape[-2], max(step, 256)):
            slope = merged(slope, _slope(p, problem, rows.block(span)))
        return slope  # type: ignore[return-value]

    def _update(self, state: GradientState, problem: Problem, slope: _Slope) -> GradientState:
        p, updates = state.parameters, state.updates + 1
        # By the mean weight of a batch, not its own, so that each row counts the same in any.
        seen = state.seen + slope.total
        gradient = {
            name: ratio(g, _tree.along(seen / updates, g)) for name, g in slope.gradient.items()
        }
        # Far from the data, gradients are huge, and Adam would remember them for too long.
        # Mini-batches have more room, since clipping their noise would bias them.
        size = torch.cat([g.flatten(1) for g in gradient.values()], -1).abs().amax(-1)
        noisy = self.batch_size is not None or problem.n_batches > 1
        size = (size / (100 if noisy else 1)).clamp(min=1)
        first = self.lr or 0.1 / p.n_features**0.5
        rate = first * _DECAY**state.cuts * (1 - _BETAS[1] ** updates).sqrt()
        rate = rate / (1 - _BETAS[0] ** updates)

        velocity, energy, step = {}, {}, {}
        for name, g in gradient.items():
            g = g / _tree.along(size, g)
            velocity[name] = state.velocity[name].lerp(g, 1 - _BETAS[0])
            energy[name] = state.energy[name].lerp(g.square(), 1 - _BETAS[1])
            step[name] = _tree.along(rate, g) * velocity[name] / (energy[name].sqrt() + 1e-6)
        if problem.projected:
            weights = project_to_simplex(p.weights + step["weights"] / p.n_components)
        else:
            weights = (p.logits + step["weights"]).softmax(-1)
        weights = problem.respect_weights(weights, p.weights)
        moved = p.family.move(p.family.origin(p.components, None), step)
        components, floored = problem.estimator.constrain(
            moved, p.components, problem.held(weights == 0)
        )
        return replace(
            state,
            parameters=Parameters(p.family, log_weights(weights), components),
            floored=floored.any(-1),
            velocity=velocity,
            energy=energy,
            updates=updates,
            seen=seen,
            this_pass=state.this_pass + torch.stack([slope.total, slope.score], -1),
        )

    def _end_pass(self, state: GradientState, problem: Problem) -> GradientState:
        objective = ratio(state.this_pass[:, 1], state.this_pass[:, 0])
        passes, summed, opened = state.window.unbind(-1)
        passes, summed = passes + 1, summed + objective
        due = state.updates - opened >= _WINDOW
        tol = _TOL if problem.tol is None else problem.tol
        stalled = due & (summed / passes - state.last_window < tol * passes)
        cuts = state.cuts + stalled
        window = torch.stack([passes * ~due, summed * ~due, state.updates.where(due, opened)], -1)
        return replace(
            state,
            objective=objective,
            converged=(cuts > _CUTS) & (tol > 0),
            cuts=cuts.clamp(max=_CUTS),
            this_pass=torch.zeros_like(state.this_pass),
            window=window,
            last_window=(summed / passes).where(due, state.last_window),
        )


def _standstill(p: Parameters) -> Tensors:
    step = p.family.step_to(p.family.origin(p.components, None), p.components)
    return _tree.apply(torch.zeros_like, step | {"weights": p.logits})


@torch.enable_grad()
def _slope(p: Parameters, problem: Problem, rows: Rows) -> _Slope:
    step = _tree.apply(Tensor.requires_grad_, _standstill(p))
    change = step["weights"]
    weights = p.weights + change if problem.projected else p.weights * change.exp()
    with torch.no_grad():
        origin = p.family.origin(p.components, None)
    components = p.family.move(origin, step)
    near = Parameters.from_weights(
        p.family, problem.respect_weights(weights, p.weights), components
    )

    if keeps_dtype(p.family, rows):
        _, log_probs = whitener(near, rows.x.dtype)(rows.x)
        near = _tree.cast(near, rows.x.dtype)
    else:
        log_probs = rows.family_for(p.family).log_prob(components, widen(rows.values), rows.missing)
    weight = widen(rows.weights()).expand(len(weights), -1)
    score = (near.mix(rows.obey_labels(log_probs)) * weight).sum(-1)
    penalty = (p.weights * problem.estimator.penalty(components)).sum(-1)
    if isinstance(log_prior := problem.estimator.log_prior(components), Tensor):
        penalty = penalty - ratio(log_prior, problem.total)
    penalty = penalty * weight.sum(-1)
    gradients = torch.autograd.grad((score - penalty).sum(), list(step.values()))
    return _Slope(
        weight.sum(-1), (score - penalty).detach(), dict(zip(step, gradients, strict=True))
    )
