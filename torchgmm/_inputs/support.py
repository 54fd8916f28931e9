"""The check of values: what a model can take, and where the data has something else."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgmm._inputs.errors import faults
from torchgmm._inputs.observations import Observations
from torchgmm._tree import Tensors
from torchgmm.families._family import Family


@dataclass(frozen=True)
class Support:
    family: Family
    n_components: int
    missing: bool  # NaN is allowed, and means not observed
    components: Tensors | None = None  # of one model, if they have settled a category's levels
    names: list[str] | None = None  # of the columns

    def check(self, data: Observations, first_row: int = 0) -> bool:
        """Refuse what is outside it, and return whether there is a missing value."""

        def refuse(wrong: Tensor, name: str, values: Tensor, remedy: str) -> None:
            if wrong.any():
                found = _locate(wrong, values, name == "x", first_row, self.names)
                raise ValueError(f"{name} has {found}. {remedy}")

        x, weight, labels = data.x.detach(), data.weight, data.labels
        if weight is not None:
            wrong = ~((weight >= 0) & (weight < torch.inf))
            refuse(wrong, "sample_weight", weight, "Weights must be finite and at least 0.")
        if labels is not None:
            wrong = ~((labels >= -1) & (labels < self.n_components) & (labels == labels.floor()))
            remedy = f"Use whole numbers from 0 to {self.n_components - 1}, and -1 for unknown."
            refuse(wrong, "labels", labels, remedy)
        # Rows of weight 0 hold copies, which are no place to send the user.
        counts = True if weight is None else (weight > 0).unsqueeze(-1)
        found = False
        if not x.sum().isfinite():
            refuse(
                x.isinf() & counts, "x", x, f"Drop those rows, or rescale what overflows {x.dtype}."
            )
            if not self.missing:
                refuse(
                    x.isnan() & counts, "x", x, 'Drop those rows, or pass missing="marginalize".'
                )
            found = bool(x.isnan().any())
        if (outside := self.family.unsupported(x, self.components)) is not None:
            refuse(outside[0] & counts, "x", x, f"That column must hold {outside[1]}.")
        if data.errors is not None:
            for wrong, what in faults(data.errors.detach(), x.shape[-1]):
                if wrong.any():
                    where = _locate(wrong, wrong, False, first_row, None).partition(" ")[2]
                    raise ValueError(
                        f"error_covariance has {what} {where}. Give variances, which are the "
                        "squares of the errors, or covariance matrices."
                    )
        return found


def _locate(
    wrong: Tensor, values: Tensor, has_columns: bool, first_row: int, names: list[str] | None
) -> str:
    place = [int(i) for i in np.unravel_index(int(wrong.flatten().byte().argmax()), wrong.shape)]
    value = float(values.expand_as(wrong)[tuple(place)])
    shown = "NaN" if math.isnan(value) else "infinity" if math.isinf(value) else f"{value:g}"
    column = f", column {names[place.pop()] if names else place.pop()!r}" if has_columns else ""
    row = place.pop() + first_row
    return f"{shown} in row {row}{column}" + (f" of data set {place}" if place else "")
