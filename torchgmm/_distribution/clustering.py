"""The Gaussian mixture that fits given responsibilities best: one differentiable M-step."""

from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._checks import real
from torchgmm._devices import dtype_for, full_precision, wide, working_dtype
from torchgmm._distribution.parameters import Parameters
from torchgmm._math.moments import Moments, ratio
from torchgmm.families import Gaussian
from torchgmm.families._estimator import Estimator, Held
from torchgmm.families._family import require_linear
from torchgmm.families._gaussian import given


def from_responsibilities(
    family: Gaussian, x: Any, responsibilities: Any, reg_covar: float | None
) -> Parameters:
    require_linear(family, "from_responsibilities")
    x = torch.as_tensor(x)
    r = torch.as_tensor(responsibilities, device=x.device)
    if min(x.ndim, r.ndim) < 2 or x.shape[-2] != r.shape[-2] or 0 in (*x.shape[-2:], r.shape[-1]):
        raise ValueError(
            "x must have shape (*B, N, D) and responsibilities (*B, N, K), with some rows, but "
            f"they have {tuple(x.shape)} and {tuple(r.shape)}."
        )
    given.refuse(r < 0, "responsibilities must be at least 0. Take a softmax of raw scores.")
    dtype, batch = working_dtype(dtype_for(x)), torch.broadcast_shapes(x.shape[:-2], r.shape[:-2])
    x, r = (t.to(wide(t.device)).expand(*batch, -1, -1).reshape(-1, *t.shape[-2:]) for t in (x, r))
    x, count = x.where((r != 0).any(-1, keepdim=True), 0), r.sum(-2)  # padding may hold anything

    with full_precision(x.device):
        mean, sd = units(x, r.sum(-1))
        broad = family.upright(mean, sd)
        moments = family.moments(broad, x, ratio(r.mT, count.unsqueeze(-1)))
        components, _ = estimator_in(family, sd, reg_covar, dtype).maximize(
            broad, count, moments, Held.of({}, count == 0)
        )
    weights = count.where(count.sum(-1, keepdim=True) != 0, 1)
    return _tree.cast(Parameters.from_weights(family, weights, components).reshape(*batch), dtype)


def estimator_in(
    family: Gaussian, sd: Tensor, reg_covar: float | None, dtype: torch.dtype
) -> Estimator:
    """Gradients grow as a variance shrinks, so its floor is higher than that of a fit."""
    scale = sd.detach().squeeze(-2)
    ridge = torch.full_like(scale, 0 if reg_covar is None else real("reg_covar", reg_covar))
    return family.estimator(family.origin({"means": sd.detach()}, scale), ridge, dtype)


def units(x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of each set, `(S, 1, D)`. A constant column's is 1."""
    weight = weight.unsqueeze(-2)
    moments = Moments.of(x.mT.unsqueeze(-3), ratio(weight, weight.sum(-1, keepdim=True)), False)
    variance = moments.covariance.squeeze(-1)
    rounding = (torch.finfo(variance.dtype).eps * moments.mean).square()
    return moments.mean, variance.masked_fill(variance <= rounding, 1).sqrt()
