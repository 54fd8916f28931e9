"""Gaussian parameters as users give them, checked and brought into the library's form."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgmm._checks import one_of
from torchgmm._devices import dtype_for, outgrows_float32, working_dtype
from torchgmm._distribution.parameters import Parameters
from torchgmm._tree import Tensors
from torchgmm.families import Gaussian, LowRank
from torchgmm.families._family import Family
from torchgmm.families._gaussian import given
from torchgmm.families._gaussian.structures import LOW_RANK
from torchgmm.families._low_rank.normal import LowRankNormal


@dataclass(frozen=True)
class Spread:
    """The ways in which to give covariances, of which all but one are None."""

    covariance_type: str
    covariances: Any = None
    scale_tril: Any = None
    loadings: Any = None
    variances: Any = None

    @property
    def values(self) -> list[Any]:
        each = self.covariances, self.scale_tril, self.loadings, self.variances
        given = "".join("01"[value is not None] for value in each)
        if given not in ("1000", "0100", "0011"):
            raise ValueError(
                "Give the mixture either covariances or scale_tril, or else loadings and variances."
            )
        return [value for value in each if value is not None]

    def components(self, means: Tensor, *values: Tensor) -> tuple[Family, Tensors]:
        """From its `values` as tensors."""
        if self.loadings is None:
            family = Gaussian(self.covariance_type)
            make = given.from_covariances if self.scale_tril is None else given.from_scale_tril
            return family, make(means, values[0], family.structure).components
        one_of("With loadings, covariance_type", self.covariance_type, ("full", LOW_RANK))
        loadings, variances = values
        given.require_shape("variances", variances, ("K", "D"), means)
        if loadings.shape[-3:-1] != means.shape[-2:]:
            raise ValueError(
                f"loadings must have shape (*B, K, D, rank), not {tuple(loadings.shape)}."
            )
        given.refuse(variances <= 0, "variances must be above 0.")
        sd, loadings = torch.broadcast_tensors(variances.sqrt().unsqueeze(-1), loadings)
        return LowRank(loadings.shape[-1]), LowRankNormal(means, sd[..., :1], loadings).components


def gaussian_parameters(
    weights: Any, logits: Any, means: Any, spread: Spread, dtype: torch.dtype | None = None
) -> Parameters:
    """Values are checked only where reading them is free. Elsewhere bad ones give NaN."""
    if means is None:
        raise ValueError("A mixture needs means, of shape (*B, K, D).")
    if (weights is None) == (logits is None):
        raise ValueError("Give the mixture either weights or logits.")
    mixing, means, *values = _alike(
        logits if weights is None else weights, means, *spread.values, dtype=dtype
    )
    if means.ndim < 2 or 0 in means.shape[-2:]:
        raise ValueError(f"means must have shape (*B, K, D), not {tuple(means.shape)}.")
    given.require_shape("logits" if weights is None else "weights", mixing, ("K",), means)
    family, components = spread.components(means, *values)
    if weights is not None:
        wrong = (mixing < 0).any(-1) | (mixing.sum(-1) == 0)
        given.refuse(
            wrong, "weights must be at least 0, and not all 0. Pass logits= for raw scores."
        )

    matrices = {name: t for name, t in components.items() if name != "means"}
    batches = mixing.shape[:-1], means.shape[:-2], *(t.shape[:-3] for t in matrices.values())
    try:
        batch = torch.broadcast_shapes(*batches)
    except RuntimeError:
        raise ValueError(
            "The batch shapes of the weights, means and covariances must broadcast, "
            f"but they are {[tuple(shape) for shape in batches]}."
        ) from None
    # Matrices only get axes of length 1: a cast or an inverse would fill in a view.
    matrices = {name: t[(None,) * (len(batch) + 3 - t.ndim)] for name, t in matrices.items()}
    components = {"means": means.expand(*batch, -1, -1)} | matrices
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
