"""The floor under a covariance: what the data's resolution and its dtype can tell from singular."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import on_host
from torchgmm._math import matrices as mx
from torchgmm._math.moments import ratio
from torchgmm.families._gaussian.resolution import departures, rounding_variance
from torchgmm.families._gaussian.structures import Structure
from torchgmm.families._gaussian.ties import find_ties
from torchgmm.families._summary import ColumnSummary

_DEPENDENT = 1e-5  # of its variance, that is added to a column which others determine
_NEGLIGIBLE = 1e-4  # of a column's variance: a smaller `reg_covar` is not meant to shape the fit


@dataclass(frozen=True)
class Floor:
    """Each tensor is `(M, 1 or K, D or 1)`, for `M` models.

    Attributes:
        eps: The relative spacing of the data's dtype.
        least: The size at which that spacing is taken for a mean near zero.
        ridge: Added to the variances always. It is `reg_covar`, or props up redundant columns.
        redundant: The columns in which the data does not vary, where a floor is no fault.
        negligible: A variance under this rests on the ridge alone, which is too small to be meant.
        variance: Of the default regularization: no covariance is under this diagonal one.
        has_point_mass: The columns in which one value is truly that common.
    """

    eps: Tensor
    least: Tensor
    ridge: Tensor
    redundant: Tensor
    negligible: Tensor | None = None
    variance: Tensor | None = None
    has_point_mass: Tensor | None = None

    @property
    def near(self) -> Tensor:
        """A variance under this, beyond the least that the dtype holds, needs a closer look."""
        bound = self.negligible if self.variance is None else self.variance
        return torch.zeros_like(self.ridge) if bound is None else bound


def for_data(summary: ColumnSummary, structure: Structure, reg_covar: float | None) -> Floor:
    info, ties = torch.finfo(summary.x.dtype), find_ties(summary)
    scale = _restricted(summary.scale, structure)
    constant = _restricted((~summary.constant).to(scale.dtype), structure) == 0
    dependent = summary.dependent() if structure.dense else torch.zeros_like(constant)
    redundant, has_point_mass = constant | dependent, ~ties.point_mass.isnan()
    negligible = variance = None
    if reg_covar is None:
        # As from half a row more, a new departure costs about what all other rows have gained.
        unseen = departures(summary, ties) / (2 * summary.n_rows.unsqueeze(-1) + 2)
        # The same in every component and far above rounding, so that the column favours none.
        ridge = _restricted(unseen, structure).where(constant, _DEPENDENT * scale.square())
        noise = (30 * info.eps * summary.mean).square()
        ridge = ridge.maximum(noise).clamp(min=info.tiny) * redundant
        if summary.regularize:
            variance = rounding_variance(summary, ties).maximum(unseen) * ~summary.constant
            variance = _restricted(variance, structure) if variance.any() else None
    else:
        ridge = torch.full_like(scale, reg_covar)
    if reg_covar:
        negligible = (_NEGLIGIBLE * scale.square()).minimum(1.001 * ridge) * ~(
            redundant | has_point_mass
        )
    eps = torch.full_like(scale[..., :1], info.eps)
    least = (scale / 1024).clamp(min=info.tiny**0.5 / info.eps)
    floor = Floor(eps, least, ridge, redundant, negligible, variance, has_point_mass)
    return _tree.apply(lambda leaf: leaf.unsqueeze(-2), floor)


def for_steps(location: Tensor, scale: Tensor, ridge: Tensor, dtype: torch.dtype) -> Floor:
    """For a module, which holds each mean as an offset from `location` and rounds it as such."""
    info = torch.finfo(dtype)
    eps = torch.full_like(scale[..., :1], info.eps)
    least = (scale / 1024).maximum(location.abs()).clamp(min=info.tiny**0.5 / info.eps)
    return Floor(eps, least, ridge, torch.zeros_like(scale, dtype=torch.bool))


def raised(covariance: Tensor, variance: Tensor | None, under: Tensor | None = None) -> Tensor:
    """The likeliest covariance for this scatter that is in no direction under a diagonal one.

    Args:
        under: The covariances that may be under it, if that is known.
    """
    if variance is None:
        return covariance
    if not mx.is_dense(covariance):
        return covariance.maximum(variance.unsqueeze(-1))
    bound = variance.diag_embed().expand_as(covariance)
    under = is_under(covariance, variance) if under is None else under
    if not on_host(under):
        return _tree.where(under, _clipped(covariance, bound), covariance)
    if not under.numpy().any():
        return covariance
    return covariance.index_put((under,), _clipped(covariance[under], bound[under]))


def _clipped(scatter: Tensor, bound: Tensor) -> Tensor:
    """Along the axes that make both diagonal, the larger. Either may be singular."""
    both = scatter + bound
    margin = rounding(both) * mx.diagonal(both) + torch.finfo(both.dtype).tiny
    root = mx.cholesky(both + margin.diag_embed()).nan_to_num(0, 0, 0)
    share, axes = mx.eigen(mx.sandwich(mx.invert(root), bound))
    lacking = root @ axes * (2 * share - 1).clamp(min=0).sqrt().unsqueeze(-2)
    return scatter + lacking @ lacking.mT


def is_under(covariance: Tensor, variance: Tensor) -> Tensor:
    """Whether it falls under a diagonal one in some direction, or is NaN, `(*B, K or 1)`."""
    rest = covariance - mx.from_diagonal(variance, covariance)
    if mx.is_dense(rest):
        return mx.is_indefinite(rest)
    return ~(rest >= 0).flatten(-2).all(-1)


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
        if structure.dense:  # whose axes leak so much of the largest variance into the others
            largest = mx.diagonal(covariance).amax(-1, keepdim=True)
            lowest = lowest.maximum(rounding(covariance) ** 2 * largest)
    if not on_host(covariance) or covariance.requires_grad:
        covariance = raised(covariance, floor.variance) if structure.is_linear else covariance
        return _floored(covariance, lowest, count, floor)

    # Most are nowhere near the floor, and where looking is free they are spared the rest.
    margin = torch.add(lowest, mx.diagonal(covariance), alpha=rounding(covariance))
    floored = is_under(covariance, margin + floor.near)
    if floor.variance is not None and floored.numpy().any():
        if structure.is_linear:
            covariance = raised(covariance, floor.variance, floored)
        floored = is_under(covariance, margin)
    factor = mx.cholesky(covariance)
    if floored.numpy().any():
        near = floored.any(-1).nonzero().squeeze(-1)
        factor[near], floored[near] = _floored(
            *_tree.take((covariance, lowest, count, floor), near)
        )
    return factor, floored


def _capped(covariance: Tensor, lowest: Tensor, eps: Tensor) -> Tensor:
    """Scales down a runaway. The cap on a standard deviation is at least the data's over eps.

    As a shared shape collapses, other volumes grow to make up for it. With NaN, they never stop.
    """
    widest = 1024 * lowest.amax(-1, keepdim=True).sqrt() / eps / eps
    excess = mx.diagonal(covariance).amax(-1, keepdim=True) / widest / widest
    return covariance / excess.clamp(min=1).unsqueeze(-1)


def _floored(
    covariance: Tensor, lowest: Tensor, count: Tensor, floor: Floor
) -> tuple[Tensor, Tensor]:
    variance = mx.diagonal(covariance)
    excused = floor.redundant if floor.variance is None else floor.redundant | (floor.variance > 0)
    floored = ((variance <= lowest) & ~excused).any(-1)
    variance = variance.maximum(lowest)
    if mx.is_dense(covariance):
        covariance = covariance.diagonal_scatter(variance, dim1=-2, dim2=-1)
        singular, lift = _lift(covariance.detach(), lowest, count, floor.eps)
        factor = mx.cholesky(covariance + lift.diag_embed())
        floored = floored | singular
    else:
        factor = variance.sqrt().unsqueeze(-1)
    if floor.negligible is not None:
        floored = floored | is_under(mx.square(factor), floor.negligible)
    return factor, floored


def _restricted(variance: Tensor, structure: Structure) -> Tensor:
    return structure.restrict(variance.unsqueeze(-1)).squeeze(-1)


def _lift(covariance: Tensor, lowest: Tensor, count: Tensor, eps: Tensor) -> tuple[Tensor, Tensor]:
    """Find covariances that are singular to within rounding, and what to add to their diagonal."""
    n_features = covariance.shape[-1]
    variance = mx.diagonal(covariance)
    margin = torch.add(lowest / 4, variance, alpha=rounding(covariance))
    singular = mx.is_indefinite(covariance - margin.diag_embed())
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
        fragile = mx.is_indefinite(covariance.detach() - margin)
        covariance = covariance + 4 * margin * fragile[..., None, None]
    return covariance.to(dtype)


def rounding(covariance: Tensor) -> float:
    """What the library's own arithmetic may leave of an eigenvalue of 0, relative to a variance."""
    return 8 * covariance.shape[-1] * torch.finfo(covariance.dtype).eps


def _pooled(values: Tensor, count: Tensor) -> Tensor:
    count = count.detach().unsqueeze(-2)
    return ratio(count, count.sum(-1, keepdim=True)) @ values + torch.finfo(values.dtype).tiny
