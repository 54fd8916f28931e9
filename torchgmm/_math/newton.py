"""A step for a positive parameter that has no closed form."""

import torch
from torch import Tensor

from torchgmm._math.moments import ratio


def in_logs(value: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
    """The first two derivatives in `value` as those in its logarithm, on a new last axis."""
    return torch.stack([value * slope, value * slope + value.square() * curvature], -1)


def cautious_step(derivatives: Tensor) -> Tensor:
    """Uphill in the logarithm, by at most 1.

    It is no longer than Newton's step in the logarithm, in the value or in its reciprocal. So it
    falls short of a maximum whichever of these is the natural scale, and still ends as fast.
    """
    slope, curvature = derivatives.unbind(-1)
    return ratio(slope, slope.abs() - curvature.clamp(max=0))
