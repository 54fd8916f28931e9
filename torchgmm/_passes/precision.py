"""The guard against cancellation: how careful a pass must be for given components."""

from enum import IntEnum

import torch
from torch import Tensor

from torchgmm._distribution.parameters import Parameters
from torchgmm._math import matrices as mx


class Precision(IntEnum):
    NATIVE = 0  # about one centre, in the data's dtype
    CENTRED = 1  # about each component's own mean in the data's dtype, or else as WIDE
    WIDE = 2  # about one centre, in float64
    EXACT = 3  # about each component's own mean, in float64

    def centred_dtype(self, data: torch.dtype, wide: torch.dtype) -> torch.dtype:
        """The arithmetic of a kernel that takes each component about its own mean."""
        return data if self <= Precision.CENTRED else wide


# The error that may be left in a log-density, or relative to a variance, by the data's dtype.
TOLERATED = {torch.float32: 2.5e-4, torch.float64: 1e-9}


def centre(p: Parameters, normalize: bool) -> Tensor:
    """The point about which rows are lifted, `(M, 1, D)`."""
    weights = p.weights if normalize else (p.logits + p.ellipsoids().log_peak).softmax(-1)
    return weights.unsqueeze(-2) @ p.ellipsoids().means


def needed(p: Parameters, dtype: torch.dtype, normalize: bool = True) -> Tensor:
    """The least `Precision` for each model, `(M,)`, on data of `dtype`. NaN asks for the most.

    About a centre `c`, terms of size `P_jj ((μ_j − c_j)² + Σ_jj)` cancel to leave one of size 1.
    """
    normal, info = p.ellipsoids(), torch.finfo(dtype)
    variance = normal.variance
    reach = (normal.means - centre(p, normalize)).square() + variance
    precision = mx.row_squares(mx.transpose(normal.whitener))
    terms = torch.stack([reach * precision, (variance * precision).expand_as(reach)])
    sizes = mx.row_squares(terms).sqrt().masked_fill(p.logits == -torch.inf, 0)
    size, own = sizes.amax(-1) / TOLERATED[dtype]
    # A square, or a sum of squares, must also stay clear of the dtype's range.
    in_range = ((variance > 1e12 * info.tiny) & (reach < 1e-12 * info.max)).flatten(1).all(-1)
    wide = size * torch.finfo(size.dtype).eps <= 1
    centred = wide & in_range & (own * info.eps <= 1)
    native = centred & (size * info.eps <= 1)
    return Precision.EXACT - wide.long() - centred.long() - native.long()
