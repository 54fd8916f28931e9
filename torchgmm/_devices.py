"""What differs between devices: precision, block sizes, and whether a value is free to read."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor

_WITHOUT_FLOAT64 = ("mps",)


def wide(device: torch.device) -> torch.dtype:
    """The most precise floating type that `device` has."""
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def widen(tensor: Tensor) -> Tensor:
    return tensor.to(wide(tensor.device))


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


def block_size(device: torch.device) -> int:
    """Elements in a temporary: what the cache holds on a CPU, what memory spares elsewhere."""
    return 2**19 if device.type == "cpu" else 2**26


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
            for backend in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
                if (setting := backend.fp32_precision) not in ("none", "ieee"):
                    self.undo.callback(setattr, backend, "fp32_precision", setting)
                    backend.fp32_precision = "ieee"
            self.inside += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.inside -= 1
            if not self.inside:
                self.undo.close()


_IEEE = _Ieee()
if hasattr(os, "register_at_fork"):  # a child has none of the threads that may hold the lock
    os.register_at_fork(after_in_child=lambda: setattr(_IEEE, "lock", threading.Lock()))
