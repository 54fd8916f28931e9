"""A table of ragged groups as a few padded batches, each of groups of about one size."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgmm._inputs.observations import Observations

# A batch may be half padding, and so many rows more: fewer than a batch of its own would cost.
_SLACK = 2**15


@dataclass(frozen=True)
class Bucket:
    groups: Tensor  # (G,)
    rows: Tensor  # (G, longest): places in the table
    real: Tensor  # (G, longest): False for padding

    def split(self, n_rows: int, least: int) -> Iterator["Bucket"]:
        """Into parts of about so many rows, each group counting as at `least` so many."""
        sizes, start = self.real.sum(-1).clamp(min=1).cpu().numpy(), 0
        while start < len(sizes):
            some = slice(start, start + max(n_rows // max(sizes[start], least), 1))
            slots = slice(sizes[start])  # the first is the largest
            yield Bucket(self.groups[some], self.rows[some, slots], self.real[some, slots])
            start = some.stop

    def take(self, table: Observations) -> Observations:
        weight = self.real.to(table.x.dtype)
        weight = weight if table.weight is None else weight * table.weight[self.rows]
        labels = None if table.labels is None else table.labels[self.rows]
        errors = None if table.errors is None else table.errors[self.rows]
        taken = Observations(table.x[self.rows], weight, labels, None, errors)
        # If nothing counts, the table's own rows are the best stand-ins that there are.
        return taken.to(table.x.dtype, table.x.device) if weight.any() else taken


def group_codes(table: Observations, batch_shape: torch.Size | None) -> tuple[Tensor, int]:
    """The checked codes, and the number of groups, which a model that has a shape dictates."""
    assert table.groups is not None
    codes = table.groups.to(table.x.device)
    if codes.ndim > 1 or table.batch_shape():
        raise ValueError("With groups, x must be one table, (N, D), and groups must be (N,).")
    if batch_shape is not None and len(batch_shape) != 1:
        raise ValueError(
            f"groups needs a model of batch shape (G,), but this one has {tuple(batch_shape)}. "
            "Make one with no n_features, or with batch_shape=(G,)."
        )
    # Far more groups than rows means identifiers where codes were meant.
    limit = 2 * len(codes) + 1000 if batch_shape is None else batch_shape[0]
    wrong = ~((codes >= 0) & (codes < limit) & (codes == codes.long()))
    if wrong.any():
        row = int(wrong.byte().argmax())
        raise ValueError(
            f"groups has {codes[row].item()} in row {row}, but must hold codes from 0 to "
            f"{'G - 1' if batch_shape is None else limit - 1}. "
            "Name a data frame's column, or make them with numpy.unique(..., return_inverse=True)."
        )
    return codes.long(), limit if batch_shape or not len(codes) else int(codes.max()) + 1


def reweighted_copies(
    table: Observations, codes: Tensor, n_groups: int, weights: Tensor
) -> Observations:
    """One copy of the table for each row of `weights`. Each copy of each group is a group."""
    n = len(weights)
    groups = codes + n_groups * torch.arange(n, device=codes.device).unsqueeze(-1)
    labels = None if table.labels is None else table.labels.repeat(n)
    errors = None if table.errors is None else table.errors.repeat(n, 1)
    return Observations(table.x.repeat(n, 1), weights.flatten(), labels, groups.flatten(), errors)


def buckets(codes: Tensor, n_groups: int) -> list[Bucket]:
    sizes = codes.bincount(minlength=n_groups)
    order, first = codes.argsort(stable=True), sizes.cumsum(0) - sizes
    lengths, groups = sizes.sort(descending=True, stable=True)
    left, found = lengths.cpu().numpy(), []
    while len(left):
        padded = left[0] * np.arange(1, len(left) + 1)
        count = int((padded <= 2 * left.cumsum() + _SLACK).sum())
        some, groups = groups[:count], groups[count:]
        slots = torch.arange(max(left[0], 1), device=codes.device)
        places = (first[some, None] + slots.minimum(sizes[some, None] - 1)).clamp(min=0)
        found.append(Bucket(some, order[places], slots < sizes[some, None]))
        left = left[count:]
    return found
