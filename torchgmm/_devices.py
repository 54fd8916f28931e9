"""What differs between devices: precision, block sizes, and whether a value is free to read."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

_LIMITED = ("mps",)  # with no float64, and without some operations
_BUDGET = 2**31  # bytes for the temporaries of a block on a GPU, or an eighth of a smaller one


def wide(device: torch.device) -> torch.dtype:
    """The most precise floating type that `device` has."""
    return torch.float32 if device.type in _LIMITED else torch.float64


def widen(tensor: Tensor) -> Tensor:
    return tensor.to(wide(tensor.device))


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """To `device`, in as much of its precision as that has."""
    return tensor.to(device, wide(device) if tensor.dtype == torch.float64 else None)


def upload(values: Any, device: torch.device) -> Tensor:
    """Numbers of the host as a tensor on `device`, without waiting for the work queued there."""
    if torch.compiler.is_compiling():
        return torch.as_tensor(values, device=device)
    tensor = torch.as_tensor(values, device="cpu")
    if device.type in _LIMITED:  # whose copy would not keep the source alive
        return moved(tensor, device)
    return (tensor.pin_memory() if device.type == "cuda" else tensor).to(device, non_blocking=True)


def columns_of(x: Tensor, columns: list[int]) -> Tensor:
    """`x[..., columns]`, which on a GPU would wait for the list to be copied."""
    return x[..., columns if x.is_cpu else upload(columns, x.device)]


def anywhere(function: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    """Apply a function that a limited device lacks, there by way of the CPU."""
    if tensor.device.type in _LIMITED:
        return function(tensor.cpu()).to(tensor.device)
    return function(tensor)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Densities are never computed in less than float32."""
    return dtype if dtype == torch.float64 else torch.float32


def dtype_for(x: Tensor) -> torch.dtype:
    """The dtype in which to compute on `x`."""
    return wide(x.device) if outgrows_float32(x) else working_dtype(x.dtype)


def outgrows_float32(x: Tensor) -> bool:
    """Whether it has integers so large that float32 would merge neighbours."""
    if x.is_floating_point() or x.element_size() < 4 or not x.numel() or x.is_meta:
        return False
    low, high = (x if x.dtype.is_signed else x.double()).aminmax()
    return bool((low < -(2**24)) | (high > 2**24))


def is_ordinary(tensor: Tensor) -> bool:
    """Whether `tensor` is just its values, which no tracer or transform stands behind."""
    return (
        not torch.compiler.is_compiling()
        and type(tensor) in (Tensor, torch.nn.Parameter)
        and not torch._C._are_functorch_transforms_active()
        and not torch.jit.is_tracing()
    )


def on_host(tensor: Tensor) -> bool:
    """Whether reading `tensor` neither stalls a device nor escapes a tracer or a transform."""
    return is_ordinary(tensor) and tensor.device.type == "cpu"


def any_or_unknown(mask: Tensor) -> bool:
    """False only where it is free to see that nothing is set, so that work can be spared."""
    return not on_host(mask) or bool(mask.numpy().any())


def block_size(device: torch.device, caches: int = 1) -> int:
    """Elements in a temporary: on a CPU what so many caches hold, elsewhere what memory spares."""
    if device.type == "cpu":
        return caches * 2**19
    budget = _BUDGET
    if device.type == "cuda":
        budget = min(budget, torch.cuda.get_device_properties(device).total_memory // 8)
    return budget // 64  # for eight of them, in float64


def spans(length: int, step: int) -> list[slice]:
    step = max(step, 1)
    return [slice(start, start + step) for start in range(0, max(length, 1), step)]


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast and TF32, whose short mantissas ruin quadratic forms."""
    with ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if not torch.compiler.is_compiling():
            stack.enter_context(_IEEE)
        yield


class _Ieee:
    """The setting is the whole process's, so it is put back by the last thread to leave."""

    def __init__(self) -> None:
        self.lock, self.inside, self.undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            for backend in "cuda", "mkldnn":
                if _get_precision(backend, "matmul") not in ("none", "ieee"):
                    self.undo.callback(_set_precision, backend, "matmul", _own_precision(backend))
                    _set_precision(backend, "matmul", "ieee")
            self.inside += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.inside -= 1
            if not self.inside:
                self.undo.close()


def _own_precision(backend: str) -> str:
    """As it was set for products. To read it gives what it inherits, and to write that pins it."""
    with ExitStack() as stack:
        for level in ("generic", "all"), (backend, "all"):
            stack.callback(_set_precision, *level, _get_precision(*level))
            _set_precision(*level, "none")
        return _get_precision(backend, "matmul")


# torch.backends.mkldnn.fp32_precision reads one level and writes another.
_get_precision = torch._C._get_fp32_precision_getter
_set_precision = torch._C._set_fp32_precision_setter
_IEEE = _Ieee()
if hasattr(os, "register_at_fork"):  # a child has none of the threads that may hold the lock
    os.register_at_fork(after_in_child=lambda: setattr(_IEEE, "lock", threading.Lock()))
