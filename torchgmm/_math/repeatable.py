"""Sums and medians that repeat bit for bit on a GPU too.

There, torch's own add floats in whatever order threads arrive, or are refused in deterministic
mode. On a CPU these are torch's.
"""

import torch
from torch import Tensor


def running_sum(values: Tensor) -> Tensor:
    """Along the last axis. Not differentiable."""
    if values.is_cpu:
        return values.cumsum(-1)
    # Integers add up alike in any order. The unit is a power of 2, so whole numbers stay exact.
    size = values.abs().sum(-1, keepdim=True)
    unit = (size.log2().ceil() - 61).exp2().clamp(min=torch.finfo(values.dtype).tiny)
    return (values / unit).long().cumsum(-1) * unit


def sums_by(group: Tensor, values: Tensor, n_groups: int) -> Tensor:
    """Add up `values`, `(*B, N, ...)`, by their `group`, `(*B, N)`, into `(*B, n_groups, ...)`."""
    batch, tail = group.shape[:-1], values.shape[group.ndim :]
    sums = values.new_zeros(*batch, n_groups, *tail)
    if values.is_cpu:
        index = group.view(*group.shape, *[1] * len(tail)).expand_as(values)
        return sums.scatter_add_(len(batch), index, values)
    # This sorts first, where scatter_add would race.
    return sums.index_put_((*_models(batch, group.device), group), values, accumulate=True)


def look_up(table: Tensor, index: Tensor) -> Tensor:
    """`table.gather(-1, index)`, whose gradient is a `sums_by`."""
    if table.is_cpu:
        return table.gather(-1, index)
    return table[(*_models(index.shape[:-1], index.device), index)]


def _models(batch: torch.Size, device: torch.device) -> list[Tensor]:
    """An index for each batch axis, which broadcast over them and one more axis."""
    ranges = (torch.arange(size, device=device) for size in batch)
    return [each.view(-1, *[1] * (len(batch) - axis)) for axis, each in enumerate(ranges)]


def median(values: Tensor, axis: int) -> Tensor:
    """The lower median of what is not NaN, along an axis that is kept."""
    if values.is_cpu:
        return values.nanmedian(axis, keepdim=True).values
    middle = ((~values.isnan()).sum(axis, keepdim=True) - 1).clamp(min=0) // 2
    return values.sort(axis).values.gather(axis, middle)  # NaN sorts last
