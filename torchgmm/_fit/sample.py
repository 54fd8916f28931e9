"""Samples of rows that can be drawn batch by batch, and whose weighted sums estimate the data's."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import wide
from torchgmm._passes.rows import Rows


@dataclass(frozen=True)
class Sample:
    """Of `S` data sets: a priority sample (Duffield, Lund and Thorup 2007)."""

    kept: Rows
    favour: Tensor  # (S, n): how many times likelier than by its weight a row was to be kept
    priority: Tensor
    cutoff: Tensor  # (S,): the highest priority that was dropped
    size: int

    @staticmethod
    def of(
        rows: Rows, size: int, generator: torch.Generator, favour: Tensor | None = None
    ) -> "Sample":
        n_sets, length, _ = rows.x.shape
        dtype, device = wide(rows.x.device), rows.x.device
        if favour is None:
            favour = torch.ones((), dtype=dtype, device=device).expand(n_sets, length)
        if rows.labels is not None:  # they may be few, and a start needs them
            favour = favour * torch.where(rows.labels >= 0, 1e3, 1.0)
        draws = torch.rand(length, generator=generator, device="cpu", dtype=dtype).to(device)
        priority = favour / (1 - draws)
        priority = priority if rows.weight is None else priority * rows.weight
        return Sample(rows, favour, priority, priority.new_zeros(n_sets), size)._trimmed()

    def merge(self, other: "Sample") -> "Sample":
        mine = _with_every_field(self.kept, other.kept), self.favour, self.priority
        theirs = _with_every_field(other.kept, self.kept), other.favour, other.priority
        kept, favour, priority = _tree.apply(lambda a, b: torch.cat([a, b], 1), mine, theirs)
        kept = replace(kept, gaps=self.kept.gaps or other.kept.gaps)
        cutoff = self.cutoff.maximum(other.cutoff)
        return Sample(kept, favour, priority, cutoff, self.size)._trimmed()

    def _trimmed(self) -> "Sample":
        if self.priority.shape[-1] <= self.size:
            return self
        top = self.priority.topk(self.size + 1, -1)
        index = top.indices[:, :-1].sort(-1).values

        def pick(leaf: Tensor) -> Tensor:
            return leaf.take_along_dim(index if leaf.ndim == 2 else index.unsqueeze(-1), 1)

        kept, favour, priority = _tree.apply(pick, (self.kept, self.favour, self.priority))
        return Sample(kept, favour, priority, self.cutoff.maximum(top.values[:, -1]), self.size)

    def rows(self, length: int) -> Rows:
        """Weighted to stand for all `length` rows."""
        if self.kept.x.shape[-2] == length:
            return self.kept
        weight, least = self.kept.weights(), self.cutoff.unsqueeze(-1) / self.favour
        return replace(self.kept, weight=weight.maximum(least.to(weight.dtype)) * (weight > 0))


def _with_every_field(rows: Rows, peer: Rows) -> Rows:
    """Spell out the weights, and the labels if the peer has any, so that rows can be joined."""
    labels = rows.labels
    if labels is None and peer.labels is not None:
        labels = torch.full(rows.x.shape[:-1], -1, device=rows.x.device)
    return replace(rows, weight=rows.weights(), labels=labels)
