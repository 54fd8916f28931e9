"""The normal-inverse-Wishart prior of Gaussian components.

A diagonal or spherical covariance has an inverse gamma prior, with shape `dof / 2` and half the
diagonal of `scale`, on each of its variances.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import any_or_unknown
from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments, ratio
from torchgmm.families._gaussian.normal import Normal
from torchgmm.families._gaussian.resolution import NARROW
from torchgmm.families._gaussian.shrinkage import shrunk
from torchgmm.families._gaussian.structures import Structure
from torchgmm.families._gaussian.within import Within
from torchgmm.families._prior import Prior
from torchgmm.families._summary import ColumnSummary


@dataclass(frozen=True)
class Wishart:
    """The prior of `M` models, as rows that they imagine."""

    mean: Tensor  # (M, 1, D)
    precision: Tensor  # (M, 1): so many rows lie at the mean
    scale: Tensor  # (M, 1, D, D or 1): the scatter of the others
    rows: Tensor  # (M, 1, 1, 1): and their number
    means_count: bool = True  # each as one more of those, as they do at the posterior's mode

    def with_mean(self, moments: Moments, count: Tensor) -> tuple[Moments, Tensor]:
        """The moments with the rows that lie at the mean, and the weight of them all."""
        imagined = Moments(self.mean, torch.zeros_like(moments.covariance))
        weight = moments.weight(count) + self.precision
        return moments.merge(imagined, count, self.precision), weight

    def with_scale(
        self, scatter: Tensor, weight: Tensor, count: Tensor, structure: Structure
    ) -> tuple[Tensor, Tensor]:
        """From the results of `with_mean`, the scatter and the count that the posterior has."""
        total = structure.share(weight[..., None, None] * scatter) + self.scale
        rows = structure.share(count[..., None, None] + self.means_count) + self.rows
        return total / rows, rows

    def log_density(self, normal: Normal) -> Tensor:
        share, factor = normal.structure.share, normal.factor
        gap = mx.outer(normal.means - self.mean, factor)
        scatter = share(self.precision[..., None, None] * gap)
        rows = share(torch.full_like(gap[..., :1, :1], self.means_count)) + self.rows
        trace = (normal.precision * (scatter + self.scale)).sum((-1, -2))
        return -(rows[..., 0, 0] * mx.log_det(factor) + trace / 2).sum(-1)


def for_mode(
    prior: Prior, summary: ColumnSummary, n_components: int, structure: Structure
) -> Wishart:
    """Up to `NARROW` features, the default is that of Fraley and Raftery (2007).

    It imagines over 2 D rows with the scatter of one. On wide data that would make a component far
    too sure of the directions that it has not seen. There, each row has a scatter of its own, and
    there are D of them where a covariance has D real ones, and soon none beyond.
    """
    d, total = summary.mean.shape[-1], summary.weight.sum(-1)[:, None, None, None]
    rows = torch.full_like(total, _dof(prior, d, structure) + (d + 1 if structure.dense else 2))
    if d > NARROW and structure.dense and prior.dof is None and prior.scale is None:
        rows = rows.minimum(d * (d * (1 if structure.shared else n_components) / total).square())
    if prior.scale is None:
        scale = _scale(summary, n_components, structure, rows)
    else:
        scale = _given_scale(prior, summary, structure)
    # Tied variances pool D values a row but have one prior between them.
    repeats = d // min(structure.size(d), d)
    return Wishart(*_location(prior, summary), scale / repeats, rows / repeats)


def for_mean(
    prior: Prior | None,
    summary: ColumnSummary,
    n_components: int,
    structure: Structure,
    least: Tensor,
) -> Wishart:
    """Under which an M-step yields the posterior's mean and expected precision, not its mode."""
    given, d = prior or Prior(), summary.mean.shape[-1]
    dof, (mean, precision) = _dof(given, d, structure), _location(given, summary)
    if structure.dense and dof <= d - 1:
        raise ValueError(f"The prior's dof must be above D - 1 = {d - 1}, not {dof}.")
    rows = torch.full_like(summary.mean[:, :1, None, None], dof)
    if given.scale is not None:
        return Wishart(mean, precision, _given_scale(given, summary, structure), rows, False)
    sizes = torch.full_like(summary.n_rows, n_components, dtype=torch.int64)
    within = Within.of(summary, sizes, structure, least).shrunk
    if prior is None:
        # A mean's distance from the prior's counts as scatter, which must not outweigh a row's.
        whole = structure.restrict(summary.covariance(dense=False)).squeeze(-1)
        precision = precision.minimum(1 / ratio(whole, mx.diagonal(within)).amax(-1))
    # A wide component borrows from the others what its own rows cannot show.
    return Wishart(mean, precision, within * (1 + rows * max(1 - NARROW / d, 0)), rows, False)


