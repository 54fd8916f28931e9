"""The known covariance of each row's measurement errors, held as `(*B, N, D or D²)`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgmm._inputs.arrays import as_tensor
from torchgmm._math import matrices as mx
from torchgmm._messages import some
from torchgmm._vocabulary import as_numbers, column, column_names, has_names

_SLACK = 1e-4  # in a correlation, for values that were rounded


def names_in(value: Any) -> list[str]:
    """The columns that it names: one for each feature, or in nested lists one for each pair."""
    if isinstance(value, str):
        return [value]
    parts = value if isinstance(value, list | tuple) else ()
    return [name for part in parts for name in names_in(part)] if has_names(parts) else []


def from_columns(value: Any, frame: Any, features: list[str] | None) -> Any:
    """The values that it names in `frame`. A frame of its own with the features goes by name."""
    if features and {*features} <= {*(column_names(value) or ())}:
        return value[features]
    found = column_names(frame) or []
    if not (names := names_in(value)):
        own = [name for name in found if name in (features or ())]
        if value is not None and features and sorted(own) == sorted(features) and own != features:
            raise ValueError(
                f"x has the model's columns in another order, so error_covariance could go with "
                f"either. Give both in the order {some(features)}, or the errors as a data frame."
            )
        return value
    if absent := [name for name in names if name not in found]:
        has = f"has {some(found)}" if found else "is no data frame with named columns"
        raise ValueError(f"error_covariance names {some(absent)}, but x {has}. Give an array.")
    columns = [as_numbers(column(frame, name)) for name in names]
    if text := [name for name, values in zip(names, columns, strict=True) if values is None]:
        raise ValueError(f"error_covariance names {some(text)}, which hold text. Convert them.")
    rows = np.stack(columns, -1)  # type: ignore[arg-type]
    side = len(value) if isinstance(value[0], list | tuple) else 0
    return rows.reshape(-1, side, side) if side * side == len(names) else rows


def as_errors(value: Any, x: Tensor) -> Tensor:
    """Checks shapes alone. What belongs to a missing value becomes 0, whatever it was."""
    errors, (n_rows, n_features) = as_tensor(value, "error_covariance"), x.shape[-2:]
    errors = errors.unsqueeze(-1) if errors.ndim == n_features == 1 else errors
    absent = x.detach().isnan().to(errors.device)
    tail: tuple[int, ...] = n_rows, n_features
    if dense := errors.ndim > x.ndim:
        tail, absent = (*tail, n_features), absent.unsqueeze(-1) | absent.unsqueeze(-2)
    if errors.shape not in (tail, absent.shape):
        raise ValueError(
            f"error_covariance must be variances of shape {tuple(x.shape)}, or covariances of "
            f"shape {(*x.shape, n_features)}, with one for each row, not {tuple(errors.shape)}."
        )
    errors = errors.where(~absent, 0)
    return errors.flatten(-2) if dense else errors


def as_matrices(errors: Tensor, n_features: int) -> Tensor:
    """As a user would give them."""
    return errors if errors.shape[-1] == n_features else errors.unflatten(-1, (n_features, -1))


def faults(errors: Tensor, n_features: int) -> list[tuple[Tensor, str]]:
    """Each kind of impossible value, and the rows that have it."""
    matrices = errors.unflatten(-1, (n_features, -1))
    variance = mx.diagonal(matrices)
    found = [
        (~errors.isfinite().all(-1), "NaN or infinity"),
        ((variance < 0).any(-1), "a negative variance"),
    ]
    if mx.is_dense(matrices):
        unit = variance.clamp(min=torch.finfo(errors.dtype).tiny ** 0.5).rsqrt()
        correlation = matrices * unit.unsqueeze(-1) * unit.unsqueeze(-2)
        skew = ((correlation - correlation.mT).abs() > _SLACK).flatten(-2).any(-1)
        margin = _SLACK * torch.eye(n_features, dtype=unit.dtype, device=unit.device)
        found += [
            (skew, "a matrix that is not symmetric"),
            (mx.is_indefinite(correlation + margin), "a matrix that is not positive semidefinite"),
        ]
    return found
