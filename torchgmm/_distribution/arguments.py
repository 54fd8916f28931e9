"""Gaussian parameters as users give them, checked and brought into the library's form."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgmm._devices import dtype_for, outgrows_float32, working_dtype
from torchgmm._distribution.parameters import Parameters
from torchgmm.families import Gaussian
from torchgmm.families._gaussian import given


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
    given.require_shape("logits" if weights is None else "weights", mixing, ("K",), means)
    if covariances is None:
        normal = given.from_scale_tril(means, spread, family.structure)
    else:
        normal = given.from_covariances(means, spread, family.structure)
    if weights is not None:
        wrong = (mixing < 0).any(-1) | (mixing.sum(-1) == 0)
        given.refuse(
            wrong, "weights must be at least 0, and not all 0. Pass logits= for raw scores."
        )

    batches = mixing.shape[:-1], means.shape[:-2], normal.matrix_shape[:-3]
    try:
        batch = torch.broadcast_shapes(*batches)
    except RuntimeError:
        raise ValueError(
            "The batch shapes of the weights, means and covariances must broadcast, "
            f"but they are {[tuple(shape) for shape in batches]}."
        ) from None
    components = normal.expand(batch).components
    if weights is None:
        return Parameters(family, mixing.log_softmax(-1).expand(*batch, -1), components)
    return Parameters.from_weights(family, mixing.expand(*batch, -1), components)


def require_distribution(weights: Tensor) -> None:
    """A module's weights are not normalized for it, since a slip would go unseen."""
    if (weights < 0).any() or ((weights.sum(-1) - 1).abs() > 1e-2).any():
        raise ValueError("weights must be at least 0, and must sum to 1. Divide them by their sum.")


def _alike(*values: Any, dtype: torch.dtype | None) -> list[Tensor]:
    """Tensors of one dtype and device. Plain lists follow whatever has a dtype of its own."""
    tensors = [v if isinstance(v, Tensor) else torch.from_numpy(np.array(v)) for v in values]
    dtypes = [
        dtype_for(tensor)
        for tensor, value in zip(tensors, values, strict=True)
        if hasattr(value, "dtype") or outgrows_float32(tensor)
    ] or [torch.get_default_dtype()]
    dtype = working_dtype(torch.float64 if torch.float64 in [dtype, *dtypes] else dtypes[0])
    device = next((value.device for value in values if isinstance(value, Tensor)), None)
    return [torch.as_tensor(tensor, dtype=dtype, device=device) for tensor in tensors]
