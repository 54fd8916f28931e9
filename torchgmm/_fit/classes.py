"""Keeping every class of labelled rows in the sample, since a start knows no other rows.

Tensors are `(S, 1 + K)`, for `S` data sets. The first entry is for the rows with no label.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgmm._devices import widen
from torchgmm._math.moments import ratio
from torchgmm._math.repeatable import sums_by
from torchgmm._passes.rows import Rows


def totals(rows: Rows, total: Tensor, n_classes: int) -> Tensor:
    """The weight of each class, from rows whose weights sum to `total`."""
    if rows.labels is None:
        return pad(total.unsqueeze(-1), (0, n_classes))
    return _sums(rows.labels, widen(rows.weights()), 1 + n_classes)


def remedy(total: Tensor, sample: Rows, min_rows: int) -> Tensor | None:
    """If a class has too few of its rows in the sample: the favour that gives each its share."""
    assert sample.labels is not None
    weight, size = widen(sample.weights()), total.shape[-1]
    count, kept = (_sums(sample.labels, each, size) for each in (weight.sign(), weight))
    shares = torch.ones_like(total)
    shares[:, 0] = size - 1  # the rows with no label may be of any class
    if not ((count < shares * max(2 * min_rows, 8)) & (kept < 0.999 * total)).any():
        return None
    return ratio(shares * total.sum(-1, keepdim=True), total)


def for_rows(favour: Tensor | None, rows: Rows) -> Tensor | None:
    """The favour of each row, `(S, N)`, from that of each class."""
    if rows.labels is None:
        return None if favour is None else favour[:, :1].expand(rows.x.shape[:-1])
    if favour is None:  # labelled rows may be few
        return widen(torch.where(rows.labels >= 0, 1e3, 1.0))
    return favour.gather(-1, rows.labels + 1)


def _sums(labels: Tensor, values: Tensor, size: int) -> Tensor:
    return sums_by(labels + 1, values, size)
