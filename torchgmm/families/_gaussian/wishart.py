"""The normal-inverse-Wishart prior of Gaussian components.

A diagonal or spherical covariance has an inverse gamma prior, with shape `dof / 2` and half the
diagonal of `scale`, on each of its variances.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments
from torchgmm.families._gaussian.normal import Normal
from torchgmm.families._gaussian.structures import Structure
from torchgmm.families._prior import Prior
from torchgmm.families._summary import Summary


@dataclass(frozen=True)
class Wishart:
    """The prior of `M` models, as rows that they imagine."""

    mean: Tensor  # (M, 1, D)
    precision: Tensor  # (M, 1): so many rows lie at the mean
    scale: Tensor  # (M, 1, D, D or 1): the scatter of the others
    rows: Tensor  # (M, 1, 1, 1): and their number

    def with_mean(self, moments: Moments, count: Tensor) -> Moments:
        imagined = Moments(self.mean, torch.zeros_like(moments.covariance))
        return moments.merge(imagined, count, self.precision)

    def with_scale(
        self, scatter: Tensor, count: Tensor, structure: Structure
    ) -> tuple[Tensor, Tensor]:
        """From the scatter of `with_mean`, the scatter and the count that the posterior has."""
        total = structure.share((count + self.precision)[..., None, None] * scatter) + self.scale
        rows = structure.share(count[..., None, None] + 1) + self.rows
        return total / rows, rows

    def log_density(self, normal: Normal) -> Tensor:
        share, factor = normal.structure.share, normal.factor
        gap = mx.outer(normal.means - self.mean, factor)
        scatter = share(self.precision[..., None, None] * gap)
        rows = share(torch.ones_like(gap[..., :1, :1])) + self.rows
        trace = (normal.precision * (scatter + self.scale)).sum((-1, -2))
        return -(rows[..., 0, 0] * mx.log_det(factor) + trace / 2).sum(-1)


def for_data(prior: Prior, summary: Summary, n_components: int, structure: Structure) -> Wishart:
    n_features = summary.mean.shape[-1]
    covariance = summary.covariance(structure.dense)
    # So few rows have a singular covariance, which would determine no component.
    few = (~summary.x.isnan().all(-1) & (summary.weight > 0)).sum(-1) <= n_features
    covariance = _tree.where(few, mx.from_diagonal(mx.diagonal(covariance), covariance), covariance)
    mean, scale = summary.mean, covariance / n_components ** (2 / n_features)
    if prior.mean is not None:
        mean = _given("mean", prior.mean, mean, [(), (n_features,)]).expand_as(mean)
    if prior.scale is not None:
        given = _given("scale", prior.scale, mean, [(), (n_features,), (n_features, n_features)])
        given = given if given.ndim == 2 else given.expand(n_features).diag_embed()
        if not torch.allclose(given, given.mT) or torch.linalg.cholesky_ex(given).info:
            raise ValueError("The prior's scale must be symmetric and positive definite.")
        scale = (given if structure.dense else given.diagonal().unsqueeze(-1)).expand_as(scale)

    # Tied variances pool D values a row but have one prior between them.
    repeats = n_features // min(structure.size(n_features), n_features)
    dof = n_features + 2 if prior.dof is None else prior.dof
    rows = (dof + (n_features + 1 if structure.dense else 2)) / repeats
    return Wishart(
        mean.unsqueeze(-2),
        torch.full_like(mean[..., :1], prior.mean_precision),
        structure.restrict(scale) / repeats,
        torch.full_like(scale[..., :1, :1], rows),
    )


def _given(name: str, value: object, like: Tensor, shapes: list[tuple[int, ...]]) -> Tensor:
    tensor = torch.as_tensor(value, dtype=like.dtype, device=like.device)
    if tensor.shape not in shapes or not tensor.isfinite().all():
        raise ValueError(
            f"The prior's {name} must be finite, with one of the shapes {shapes}, "
            f"but has shape {tuple(tensor.shape)}."
        )
    return tensor
