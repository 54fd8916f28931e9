"""The normal-inverse-Wishart prior of Gaussian components.

A diagonal or spherical covariance has an inverse gamma prior, with shape `dof / 2` and half the
diagonal of `scale`, on each of its variances.
"""

import torch
from torch import Tensor

from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments
from torchgmm.families._family import Tensors
from torchgmm.families._gaussian.structures import Structure
from torchgmm.families._prior import Prior
from torchgmm.families._summary import Summary


def limits(prior: Prior, summary: Summary, n_components: int, structure: Structure) -> Tensors:
    n_features = summary.mean.shape[-1]
    covariance = summary.covariance(structure.dense)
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
    return {
        "prior_mean": mean.unsqueeze(-2),
        "prior_precision": torch.full_like(mean[..., :1], prior.mean_precision),
        "prior_scale": structure.restrict(scale) / repeats,
        "prior_rows": torch.full_like(scale[..., :1, :1], rows),
    }


def _given(name: str, value: object, like: Tensor, shapes: list[tuple[int, ...]]) -> Tensor:
    tensor = torch.as_tensor(value, dtype=like.dtype, device=like.device)
    if tensor.shape not in shapes or not tensor.isfinite().all():
        raise ValueError(
            f"The prior's {name} must be finite, with one of the shapes {shapes}, "
            f"but has shape {tuple(tensor.shape)}."
        )
    return tensor


def with_mean_prior(moments: Moments, count: Tensor, limits: Tensors) -> tuple[Moments, Tensor]:
    """The prior on a mean acts as so many rows at the prior mean."""
    imagined = Moments(limits["prior_mean"], torch.zeros_like(moments.covariance))
    precision = limits["prior_precision"]
    return moments.merge(imagined, count, precision), (count + precision)[..., None, None]


def mode(scatter: Tensor, count: Tensor, structure: Structure, limits: Tensors) -> Tensor:
    rows = structure.share(count[..., None, None] + 1) + limits["prior_rows"]
    return (structure.share(scatter) + limits["prior_scale"]) / rows


def log_density(components: Tensors, structure: Structure, limits: Tensors) -> Tensor:
    factor = components["factor"]
    gap = mx.outer(components["means"] - limits["prior_mean"], factor)
    scatter = structure.share(limits["prior_precision"][..., None, None] * gap)
    rows = structure.share(torch.ones_like(gap[..., :1, :1])) + limits["prior_rows"]
    precision = mx.square(mx.transpose(mx.invert(factor)))
    trace = (precision * (scatter + limits["prior_scale"])).sum((-1, -2))
    return -(rows[..., 0, 0] * mx.log_det(factor) + trace / 2).sum(-1)
