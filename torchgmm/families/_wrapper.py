"""What the families that are built on another share. All that they do not change is that one's."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchgmm._math.moments import Moments, ratio
from torchgmm._tree import Tensors
from torchgmm.families._correlated import Correlated
from torchgmm.families._estimator import Bounds, Estimator, Held
from torchgmm.families._family import Family
from torchgmm.families._gaussian.structures import Structure
from torchgmm.families._summary import ColumnSummary


class Wrapper(Family, Correlated):
    family: Family

    @staticmethod
    @abstractmethod
    def inner(tensors: Tensors) -> Tensors:
        """The components of `family`."""

    @property
    def has_spread(self) -> bool:
        return self.family.has_spread

    def determining_share(self, components: Tensors) -> Tensor | float:
        return self.family.determining_share(self.inner(components))

    def n_features(self, components: Tensors) -> int:
        return self.family.n_features(self.inner(components))

    def n_parameters(self, components: Tensors) -> Tensor | int:
        return self.family.n_parameters(self.inner(components))

    def n_held(self, components: Tensors, held: Held) -> Tensor:
        return self.family.n_held(self.inner(components), held)

    def row_cost(self, components: Tensors, n_components: int, missing: bool) -> int:
        return self.family.row_cost(self.inner(components), n_components, missing)

    def discrete_columns(self, n_features: int) -> list[bool]:
        return self.family.discrete_columns(n_features)

    def structures(self) -> list[Structure]:
        return self.family.structures()

    def width(self, n_features: int) -> int:
        return self.family.width(n_features)

    def min_rows(self, n_features: int) -> int:
        return self.family.min_rows(n_features)


@dataclass(frozen=True)
class WrapperEstimator(Estimator):
    family: Any  # the `Wrapper`
    inner: Estimator

    def _at(self, components: Tensors) -> tuple[Estimator, Tensors]:
        """The inner estimator as it applies to these components, and its part of them."""
        return self.inner, self.family.inner(components)

    def _ask(self, question: str, components: Tensors, *others: Tensors) -> Any:
        estimator, own = self._at(components)
        return getattr(estimator, question)(own, *map(self.family.inner, others))

    def admits(self, guess: Tensors, result: Tensors) -> Tensor | bool:
        return self._ask("admits", guess, result)

    def escapes(self, new: Tensors, old: Tensors) -> Tensor | bool:
        return self._ask("escapes", new, old)

    def at_floor(self, components: Tensors) -> Tensor | bool:
        return self._ask("at_floor", components)

    def point_masses(self, components: Tensors) -> Tensor | bool:
        return self._ask("point_masses", components)

    def log_prior(self, components: Tensors) -> Tensor | float:
        return self._ask("log_prior", components)

    def penalty(self, components: Tensors) -> Tensor | float:
        return self._ask("penalty", components)

    def bounds(self, like: Tensor) -> Bounds:
        return self.inner.bounds(like)

    def with_bounds(self, ridge: Tensor, floor: Tensor | None = None) -> Self:
        return replace(self, inner=self.inner.with_bounds(ridge, floor))

    def with_default_prior(self, summary: ColumnSummary, sizes: Tensor, which: Tensor) -> Self:
        return replace(self, inner=self.inner.with_default_prior(summary, sizes, which))

    def with_shrinkage(self, share: float | None, row: Tensor) -> Self:
        return replace(self, inner=self.inner.with_shrinkage(share, row))


def thinned(moments: tuple[Moments, ...], kept: Tensor, lost: Tensor) -> tuple[Moments, ...]:
    """From those of the share of a component's rows that the inner family has `kept`."""
    weighted = (replace(each, mean_weight=each.weight(kept)) for each in moments)
    return *weighted, Moments(torch.stack([kept, lost], -1))


def unthinned(moments: tuple[Moments, ...]) -> tuple[tuple[Moments, ...], Tensor, Tensor]:
    """The inverse of `thinned`."""
    kept, lost = moments[-1].mean.unbind(-1)
    each = (
        replace(m, mean_weight=ratio(m.weight(torch.ones_like(kept)), kept)) for m in moments[:-1]
    )
    return tuple(each), kept, lost


def soften_kept(
    family: Family, count: Tensor, moments: tuple[Moments, ...], rows: Tensor
) -> tuple[tuple[Moments, ...], Tensor]:
    """`soften` of the inner family, on `thinned` moments. Also returns the share that it kept."""
    found, kept, _ = unthinned(moments)
    plain = tuple(replace(each, mean_weight=None) for each in found)
    return family.soften(count * kept, plain, rows), kept
