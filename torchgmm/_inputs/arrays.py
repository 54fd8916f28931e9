"""Whatever holds numbers, as a tensor."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchgmm._categories import to_floats
from torchgmm._inputs.loaders import is_loader


def as_tensor(value: Any, name: str = "x") -> Tensor:
    """A real tensor from a tensor, an array, a data frame or nested lists of numbers."""
    if isinstance(value, Tensor):
        if value.is_complex() or value.layout != torch.strided:
            raise ValueError(f"{name} must be a dense tensor of real numbers. Convert it first.")
        return value
    if isinstance(value, list | tuple) and any(getattr(item, "ndim", 0) for item in value):
        raise ValueError(
            f"{name} is a list of arrays, which could be rows, data sets or batches. Stack rows or "
            "data sets into one array (sample_weight=0 pads), or put batches in a DataLoader."
        )
    if isinstance(value, Dataset) or is_loader(value):
        raise ValueError(
            f"{name} is a {type(value).__name__}, where a table is wanted. Only fit takes batches, "
            "from a DataLoader or the like. Elsewhere pass one batch at a time."
        )
    if hasattr(value, "toarray"):
        raise ValueError(f"{name} is sparse. Pass {name}.toarray().")
    try:
        array = _as_array(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular table of real numbers ({error}). "
            "Select the numeric columns, and turn categories into integer codes."
        ) from None
    return torch.from_numpy(_shareable(array))


def _shareable(array: np.ndarray) -> np.ndarray:
    """The array as torch takes it, and with no copy unless its layout needs one."""
    if not array.flags.aligned or any(step < 0 or step % array.itemsize for step in array.strides):
        return array.copy()
    if array.flags.writeable:
        return array
    # torch has no read-only tensors, and warns of such arrays. The library never writes to data.
    interface = dict(array.__array_interface__, data=(array.ctypes.data, False))
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))


def _as_array(value: Any) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    array = np.asarray(value)
    if array.dtype == object and hasattr(value, "isna"):  # pandas' nullable columns
        array = np.where(np.asarray(value.isna()), np.nan, array)
    if array.dtype.kind not in "biufO" or value is None:
        raise TypeError(f"it holds {'None' if value is None else array.dtype}")
    past_int64 = array.dtype.kind == "u" and array.itemsize == 8 and array.max(initial=0) >= 2**63
    if array.dtype.kind == "O" or array.itemsize > 8 or past_int64:
        return to_floats(array)
    if array.dtype.kind == "u":
        return array.astype(np.int64 if array.dtype.itemsize > 1 else np.uint8, copy=False)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def per_row(value: Any, name: str, x: Tensor) -> Tensor:
    tensor = as_tensor(value, name)
    if tensor.shape[-1:] != x.shape[-2:-1]:
        raise ValueError(
            f"{name} must have one entry for each of the {x.shape[-2]} rows on its last axis, "
            f"but its shape is {tuple(tensor.shape)}."
        )
    return tensor
