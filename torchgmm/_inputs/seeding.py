"""A loader whose random numbers follow from the seed of a fit.

A `DataLoader` draws from the global generator, even when it does not shuffle.
"""

import copy
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch.utils import data

from torchgmm._checks import whole
from torchgmm._random import lent

_SAMPLERS = data.SequentialSampler, data.RandomSampler, data.SubsetRandomSampler
_END = object()


def seeded(loader: Iterable[Any], seed: int) -> Iterable[Any]:
    if isinstance(loader, list | tuple | Iterator):  # which draw nothing, or will be refused
        return loader
    generator = torch.Generator("cpu").manual_seed(whole("seed", seed, 0) % 2**63)
    if type(loader) is data.DataLoader and _runs_only_torch(loader):
        return _with_generator(loader, generator)
    return _Lending(loader, generator)


def _runs_only_torch(loader: data.DataLoader) -> bool:
    rows = loader.dataset
    while type(rows) is data.Subset:
        rows = rows.dataset
    return (
        type(rows) in (data.TensorDataset, torch.Tensor, np.ndarray, list, tuple)
        and type(loader.sampler) in _SAMPLERS
        and (loader.batch_sampler is None) == (loader.batch_size is None)
        and loader.collate_fn in (data.default_collate, data.default_convert)
        and not loader.persistent_workers
    )


def _with_generator(loader: data.DataLoader, generator: torch.Generator) -> data.DataLoader:
    """A copy, which has the generator wherever the user gave it none."""
    own, sampler = copy.copy(loader), copy.copy(loader.sampler)
    batches = copy.copy(loader.batch_sampler)
    for part in own, sampler:
        vars(part)["generator"] = vars(part).get("generator") or generator
    if batches is not None:
        vars(batches)["sampler"] = sampler
    vars(own).update(sampler=sampler, batch_sampler=batches)
    return own


class _Lending:
    """For a user's own code, which may draw from the global generator, or seed it."""

    def __init__(self, loader: Iterable[Any], generator: torch.Generator) -> None:
        self.loader, self.generator = loader, generator
        self.batch_size = getattr(loader, "batch_size", None)

    def __iter__(self) -> Iterator[Any]:
        with lent(self.generator):
            batches = iter(self.loader)
        while True:
            with lent(self.generator):
                batch = next(batches, _END)
            if batch is _END:
                return
            yield batch
