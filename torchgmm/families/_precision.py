"""What the gamma and the beta share. Each has a mean, and a precision φ that grows as it narrows.

Both have two positive natural parameters. The log of their ratio is the `location`: the log of the
gamma's mean, and the logit of the beta's.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import any_or_unknown
from torchgmm._math.moments import Moments, ratio
from torchgmm._tree import Tensors
from torchgmm.families._estimator import Bounds, Held
from torchgmm.families._exponential import ExponentialFamily
from torchgmm.families._family import spread_out
from torchgmm.families._gaussian import floor
from torchgmm.families._gaussian.structures import structure
from torchgmm.families._gaussian.within import Within
from torchgmm.families._marginals import HasMarginals
from torchgmm.families._matching import MatchingEstimator
from torchgmm.families._prior import Prior
from torchgmm.families._summary import ColumnSummary, standardize

_STEPS = 16  # of Newton's method, at most
_DIAGONAL = structure("diag")


def most_precision(like: Tensor) -> float:
    """Beyond it, the terms of a log-density cancel by more than this dtype has to give."""
    return 1e10 if like.dtype == torch.float64 else 1e4


@dataclass(frozen=True)
class Objective:
    """What an M-step maximizes in each column: `η·target − A(η) + rows (log φ − φ / usual) / 2`.

    Attributes:
        rows: Of the default prior, for each real row.
        location: To keep, where it is not NaN.
    """

    target: Tensor
    rows: Tensor | float = 0.0
    usual: Tensor | float = 1.0
    location: Tensor | None = None


class MeanPrecision(ExponentialFamily, HasMarginals):
    has_spread = True

    @staticmethod
    @abstractmethod
    def link(x: Tensor) -> Tensor:
        """From a mean to its location."""

    @abstractmethod
    def natural(self, location: Tensor, precision: Tensor) -> Tensor: ...

    @abstractmethod
    def precision(self, natural: Tensor) -> Tensor: ...

    @abstractmethod
    def variance_function(self, location: Tensor) -> Tensor:
        """The variance, times a large precision."""

    @abstractmethod
    def link_variance(self, natural: Tensor) -> Tensor:
        """The variance of the link of x."""

    @abstractmethod
    def maximum(self, objective: Objective) -> Tensor:
        """Its natural parameters."""

    def location(self, natural: Tensor) -> Tensor:
        return (natural[..., 0] / natural[..., 1]).log()

    def _match(self, target: Tensor, natural: Tensor) -> Tensor:
        return self.maximum(Objective(target))

    def _valid(self, natural: Tensor) -> Tensor:
        return ((natural > 0) & natural.isfinite()).all(-1)

    def _inside(self) -> Tensor:
        return torch.full((2,), 4.0, device="cpu")

    def discrete_columns(self, n_features: int) -> list[bool]:
        return [False] * n_features

    def placeholder(self, n_components: int, n_features: int) -> Tensors:
        location = torch.special.ndtri(spread_out(n_components, n_features))
        return {"natural": self.natural(location, torch.full_like(location, 4))}

    def with_means(self, components: Tensors, means: Tensor) -> Tensors:
        if not (location := self.link(means)).isfinite().all():
            raise ValueError(
                f"No {self} component has a mean of {float(means[~location.isfinite()][0]):g}. "
                "Give means within the range of its values."
            )
        precision = self.precision(components["natural"]).expand_as(location)
        return {"natural": self.natural(location, precision)}

    def views(self, x: Tensor, weight: Tensor, most: int) -> list[Tensor]:
        return [standardize(self.link(x), weight), standardize(x, weight)][:most]

    def soften(
        self, count: Tensor, moments: tuple[Moments, ...], rows: Tensor
    ) -> tuple[Moments, ...]:
        """The precisions alone, since one large row would swamp a cluster of small ones."""
        count = count.unsqueeze(-1)
        natural = self.maximum(Objective(moments[0].mean.unflatten(-1, (-1, 2))))
        natural = natural.where((count > 0).unsqueeze(-1), 1)
        own = self.precision(natural).reciprocal()
        pooled = ratio((count * own).sum(-2, keepdim=True), count.sum(-2, keepdim=True))
        lacking = (4 - count).maximum(rows.to(count).unsqueeze(-1)).clamp(min=0)
        precision = own.lerp(pooled, ratio(lacking, lacking + count)).reciprocal()
        return self.implied_moments({"natural": self.natural(self.location(natural), precision)})

    def estimator(self, origin: Tensors, ridge: Tensor, dtype: torch.dtype) -> "PrecisionEstimator":
        return PrecisionEstimator(self, least=torch.zeros_like(ridge).unsqueeze(-2))

    def estimator_for(
        self,
        summary: ColumnSummary,
        n_components: int,
        reg_covar: float | None,
        prior: Prior | None,
    ) -> "PrecisionEstimator":
        found = floor.for_data(summary, _DIAGONAL, None)
        least = found.ridge if found.variance is None else found.ridge.maximum(found.variance)
        estimator = PrecisionEstimator(self, least=least, has_point_mass=found.has_point_mass)
        return estimator.with_prior(summary, prior)

    # Unconstrained coordinates: one moves the location, and one scales both parameters

    def origin(self, components: Tensors, scale: Tensor | None) -> Tensors:
        natural = components["natural"]
        return {"natural": natural, "unit": natural.amin(-1).clamp(min=1).rsqrt() / 2}

    def move(self, origin: Tensors, step: Tensors) -> Tensors:
        apart, both = step["natural"].unbind(-1)
        logs = torch.stack([both + origin["unit"] * apart, both - origin["unit"] * apart], -1)
        return {"natural": origin["natural"] * logs.exp()}

    def step_to(self, origin: Tensors, components: Tensors) -> Tensors:
        first, second = (components["natural"] / origin["natural"]).log().unbind(-1)
        return {"natural": torch.stack([(first - second) / origin["unit"], first + second], -1) / 2}


def newton(start: Tensor, step: Callable[[Tensor], Tensor]) -> Tensor:
    """For positive values. `step` is Newton's, and is taken in logarithms, by at most 1."""
    for _ in range(_STEPS):
        change = (step(start) / start).clamp(-1, 1).nan_to_num()
        start = start * change.exp()
        if not any_or_unknown(change.abs() > 1e-5):  # and the next would be its square
            break
    return start


