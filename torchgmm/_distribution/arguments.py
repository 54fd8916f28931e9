"""Gaussian parameters as users give them, checked and brought into the library's form."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgmm._devices import on_host, widen, working_dtype
from torchgmm._distribution.parameters import Parameters
from torchgmm._math import matrices as mx
from torchgmm.families import Gaussian


def gaussian_parameters(
    family: Gaussian,
    weights: Any,
    logits: Any,
    means: Any,
    covariances: Any,
    scale_tril: Any,
    dtype: torch.dtype | None = None,
) -> Parameters:
    """Values are checked only where reading them is free. Elsewhere bad ones give NaN."""
    if means is None:
        raise ValueError("A mixture needs means, of shape (*B, K, D).")
    if (weights is None) == (logits is None):
        raise ValueError("Give the mixture either weights or logits.")
    if (covariances is None) == (scale_tril is None):
        raise ValueError("Give the mixture either covariances or scale_tril.")
    mixing, means, spread = _alike(
        logits if weights is None else weights,
        means,
        scale_tril if covariances is None else covariances,
        dtype=dtype,
    )
    if means.ndim < 2 or 0 in means.shape[-2:]:
        raise ValueError(f"means must have shape (*B, K, D), not {tuple(means.shape)}.")
    sizes = dict(zip("KD", means.shape[-2:], strict=True))
    _require_shape("logits" if weights is None else "weights", mixing, ("K",), sizes)
    structure = family.structure
    if covariances is None:
        factor = _from_scale_tril(spread, family, sizes)
    else:
        _require_shape(f"{structure.name} covariances", spread, structure.axes, sizes)
        factor = _from_covariances(structure.adopt(spread, sizes["D"]))
    if weights is not None:
        wrong = (mixing < 0).any(-1) | (mixing.sum(-1) == 0)
        _refuse(wrong, "weights must be at least 0, and not all 0. Pass logits= for raw scores.")

    batches = mixing.shape[:-1], means.shape[:-2], factor.shape[:-3]
    try:
        batch = torch.broadcast_shapes(*batches)
    except RuntimeError:
        raise ValueError(
            "The batch shapes of the weights, means and covariances must broadcast, "
            f"but they are {[tuple(shape) for shape in batches]}."
        ) from None
    components = {
        "means": means.expand(*batch, -1, -1),
        "factor": factor.expand(*batch, -1, -1, -1),
    }
    if weights is None:
        return Parameters(family, mixing.log_softmax(-1).expand(*batch, -1), components)
    return Parameters.from_weights(family, mixing.expand(*batch, -1), components)


def _alike(*values: Any, dtype: torch.dtype | None) -> list[Tensor]:
    """Tensors of one dtype and device. Plain lists follow whatever has a dtype of its own."""
    typed = [
        value if isinstance(value, Tensor) else torch.tensor(np.array(value))
        for value in values
        if hasattr(value, "dtype")
    ]
    dtypes = [tensor.dtype for tensor in typed] or [torch.get_default_dtype()]
    dtype = working_dtype(torch.float64 if torch.float64 in [dtype, *dtypes] else dtypes[0])
    device = next((value.device for value in values if isinstance(value, Tensor)), None)
    return [
        torch.as_tensor(v if isinstance(v, Tensor) else np.array(v), dtype=dtype, device=device)
        for v in values
    ]


def _require_shape(name: str, tensor: Tensor, axes: tuple[str, ...], sizes: dict[str, int]) -> None:
    wanted = tuple(sizes[axis] for axis in axes)
    if tensor.shape[-len(axes) :] != wanted:
        raise ValueError(
            f"{name} must have shape (*B, {', '.join(axes)}), which ends in {wanted} for these "
            f"means, not {tuple(tensor.shape)}. Check the shapes and covariance_type."
        )


def _refuse(wrong: Tensor, message: str) -> None:
    if on_host(wrong) and wrong.numpy().any():
        raise ValueError(message)


def _from_covariances(covariances: Tensor) -> Tensor:
    factor = mx.cholesky(widen(covariances)).to(covariances.dtype)
    broken = ~(mx.diagonal(factor) > 0).all(-1) & covariances.isfinite().all((-1, -2))
    if mx.is_dense(covariances):
        sd = mx.diagonal(covariances).sqrt()
        skew = (covariances - covariances.mT).abs() > 1e-3 * mx.outer(sd, covariances)
        broken = broken | skew.any((-1, -2))
    _refuse(broken, "covariances must be symmetric and positive definite. Add to their diagonal.")
    return factor


def _from_scale_tril(scale_tril: Tensor, family: Gaussian, sizes: dict[str, int]) -> Tensor:
    structure = family.structure
    if structure.shared and scale_tril.ndim == 2:
        scale_tril = scale_tril.expand(sizes["K"], -1, -1)
    _require_shape("scale_tril", scale_tril, ("K", "D", "D"), sizes)
    diagonal = scale_tril.diagonal(dim1=-2, dim2=-1)
    factor = scale_tril.tril() if structure.dense else structure.restrict(diagonal.unsqueeze(-1))
    factor = factor.mean(-3, keepdim=True) if structure.shared else factor
    _refuse(diagonal <= 0, "scale_tril must have a positive diagonal.")
    _refuse(
        (mx.to_dense(factor) - scale_tril).abs() > 1e-3 * scale_tril.abs().amax(-1, keepdim=True),
        f"scale_tril must be lower triangular, and fit covariance_type={structure.name!r}.",
    )
    return factor
