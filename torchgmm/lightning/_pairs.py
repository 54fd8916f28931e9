"""Batches of inputs and targets."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._modules.links.link import require_support
from torchgmm._passes.statistics import merged
from torchgmm.families._family import Family

_OPTIONAL = {"sample_weight", "mask"}
_ROWS, _CELLS = 2**15, 2**22  # a sample may reach the larger of these
_ODD = 0x2545F4914F6CDD1D  # its bits are well mixed


@dataclass(frozen=True)
class Pairs:
    """Each step of a sequence is a row of its own.

    Attributes:
        x: As the backbone takes them.
        y: `(n, D)`, and 0 where it was not seen.
        weight: `(n,)`, and 0 for a row of which nothing was seen.
        seen: `(n, D)`, if there was a mask.
    """

    x: Any
    y: Tensor
    weight: Tensor
    seen: Tensor | None

    @staticmethod
    def of(batch: Any, n_axes: int) -> "Pairs":
        """The backbone's output has so many axes before that of its features."""
        x, y, weight, mask = unpack(batch)
        if y.ndim not in (n_axes, n_axes + 1):
            raise ValueError(
                f"y must have the {n_axes} leading axes of the backbone's output, and then one "
                f"for the targets, not shape {tuple(y.shape)}."
            )
        rows = y.shape[:n_axes]
        y = y if y.ndim > n_axes else y.unsqueeze(-1)
        weight = torch.ones(rows, device=y.device) if weight is None else weight
        weight = _spread(weight, "sample_weight", y[..., 0]).flatten()
        if mask is None:
            return Pairs(x, y.flatten(0, -2), weight, None)
        if mask.dtype != torch.bool:
            raise ValueError(f"mask must be booleans, true where y was observed, not {mask.dtype}.")
        seen = _spread(mask, "mask", y).flatten(0, -2)
        return Pairs(x, y.flatten(0, -2).where(seen, 0), weight * seen.any(-1), seen)

    def in_float64(self) -> "Pairs":
        return Pairs(self.x.double(), self.y.double(), self.weight.double(), self.seen)

    @property
    def with_missing(self) -> Tensor:
        """The targets in float64, with NaN for what was not seen."""
        return self.y.double() if self.seen is None else self.y.double().where(self.seen, torch.nan)


@dataclass(frozen=True)
class Extent:
    """Of all targets, which a sample could miss. Each tensor is `(D,)`."""

    least: Tensor
    whole: Tensor  # whether all are whole numbers

    @staticmethod
    def of(y: Tensor) -> "Extent":
        return Extent(y.double().amin(0), (y.double() % 1 == 0).all(0))

    def merge(self, other: "Extent") -> "Extent":
        return Extent(self.least.minimum(other.least), self.whole & other.whole)


def unpack(batch: Any) -> tuple[Any, Tensor, Tensor | None, Tensor | None]:
    if isinstance(batch, Mapping) and set(batch) - _OPTIONAL == {"x", "y"}:
        return batch["x"], batch["y"], batch.get("sample_weight"), batch.get("mask")
    if isinstance(batch, list | tuple) and len(batch) == 2:
        return batch[0], batch[1], None, None
    raise ValueError(
        'DensityRegressor needs targets: batches (x, y), or dicts of "x", "y" and perhaps '
        '"sample_weight" and "mask". For a table, set target (--data.target) and leave out labels.'
    )


def is_table(x: Any) -> bool:
    return isinstance(x, Tensor) and x.ndim == 2 and x.is_floating_point()


def fingerprints(*tables: Tensor) -> Tensor:
    """Of each row, from the bits of its values in float32. Products wrap around."""
    bits = torch.cat([table.float() for table in tables], -1).view(torch.int32).long()
    mixed = (bits + (torch.arange(bits.shape[-1], device=bits.device) << 32)) * _ODD
    mixed = (mixed ^ (mixed >> 29)) * _ODD
    return (mixed ^ (mixed >> 32)).sum(-1)


def _spread(values: Tensor, name: str, like: Tensor) -> Tensor:
    """Over the later axes of `like`."""
    values = values.squeeze(-1) if values.ndim > like.ndim else values
    if values.shape != like.shape[: values.ndim]:
        raise ValueError(
            f"{name} must have the first axes of {tuple(like.shape)}, the shape of y, not "
            f"{tuple(values.shape)}."
        )
    return _tree.along(values, like).expand(like.shape)


def first_inputs(batches: Iterable[Any]) -> Any:
    """Of the first batch that has rows, or None."""
    found = (x for x, y, *_ in map(unpack, batches) if len(y))
    return _tree.apply(Tensor.cpu, _tree.take(next(found, None), slice(2)))


def sample_pairs(
    batches: Iterable[Any], n_axes: int, family: Family | None
) -> tuple[Pairs | None, int, Extent | None]:
    """Check every row. Return rows spread evenly over those that count, their number and extent.

    The sample has inputs only if they are a table with a row for each row of targets.
    """
    kept, stride, n_read, n_counted, extent = [], 1, 0, 0, None
    for batch in batches:
        if not (length := len(unpack(batch)[1])):
            continue
        pairs = _tree.apply(Tensor.cpu, Pairs.of(batch, n_axes))
        _require_finite(pairs, length, n_read)
        if family is not None:
            counts = (pairs.weight > 0).unsqueeze(-1)
            require_support(family, pairs.with_missing.where(counts, torch.nan), n_read)
        n_read += length
        x = pairs.x if is_table(pairs.x) and n_axes == 1 else None
        seen = torch.ones_like(pairs.y, dtype=torch.bool) if pairs.seen is None else pairs.seen
        pairs = _tree.take(Pairs(x, pairs.y, pairs.weight, seen), pairs.weight > 0)
        extent = merged(extent, Extent.of(pairs.y)) if len(pairs.y) else extent
        index = torch.arange(n_counted, n_counted := n_counted + len(pairs.y))
        kept.append(_tree.take((index, pairs), index % stride == 0))
        while n_counted > stride * most_rows(pairs):
            stride, rows = 2 * stride, _tree.cat(kept)
            kept = [_tree.take(rows, rows[0] % stride == 0)]
    return _tree.cat(kept)[1] if n_counted else None, n_counted, extent


def most_rows(pairs: Pairs) -> int:
    """Up to so many rows like these, a sample has them all."""
    width = pairs.y.shape[-1] + (0 if pairs.x is None else pairs.x.shape[-1])
    return max(_ROWS, _CELLS // max(width, 16))


def _require_finite(pairs: Pairs, length: int, first: int) -> None:
    remedies = {
        "x": "Drop those rows, and pad sequences with zeros.",
        "y": 'Drop those rows, or give each batch a "mask" that is false there.',
        "weight": "Drop those rows.",
    }
    for name, remedy in remedies.items():
        values = getattr(pairs, name)
        if name == "x" and is_table(values):  # whose encoder takes NaN as missing
            values = values.masked_fill(values.isnan(), 0)
        if isinstance(values, Tensor) and not (finite := values.isfinite()).all():
            row = first + int((~finite).nonzero()[0, 0]) * length // len(values)
            name = name.replace("weight", "sample_weight")
            raise ValueError(f"{name} has NaN or infinity in row {row}. {remedy}")
    if (pairs.weight < 0).any():
        raise ValueError("sample_weight has a negative entry. Weights must be at least 0.")
