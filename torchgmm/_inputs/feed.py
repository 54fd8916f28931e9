"""The data of one fit, as the rows that its driver reads."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgmm._inputs.frames import Arguments
from torchgmm._inputs.groups import buckets
from torchgmm._inputs.loaders import unpack
from torchgmm._inputs.observations import Observations
from torchgmm._inputs.support import Support
from torchgmm._passes.rows import Data, Rows
from torchgmm._vocabulary import Vocabulary


@dataclass(frozen=True)
class Feed:
    """A table in memory, perhaps of groups, or a loader.

    Attributes:
        first: All rows, or the loader's first batch, in the dtype and on the device of the fit.
        batch_shape: Of the models.
        given: What goes with the rows, each with its column's name if it had one.
        groups: The code of each row.
    """

    first: Observations
    names: Vocabulary
    batch_shape: torch.Size
    support: Support
    given: dict[str, Any]
    loader: Iterable[Any] | None = None
    groups: Tensor | None = None

    def data(self) -> Data:
        """Checked now, or for a loader in its first pass."""
        if self.loader is not None:
            return Stream(self, self.loader)
        return [self._lay_out(self.first, self.support.check(self.first))]

    def buckets(self) -> list[tuple[Tensor, Rows]]:
        """The codes of some groups, and their checked rows."""
        assert self.groups is not None
        missing, found = self.support.check(self.first), buckets(self.groups, self.batch_shape[0])
        return [(b.groups, b.take(self.first).rows([len(b.groups)], missing)) for b in found]

    def rows_of(self, batch: Any, check: bool = False, first_row: int = 0) -> Rows:
        """One batch of the loader."""
        like = self.first.x
        data = Arguments(**unpack(batch)).read(self.names, like.shape[-1])
        data = data.detach().to(like.dtype, like.device)
        if len({getattr(each.errors, "shape", [0])[-1] for each in (data, self.first)}) > 1:
            raise ValueError('Give "error_covariance" in every batch, in one form, or in none.')
        if check:
            return self._lay_out(data, self.support.check(data, first_row))
        return self._lay_out(data, self.support.missing and bool(data.x.isnan().any()))

    def _lay_out(self, data: Observations, missing: bool) -> Rows:
        if data.batch_shape(self.batch_shape) != self.batch_shape:
            raise ValueError(
                f"The data has batch shape {tuple(data.batch_shape())}, but the model has "
                f"{tuple(self.batch_shape)}. Make one with that batch_shape, or with no n_features."
            )
        return data.rows(self.batch_shape, missing)


class Stream:
    """A loader as data for a fit. Its values are checked in the first pass."""

    def __init__(self, feed: Feed, loader: Iterable[Any]) -> None:
        self.feed, self.loader = feed, loader
        self.length: int | None = None

    def __iter__(self) -> Iterator[Rows]:
        length = 0
        for batch in self.loader:
            rows = self.feed.rows_of(batch, check=self.length is None, first_row=length)
            length += rows.x.shape[-2]
            if not rows.count_for_nothing():
                yield rows
        if self.length not in (None, length):
            raise ValueError(
                f"The loader gave {self.length} rows in one pass and {length} in the next, but fit "
                "needs the same data in each. For data that comes only once, call partial_fit."
            )
        self.length = length
