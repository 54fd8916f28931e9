"""Data as users give it: turned into tensors, checked, and laid out for a batch of models."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchgmm import _tree
from torchgmm._statistics.rows import Rows, defuse
from torchgmm.families._family import Family, Tensors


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
    shareable = array.flags.writeable and all(stride >= 0 for stride in array.strides)
    return torch.from_numpy(array if shareable else array.copy())


def _as_array(value: Any) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    array = np.asarray(value)
    if array.dtype == object and hasattr(value, "isna"):  # pandas' nullable columns
        array = np.where(np.asarray(value.isna()), np.nan, array)
    if array.dtype.kind not in "biufO" or value is None:
        raise TypeError(f"it holds {'None' if value is None else array.dtype}")
    if array.dtype.kind == "O" or array.dtype.itemsize > 8:
        return array.astype(np.float64)
    if array.dtype.kind == "u":
        return array.astype(np.int64 if array.dtype.itemsize > 1 else np.uint8, copy=False)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def column_names(value: Any) -> list[str] | None:
    names = None if isinstance(value, Tensor) else getattr(value, "columns", None)
    return list(names) if names is not None and all(isinstance(n, str) for n in names) else None


def match_columns(value: Any, names: list[str] | None) -> Any:
    """Take a data frame's columns by the names that the model was fitted to."""
    found = column_names(value)
    if names is None or found is None or found == names:
        return value
    if absent := [name for name in names if name not in found]:
        raise ValueError(
            f"x lacks the columns {absent} that the model was fitted to. "
            "Rename its columns, or pass an array to go by position."
        )
    return value[names]


@dataclass(frozen=True)
class Table:
    """`x` of shape `(*B, N, D)`, and what goes with its rows, `(*B, N)`. Their `B`s broadcast."""

    x: Tensor
    weight: Tensor | None = None
    labels: Tensor | None = None

    @staticmethod
    def of(x: Any, sample_weight: Any, labels: Any, n_features: int | None) -> "Table":
        """Checks shapes alone."""
        x = as_tensor(x)
        if x.ndim == 1 and n_features in (None, 1):
            x = x.unsqueeze(-1)
        if x.ndim < 2 or not x.shape[-1] or n_features not in (None, x.shape[-1]):
            raise ValueError(
                f"x must have shape (*B, N, {n_features or 'D'}), with one column for each of the "
                f"model's features, but its shape is {tuple(x.shape)}."
            )
        weight = None if sample_weight is None else per_row(sample_weight, "sample_weight", x)
        return Table(x, weight, None if labels is None else per_row(labels, "labels", x))

    @staticmethod
    def cat(tables: Sequence["Table"]) -> "Table":
        """The rows and weights of all."""
        batch = torch.broadcast_shapes(*(table.batch_shape() for table in tables))
        weights = [t.x.new_ones(t.x.shape[-2]) if t.weight is None else t.weight for t in tables]
        x = torch.cat([table.x.expand(*batch, -1, -1) for table in tables], -2)
        return Table(x, torch.cat([w.to(x.device).expand(*batch, -1) for w in weights], -1))

    def batch_shape(self, *others: Sequence[int]) -> torch.Size:
        own = [
            self.x.shape[:-2],
            *(t.shape[:-1] for t in (self.weight, self.labels) if t is not None),
        ]
        try:
            return torch.broadcast_shapes(*own, *others)
        except RuntimeError:
            raise ValueError(
                "The batch shapes of the data, its weights and labels, and the model must "
                f"broadcast, but they are {[tuple(shape) for shape in (*own, *others)]}."
            ) from None

    def to(self, dtype: torch.dtype, device: torch.device) -> "Table":
        """Also puts harmless values in the rows of weight 0."""
        x, labels = (
            self.x.to(device, dtype),
            None if self.labels is None else self.labels.to(device, dtype),
        )
        if self.weight is None:
            return Table(x, None, labels)
        batch = self.batch_shape()
        weight = self.weight.to(device, dtype).expand(*batch, -1)
        labels = None if labels is None else labels.where(weight != 0, -1)
        weight = weight.where(weight != 0, 0)  # padding gets no gradient either
        return Table(defuse(x.expand(*batch, -1, -1), weight), weight, labels)

    def check(
        self,
        family: Family,
        components: Tensors | None,
        n_components: int,
        gaps: bool,
        first_row: int = 0,
    ) -> bool:
        """Check values, and return whether there is a gap. Only `gaps` allows one."""

        def refuse(wrong: Tensor, name: str, values: Tensor, remedy: str) -> None:
            if wrong.any():
                raise ValueError(
                    f"{name} has {_locate(wrong, values, name == 'x', first_row)}. {remedy}"
                )

        x = self.x.detach()
        if self.weight is not None:
            wrong = ~((self.weight >= 0) & (self.weight < torch.inf))
            refuse(wrong, "sample_weight", self.weight, "Weights must be finite and at least 0.")
        if self.labels is not None:
            labels = self.labels
            wrong = ~((labels >= -1) & (labels < n_components) & (labels == labels.floor()))
            remedy = f"Use whole numbers from 0 to {n_components - 1}, and -1 for unknown."
            refuse(wrong, "labels", labels, remedy)
        # Rows of weight 0 hold copies, which are no place to send the user.
        counts = True if self.weight is None else (self.weight > 0).unsqueeze(-1)
        found = False
        if not x.sum().isfinite():
            refuse(
                x.isinf() & counts, "x", x, f"Drop those rows, or rescale what overflows {x.dtype}."
            )
            if not gaps:
                refuse(
                    x.isnan() & counts, "x", x, 'Drop those rows, or pass missing="marginalize".'
                )
            found = bool(x.isnan().any())
        if (outside := family.unsupported(x, components)) is not None:
            refuse(outside[0] & counts, "x", x, f"That column must hold {outside[1]}.")
        return found

    def rows(self, batch_shape: Sequence[int], gaps: bool) -> Rows:
        """For the flattened models of `batch_shape`."""
        shape = (1,) if math.prod(self.batch_shape()) == 1 else batch_shape

        def flat(tensor: Tensor | None, n_axes: int) -> Any:
            if tensor is None:
                return None
            tail = tensor.shape[-n_axes:]
            whole = tensor if math.prod(shape) == 1 else tensor.expand(*shape, *tail)
            return whole.reshape(math.prod(shape), *tail).contiguous()

        labels = None if self.labels is None else self.labels.long()
        return Rows(flat(self.x, 2), flat(self.weight, 1), flat(labels, 1), gaps)

    def detach(self) -> "Table":
        return _tree.apply(lambda t: t.clone() if t.is_inference() else t.detach(), self)


