"""A table as batches, which are slices of tensors: collating rows costs more than fitting them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

Batch = dict[str, Tensor]


@dataclass
class Batches:
    """A loader over chunks of rows. Each process gets its part of every batch.

    So no row is repeated, all processes make as many steps, and their number changes no result.

    Attributes:
        read: Returns a chunk, by its number.
        sizes: The rows in each chunk.
        seed: Shuffles derive from it and the epoch, so a resumed run repeats them. None: in order.
    """

    read: Callable[[int], Batch]
    sizes: Sequence[int]
    batch_size: int
    seed: int | None = None
    rank: int = 0
    n_ranks: int = 1
    epoch: int = 0

    def __len__(self) -> int:
        return sum(-(-size // self.batch_size) for size in self.sizes)

    def __iter__(self) -> Iterator[Batch]:
        numbers = np.flatnonzero(self.sizes)
        shuffles = self.seed is not None and len(self) > 1
        random = np.random.default_rng([self.seed or 0, self.epoch]) if shuffles else None
        for number in (numbers if random is None else random.permutation(numbers)).tolist():
            chunk, size = self.read(number), self.sizes[number]
            if random is not None:
                order = torch.from_numpy(random.permutation(size))
                chunk = {name: values[order] for name, values in chunk.items()}
            for start in range(0, size, self.batch_size):
                rows = slice(start, start + self.batch_size)
                yield {k: v[rows].tensor_split(self.n_ranks)[self.rank] for k, v in chunk.items()}

    # Lightning looks for `set_epoch` on these two.
    batch_sampler = None

    @property
    def sampler(self) -> Self:
        return self

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def whole(self, most: int | None = None) -> "Batches":
        """The rows of all processes, in order, in whole chunks or in batches of `most`."""
        return replace(self, batch_size=most or max(self.sizes), seed=None, rank=0, n_ranks=1)
