"""What a model is apart from its numbers, as a plain value."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import dtype_for, wide, working_dtype
from torchgmm._distribution.parameters import Parameters
from torchgmm._inputs.frames import Arguments
from torchgmm._inputs.observations import Observations
from torchgmm._inputs.support import Support
from torchgmm._vocabulary import Vocabulary
from torchgmm.families._family import Family
from torchgmm.families._tabular import for_columns, tabular

NOT_FITTED = (
    "The model is not fitted and has no parameters yet. Call fit or init_from, or make it with "
    "n_features."
)


@dataclass(frozen=True)
class Spec(_tree.Opaque):
    """The constructor's arguments, and the names that data has given. None is left to the data.

    Attributes:
        family: With the background, if the model has one.
        given: Whether the model was made from parameters, which `fit` then starts from.
    """

    family: Family
    n_components: int
    n_features: int | None
    batch_shape: torch.Size | None
    weight_mode: str
    reg_covar: float | None
    missing: str
    dtype: torch.dtype | None
    device: torch.device | str | None
    names: Vocabulary
    given: bool

    @property
    def marginalizes(self) -> bool:
        return self.missing == "marginalize"

    @property
    def vocabulary(self) -> Vocabulary:
        """The `names`. Until data has named the columns, it has those that the family asks for."""
        features = self.names.features or tabular(self.family).named_columns
        return replace(self.names, features=features)

    def named(self, names: Vocabulary) -> "Spec":
        if names.features is None:
            return replace(self, names=names)
        family = for_columns(self.family, names.features, names.levels)
        return replace(self, family=family, names=names)

    def placement(self, x: Tensor) -> tuple[torch.dtype, torch.device]:
        """Where the model computes, or would if `x` were its first data."""
        device = torch.device(self.device or x.device)
        dtype = self.dtype or (wide(device) if dtype_for(x) == torch.float64 else torch.float32)
        return working_dtype(dtype), device

    def read(
        self,
        x: Any,
        sample_weight: Any = None,
        labels: Any = None,
        groups: Any = None,
        error_covariance: Any = None,
    ) -> Observations:
        """The data of a query or a step, where the model computes. Checks shapes alone."""
        if self.n_features is None:
            raise ValueError(NOT_FITTED)
        given = Arguments(x, sample_weight, labels, groups, error_covariance)
        data = given.read(self.vocabulary, self.n_features)
        return data.to(*self.placement(data.x))

    def support(self, p: Parameters | None = None) -> Support:
        """As `p` has settled it, such as the levels of a category. A batch shares its support."""
        components = None if p is None else _tree.take(p.flat().components, 0)
        return Support(
            self.family, self.n_components, self.marginalizes, components, self.names.features
        )
