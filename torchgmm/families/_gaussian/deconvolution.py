"""Gaussians seen through noise whose covariance is known for each row.

EM for them is extreme deconvolution (Bovy, Hogg and Roweis 2011). Only its E-step is new: the row
without its noise is latent, and the usual M-step gets the expected moments of that.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import widen
from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments
from torchgmm._math.special import LOG_ROOT_2PI
from torchgmm._tree import Tensors
from torchgmm.families._family import Family
from torchgmm.families._gaussian.family import Gaussian


@dataclass(frozen=True)
class _Solved:
    """With `T = Σ + S`, for the component's covariance and the row's. Rows come last."""

    covariance: Tensor  # Σ, which is dense if T is
    inverse: Tensor  # T⁻¹ over the columns that a row has, (*B, K, D, D or 1, N)
    solution: Tensor  # T⁻¹ (x − μ), (*B, K, D, N)
    log_density: Tensor


class WithErrors(Gaussian):
    """Each row has its D values, and then the D variances or D² covariances of their errors."""

    closed_form = False

    def __init__(self, family: Family, dense_errors: bool) -> None:
        if not (isinstance(family, Gaussian) and family.is_normal):
            raise ValueError(
                f"error_covariance needs Gaussian components with a covariance matrix and no "
                f"noise, but these are {family}. Leave it out, or use such a model."
            )
        super().__init__(family.covariance_type)
        self._dense = dense_errors or self.structure.dense

    def log_prob(self, components: Tensors, x: Tensor, missing: bool = False) -> Tensor:
        return _solve(components, x, missing).log_density.to(x.dtype)

    def moments(
        self, components: Tensors, x: Tensor, shares: Tensor, missing: bool = False
    ) -> tuple[Moments, ...]:
        """A row's true value has mean `μ + Σ T⁻¹ (x − μ)` and covariance `Σ − Σ T⁻¹ Σ`."""
        solved = _solve(components, x, missing)
        covariance = solved.covariance
        found = Moments.of(solved.solution, shares, mx.is_dense(covariance))
        inverse = (solved.inverse * shares[..., None, None, :]).sum(-1)
        spread = covariance + mx.sandwich(covariance, found.covariance - inverse)
        spread = spread if self.structure.dense else mx.diagonal(spread).unsqueeze(-1)
        shift = mx.times(covariance, found.mean.unsqueeze(-1)).squeeze(-1)
        return (Moments(components["means"] + shift, spread),)

    def guess(self, components: Tensors, x: Tensor, posterior: Tensor) -> Tensor:
        """The posterior mean of every cell."""
        solved = _solve(components, x, missing=True)
        each = components["means"].unsqueeze(-1) + mx.times(solved.covariance, solved.solution)
        return (each * posterior.unsqueeze(-2)).sum(-3).mT.to(x.dtype)

    def row_cost(self, components: Tensors, n_components: int, missing: bool) -> int:
        n_features = self.n_features(components)
        return 2 * n_components * n_features * (n_features if self._dense else 4)

    def width(self, n_features: int) -> int:
        return super().width(n_features) * (4 + n_features * self._dense)


def _solve(components: Tensors, x: Tensor, missing: bool) -> _Solved:
    means, factor, x = _tree.apply(widen, (components["means"], components["factor"], x))
    n_features, columns = means.shape[-1], x.mT.contiguous().unsqueeze(-3)
    values, errors = columns[..., :n_features, :], columns[..., n_features:, :]
    covariance, errors = mx.square(factor), errors.unflatten(-2, (n_features, -1))
    identity = torch.eye(n_features, dtype=x.dtype, device=x.device).unsqueeze(-1)
    if dense := mx.is_dense(covariance) or errors.shape[-2] > 1:
        covariance = mx.to_dense(covariance)
        errors = errors if errors.shape[-2] > 1 else errors * identity
    total, residual = covariance.unsqueeze(-1) + errors, values - means.unsqueeze(-1)
    seen = ~values.isnan()
    if missing:  # such a cell becomes a standard normal at 0, apart from the others
        both = seen.unsqueeze(-2) & seen.unsqueeze(-3) if dense else seen.unsqueeze(-2)
        total = total.where(both, identity if dense else 1)
        residual = residual.where(seen, 0)
    inverse, log_det = _invert(total) if dense else (1 / total, total.log().sum((-3, -2)))
    inverse = inverse * both if missing else inverse
    solution = (inverse * residual.unsqueeze(-3 if dense else -2)).sum(-2)
    n_seen = seen.to(x.dtype).sum(-2)
    log_density = -(log_det + (residual * solution).sum(-2)) / 2 - LOG_ROOT_2PI * n_seen
    return _Solved(covariance, inverse, solution, log_density)


def _invert(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses of positive definite `(..., D, D, N)`, and their log-determinants.

    By the sweep operator on all of them at once. LAPACK would spend its time on the calls.
    """
    variance = matrices.diagonal(dim1=-3, dim2=-2).mT
    unit = variance.rsqrt()
    units = unit.unsqueeze(-2) * unit.unsqueeze(-3)
    identity = torch.eye(matrices.shape[-2], dtype=unit.dtype, device=unit.device).unsqueeze(-1)
    swept, pivots = matrices * units, []
    for j, axis in enumerate(identity):
        pivots.append(swept[..., j, j, :].clone())
        row = swept[..., j, :, :] - axis
        scaled = row / pivots[-1].unsqueeze(-2)
        swept = torch.addcmul(swept, row.unsqueeze(-2), scaled.unsqueeze(-3), value=-1)
    return (2 * identity - swept) * units, (variance * torch.stack(pivots, -2)).log().sum(-2)
