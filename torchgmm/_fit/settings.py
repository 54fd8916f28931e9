"""What a model keeps of how it was fitted, so that later questions are about the same fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchgmm._methods.method import Method
from torchgmm._tree import Tensors
from torchgmm._vocabulary import column_names, has_names

PER_ROW = "sample_weight", "labels", "groups", "error_covariance"


@dataclass(frozen=True)
class Settings:
    """Each tensor has the model's batch shape `B`.

    Attributes:
        given: Which of `PER_ROW` the fit had, each with its columns' names, or None for an array.
        n_rows: That its weights counted as.
        frozen: Masks over the components, `(*B, K)`.
        unused: The components, `(*B, K)`, that the method emptied.
    """

    method: Method
    max_iter: int | None
    tol: float | None
    given: dict[str, Any]
    n_rows: Tensor
    frozen: Tensors
    unused: Tensor

    def completed(self, x: Any, **passed: Any) -> dict[str, Any]:
        """The arguments that were `passed` beside `x`, with the fit's own columns for None."""
        for name in passed.keys() & self.given.keys():
            if passed[name] is not None:
                continue
            column = self.given[name]
            if column is None or not {*np.ravel(column)} <= {*(column_names(x) or ())}:
                had = name if column is None else f"{name}={column!r}, which x lacks"
                neutral = {"sample_weight": "ones", "error_covariance": "zeros"}.get(name)
                ones = f", or {neutral} if these rows have none" * bool(neutral)
                raise ValueError(f"The model was fitted with {had}. Pass {name} here too{ones}.")
            passed[name] = column
        return passed

    def ungrouped(self) -> "Settings":
        return replace(self, given={k: v for k, v in self.given.items() if k != "groups"})


def given(*values: Any) -> dict[str, Any]:
    """`Settings.given`, from the arguments that `PER_ROW` names."""
    found = {name: v for name, v in zip(PER_ROW, values, strict=True) if v is not None}
    named = {role for role, value in found.items() if isinstance(value, str)}
    named |= {"error_covariance"} if has_names(found.get("error_covariance")) else set()
    return {role: value if role in named else None for role, value in found.items()}
