"""Columns whose variance the data's dtype cannot hold."""

from dataclasses import replace

import torch

from torchgmm._fit.plan import Plan
from torchgmm.families._summary import ColumnSummary


def within_range(summary: ColumnSummary, plan: Plan) -> ColumnSummary:
    """Count the dead ones as constant, and refuse the others, which are merely in awkward units.

    A dead one, as embeddings have, holds only what rounding left of zeros. It counts as dead if
    other columns are in range, and its square underflows, a ridge hides it, or few are like it.
    """
    scale, dtype = summary.scale, summary.x.dtype
    info = torch.finfo(dtype)
    small, large = scale <= 1e2 * info.tiny**0.5, ~(scale < 1e-2 * info.max**0.5)
    if not (small | large).any():
        return summary
    share = small.sum(-1, keepdim=True) / (small | ~summary.constant).sum(-1, keepdim=True)
    vanishes = scale < info.tiny**0.5 * info.eps**0.5
    harmless = (share < 1) & (vanishes | bool(plan.reg_covar))
    dead = small & (harmless | (share <= 0.02) | summary.constant)
    if (beyond := large | (small & ~dead)).any():
        place = tuple(beyond.nonzero()[0].tolist())
        raise ValueError(
            f"{plan.column(place[-1])} has a scale of about {float(scale[place]):.0e}, and "
            f"{dtype} cannot hold its variance. Rescale that column"
            + (", or use float64." if info.bits < 64 else ".")
        )
    return replace(summary, scale=scale.masked_fill(dead, 1), constant=summary.constant | dead)
