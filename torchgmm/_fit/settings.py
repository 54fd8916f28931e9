"""What a model keeps of how it was fitted, so that later questions are about the same fit."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchgmm._methods.method import Method
from torchgmm._tree import Tensors
from torchgmm._vocabulary import column_names

PER_ROW = "sample_weight", "labels", "groups"


@dataclass(frozen=True)
class Settings:
    """Each tensor has the model's batch shape `B`.

    Attributes:
        given: Which of `PER_ROW` the fit had, each with its column's name, or None for an array.
        n_rows: That its weights counted as.
        frozen: Masks over the components, `(*B, K)`.
        unused: The components, `(*B, K)`, that the method emptied.
    """

    method: Method
    max_iter: int | None
    tol: float | None
    given: dict[str, str | None]
    n_rows: Tensor
    frozen: Tensors
    unused: Tensor

    def completed(self, x: Any, **passed: Any) -> dict[str, Any]:
        """The arguments that were `passed` beside `x`, with the fit's own columns for None."""
        for name in passed.keys() & self.given.keys():
            if passed[name] is not None:
                continue
            if (column := self.given[name]) not in (column_names(x) or ()):
                had = name if column is None else f"{name}={column!r}, which x lacks"
                ones = ", or ones if these rows have none" * (name == "sample_weight")
                raise ValueError(f"The model was fitted with {had}. Pass {name} here too{ones}.")
            passed[name] = column
        return passed

    def ungrouped(self) -> "Settings":
        return replace(self, given={k: v for k, v in self.given.items() if k != "groups"})


def given(*values: Any) -> dict[str, str | None]:
    """`Settings.given`, from the arguments that `PER_ROW` names."""
    pairs = zip(PER_ROW, values, strict=True)
    return {name: v if isinstance(v, str) else None for name, v in pairs if v is not None}