def _dof(prior: Prior, n_features: int, structure: Structure) -> float:
    if prior.dof is not None:
        return prior.dof
    return n_features + 2 if structure.dense or n_features <= NARROW else 1


def _location(prior: Prior, summary: ColumnSummary) -> tuple[Tensor, Tensor]:
    mean = summary.mean
    if prior.mean is not None:
        mean = _given("mean", prior.mean, mean, [(), (mean.shape[-1],)]).expand_as(mean)
    return mean.unsqueeze(-2), torch.full_like(mean[..., :1], prior.mean_precision)


def _given_scale(prior: Prior, summary: ColumnSummary, structure: Structure) -> Tensor:
    n_sets, d = summary.mean.shape
    given = _given("scale", prior.scale, summary.mean, [(), (d,), (d, d)])
    given = given if given.ndim == 2 else given.expand(d).diag_embed()
    if not torch.allclose(given, given.mT) or torch.linalg.cholesky_ex(given).info:
        raise ValueError("The prior's scale must be symmetric and positive definite.")
    scale = given if structure.dense else given.diagonal().unsqueeze(-1)
    return structure.restrict(scale.expand(n_sets, 1, -1, -1))


def _scale(summary: ColumnSummary, size: int, structure: Structure, rows: Tensor) -> Tensor:
    """The data's covariance over `K^(2/D)`, and for wide data so many `rows` more."""
    covariance, d = _covariance(summary, structure.dense), summary.mean.shape[-1]
    scale = size ** (-2 / d) * covariance
    if d > NARROW:
        scale = scale + rows * (_within(covariance, size) if structure.dense else covariance)
    return structure.restrict(scale)


def _covariance(summary: ColumnSummary, dense: bool) -> Tensor:
    """Of the data. That of few rows is nearly singular, and would determine no component."""
    covariance, n_features = summary.covariance(dense), summary.mean.shape[-1]
    n_rows = (~summary.x.isnan().all(-1) & (summary.weight > 0)).sum(-1).to(covariance.dtype)
    if dense and any_or_unknown(few := n_rows <= 4 * n_features):
        return _tree.where(few, shrunk(covariance, n_rows[:, None, None, None]), covariance)
    return covariance


def _within(covariance: Tensor, n_components: int) -> Tensor:
    """Without what may lie between the components, which is in at most K − 1 directions."""
    unit = mx.outer(mx.diagonal(covariance).clamp(min=0).sqrt(), covariance)
    values, vectors = mx.eigen(ratio(covariance, unit))
    most = values[..., -min(n_components, values.shape[-1] // 2), None]
    return unit * ((vectors * values.minimum(most).clamp(min=0).unsqueeze(-2)) @ vectors.mT)


def _given(name: str, value: object, like: Tensor, shapes: list[tuple[int, ...]]) -> Tensor:
    tensor = torch.as_tensor(value, dtype=like.dtype, device=like.device)
    if tensor.shape not in shapes or not tensor.isfinite().all():
        raise ValueError(
            f"The prior's {name} must be finite, with one of the shapes {shapes}, "
            f"but has shape {tuple(tensor.shape)}."
        )
    return tensor