@dataclass(frozen=True, kw_only=True)
class PrecisionEstimator(MatchingEstimator):
    """With the default regularization: a floor under the variance, and a prior on the precision."""

    family: MeanPrecision = field(kw_only=False)
    least: Tensor  # (M, 1, D): variance
    has_point_mass: Tensor | None = None
    usual: Tensor | None = None  # (M, 1, D): the precision of the default prior's rows
    rows: Tensor | None = None  # (M, K, 1): and their weight

    def maximize(
        self, old: Tensors, count: Tensor, moments: tuple[Moments, ...], held: Held
    ) -> tuple[Tensors, Tensor]:
        objective = Objective(self._target(old, count, moments))
        if any_or_unknown(held.means):
            location = self.family.location(old["natural"])
            objective = replace(
                objective, location=location.where(held.means[..., None], torch.nan)
            )
        if self.usual is not None and self.rows is not None:
            rows = ratio(self.rows, count.unsqueeze(-1))
            objective = replace(objective, rows=rows, usual=self.usual)
        return self.constrain({"natural": self.family.maximum(objective)}, old, held)

    def constrain(self, new: Tensors, old: Tensors, held: Held) -> tuple[Tensors, Tensor]:
        family, (natural, before) = self.family, (new["natural"], old["natural"])
        location = _tree.where(held.means, family.location(before), family.location(natural))
        precision = family.precision(natural).minimum(self._most(location))
        floored = (precision > 0.99 * most_precision(precision)) & (self.least == 0)
        precision = _tree.where(held.covariances, family.precision(before), precision)
        natural = _tree.where(
            held.means & held.covariances, before, family.natural(location, precision)
        )
        return {"natural": natural}, floored.any(-1) & ~held.covariances

    def _most(self, location: Tensor) -> Tensor:
        most = self.family.variance_function(location) / self.least
        return most.nan_to_num(torch.inf).clamp(1, most_precision(location))

    def _at_most(self, components: Tensors, share: float) -> Tensor:
        natural = components["natural"]
        return self.family.precision(natural) > share * self._most(self.family.location(natural))

    def admits(self, guess: Tensors, result: Tensors) -> Tensor:
        within = self.family._valid(guess["natural"]) & ~self._at_most(guess, 1 + 1e-9)
        return within.flatten(1).all(-1)

    def at_floor(self, components: Tensors) -> Tensor:
        return (self._at_most(components, 0.999) & (self.least > 0)).any(-1)

    def point_masses(self, components: Tensors) -> Tensor | bool:
        if self.has_point_mass is None:
            return False
        return (self._at_most(components, 0.999) & self.has_point_mass).any(-1)

    def log_prior(self, components: Tensors) -> Tensor | float:
        if self.usual is None or self.rows is None:
            return super().log_prior(components)
        relative = self.family.precision(components["natural"]) / self.usual
        return (self.rows * (relative.log() - relative + 1)).sum((-1, -2)) / 2

    def bounds(self, like: Tensor) -> Bounds:
        return replace(super().bounds(like), floor=self.least.squeeze(-2))

    def with_bounds(self, ridge: Tensor, floor: Tensor | None = None) -> Self:
        return self if floor is None else replace(self, least=floor.unsqueeze(-2))

    def with_default_prior(self, summary: ColumnSummary, sizes: Tensor, which: Tensor) -> Self:
        """One row with the spread that clusters have, as for a diagonal Gaussian."""
        family, overall = self.family, self.family.broad(summary)["natural"]
        linked = summary.with_rows(family.link(summary.x))
        variance = Within.of(linked, sizes, _DIAGONAL, 0 * self.least).diagonal.squeeze(-1)
        usual = family.precision(overall) * (family.link_variance(overall) / variance).clamp(min=1)
        usual = usual.minimum(self._most(family.location(overall)))
        return replace(self, usual=usual, rows=(which * summary.row.unsqueeze(-1)).unsqueeze(-1))
