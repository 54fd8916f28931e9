"""Covariances as users give them. Values are checked only where reading them is free."""

from torch import Tensor

from torchgmm._devices import on_host, widen
from torchgmm._math import matrices as mx
from torchgmm.families._gaussian.normal import Normal
from torchgmm.families._gaussian.structures import Structure


def require_shape(name: str, tensor: Tensor, axes: tuple[str, ...], means: Tensor) -> None:
    wanted = tuple(means.shape[-2 if axis == "K" else -1] for axis in axes)
    if tensor.shape[-len(axes) :] != wanted:
        raise ValueError(
            f"{name} must have shape (*B, {', '.join(axes)}), which ends in {wanted} for these "
            f"means, not {tuple(tensor.shape)}. Check the shapes and covariance_type."
        )


def refuse(wrong: Tensor, message: str) -> None:
    if on_host(wrong) and wrong.numpy().any():
        raise ValueError(message)


def from_covariances(means: Tensor, covariances: Tensor, structure: Structure) -> Normal:
    require_shape(f"{structure.name} covariances", covariances, structure.axes, means)
    covariances = structure.adopt(covariances, means.shape[-1])
    factor = mx.cholesky(widen(covariances)).to(covariances.dtype)
    broken = ~(mx.diagonal(factor) > 0).all(-1) & covariances.isfinite().all((-1, -2))
    if mx.is_dense(covariances):
        sd = mx.diagonal(covariances).sqrt()
        skew = (covariances - covariances.mT).abs() > 1e-3 * mx.outer(sd, covariances)
        broken = broken | skew.any((-1, -2))
    refuse(broken, "covariances must be symmetric and positive definite. Add to their diagonal.")
    return Normal(means, factor, structure)


def from_scale_tril(means: Tensor, scale_tril: Tensor, structure: Structure) -> Normal:
    if structure.shared and scale_tril.ndim == 2:
        scale_tril = scale_tril.expand(means.shape[-2], -1, -1)
    require_shape("scale_tril", scale_tril, ("K", "D", "D"), means)
    diagonal = scale_tril.diagonal(dim1=-2, dim2=-1)
    factor = scale_tril.tril() if structure.dense else structure.restrict(diagonal.unsqueeze(-1))
    factor = factor.mean(-3, keepdim=True) if structure.shared else factor
    refuse(diagonal <= 0, "scale_tril must have a positive diagonal.")
    refuse(
        (mx.to_dense(factor) - scale_tril).abs() > 1e-3 * scale_tril.abs().amax(-1, keepdim=True),
        f"scale_tril must be lower triangular, and fit covariance_type={structure.name!r}.",
    )
    return Normal(means, factor, structure)


def require_structure(normal: Normal, weights: Tensor) -> None:
    """Of one that the shape of the covariances does not already keep."""
    if normal.structure.is_linear:
        return
    factor = widen(normal.factor.detach()).expand(*weights.shape, -1, -1)
    nearest = normal.structure.estimate(mx.square(factor), widen(weights)[..., None, None], factor)
    sd = mx.diagonal(nearest).sqrt()
    wrong = (nearest - mx.square(factor)).abs() > 1e-2 * mx.outer(sd, nearest)
    refuse(
        wrong & (weights > 0)[..., None, None],
        f"The covariances do not fit covariance_type={normal.structure.name!r}. To start from the "
        "nearest that do, give them to fit as init, in a Mixture.",
    )
