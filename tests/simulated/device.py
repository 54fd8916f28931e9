"""A device of its own, whose tensors hold real values in the host's memory.

It is as strict as a GPU, and counts what is costly on one. Importing this registers it for the
whole process.
"""

import sys
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import torch
from torch.utils import _pytree, backend_registration

DEVICE_TYPE = "simulated"
backend_registration._setup_privateuseone_for_python_backend(DEVICE_TYPE)
DEVICE = torch.device(DEVICE_TYPE, 0)

_AS_ON_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
# These touch no value, and their kernels serve any device.
_VIEWS = {"as_strided", "view", "_reshape_alias", "unfold", "set_"}
# Their result, or its shape, is read back.
_READS = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique2"}
_INDEXING = {"index", "_index_put_impl_"}
_NOT_ON_MPS = {"special_ndtri", "poisson", "_standard_gamma", "linalg_qr", "_linalg_eigh"}


@dataclass(eq=False)
class Ledger:
    """Counts, by the line of the library that caused them."""

    launches: Counter = field(default_factory=Counter)
    copies: Counter = field(default_factory=Counter)  # to or from the host
    waits: Counter = field(default_factory=Counter)
    longest_product: int = 0  # the most terms that a matrix product added up in float32
    largest_float64: int = 0  # elements of a result


_ledgers = []
like_mps = False  # no float64, and a few operations missing


@contextmanager
def watch():
    _ledgers.append(ledger := Ledger())
    try:
        yield ledger
    finally:
        _ledgers.remove(ledger)


def count(*kinds):
    if not _ledgers:
        return
    frame = sys._getframe()
    while frame and not frame.f_globals["__name__"].startswith("torchgmm."):
        frame = frame.f_back
    place = f"{frame.f_globals['__name__']}:{frame.f_lineno}" if frame else "elsewhere"
    for ledger in _ledgers:
        for kind in kinds:
            getattr(ledger, kind)[place] += 1


def is_here(value):
    return isinstance(value, torch.Tensor) and value.device.type == DEVICE_TYPE


def behind(tensor):
    """The CPU tensor that shares the memory of one on the device."""
    plain = torch.empty(0, dtype=tensor.dtype, device="cpu")
    memory = tensor.untyped_storage().memory
    return plain.set_(memory, tensor.storage_offset(), tensor.shape, tensor.stride())


def _in_front(plain, tensor=None):
    """The inverse of `behind`, as a new tensor or in the place of a given one."""
    if like_mps and plain.dtype == torch.float64:
        raise TypeError("The device has no float64.")
    memory = plain.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(
        memory.data_ptr(), DEVICE, memory.nbytes()
    )
    storage.memory = memory
    if tensor is None:
        tensor = torch._C._acc.create_empty_tensor((0,), plain.dtype)
    layout = plain.storage_offset(), plain.shape, plain.stride()
    torch.ops.aten.set_.source_Storage_storage_offset.redispatch(
        _AS_ON_CPU, tensor, storage, *layout
    )
    return tensor


def _is_unrepeatable(name, overload, args, kwargs):
    """What CUDA's deterministic mode refuses, and the sums that race outside that mode."""
    if not (args and isinstance(args[0], torch.Tensor)):
        return False
    if name in ("median", "nanmedian"):
        return overload != "default"
    if name == "bincount":
        return len(args) > 1 and args[1] is not None
    if name in ("cumsum", "cumsum_"):
        return (kwargs.get("dtype") or args[0].dtype).is_floating_point
    if name.rstrip("_") in ("scatter_add", "index_add") and args[0].is_floating_point():
        _, axis, index, *_ = args
        ordered = index.sort(axis if name.startswith("scatter") else -1).values
        return bool((ordered.diff(dim=axis if name.startswith("scatter") else -1) == 0).any())
    return name in ("histc", "put_", "scatter_reduce", "scatter_reduce_", "nll_loss_forward")


def _check_placement(name, args, values):
    """As on CUDA, only indices and scalars may be on the host, and they cost a copy."""
    indices = [i for i in args[1] if i is not None] if name in _INDEXING else []
    for value in values:
        if isinstance(value, torch.Generator):
            raise RuntimeError(f"{name} got a generator of another device.")
        if isinstance(value, torch.Tensor) and not is_here(value):
            is_index = any(value is index for index in indices)
            is_scalar = not value.ndim and name not in ("cat", "stack")
            if not (is_index or is_scalar) or (value is args[0] and name.endswith("_")):
                raise RuntimeError(f"{name} expected all tensors to be on one device.")
            if name in _INDEXING:
                count("copies", "waits")
    fills_by_tensor = name == "masked_fill_" and is_here(args[2])
    if name in _READS or fills_by_tensor or any(index.dtype == torch.bool for index in indices):
        count("waits")


def _measure(name, args, results):
    for ledger in _ledgers:
        if name in ("mm", "bmm", "mv") and args[0].dtype == torch.float32:
            ledger.longest_product = max(ledger.longest_product, args[0].shape[-1])
        sizes = [t.numel() for t in results if getattr(t, "dtype", None) == torch.float64]
        ledger.largest_float64 = max([ledger.largest_float64, *sizes])


def _run(name, overload, operation, *args, **kwargs):
    if like_mps and name in _NOT_ON_MPS:
        raise NotImplementedError(f"The device has no {name}.")
    values, structure = _pytree.tree_flatten((args, kwargs))
    _check_placement(name, args, values)
    plain = [
        behind(v) if is_here(v) else torch.device("cpu") if isinstance(v, torch.device) else v
        for v in values
    ]
    args, kwargs = _pytree.tree_unflatten(plain, structure)
    if _is_unrepeatable(name, overload, args, kwargs):
        raise RuntimeError(f"{name} does not have a deterministic implementation.")
    try:
        result = operation(*args, **kwargs)
    except RuntimeError as error:  # a scalar that was wrapped as a tensor arrives unwrapped
        if "Expected a value of type 'Tensor'" not in str(error):
            raise
        result = operation.overloadpacket(*args, **kwargs)
    if not name.startswith(("empty", "resize")):
        count("launches")
    results, structure = _pytree.tree_flatten(result)
    _measure(name, args, results)
    # An argument that was written to comes back as itself, though perhaps resized.
    given = {id(p): v for p, v in zip(plain, values, strict=True) if is_here(v)}
    results = [_in_front(r, given.get(id(r))) if torch.is_tensor(r) else r for r in results]
    return _pytree.tree_unflatten(results, structure)


def _copy(source, target, non_blocking=False):
    if is_here(source) and is_here(target):
        count("launches")
    elif source.numel():
        count("copies", *[] if non_blocking and is_here(target) else ["waits"])
    into, values = (behind(t) if is_here(t) else t for t in (target, source))
    into.copy_(values)
    return target


def _register():
    library = torch.library.Library("aten", "IMPL")
    library.impl("_copy_from", _copy, "PrivateUse1")
    for full_name in torch._C._dispatch_get_all_op_names():
        space, _, short = full_name.partition("::")
        if space == "aten" and torch._C._dispatch_has_kernel_for_dispatch_key(full_name, "CPU"):
            name, overload, *_ = *short.split("."), "default"
            operation = getattr(getattr(torch.ops.aten, name), overload)
            if name in _VIEWS:
                library.impl(short, partial(operation.redispatch, _AS_ON_CPU), "PrivateUse1")
            else:
                library.impl(short, partial(_run, name, overload, operation), "PrivateUse1")
    return library


_LIBRARY = _register()  # whose kernels last as long as it does
