"""The floor under a covariance: it binds only where the dtype cannot tell it from singular."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import any_or_unknown, on_host
from torchgmm._math import matrices as mx
from torchgmm._math.moments import ratio
from torchgmm.families._gaussian.atoms import Atoms, find_atoms
from torchgmm.families._gaussian.structures import Structure
from torchgmm.families._summary import Summary

SLIGHT = 1e-4  # of a column's variance: a smaller `reg_covar` is not meant to shape the fit


@dataclass(frozen=True)
class Floor:
    """Each tensor is `(M, 1 or K, D or 1)`, for `M` models.

    Attributes:
        eps: The relative spacing of the data's dtype.
        least: The size at which that spacing is taken for a mean near zero.
        ridge: Added to the variances always. It is `reg_covar`, or props up redundant columns.
        redundant: The columns in which the data does not vary, where a floor is no fault.
        slight: A variance under this rests on the ridge alone, which is too small to be meant.
        atoms: On which a component may rest. Without `reg_covar`, their grain is its floor.
    """

    eps: Tensor
    least: Tensor
    ridge: Tensor
    redundant: Tensor
    slight: Tensor | None = None
    atoms: Atoms | None = None

    @property
    def near(self) -> Tensor:
        """A variance under this, beyond the least that the dtype holds, needs a closer look."""
        near = torch.zeros_like(self.ridge) if self.atoms is None else self.atoms.grain
        return near if self.slight is None else near + self.slight


def for_data(summary: Summary, structure: Structure, reg_covar: float | None) -> Floor:
    info = torch.finfo(summary.x.dtype)
    scale = _restricted(summary.scale, structure)
    varying = _restricted((~summary.constant).to(scale.dtype), structure)
    constant = varying == 0
    dependent = summary.dependent() if structure.dense else torch.zeros_like(constant)
    if reg_covar is None:
        # The same in every component and far above rounding, so that the column favours none.
        noise = (30 * info.eps * summary.mean).square()
        ridge = torch.where(constant, 1e-10, 1e-5 * dependent) * scale.square()
        ridge = torch.where(constant | dependent, ridge.maximum(noise).clamp(min=info.tiny), 0)
    else:
        ridge = torch.full_like(scale, reg_covar)
    redundant = constant | dependent
    eps = torch.full_like(scale[..., :1], info.eps)
    least = (scale / 1024).clamp(min=info.tiny**0.5 / info.eps)
    slight = (SLIGHT * scale.square()).minimum(1.001 * ridge) * ~redundant if reg_covar else None
    floor = _tree.apply(
        lambda leaf: leaf.unsqueeze(-2), Floor(eps, least, ridge, redundant, slight)
    )
    if structure.shared or not structure.is_linear or summary.textbook:
        return floor
    return replace(floor, atoms=find_atoms(summary))


def for_steps(location: Tensor, scale: Tensor, ridge: Tensor, dtype: torch.dtype) -> Floor:
    """For a module, which holds each mean as an offset from `location` and rounds it as such."""
    info = torch.finfo(dtype)
    eps = torch.full_like(scale[..., :1], info.eps)
    least = (scale / 1024).maximum(location.abs()).clamp(min=info.tiny**0.5 / info.eps)
    return Floor(eps, least, ridge, torch.zeros_like(scale, dtype=torch.bool))


def factorize(
    covariance: Tensor, means: Tensor, count: Tensor, structure: Structure, floor: Floor
) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of the floored covariance, and where the floor binds, `(*B, K or 1)`."""
    lowest = (floor.eps * means.detach().abs().maximum(floor.least)).square()
    if structure.shared:
        lowest = _pooled(lowest, count)
    lowest = _restricted(lowest, structure)
    if not structure.is_linear:
        covariance = _capped(covariance, lowest, floor.eps)
    if not mx.is_dense(covariance) or not on_host(covariance) or covariance.requires_grad:
        return _floored(covariance, means, lowest, count, structure, floor)

    # Most are nowhere near the floor, and where looking is free they can be spared the tests:
    # the least eigenvalue of a correlation matrix is over a third of its determinant.
    factor, variance = mx.cholesky(covariance), mx.diagonal(covariance)
    determinant = (mx.diagonal(factor).square() / variance).prod(-1, keepdim=True)
    surely = determinant - 3 * rounding(covariance)
    clear = (surely * variance > 3 * (lowest + floor.near)).numpy().reshape(len(factor), -1)
    floored = torch.zeros_like(determinant.squeeze(-1), dtype=torch.bool)
    if not clear.all():
        near = torch.from_numpy(np.flatnonzero(~clear.all(-1)))
        factor[near], floored[near] = _floored(
            *_tree.take((covariance, means, lowest, count, structure, floor), near)
        )
    return factor, floored


