"""A differentiable E-step of diagonal Gaussians, as two matrix products.

Its graph holds N K numbers, where the reference's holds N K D.
"""

import torch
from torch import Tensor

from torchgmm._devices import any_or_unknown, full_precision
from torchgmm._distribution.parameters import Parameters
from torchgmm._math.moments import Moments
from torchgmm._passes.precision import TOLERATED, Precision
from torchgmm._passes.reference import REFERENCE, weigh
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics


class DiagonalEStep:
    """For these `rows`, which are in the widest dtype, about their `centre`.

    Args:
        ridge: What the M-step will add to each variance.
        dtype: In which the rows were given.
    """

    def __init__(self, rows: Rows, centre: Tensor, ridge: float, dtype: torch.dtype) -> None:
        self.rows, self.centre, self.ridge, self.dtype = rows, centre.detach(), ridge, dtype
        centred = rows.x - self.centre
        self.t = torch.cat([centred, centred.square()], -1)

    def __call__(self, p: Parameters) -> Statistics:
        with full_precision(self.t.device):
            exact = Precision(self.t.dtype, centred=True)
            return self._products(p) or REFERENCE.expect(p, self.rows, exact, normalize=True)

    def _products(self, p: Parameters) -> Statistics | None:
        """None if they cancel."""
        normal = p.normal()
        shift, variance = normal.means - self.centre, normal.variance
        if self._cancels(shift, variance):
            return None
        slope = shift / variance
        natural = torch.cat([slope, (-0.5 / variance).expand_as(slope)], -1)
        constant = normal.log_peak - (slope * shift).sum(-1) / 2
        log_probs = natural @ self.t.mT + constant.unsqueeze(-1)
        count, shares, score = weigh(p.logits, log_probs, self.rows, normalize=True)
        shift, square = (shares @ self.t).chunk(2, -1)
        variance = square - shift.square()
        if self._cancels(shift, variance + self.ridge):
            return None
        return Statistics(count, (Moments(self.centre + shift, variance.unsqueeze(-1)),), score)

    @torch.no_grad()
    def _cancels(self, shift: Tensor, variance: Tensor) -> bool:
        """Float64 has the digits for any clusters that float32 rows can hold."""
        if self.dtype != shift.dtype:
            return False
        error = shift.square() * (shift.shape[-1] * torch.finfo(shift.dtype).eps)
        return any_or_unknown(error > TOLERATED[self.dtype] * variance)
