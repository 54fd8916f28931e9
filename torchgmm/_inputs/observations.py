"""Data as users give it: turned into tensors, checked, and laid out for a batch of models."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._inputs.arrays import as_tensor, per_row
from torchgmm._inputs.errors import as_errors, as_matrices
from torchgmm._passes.rows import Rows, fill_padding


@dataclass(frozen=True)
class Observations:
    """`x` of shape `(*B, N, D)`, and what goes with its rows, `(*B, N)`. Their `B`s broadcast."""

    x: Tensor
    weight: Tensor | None = None
    labels: Tensor | None = None
    groups: Tensor | None = None  # `(N,)`, for one table
    errors: Tensor | None = None  # `(*B, N, D or D²)`, with the batch shape of `x`

    @staticmethod
    def of(
        x: Any,
        sample_weight: Any,
        labels: Any,
        n_features: int | None,
        groups: Any = None,
        errors: Any = None,
    ) -> "Observations":
        """Checks shapes alone."""
        x = as_tensor(x)
        if x.ndim == 1 and n_features in (None, 1):
            x = x.unsqueeze(-1)
        # Not by `in`, which the compiler gets wrong for a dynamic size.
        if x.ndim < 2 or not x.shape[-1] or (n_features is not None and n_features != x.shape[-1]):
            raise ValueError(
                f"x must have shape (*B, N, {n_features or 'D'}), with one column for each of the "
                f"model's features, but its shape is {tuple(x.shape)}."
            )
        given = {"sample_weight": sample_weight, "labels": labels, "groups": groups}
        beside = [None if v is None else per_row(v, k, x) for k, v in given.items()]
        return Observations(x, *beside, errors=None if errors is None else as_errors(errors, x))  # type: ignore[misc]

    @property
    def arguments(self) -> dict[str, Any]:
        """By the names that `fit` has for them."""
        errors = None if self.errors is None else as_matrices(self.errors, self.x.shape[-1])
        beside = {"sample_weight": self.weight, "labels": self.labels, "groups": self.groups}
        return {"x": self.x, "error_covariance": errors} | beside

    @staticmethod
    def cat(tables: Sequence["Observations"]) -> "Observations":
        """The rows of all, with weights, and with labels if any has them."""
        batch = _tree.broadcast_shapes(*(table.batch_shape() for table in tables))
        weights = [t.x.new_ones(t.x.shape[-2]) if t.weight is None else t.weight for t in tables]
        x = torch.cat([table.x.expand(*batch, -1, -1) for table in tables], -2)
        weight, labels = torch.cat([w.to(x.device).expand(*batch, -1) for w in weights], -1), None
        if any(table.labels is not None for table in tables):
            each = [-t.x.new_ones(t.x.shape[-2]) if t.labels is None else t.labels for t in tables]
            labels = torch.cat([part.to(x).expand(*batch, -1) for part in each], -1)
        return Observations(x, weight, labels)

    def batch_shape(self, *others: Sequence[int]) -> torch.Size:
        own = [
            self.x.shape[:-2],
            *(t.shape[:-1] for t in (self.weight, self.labels) if t is not None),
        ]
        try:
            return _tree.broadcast_shapes(*own, *others)
        except RuntimeError:
            raise ValueError(
                "The batch shapes of the data, its weights and labels, and the model must "
                f"broadcast, but they are {[tuple(shape) for shape in (*own, *others)]}."
            ) from None

    def count_for_nothing(self) -> bool:
        return Rows(self.x, self.weight).count_for_nothing()

    def to(self, dtype: torch.dtype, device: torch.device) -> "Observations":
        """Also puts harmless values in the rows of weight 0."""
        x = self.x.to(device, dtype)
        labels = None if self.labels is None else self.labels.to(device, dtype)
        errors = None if self.errors is None else self.errors.to(device, dtype)
        if self.weight is None:
            return Observations(x, None, labels, self.groups, errors)
        batch = self.batch_shape()
        weight = self.weight.to(device, dtype).expand(*batch, -1)
        labels = None if labels is None else labels.where(weight != 0, -1)
        weight = weight.where(weight != 0, 0)  # padding gets no gradient either
        errors = None if errors is None else errors.where(weight.unsqueeze(-1) != 0, 0)
        x = fill_padding(x.expand(*batch, -1, -1), weight)
        return Observations(x, weight, labels, self.groups, errors)

    def rows(self, batch_shape: Sequence[int], missing: bool) -> Rows:
        """For the flattened models of `batch_shape`."""
        shape = (1,) if math.prod(self.batch_shape()) == 1 else batch_shape

        def flat(tensor: Tensor | None, n_axes: int) -> Any:
            if tensor is None:
                return None
            tail = tensor.shape[-n_axes:]
            whole = tensor if math.prod(shape) == 1 else tensor.expand(*shape, *tail)
            return whole.reshape(math.prod(shape), *tail).contiguous()

        labels = None if self.labels is None else self.labels.long()
        each = flat(self.x, 2), flat(self.weight, 1), flat(labels, 1)
        return Rows(*each, missing, errors=flat(self.errors, 2))

    def detach(self) -> "Observations":
        return _tree.apply(lambda t: t.clone() if t.is_inference() else t.detach(), self)
