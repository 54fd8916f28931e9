"""The classes of labelled rows: checking them, and keeping each in the sample for the starts.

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


def require_meaning(total: Tensor, n_known: int) -> None:
    """Refuse labels that cannot mean what a fit would take them for. `n_known` have names."""
    unlabelled, *present = (total > 0).any(0).tolist()
    if unlabelled and present == [False, True] and not n_known:
        raise ValueError(
            "labels has only -1 and 1, and -1 means unknown. If they are two classes, give them "
            "as 0 and 1, or as names. If one class alone is labelled, number it 0."
        )
    n_classes = max([n_known, *(k + 1 for k, has_rows in enumerate(present) if has_rows)])
    if not unlabelled and 0 < n_classes < len(present):
        raise ValueError(
            f"Every row is labelled, and a class has one component, so {n_classes} classes leave "
            f"the rest of n_components={len(present)} no rows. Set n_components={n_classes}, or "
            "for several in each class, give the labels as groups."
        )


def remedy(total: Tensor, sample: Rows, min_rows: int) -> Tensor | None:
    """If a class has too few of its rows in the sample: the importance that gives it more."""
    assert sample.labels is not None
    weight, size = widen(sample.weights()), total.shape[-1]
    count, kept = (_sums(sample.labels, each, size) for each in (weight.sign(), weight))
    shares = torch.ones_like(total)
    shares[:, 0] = size - 1  # the rows with no label may be of any class
    if not ((count < shares * max(2 * min_rows, 8)) & (kept < 0.999 * total)).any():
        return None
    return ratio(shares * total.sum(-1, keepdim=True), total)


def for_rows(importance: Tensor | None, rows: Rows) -> Tensor | None:
    """The importance of each row, `(S, N)`, from that of each class."""
    if rows.labels is None:
        return None if importance is None else importance[:, :1].expand(rows.x.shape[:-1])
    if importance is None:  # labelled rows may be few
        return widen(torch.where(rows.labels >= 0, 1e3, 1.0))
    return importance.gather(-1, rows.labels + 1)


def _sums(labels: Tensor, values: Tensor, size: int) -> Tensor:
    return sums_by(labels + 1, values, size)
