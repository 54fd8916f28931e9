"""What a family offers whose components have a mean and a covariance matrix."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from torchgmm._tree import Tensors
from torchgmm.families._family import Family
from torchgmm.families._gaussian.missing import distances
from torchgmm.families._gaussian.normal import Normal


class HasEllipsoids(ABC):
    covariance_type: str

    @abstractmethod
    def ellipsoids(self, components: Tensors, purpose: str) -> Normal:
        """The normals whose contours the components have."""

    @abstractmethod
    def unrestricted(self) -> Family:
        """With full covariances, which can stand for those of any type."""

    def shapes(self, components: Tensors, purpose: str) -> Any:
        """The same normals in the family's own form, which may spare their matrices.

        It has the `components`, `log_peak`, `draw`, `in_turn` and `stretched` of a `Normal`.
        """
        return self.ellipsoids(components, purpose)

    def distances(self, components: Tensors, x: Tensor, missing: bool) -> Tensor:
        """Squared, from each mean, over the columns that each row has: `(*B, K, N)`."""
        return distances(self.ellipsoids(components, "mahalanobis"), x, missing)[0]