def _capped(covariance: Tensor, lowest: Tensor, eps: Tensor) -> Tensor:
    """Scales down a runaway. The cap on a standard deviation is at least the data's over eps.

    As a shared shape collapses, other volumes grow to make up for it: with gaps, for ever.
    """
    widest = 1024 * lowest.amax(-1, keepdim=True).sqrt() / eps / eps
    excess = mx.diagonal(covariance).amax(-1, keepdim=True) / widest / widest
    return covariance / excess.clamp(min=1).unsqueeze(-1)


def _floored(
    covariance: Tensor,
    means: Tensor,
    lowest: Tensor,
    count: Tensor,
    structure: Structure,
    floor: Floor,
) -> tuple[Tensor, Tensor]:
    variance, excused, slight = mx.diagonal(covariance), floor.redundant, floor.slight
    if floor.atoms is not None and any_or_unknown(floor.atoms.grain):
        on_atom = point_masses(variance, means, structure, floor)
        excused = excused | on_atom
        if slight is None:
            lowest = lowest.maximum(_restricted(floor.atoms.grain * on_atom, structure))
        else:
            slight = slight * ~on_atom
    floored = ((variance <= lowest) & ~excused).any(-1)
    variance = variance.maximum(lowest)
    if mx.is_dense(covariance):
        covariance = covariance.diagonal_scatter(variance, dim1=-2, dim2=-1)
        singular, lift = _lift(covariance.detach(), lowest, count, floor.eps)
        factor = mx.cholesky(covariance + lift.diag_embed())
        floored = floored | singular
    else:
        factor = variance.sqrt().unsqueeze(-1)
    if slight is not None:
        floored = floored | _rests_on(factor, slight)
    return factor, floored


def point_masses(variance: Tensor, means: Tensor, structure: Structure, floor: Floor) -> Tensor:
    """The columns, `(*B, K, D)`, in which a component has shrunk onto an atom."""
    if floor.atoms is None:
        return torch.zeros_like(means, dtype=torch.bool)
    on_atom = _restricted(floor.atoms.under(means).to(variance), structure) == 1
    return on_atom & (variance <= 1.001 * _restricted(floor.near, structure))


def _restricted(variance: Tensor, structure: Structure) -> Tensor:
    return structure.restrict(variance.unsqueeze(-1)).squeeze(-1)


def _lift(covariance: Tensor, lowest: Tensor, count: Tensor, eps: Tensor) -> tuple[Tensor, Tensor]:
    """Find covariances that are singular to within rounding, and what to add to their diagonal."""
    n_features = covariance.shape[-1]
    variance = mx.diagonal(covariance)
    margin = torch.add(lowest / 4, variance, alpha=rounding(covariance))
    singular = torch.linalg.cholesky_ex(covariance - margin.diag_embed()).info.bool()
    # Enough to stay positive definite once rounded to the data's dtype.
    lift = torch.addcmul(16 * lowest, variance, (16 * n_features * eps).clamp(min=1e-8))
    # If all are singular the data is, and unequal lifts would favour one component.
    alike = (singular | (count == 0)).all(-1)[..., None, None] & (singular.shape[-1] > 1)
    common = _pooled(lift, count).maximum(lift / 4) if singular.shape[-1] > 1 else lift
    return singular, torch.where(alike, common, lift) * singular.unsqueeze(-1)


def rounded(covariance: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast so that it stays positive definite: a factor can hold more than its square can."""
    if mx.is_dense(covariance):
        share = covariance.shape[-1] * torch.finfo(dtype).eps
        margin = (share * mx.diagonal(covariance)).diag_embed().detach()
        fragile = torch.linalg.cholesky_ex(covariance.detach() - margin).info.bool()
        covariance = covariance + 4 * margin * fragile[..., None, None]
    return covariance.to(dtype)


def rounding(covariance: Tensor) -> float:
    """What the library's own arithmetic may leave of an eigenvalue of 0, relative to a variance."""
    return 8 * covariance.shape[-1] * torch.finfo(covariance.dtype).eps


def _pooled(values: Tensor, count: Tensor) -> Tensor:
    count = count.detach().unsqueeze(-2)
    return ratio(count, count.sum(-1, keepdim=True)) @ values + torch.finfo(values.dtype).tiny


def _rests_on(factor: Tensor, variance: Tensor) -> Tensor:
    """Whether a covariance falls under a diagonal one in some direction."""
    rest = mx.square(factor) - mx.from_diagonal(variance, factor)
    return mx.cholesky(rest).isnan().flatten(-2).any(-1)
