"""A file that numpy has mapped into memory, and which may be larger than the memory is."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgmm._devices import spans
from torchgmm._inputs.arrays import as_tensor, per_row

_CELLS = 2**22  # in a block


def needs_blocks(
    x: Any, weight: Any, placement: Callable[[Tensor], tuple[torch.dtype, torch.device]]
) -> bool:
    """Whether `x` is a large map that would be copied, since a pass cannot read it in place."""
    if not isinstance(x, np.memmap) or x.ndim < 2 or x.size <= 4 * _CELLS:
        return False
    first = as_tensor(x[..., :1, :])
    dtype, device = placement(first)
    usable = first.dtype == dtype and x.dtype == first.numpy().dtype and x.flags.c_contiguous
    return device.type == "cpu" and not (usable and weight is None)


def in_blocks(x: np.ndarray, weight: Any, labels: Any) -> list[dict[str, Any]]:
    """As a loader of views."""
    shape = torch.empty(x.shape, device="meta")
    given = {"sample_weight": weight, "labels": labels}
    beside = {name: per_row(v, name, shape) for name, v in given.items() if v is not None}
    return [
        {"x": x[..., span, :]} | {name: values[..., span] for name, values in beside.items()}
        for span in spans(x.shape[-2], _CELLS * x.shape[-2] // x.size)
    ]
