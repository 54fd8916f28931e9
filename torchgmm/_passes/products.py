"""Differentiable passes of diagonal Gaussians over the same rows, as two matrix products each.

The graph of a pass then holds N K numbers, where the direct one holds N K D.
"""

import torch
from torch import Tensor

from torchgmm._devices import any_or_unknown
from torchgmm._distribution.parameters import Parameters
from torchgmm._math.moments import Moments
from torchgmm._passes.direct import DirectKernel, weigh
from torchgmm._passes.precision import TOLERATED, Precision
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics


class ProductsKernel(DirectKernel):
    """For these `rows` alone, in float64 about their `centre`. It is not among the `KERNELS`.

    Args:
        ridge: What the M-step will add to each variance.
        dtype: In which the rows were given.
    """

    def __init__(self, rows: Rows, centre: Tensor, ridge: float, dtype: torch.dtype) -> None:
        self.centre, self.ridge, self.dtype = centre.detach(), ridge, dtype
        centred = rows.x - self.centre
        self.lifted = torch.cat([centred, centred.square()], -1)

    def expect(
        self, p: Parameters, rows: Rows, precision: Precision, normalize: bool
    ) -> Statistics:
        normal = p.normal()
        shift, variance = normal.means - self.centre, normal.variance
        if self._cancels(shift, variance):
            return super().expect(p, rows, precision, normalize)
        slope = shift / variance
        natural = torch.cat([slope, (-0.5 / variance).expand_as(slope)], -1)
        constant = normal.log_peak - (slope * shift).sum(-1) / 2
        log_probs = natural @ self.lifted.mT + constant.unsqueeze(-1)
        count, shares, score = weigh(p.logits, log_probs, rows, normalize)
        shift, square = (shares @ self.lifted).chunk(2, -1)
        variance = square - shift.square()
        if self._cancels(shift, variance + self.ridge):
            return super().expect(p, rows, precision, normalize)
        return Statistics(count, (Moments(self.centre + shift, variance.unsqueeze(-1)),), score)

    @torch.no_grad()
    def _cancels(self, shift: Tensor, variance: Tensor) -> bool:
        """Float64 has the digits for any clusters that float32 rows can hold."""
        if self.dtype != shift.dtype:
            return False
        error = shift.square() * (shift.shape[-1] * torch.finfo(shift.dtype).eps)
        return any_or_unknown(error > TOLERATED[self.dtype] * variance)
