"""The L2E objective `S = g'Rg − 2g'b` near one point: its value, gradient and Newton step.

A step is a flat vector of each component's `v` and symmetric `E`, in its own frame `W`:
`μ ← μ + W v` and, to first order, `Σ ← W (I + E) W'`. Densities underflow as D grows, so all of
them are taken relative to one constant for each model, `exp(log_unit)`.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm._distribution.overlap import pairs
from torchgmm._distribution.parameters import Parameters
from torchgmm._math import matrices as mx
from torchgmm._math.moments import ratio
from torchgmm._passes.statistics import Statistics
from torchgmm.families._family import Tensors
from torchgmm.families._gaussian.family import log_normal, log_peak

LONGEST_STEP = 0.5
ARMIJO = 1e-4  # the share of a step's promised gain that it must deliver


def probe(p: Parameters, blur: Tensor | None) -> Parameters:
    """The Gaussians `N(μ, Σ + blur)` that weigh the rows, scaled against underflow."""
    factor = p.components["factor"]
    if blur is not None:
        factor = mx.cholesky(mx.square(factor) + blur)
    logits = (min(p.n_features / 2, 35) - log_peak(factor)).expand_as(p.logits)
    return Parameters(p.family, logits, p.components | {"factor": factor})


def log_unit_for(p: Parameters) -> Tensor:
    """The mean of `log ∫N_k²`."""
    return log_peak(p.components["factor"] * 2**0.5).mean(-1)


@dataclass(frozen=True)
class Terms:
    """`R` and `b` at `point`, with what their gradients need."""

    point: Parameters
    overlap: Tensor  # R, (M, K, K)
    density: Tensor  # b, (M, K)
    gap: Tensor
    pair_factor: Tensor

    @staticmethod
    def at(
        point: Parameters, probe: Parameters, count: Tensor, total: Tensor, log_unit: Tensor
    ) -> "Terms":
        gap, factor = pairs(point.components, point.components)
        overlap = (log_normal(gap, factor).squeeze(-1) - log_unit[:, None, None]).exp()
        density = ratio(count, total.unsqueeze(-1)) * (-probe.logits - log_unit.unsqueeze(-1)).exp()
        return Terms(point, overlap, density, gap, factor)

    def pressure(self, weights: Tensor) -> Tensor:
        """`R g`."""
        return (self.overlap @ weights.unsqueeze(-1)).squeeze(-1)

    def value(self, weights: Tensor) -> Tensor:
        return (weights * (self.pressure(weights) - 2 * self.density)).sum(-1)

    def gradient(self, weights: Tensor, probe: Parameters, statistics: Statistics) -> Tensor:
        """Of S, as a flat step."""
        (moments,), factor = statistics.moments, self.point.components["factor"]
        # What the data pulls with, from the moments of the rows that each density weighs.
        precision = mx.square(mx.transpose(mx.invert(probe.components["factor"])))
        shift = moments.mean - self.point.components["means"]
        second = moments.covariance + mx.outer(shift, precision)
        density = self.density[..., None, None]
        force = density * mx.times(precision, shift.unsqueeze(-1))
        stress = density * (mx.sandwich(precision, second) - precision)
        # What the components push each other with.
        inverse = mx.square(mx.transpose(mx.invert(self.pair_factor)))
        push = mx.times(inverse, self.gap)
        coupling = (self.overlap * weights.unsqueeze(-2))[..., None, None]
        force = force - (coupling * push).sum(-3)
        stress = stress - (coupling * (mx.outer(push.squeeze(-1), inverse) - inverse)).sum(-3)

        structure, g = self.point.gaussian("L2E").structure, weights[..., None, None]
        force = -2 * g * mx.times(mx.transpose(factor), force)
        stress = structure.share(-g * mx.sandwich(mx.transpose(factor), stress))
        return _flat(force, structure.restrict(stress))

    def compliance(self, weights: Tensor, held: Tensors) -> Tensor:
        """One over the stiffness of each entry of a step, and 0 for those that may not move."""
        structure, factor = self.point.gaussian("L2E").structure, self.point.components["factor"]
        stiffness = (weights * self.pressure(weights).maximum(self.density))[..., None, None]
        of_means = stiffness * ~held["means"][..., None, None]
        of_covariances = structure.share(stiffness * ~held["covariances"][..., None, None])
        means = self.point.components["means"].unsqueeze(-1)
        flat = _flat(of_means.expand_as(means), of_covariances.expand_as(factor))
        return torch.where(flat > torch.finfo(flat.dtype).tiny, flat.reciprocal(), 0)


def newton(p: Parameters, compliance: Tensor, gradient: Tensor) -> Tensor:
    """A lone component's inverse Hessian, applied to `gradient`."""
    shift, matrix = _parts(p, compliance * gradient)
    trace = mx.diagonal(matrix).sum(-1, keepdim=True).expand(*matrix.shape[:-1])
    return _flat(shift, 4 * (matrix - mx.from_diagonal(trace / (p.n_features + 2), matrix)))


def size(p: Parameters, step: Tensor) -> Tensor:
    shift, matrix = _parts(p, step)
    stretch = matrix.flatten(-2).norm(dim=-1).amax(-1) / p.n_features**0.5
    return shift.norm(dim=-1).amax(-1).maximum(stretch)


def advance(p: Parameters, step: Tensor) -> Parameters:
    """Take a step. The factor stays triangular, so frames vary smoothly from step to step."""
    shift, matrix = _parts(p, step)
    triangle = matrix - mx.from_diagonal(mx.diagonal(matrix) / 2, matrix)
    return replace(p, components=p.family.move(p.components, {"means": shift, "factor": triangle}))


def _flat(shift: Tensor, matrix: Tensor) -> Tensor:
    return torch.cat([shift.flatten(1), matrix.flatten(1)], -1)


def _parts(p: Parameters, step: Tensor) -> tuple[Tensor, Tensor]:
    means, factor = p.components["means"], p.components["factor"]
    shift, matrix = step.split([means.shape[1:].numel(), factor.shape[1:].numel()], -1)
    return shift.reshape(means.shape), matrix.reshape(factor.shape)


def standstill(p: Parameters) -> Tensor:
    return torch.zeros_like(_flat(p.components["means"], p.components["factor"]))
