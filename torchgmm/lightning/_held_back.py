"""Rows that a regressor keeps out of its training, to tell when to stop.

A loader does not say which rows a batch has, so they are known by their values. The choice
depends on nothing else: not on their order, nor on the number of processes.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm.lightning._pairs import Pairs, fingerprints

_SHARE, _MOST = 0.2, 4096


@dataclass(frozen=True)
class HeldBack:
    """Rows that are equal share a fingerprint, and each gives up the same part of its weight.

    Attributes:
        rows: With the weights that they gave up.
        prints: Theirs, sorted.
        shares: For each fingerprint, the part that was given up.
    """

    rows: Pairs
    prints: Tensor
    shares: Tensor
    n_rows: int

    @staticmethod
    def among(table: Pairs) -> "HeldBack | None":
        n_rows = min(int(_SHARE * len(table.y)), _MOST)
        if not n_rows:
            return None
        prints, kind, counts = fingerprints(table.x, table.y).unique(
            return_inverse=True, return_counts=True
        )
        taken = (counts.cumsum(0) * n_rows // len(table.y)).diff(prepend=counts.new_zeros(1))
        shares = taken / counts
        order = kind.argsort(stable=True)
        rows = _tree.take(replace(table, weight=table.weight * shares[kind]), order)
        return HeldBack(
            _tree.take(rows, rows.weight > 0), prints[taken > 0], shares[taken > 0], n_rows
        )

    def rest_of(self, pairs: Pairs) -> Pairs:
        """With the weights that are left to train on."""
        prints = fingerprints(pairs.x, pairs.y)
        at = torch.searchsorted(self.prints, prints).clamp(max=len(self.prints) - 1)
        given_up = self.shares[at] * (self.prints[at] == prints)
        return replace(pairs, weight=pairs.weight * (1 - given_up))
