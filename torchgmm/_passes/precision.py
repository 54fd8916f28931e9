"""The arithmetic of a pass, and whether it is accurate enough for given components."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm._distribution.parameters import Parameters
from torchgmm._math import matrices as mx
from torchgmm._passes.statistics import Statistics
from torchgmm.families._estimator import Estimator

# The error that may be left in a log-density, or relative to a variance, by the data's dtype.
TOLERATED = {torch.float32: 2.5e-4, torch.float64: 1e-9}


@dataclass(frozen=True)
class Precision:
    """About an origin `c`, terms of size `(μ − c)² + σ²` cancel to leave one of size `σ²`.

    Attributes:
        centred: Each component has its own mean as the origin. Otherwise all share one.
    """

    dtype: torch.dtype
    centred: bool

    def too_low_for(self, p: Parameters, origin: Tensor | None, data: torch.dtype) -> Tensor:
        """The models, `(M,)`, whose log-densities would be inaccurate. NaN counts as that."""
        normal, info = p.ellipsoids(), torch.finfo(self.dtype)
        squares = self._squares(normal.means, normal.variance, origin)
        variance = normal.conditional_sd.square()
        accurate = mx.row_squares(squares / variance) <= (TOLERATED[data] / info.eps) ** 2
        if self.dtype == torch.float32:  # whose range is narrow too
            in_range = (variance > 1e12 * info.tiny) & (squares < 1e-12 * info.max)
            accurate = accurate & in_range.all(-1)
        return ~(accurate | p.logits.isneginf()).all(-1)

    def lost(
        self, found: Statistics, origin: Tensor | None, data: torch.dtype, estimator: Estimator
    ) -> Tensor:
        """The models, `(M,)`, whose new covariances are within the rounding of their sums."""
        moments = found.moments[0]
        squares = self._squares(moments.mean, mx.diagonal(moments.covariance), origin)
        least = squares * (torch.finfo(self.dtype).eps / TOLERATED[data])
        return estimator.falls_under(found.count, moments.covariance, least)

    def _squares(self, means: Tensor, variances: Tensor, origin: Tensor | None) -> Tensor:
        if origin is None:  # as it is where they are centred
            return variances
        offsets = means - origin
        return torch.addcmul(variances, offsets, offsets)
