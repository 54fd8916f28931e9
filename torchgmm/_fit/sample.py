"""Samples of rows that can be drawn batch by batch, and whose weighted sums estimate the data's."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgmm import _tree
from torchgmm._devices import block_size, upload, wide, widen
from torchgmm._math.repeatable import running_sum
from torchgmm._passes.rows import Rows


@dataclass(frozen=True)
class Sample:
    """Of `S` data sets: a priority sample (Duffield, Lund and Thorup 2007).

    Attributes:
        importance: `(S, n)`: how many times likelier than by its weight a row was to be kept.
        cutoff: `(S,)`: the highest priority that was dropped.
        counted: Equal rows are kept as one, of their summed weight, and none has been dropped.
    """

    kept: Rows
    importance: Tensor
    inverse_draw: Tensor  # one over a uniform number
    cutoff: Tensor
    size: int
    counted: bool = False

    @staticmethod
    def of(
        rows: Rows,
        size: int,
        generator: torch.Generator,
        importance: Tensor | None = None,
        counted: bool = False,
    ) -> "Sample":
        n_sets, length, _ = rows.x.shape
        dtype, device = wide(rows.x.device), rows.x.device
        if importance is None:
            importance = torch.ones((), dtype=dtype, device=device).expand(n_sets, length)
        draws = upload(torch.rand(length, generator=generator, device="cpu", dtype=dtype), device)
        inverse_draw = 1 / (1 - draws)
        cutoff = inverse_draw.new_zeros(n_sets)
        return Sample(
            rows, importance, inverse_draw.expand(n_sets, -1), cutoff, size, counted
        )._trimmed()

    def merge(self, other: "Sample") -> "Sample":
        mine = _with_every_field(self.kept, other.kept), self.importance, self.inverse_draw
        theirs = _with_every_field(other.kept, self.kept), other.importance, other.inverse_draw
        kept, importance, inverse_draw = _tree.apply(
            lambda a, b: torch.cat([a, b], 1), mine, theirs
        )
        kept = replace(kept, missing=self.kept.missing or other.kept.missing)
        cutoff, counted = self.cutoff.maximum(other.cutoff), self.counted and other.counted
        return Sample(kept, importance, inverse_draw, cutoff, self.size, counted)._trimmed()

    def _trimmed(self) -> "Sample":
        if self.inverse_draw.shape[-1] <= self.size:
            return self
        sample = self._distinct() if self.counted else self
        if sample.inverse_draw.shape[-1] <= self.size:
            return sample
        priority = sample.importance * sample.inverse_draw
        priority = priority if sample.kept.weight is None else priority * sample.kept.weight
        top = priority.topk(self.size + 1, -1)
        sample = sample._only(top.indices[:, :-1].sort(-1).values)
        return replace(sample, cutoff=self.cutoff.maximum(top.values[:, -1]), counted=False)

    def _distinct(self) -> "Sample":
        """Of one data set of whole numbers, whose rows a hash of 64 bits tells apart."""
        (x,), generator = self.kept.x, torch.Generator("cpu").manual_seed(0)
        odd = 2 * torch.randint(2**62, x.shape[-1:], generator=generator, device="cpu") + 1
        blocks = x.split(max(block_size(x.device) // len(odd), 1))
        keys = torch.cat(
            [(rows.nan_to_num(-0.5).mul(2).long() * odd.to(x.device)).sum(-1) for rows in blocks]
        )
        keys, order = keys.sort(stable=True)
        first = (keys.diff(prepend=keys[:1] - 1) != 0).nonzero().squeeze(-1)
        before = pad(running_sum(widen(self.kept.weights())[0, order]), (1, 0))
        weight = before[pad(first, (0, 1), value=len(x))].diff().to(x.dtype)
        sample = self._only(order[first].unsqueeze(0))
        return replace(sample, kept=replace(sample.kept, weight=weight.unsqueeze(0)))

    def _only(self, index: Tensor) -> "Sample":
        def pick(leaf: Tensor) -> Tensor:
            return leaf.take_along_dim(index if leaf.ndim == 2 else index.unsqueeze(-1), 1)

        kept, importance, inverse_draw = _tree.apply(
            pick, (self.kept, self.importance, self.inverse_draw)
        )
        return replace(self, kept=kept, importance=importance, inverse_draw=inverse_draw)

    def rows(self, length: int) -> Rows:
        """Weighted to stand for all `length` rows."""
        if self.kept.x.shape[-2] == length:
            return self.kept
        weight, least = self.kept.weights(), self.cutoff.unsqueeze(-1) / self.importance
        return replace(self.kept, weight=weight.maximum(least.to(weight.dtype)) * (weight > 0))


def generator_for(rank: int, number: int) -> torch.Generator:
    """For the numbered sample of a process. A small seed might be the one that made the data."""
    return torch.Generator("cpu").manual_seed(0x5EED_0000 + 2 * rank + number)


def _with_every_field(rows: Rows, peer: Rows) -> Rows:
    """Spell out the weights, and the labels if the peer has any, so that rows can be joined."""
    labels = rows.labels
    if labels is None and peer.labels is not None:
        labels = torch.full(rows.x.shape[:-1], -1, device=rows.x.device)
    return replace(rows, weight=rows.weights(), labels=labels)
