"""The guard against cancellation: how careful a pass must be for given components."""

from enum import IntEnum

import torch
from torch import Tensor

from torchgmm._distribution.parameters import Parameters
from torchgmm._statistics.lifted import centre
from torchgmm.families import _matrices as mx


class Precision(IntEnum):
    NATIVE = 0  # about one centre, in the data's dtype
    WIDE = 1  # about one centre, in float64
    EXACT = 2  # about each component's own mean, in float64


# The error that may be left in a log-density, or relative to a variance, by the data's dtype.
_TOLERATED = {torch.float32: 2.5e-4, torch.float64: 1e-9}


def needed(p: Parameters, dtype: torch.dtype, normalize: bool = True) -> Tensor:
    """The least `Precision` for each model, `(M,)`, on data of `dtype`. NaN asks for the most.

    About a centre `c`, terms of size `P_jj ((μ_j − c_j)² + Σ_jj)` cancel to leave one of size 1.
    """
    factor = p.components["factor"]
    reach = (p.components["means"] - centre(p, normalize)).square() + factor.square().sum(-1)
    terms = reach * mx.transpose(mx.invert(factor)).square().sum(-1)
    size = terms.norm(dim=-1).masked_fill(p.logits == -torch.inf, 0).amax(-1)
    # A square, or a sum of squares, must also stay clear of the dtype's range.
    info = torch.finfo(dtype)
    in_range = ((reach > 1e12 * info.tiny) & (reach < 1e-12 * info.max)).all((-1, -2))
    native = (size * info.eps <= _TOLERATED[dtype]) & in_range
    wide = size * torch.finfo(size.dtype).eps <= _TOLERATED[dtype]
    return (~native).long() + (~wide).long()
