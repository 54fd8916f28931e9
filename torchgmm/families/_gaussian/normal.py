"""Normal components, and what they have in closed form."""

from collections.abc import Generator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm._devices import columns_of, widen
from torchgmm._math import matrices as mx
from torchgmm._math.special import LOG_ROOT_2PI
from torchgmm._random import standard_normal
from torchgmm._tree import Tensors, pick
from torchgmm.families._gaussian import floor
from torchgmm.families._gaussian.structures import Structure


@dataclass(frozen=True)
class Normal:
    """`N(μ, L L')`, for `means` `(*B, K, D)` and a lower `factor` `(*B, K or 1, D, D or 1)`.

    A batch axis of the factor may be 1. The matrices that it returns have the factor's shape.
    """

    means: Tensor
    factor: Tensor
    structure: Structure

    @staticmethod
    def of(components: Tensors, structure: Structure) -> "Normal":
        return Normal(components["means"], components["factor"], structure)

    @property
    def components(self) -> Tensors:
        return {"means": self.means, "factor": self.factor}

    @property
    def matrix_shape(self) -> torch.Size:
        return self.factor.shape

    @property
    def covariance(self) -> Tensor:
        return mx.square(self.factor)

    @property
    def variance(self) -> Tensor:
        """Of each feature. By a sum where autocast may be on, since that ruins a product."""
        if self.factor.dtype == torch.float64:
            return mx.row_squares(self.factor)
        return self.factor.square().sum(-1)

    @property
    def whitener(self) -> Tensor:
        """`L⁻¹`."""
        return mx.invert(self.factor)

    @property
    def precision(self) -> Tensor:
        return mx.square(mx.transpose(self.whitener))

    @property
    def conditional_sd(self) -> Tensor:
        """Of each feature, given the earlier ones."""
        return mx.diagonal(self.factor)

    @property
    def log_peak(self) -> Tensor:
        """The log-density at the mean."""
        return -mx.log_det(self.factor) - self.factor.shape[-2] * LOG_ROOT_2PI

    def log_density(self, residual: Tensor) -> Tensor:
        """At the mean plus each column of `residual`."""
        return torch.sub(self.log_peak.unsqueeze(-1), self.squared_distance(residual), alpha=0.5)

    def squared_distance(self, residual: Tensor) -> Tensor:
        whitened = mx.times(self.whitener, residual)
        return (whitened * whitened).sum(-2)

    def residual(self, x: Tensor) -> Tensor:
        """Rows `(*B, N, D)` less each mean, `(*B, K, D, N)`."""
        return x.mT.contiguous().unsqueeze(-3) - self.means.unsqueeze(-1)

    def draw(self, chosen: Tensor, generator: torch.Generator | None) -> Tensor:
        """A row, `(*B, n, D)`, from each of the `chosen` components."""
        rows = pick(self.means, chosen)
        noise = standard_normal(rows, generator)
        return rows + times_chosen(self.factor, self.means.shape[:-1], chosen, noise)

    def in_turn(self) -> Generator[tuple[Tensor, Tensor], Tensor, None]:
        """Each feature's mean and deviation, `(..., *B, K)`, given the values sent so far."""
        whitener = self.whitener
        values: list[Tensor] = []
        for d, sd in enumerate(self.conditional_sd.unbind(-1)):
            centre = self.means[..., d]
            if d and mx.is_dense(whitener):
                earlier = torch.stack(values, -1) - self.means[..., :d]
                centre = centre - sd * (whitener[..., d, :d] * earlier).sum(-1)
            values.append((yield centre, sd))

    # As users read them

    def rounded_covariance(self) -> Tensor:
        """Which is positive definite even in the factor's dtype."""
        return floor.rounded(mx.square(widen(self.factor)), self.factor.dtype)

    def scale_tril(self) -> Tensor:
        return mx.to_dense(self.factor)

    # Other normals

    def marginal(self, dims: list[int]) -> "Normal":
        factor = columns_of(self.factor.mT, dims).mT
        if mx.is_dense(factor):
            factor = mx.cholesky(mx.square(widen(factor))).to(factor.dtype)
        return replace(self, means=columns_of(self.means, dims), factor=factor)

    def condition(self, values: Tensor) -> tuple["Normal", Tensor]:
        """The later features given `values` for the first ones, and the log-density of those."""
        n = values.shape[-1]
        given = replace(self, means=self.means[..., :n], factor=self.factor[..., :n, :n])
        whitened = mx.times(given.whitener, (values.unsqueeze(-2) - given.means).unsqueeze(-1))
        evidence = torch.sub(given.log_peak, whitened.square().sum((-2, -1)), alpha=0.5)
        means, rest = self.means[..., n:], self.factor[..., n:, :]
        if mx.is_dense(self.factor):
            means, rest = means + mx.times(rest[..., :n], whitened).squeeze(-1), rest[..., n:]
        return replace(self, means=means, factor=rest), evidence

    def differences(self, other: "Normal") -> "Normal":
        """Of a draw from each of the other's J less one from each of these K, `(*B, K, J, ...)`."""
        first, second = self.covariance, other.covariance
        if mx.is_dense(first) != mx.is_dense(second):
            first, second = mx.to_dense(first), mx.to_dense(second)
        total = first.unsqueeze(-3) + second.unsqueeze(-4)
        # Rounding may not undo the definiteness that the factors guarantee.
        rounding = 2 * total.shape[-1] * torch.finfo(total.dtype).eps
        total = total + mx.from_diagonal(rounding * mx.diagonal(total), total)
        gap = other.means.unsqueeze(-3) - self.means.unsqueeze(-2)
        return replace(self, means=gap, factor=mx.cholesky(total))

    def log_density_at_zero(self) -> Tensor:
        """Which for `differences` is `log ∫ N_k N_j`."""
        return self.log_density(self.means.unsqueeze(-1)).squeeze(-1)

    def stretched(self, scale: Tensor | float) -> "Normal":
        """With each feature's deviations from the mean times `scale`, `(*B, 1, D, 1)`."""
        return replace(self, factor=scale * self.factor)

    def blurred(self, blur: Tensor) -> "Normal":
        return replace(self, factor=mx.cholesky(self.covariance + blur))

    def sharpened(self, blur: Tensor, frame: "Normal", least: float) -> tuple["Normal", Tensor]:
        """Undo `blurred`, down to `least` of the frame's covariance, and say where that binds."""
        relative = mx.sandwich(frame.whitener, self.covariance - blur)
        if mx.is_dense(relative):
            values, vectors = mx.eigen(relative)
            relative = (vectors * values.clamp(min=least).unsqueeze(-2)) @ vectors.mT
        else:
            values, relative = relative.squeeze(-1), relative.clamp(min=least)
        factor = mx.times(frame.factor, mx.cholesky(relative))
        return replace(self, factor=factor), (values < least).any(-1)

    # Each component's own frame

    def moved(self, shift: Tensor, triangle: Tensor) -> "Normal":
        """To `μ + L shift` and `L T`, where T is the lower `triangle` with its diagonal in logs."""
        # No step of an optimizer may take a variance to zero or infinity.
        bound = 40 if triangle.dtype == torch.float32 else 300
        triangle = _with_diagonal(triangle, mx.diagonal(triangle).clamp(-bound, bound).exp())
        return Normal(self.shifted(shift), mx.times(self.factor, triangle), self.structure)

    def shifted(self, shift: Tensor) -> Tensor:
        """`μ + L shift`."""
        return self.means + mx.times(self.factor, shift.unsqueeze(-1)).squeeze(-1)

    def unwhitened(self, covariance: Tensor) -> Tensor:
        """`L S L'`."""
        return mx.sandwich(self.factor, covariance)

    def step_to(self, other: "Normal") -> tuple[Tensor, Tensor]:
        """The inverse of `moved`."""
        whitener = self.whitener
        shift = mx.times(whitener, (other.means - self.means).unsqueeze(-1)).squeeze(-1)
        triangle = self.structure.compact(mx.times(whitener, other.factor))
        return shift, _with_diagonal(triangle, mx.diagonal(triangle).log())

    def to_frame(self, vector: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """`L' v` and `L' A L`: gradients in μ and Σ, as gradients in the frame."""
        transposed = mx.transpose(self.factor)
        return mx.times(transposed, vector), mx.sandwich(transposed, matrix)


def times_chosen(matrices: Tensor, shape: torch.Size, chosen: Tensor, vectors: Tensor) -> Tensor:
    """Each of the vectors, `(*B, n, C)`, times the matrix of its component, of `(*B, K)`."""
    height = matrices.shape[-2]
    if torch.compiler.is_compiling():  # which cannot sort the draws by their component
        each = mx.times(matrices, vectors.mT.unsqueeze(-3)).movedim(-1, -3)
        places = chosen[..., None, None].expand(*chosen.shape, 1, height)
        return each.expand(*chosen.shape, shape[-1], height).gather(-2, places).squeeze(-2)
    flat = matrices.flatten(0, -3)
    numbers = torch.arange(len(flat), device=chosen.device).view(matrices.shape[:-2])
    which = numbers.expand(shape).gather(-1, chosen).flatten()
    return mx.times_each(flat, which, vectors.flatten(0, -2)).view(*chosen.shape, height)


def _with_diagonal(triangle: Tensor, values: Tensor) -> Tensor:
    diagonal = mx.from_diagonal(values, triangle)
    return diagonal + triangle.tril(-1) if mx.is_dense(triangle) else diagonal
