"""Rows sorted by the columns that they select, and packed so that padding at most doubles them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgmm._devices import spans

_SLACK = 2**15  # elements of padding that cost less than another round of operations


@dataclass(frozen=True)
class Pieces:
    """P pieces, each of R rows of one data set that select the same columns, at most W of them."""

    rows: Tensor  # (P, R), counted through all data sets
    real: Tensor  # (P, R): False for padding
    columns: Tensor  # (P, W)
    used: Tensor  # (P, W): False for padding


def by_pattern(selected: np.ndarray, depth: int, room: int) -> Iterator[Pieces]:
    """The rows of `(S, N, D)` that select anything, in rounds of about one width.

    With `depth` matrices for each piece, the temporaries of a round have about `room` elements.
    """
    flat = selected.reshape(-1, selected.shape[-1])
    counts = np.einsum("nd->n", flat, dtype=np.int64)
    rows = np.flatnonzero(counts)
    if not len(rows):
        return
    keys = np.vstack([np.packbits(flat[rows].T, 0), rows // selected.shape[1], -counts[rows]])
    order = np.lexsort(keys)
    rows, keys = rows[order], keys[:, order]
    first = np.flatnonzero(np.append(True, (keys[:, 1:] != keys[:, :-1]).any(0)))
    sizes, widths = np.diff(first, append=len(rows)), counts[rows[first]]
    while len(first):
        needed, padded = widths * (widths + sizes), widths[0] * (widths[0] + sizes)
        count = int((depth * (padded - 1.5 * needed).cumsum() <= _SLACK).cumprod().sum())
        places, real = _cut(first[:count], sizes[:count])
        own, width = rows[places], int(widths[0])
        for span in spans(len(own), room // (depth * width * (width + own.shape[-1]))):
            used, columns = torch.from_numpy(flat[own[span, 0]]).byte().topk(width, sorted=False)
            yield Pieces(
                torch.from_numpy(own[span]), torch.from_numpy(real[span]), columns, used.bool()
            )
        first, sizes, widths = first[count:], sizes[count:], widths[count:]


def _cut(first: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Runs of places as pieces of their mean length, which at most doubles them."""
    length = math.ceil(sizes.mean())
    cuts = -(-sizes // length)
    owner = np.repeat(np.arange(len(sizes)), cuts)
    number = np.arange(len(owner)) - (cuts.cumsum() - cuts)[owner]
    slots, size = number[:, None] * length + np.arange(length), sizes[owner, None]
    return first[owner, None] + np.minimum(slots, size - 1), slots < size
