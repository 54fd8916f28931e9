"""What data loses when a model has a coarser dtype."""

import torch

from torchgmm._fit.report import Warn, named
from torchgmm._inputs.observations import Observations

_ROWS = 1000
_FEWEST_STEPS = 100  # of the dtype, across a column


def warn_about_rounding(
    data: Observations, dtype: torch.dtype, names: list[str] | None, warn: Warn
) -> None:
    """Warn of columns that lie so far from 0 that `dtype` has few values within their range."""
    if data.x.element_size() < 4 or data.x.dtype in (dtype, torch.float32) or not data.x.numel():
        return
    some = slice(None, None, -(-data.x.shape[-2] // _ROWS))
    x = data.x.detach()[..., some, :].cpu().double()
    if data.weight is not None:
        x = x.where(data.weight[..., some, None].cpu() > 0, torch.nan)
    low, high = x.nan_to_num(torch.inf).amin(-2), x.nan_to_num(-torch.inf).amax(-2)
    step = torch.finfo(dtype).eps * high.abs()
    changed = ((x - x.to(dtype)).abs() > 0).any(-2)
    coarse = changed & (high - low > step / 1e6) & (high - low < _FEWEST_STEPS * step)
    if coarse.any():
        warn(
            f"{named(coarse, names)} too far from 0 for {dtype}, which merges values that differ. "
            "Make the model with dtype=torch.float64, or subtract a typical value first."
        )
