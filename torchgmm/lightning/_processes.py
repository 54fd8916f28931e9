"""A Trainer's processes as one: the same statistics, the same errors, each row once."""

import copy
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
from pytorch_lightning import Trainer
from torch.utils.data import DataLoader, DistributedSampler

from torchgmm import _tree
from torchgmm._passes.statistics import merged
from torchgmm._processes import Processes
from torchgmm.lightning._batches import Batches

T = TypeVar("T")


def all_gather(trainer: Trainer, value: T) -> list[T]:
    """The value of each process, in order of rank, with its tensors on this one's device."""
    return _of(trainer).gather(value)


def combine(trainer: Trainer, sums: Any) -> Any:
    """All processes merge in the same order, and so stay equal to the last bit."""
    each_process = (each for each in all_gather(trainer, sums) if each is not None)
    return functools.reduce(merged, each_process, None)


def together(trainer: Trainer, work: Callable[[], T]) -> list[T]:
    """The result of each process."""
    with _of(trainer).sharing_errors():
        result = work()
    return all_gather(trainer, result)


def by_first(trainer: Trainer, work: Callable[[], T]) -> T:
    """Only the first process works, and all get its result."""
    results: list[Any] = together(trainer, work if trainer.is_global_zero else lambda: None)
    return results[0]


def _of(trainer: Trainer) -> Processes:
    return Processes(trainer.world_size, None, trainer.strategy.root_device)


def distributed_sampler(loader: Any) -> DistributedSampler | None:
    if not isinstance(loader, DataLoader):
        return None
    sampler = getattr(loader.batch_sampler, "sampler", loader.sampler)
    return sampler if isinstance(sampler, DistributedSampler) else None


def padding(loader: Any) -> int:
    """The items that a `DistributedSampler` repeats, or if negative drops, to even the shares."""
    sampler = distributed_sampler(loader)
    return 0 if sampler is None else sampler.total_size - len(sampler.dataset)  # type: ignore[arg-type]


def unpadded(loader: Any, batch: Any, index: int) -> Any:
    """The batch less its repeated item, if any: the last one of the highest ranks."""
    sampler = distributed_sampler(loader)
    if sampler is None or sampler.rank < sampler.num_replicas - padding(loader):
        return batch
    if index != len(loader) - 1 or (loader.drop_last and len(sampler) % loader.batch_size):
        return batch
    stop = 0 if loader.batch_sampler is None else -1  # unbatched, an item is a whole batch
    return _tree.apply(lambda leaf: leaf[:stop], tuple(batch) if type(batch) is list else batch)


class Share:
    """This process's part of an epoch, for a pass outside the Trainer's own loop."""

    def __init__(self, trainer: Trainer) -> None:
        self.loader: Any = trainer.train_dataloader
        if isinstance(self.loader, Iterator | list | tuple | dict):
            raise ValueError(
                "The Trainer needs one loader that can be read again in each epoch, such as a "
                "DataLoader. For data that comes only once, call a model's partial_fit."
            )
        if isinstance(self.loader, Batches):
            self.loader = replace(self.loader, seed=None)
        elif isinstance(self.loader, DataLoader) and self.loader.persistent_workers:
            # Those share one iterator, which the Trainer has already begun to read.
            self.loader = copy.copy(self.loader)
            self.loader._iterator = None
        limit = trainer.num_training_batches
        self.limit = None if limit == torch.inf else int(limit)

    def __iter__(self) -> Iterator[Any]:
        # A sampler deals the items out anew in each epoch, and these passes compare their lengths.
        sampler: Any = distributed_sampler(self.loader) or SimpleNamespace(epoch=0)
        epoch, sampler.epoch = sampler.epoch, 0
        try:
            for index, batch in enumerate(islice(self.loader, self.limit)):
                yield unpadded(self.loader, batch, index)
        finally:
            sampler.epoch = epoch
