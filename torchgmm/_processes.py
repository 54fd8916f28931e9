"""What several processes need to act as one: the same values, and the same errors."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed, nn

from torchgmm import _tree

T = TypeVar("T")


@dataclass(frozen=True)
class Processes:
    """Those of a group, or this one alone."""

    size: int = 1
    group: Any = None
    device: torch.device | str = "cpu"  # of what is gathered

    @staticmethod
    def of(sync: Any, device: torch.device | str = "cpu") -> "Processes":
        """`sync` is False, True or a process group. True means one process until there are more."""
        if sync is True:
            ready = distributed.is_available() and distributed.is_initialized()
            return Processes(distributed.get_world_size() if ready else 1, None, device)
        if sync is False:
            return Processes()
        if not (distributed.is_available() and isinstance(sync, distributed.ProcessGroup)):
            raise ValueError(f"sync must be True, False or a process group, not {sync!r}.")
        return Processes(sync.size(), sync, device)

    @staticmethod
    def replicating(module: nn.Module, device: torch.device) -> "Processes":
        """Those of the DDP or FSDP wrapper around `module`, if there is one."""
        if (everyone := Processes.of(True)).size == 1:
            return everyone
        from torch.distributed.fsdp import FSDPModule, FullyShardedDataParallel

        # A wrapper leaves no mark on what it holds, so it has to be looked for.
        kinds = nn.parallel.DistributedDataParallel, FullyShardedDataParallel, FSDPModule
        for found in gc.get_objects():
            if issubclass(type(found), kinds) and any(m is module for m in found.modules()):
                return Processes.of(
                    getattr(found, "process_group", distributed.group.WORLD), device
                )
        return Processes()

    def gather(self, value: T) -> list[T]:
        """The value of each, in order of rank."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        distributed.all_gather_object(values, _tree.apply(Tensor.cpu, value), self.group)
        return [_tree.apply(lambda leaf: leaf.to(self.device), each) for each in values]

    @contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """Bad data in one is an error in all, lest the others wait for ever."""
        message = None
        try:
            yield
        except ValueError as error:
            if self.size == 1:
                raise
            message = f"In process {distributed.get_rank()}: {error}"
        if first := next(filter(None, self.gather(message)), None):
            raise ValueError(first)
