"""The L2E objective `S = g'Rg − 2g'b` near one point: its value, gradient and Newton step.

A step is a flat vector of each component's `v` and symmetric `E`, in its own frame `W`:
`μ ← μ + W v` and, to first order, `Σ ← W (I + E) W'`. Densities underflow as D grows, so all of
them are taken relative to one constant for each model, `exp(log_unit)`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm._distribution.parameters import Parameters
from torchgmm._math import matrices as mx
from torchgmm._math.moments import ratio
from torchgmm._passes.statistics import Statistics
from torchgmm.families._estimator import Held
from torchgmm.families._gaussian.normal import Normal

LONGEST_STEP = 0.5
ARMIJO = 1e-4  # the share of a step's promised gain that it must deliver


def probe(p: Parameters, blur: Tensor | None) -> Parameters:
    """The Gaussians `N(μ, Σ + blur)` that weigh the rows, scaled against underflow."""
    normal = p.normal() if blur is None else p.normal().blurred(blur)
    logits = (min(p.n_features / 2, 35) - normal.log_peak).expand_as(p.logits)
    return Parameters(p.family, logits, normal.components)


def log_unit_for(p: Parameters) -> Tensor:
    """The mean of `log ∫N_k²`."""
    return p.normal().stretched(2**0.5).log_peak.mean(-1)


@dataclass(frozen=True)
class Terms:
    """`R` and `b` at `point`, with what their gradients need."""

    point: Parameters
    overlap: Tensor  # R, (M, K, K)
    density: Tensor  # b, (M, K)
    pairs: Normal  # the differences of the components

    @staticmethod
    def at(
        point: Parameters, probe: Parameters, count: Tensor, total: Tensor, log_unit: Tensor
    ) -> "Terms":
        pairs = point.normal().differences(point.normal())
        overlap = (pairs.log_density_at_zero() - log_unit[:, None, None]).exp()
        density = ratio(count, total.unsqueeze(-1)) * (-probe.logits - log_unit.unsqueeze(-1)).exp()
        return Terms(point, overlap, density, pairs)

    def pressure(self, weights: Tensor) -> Tensor:
        """`R g`."""
        return (self.overlap @ weights.unsqueeze(-1)).squeeze(-1)

    def value(self, weights: Tensor) -> Tensor:
        return (weights * (self.pressure(weights) - 2 * self.density)).sum(-1)

    def gradient(self, weights: Tensor, probe: Parameters, statistics: Statistics) -> Tensor:
        """Of S, as a flat step."""
        (moments,), normal = statistics.moments, self.point.normal()
        # What the data pulls with, from the moments of the rows that each density weighs.
        precision = probe.normal().precision
        shift = moments.mean - normal.means
        second = moments.covariance + mx.outer(shift, precision)
        density = self.density[..., None, None]
        force = density * mx.times(precision, shift.unsqueeze(-1))
        stress = density * (mx.sandwich(precision, second) - precision)
        # What the components push each other with.
        inverse = self.pairs.precision
        push = mx.times(inverse, self.pairs.means.unsqueeze(-1))
        coupling = (self.overlap * weights.unsqueeze(-2))[..., None, None]
        force = force - (coupling * push).sum(-3)
        stress = stress - (coupling * (mx.outer(push.squeeze(-1), inverse) - inverse)).sum(-3)

        structure, g = normal.structure, weights[..., None, None]
        force, stress = normal.to_frame(force, stress)
        return _flat(-2 * g * force, structure.restrict(structure.share(-g * stress)))

    def compliance(self, weights: Tensor, held: Held) -> Tensor:
        """One over the stiffness of each entry of a step, and 0 for those that may not move."""
        normal = self.point.normal()
        stiffness = (weights * self.pressure(weights).maximum(self.density))[..., None, None]
        of_means = stiffness * ~held.means[..., None, None]
        of_covariances = normal.structure.share(stiffness * ~held.covariances[..., None, None])
        of_means = of_means.expand(*normal.means.shape, 1)
        flat = _flat(of_means, of_covariances.expand(normal.matrix_shape))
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
    return p.with_normal(p.normal().moved(shift, triangle))


def _flat(shift: Tensor, matrix: Tensor) -> Tensor:
    return torch.cat([shift.flatten(1), matrix.flatten(1)], -1)


def _shapes(p: Parameters) -> tuple[torch.Size, torch.Size]:
    normal = p.normal()
    return normal.means.shape, normal.matrix_shape


def _parts(p: Parameters, step: Tensor) -> tuple[Tensor, Tensor]:
    vectors, matrices = _shapes(p)
    shift, matrix = step.split([vectors[1:].numel(), matrices[1:].numel()], -1)
    return shift.reshape(vectors), matrix.reshape(matrices)


def standstill(p: Parameters) -> Tensor:
    return _flat(*map(p.logits.new_zeros, _shapes(p)))