def per_row(value: Any, name: str, x: Tensor) -> Tensor:
    tensor = as_tensor(value, name)
    if tensor.shape[-1:] != x.shape[-2:-1]:
        raise ValueError(
            f"{name} must have one entry for each of the {x.shape[-2]} rows on its last axis, "
            f"but its shape is {tuple(tensor.shape)}."
        )
    return tensor


def _locate(wrong: Tensor, values: Tensor, has_columns: bool, first_row: int) -> str:
    place = [int(i) for i in np.unravel_index(int(wrong.flatten().byte().argmax()), wrong.shape)]
    value = float(values.expand_as(wrong)[tuple(place)])
    shown = "NaN" if math.isnan(value) else "infinity" if math.isinf(value) else f"{value:g}"
    column = f", column {place.pop()}" if has_columns else ""
    row = place.pop() + first_row
    return f"{shown} in row {row}{column}" + (f" of data set {place}" if place else "")


def is_loader(x: Any) -> bool:
    """Whether `x` holds batches, and not rows."""
    if isinstance(x, list | tuple):
        first = x[0] if x else None
        wrapped = isinstance(first, list | tuple) and first and getattr(first[0], "ndim", 0) > 1
        return isinstance(first, Mapping) or bool(wrapped)
    table_like = any(hasattr(x, name) for name in ("__array__", "toarray"))
    return (
        isinstance(x, Iterable)
        and not table_like
        and not isinstance(x, str | bytes | Mapping | range)
    )


def unpack(batch: Any) -> tuple[Any, Any, Any]:
    """The `x`, `sample_weight` and `labels` of one batch of a loader."""
    if isinstance(batch, Mapping):
        if "x" not in batch or set(batch) - {"x", "sample_weight", "labels"}:
            raise ValueError(
                'A batch that is a dict must have "x", and may have "sample_weight" and "labels", '
                f"but this one has {list(batch)}."
            )
        return batch["x"], batch.get("sample_weight"), batch.get("labels")
    if isinstance(batch, list | tuple):
        if len(batch) != 1:
            raise ValueError(
                f"A batch is a sequence of {len(batch)}, and it is unclear what the others are. "
                'Yield x alone, or a dict with "x", "sample_weight" and "labels".'
            )
        (batch,) = batch
    return batch, None, None
