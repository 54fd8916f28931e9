"""Refusing at once what memory cannot hold, which would fail late or take the machine down."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

_TRIFLE = 2**24  # bytes that are not worth a look
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def require_memory(n_bytes: float, device: torch.device, what: str, remedy: str) -> None:
    # To compare a size while compiling would fix it, where it may be dynamic.
    if torch.compiler.is_compiling() or n_bytes < _TRIFLE or device.type == "meta":
        return
    if device.type == "cuda":
        room = torch.cuda.get_device_properties(device).total_memory
    else:
        room = min([psutil.virtual_memory().total, *_left_to_process(), *_cgroup_limits()])
    if n_bytes > room:
        raise ValueError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory, and this process can have "
            f"{max(room, 0) / 1e9:,.1f} GB on {device}. {remedy}"
        )


@contextmanager
def explaining_shortage(what: str, remedy: str) -> Iterator[None]:
    """For what the estimate let through. A GPU's own error stays, since users catch it."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not any(
            sign in str(error) for sign in ("DefaultCPUAllocator", "bad_alloc")
        ):
            raise
        raise ValueError(
            f"{what} needs more memory than this process can have. {remedy}"
        ) from error


def _left_to_process() -> Iterator[int]:
    """Under `ulimit -v` and `ulimit -d`, where the system has them."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return
    process = psutil.Process()
    used = process.memory_info()
    for kind, taken in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield limit - taken


def _cgroup_limits() -> Iterator[int]:
    """Those of a container or a batch job: of the process's own group, and of each above it."""
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1, or 2
            group = Path(path.lstrip("/"))
            for folder in group, *group.parents:
                with suppress(OSError, ValueError):  # it is not mounted here, or says "max"
                    yield int((_CGROUPS / controllers / folder / name).read_text())
