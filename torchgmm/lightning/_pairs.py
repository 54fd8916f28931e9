"""Batches of inputs and targets."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm.lightning._processes import Share

_SAMPLE = 2**15  # rows from which the units are taken


def unpack_pair(batch: Any) -> tuple[Any, Tensor, Tensor | None]:
    if isinstance(batch, Mapping) and {"x", "y"} <= set(batch) <= {"x", "y", "sample_weight"}:
        return batch["x"], batch["y"], batch.get("sample_weight")
    if isinstance(batch, list | tuple) and len(batch) == 2:
        return batch[0], batch[1], None
    raise ValueError(
        'DensityRegressor needs targets: batches (x, y), or dicts of "x", "y" and perhaps '
        '"sample_weight". For a table, set target (--data.target) and leave out labels.'
    )


def sample_pairs(share: Share) -> tuple[Any, tuple[Tensor | None, Tensor]] | None:
    """Check every row. Return a batch of inputs, and rows spread evenly over the data."""
    example, kept, stride, n_rows, n_counted = None, [], 1, 0, 0
    for batch in share:
        inputs, y, weight = unpack_pair(batch)
        if not len(y):
            continue
        example = inputs if example is None else example
        tabular = isinstance(inputs, Tensor) and inputs.ndim == 2 and inputs.is_floating_point()
        for name, values in (("x", inputs), ("y", y), ("sample_weight", weight)):
            if isinstance(values, Tensor) and not (finite := values.isfinite()).all():
                row = n_rows + int((~finite).nonzero()[0, 0])
                raise ValueError(f"{name} has NaN or infinity in row {row}. Drop those rows.")
        if weight is not None and (weight < 0).any():
            raise ValueError("sample_weight has a negative entry. Weights must be at least 0.")
        n_rows += len(y)
        pairs = inputs.cpu() if tabular else None, y.reshape(len(y), -1).cpu()
        if weight is not None:  # rows that count for nothing must not set the units
            pairs = _tree.take(pairs, weight.cpu().flatten() > 0)
        index = torch.arange(n_counted, n_counted := n_counted + len(pairs[1]))
        kept.append((index, *pairs))
        if stride > 1:
            kept[-1] = _tree.take(kept[-1], index % stride == 0)
        while n_counted > stride * _SAMPLE:
            stride, rows = 2 * stride, _tree.cat(kept)
            kept = [_tree.take(rows, rows[0] % stride == 0)]
    return (_tree.take(example, slice(2)), _tree.cat(kept)[1:]) if n_counted else None
