"""Some columns given the others. Where they are independent, marginals are enough for that."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchgmm._tree import Tensors
from torchgmm.families._family import Family


class Correlated(ABC):
    """A family whose columns may depend on each other within a component."""

    @abstractmethod
    def condition(
        self, components: Tensors, dims: list[int], values: Tensor
    ) -> tuple[Family, Tensors, Tensor]:
        """As `marginal` for the other features, given `values`, `(*B, len(dims))`, for `dims`.

        Last comes each component's log-density at the values, `(*B, K)`. Batch axes of 1 broadcast.
        """

    @abstractmethod
    def draw_given(
        self, components: Tensors, x: Tensor, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """As `draw`, given what each row of `x` has. Only the cells that it lacks count."""

    def broadcasts(self, name: str) -> bool:
        """Whether its queries can broadcast this tensor, so that a batch need not repeat it."""
        return False


class Independent(Correlated):
    def __init__(self, family: Family) -> None:
        self.family = family

    def condition(
        self, components: Tensors, dims: list[int], values: Tensor
    ) -> tuple[Family, Tensors, Tensor]:
        family, given = self.family.marginal(components, dims)
        evidence = family.log_prob(given, values.unsqueeze(-2)).squeeze(-1)
        rest = [dim for dim in range(self.family.n_features(components)) if dim not in dims]
        return *self.family.marginal(components, rest), evidence

    def draw_given(
        self, components: Tensors, x: Tensor, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        return self.family.draw(components, chosen, generator)


def correlated(family: Family) -> Correlated:
    return family if isinstance(family, Correlated) else Independent(family)
