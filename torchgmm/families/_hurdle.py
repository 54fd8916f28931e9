"""Components with a mass at exactly 0 in each column, and another family for the rest.

To that family a zero is a missing value. A family of counts is also truncated at 0.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import constraints

from torchgmm import _tree
from torchgmm._math.moments import Moments, ratio
from torchgmm._random import uniform
from torchgmm._tree import Tensors
from torchgmm.families._bernoulli import Bernoulli
from torchgmm.families._correlated import Independent, correlated
from torchgmm.families._counts import Counts
from torchgmm.families._estimator import Estimator, Held
from torchgmm.families._family import Family
from torchgmm.families._marginals import CountMarginals, HasMarginals, Marginals, WithZeros
from torchgmm.families._prior import Prior
from torchgmm.families._summary import ColumnSummary, standardize
from torchgmm.families._support import or_hurdle
from torchgmm.families._tabular import Tabular
from torchgmm.families._wrapper import Wrapper, WrapperEstimator, soften_kept, thinned, unthinned

_ZEROS = Bernoulli()  # of whether a value is 0. Its tensors have this prefix:
_PREFIX = "zero_"


class Hurdle(Wrapper, HasMarginals):
    """In each component and column, 0 with a `zero_probability`, and otherwise from `family`.

    Args:
        family: `LogNormal`, `Gamma`, `Beta`, `Gaussian`, `StudentT` or a continuous one of your
            own, or `Poisson` or `NegativeBinomial`, which then give no zeros themselves.
    """

    n_moments = 3

    def __init__(self, family: Family) -> None:
        if not isinstance(family, Family):
            raise TypeError(f"family must be one such as LogNormal(), not {family!r}.")
        whole = isinstance(family, Tabular | Hurdle) or family.discrete_columns(1)[0]
        if whole and not isinstance(family, Counts):
            raise ValueError(
                f"A hurdle cannot be put before {family}. Give it a continuous family, Poisson or "
                "NegativeBinomial. In a Product, give each part a hurdle of its own."
            )
        self.family = family

    def config(self) -> dict[str, Any]:
        return {"family": self.family}

    def __repr__(self) -> str:
        return f"Hurdle({self.family})"

    @property
    def constraint(self) -> constraints.Constraint | None:  # type: ignore[override]
        inner = self.family.constraint
        return constraints.nonnegative if inner is constraints.positive else inner

    @property
    def is_robust(self) -> bool:  # type: ignore[override]
        return self.family.is_robust

    @staticmethod
    def inner(tensors: Tensors) -> Tensors:
        return {name: t for name, t in tensors.items() if not name.startswith(_PREFIX)}

    @property
    def has_atoms(self) -> bool:  # type: ignore[override]
        return not isinstance(self.family, Counts)

    def _zero_probability(self, components: Tensors) -> Tensor:
        return _ZEROS.means(_zeros(components))

    def _log_truncation(self, components: Tensors) -> Tensor | None:
        """The log-probability that a family of counts gives more than 0, `(*B, K, D)`."""
        if not isinstance(self.family, Counts):
            return None
        return (-self.family.log_zero(self.inner(components)).expm1()).log()

    def _weight(self, components: Tensors) -> Tensor:
        """By which the inner family's probabilities of all other values are multiplied."""
        rest, log_kept = (
            (-components["zero_natural"][..., 0]).sigmoid(),
            self._log_truncation(components),
        )
        return rest if log_kept is None else rest / log_kept.exp()

    def log_prob(self, components: Tensors, x: Tensor, missing: bool = False) -> Tensor:
        rest = _without_zeros(x)
        each = self.family.log_prob(self.inner(components), rest, missing=True)
        if (log_kept := self._log_truncation(components)) is not None:
            each = each - log_kept @ (~rest.isnan()).to(log_kept.dtype).mT
        return each + _ZEROS.log_prob(_zeros(components), _is_zero(x), missing)

    def draw(
        self, components: Tensors, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        draw = self.family.draw_positive if isinstance(self.family, Counts) else self.family.draw
        rows = draw(self.inner(components), chosen, generator)
        return self._with_zeros(rows, components, chosen, generator)

    def _with_zeros(
        self, rows: Tensor, components: Tensors, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        chance = _tree.pick(self._zero_probability(components), chosen)
        return rows.masked_fill(uniform(rows.shape, rows, generator) < chance, 0)

    def means(self, components: Tensors) -> Tensor:
        return self._weight(components) * self.family.means(self.inner(components))

    def variances(self, components: Tensors) -> Tensor:
        weight, inner = self._weight(components), self.inner(components)
        between = (1 - weight) * self.family.means(inner).square()
        return (weight * (self.family.variances(inner) + between)).clamp(min=0)

    def marginals(self, components: Tensors) -> Marginals:
        if not isinstance(self.family, HasMarginals):
            raise ValueError(f"The CDF is not known for {self}. Estimate it from samples.")
        rest, weight = self.family.marginals(self.inner(components)), self._weight(components)
        if not isinstance(rest, CountMarginals):
            return WithZeros(rest.centre, rest.spread, rest, self._zero_probability(components))
        mean, sd = self.means(components), self.variances(components).sqrt()
        return CountMarginals(mean, sd, lambda counts: 1 - weight * (1 - rest.cdf(counts)))

    def describe(self, components: Tensors) -> Tensors:
        """`means` counts the zeros, and the inner family's own are `family_means`."""
        inner = self.family.describe(self.inner(components))
        own = {"zero_probability": self._zero_probability(components)}
        if "means" not in inner:
            return own | inner
        return own | inner | {"means": self.means(components), "family_means": inner["means"]}

    def unsupported(self, x: Tensor, components: Tensors | None) -> tuple[Tensor, str] | None:
        found = self.family.unsupported(x, components and self.inner(components))
        if found is None or isinstance(self.family, Counts):
            return found
        return found[0] & (x != 0), "0 or " + found[1].removesuffix(or_hurdle(self.family))

    # Some columns, given the others

    def marginal(self, components: Tensors, dims: list[int]) -> tuple[Family, Tensors]:
        family, inner = self.family.marginal(self.inner(components), dims)
        return Hurdle(family), _joined(inner, _ZEROS.marginal(_zeros(components), dims)[1])

    def condition(
        self, components: Tensors, dims: list[int], values: Tensor
    ) -> tuple[Family, Tensors, Tensor]:
        if any(structure.dense for structure in self.structures()):
            raise ValueError(
                f"condition is not known for {self}, whose columns are correlated. Use impute, "
                'which can draw, or covariance_type="diag".'
            )
        return Independent(self).condition(components, dims, values)

    def draw_given(
        self, components: Tensors, x: Tensor, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        if isinstance(self.family, Counts):
            return self.draw(components, chosen, generator)
        inner, rest = self.inner(components), _without_zeros(x)
        rows = correlated(self.family).draw_given(inner, rest, chosen, generator)
        return self._with_zeros(rows, components, chosen, generator)

    def guess(self, components: Tensors, x: Tensor, posterior: Tensor) -> Tensor:
        inner, rest = self.inner(components), _without_zeros(x)
        cells = [
            self.family.guess(inner, rest, posterior * weight.unsqueeze(-1))[..., j]
            for j, weight in enumerate(self._weight(components).unbind(-1))
        ]
        return torch.stack(cells, -1)

    # Sizes

    def tensor_names(self) -> list[str]:
        return [*self.family.tensor_names(), "zero_natural"]

    def n_parameters(self, components: Tensors) -> Tensor | int:
        return super().n_parameters(components) + _ZEROS.n_parameters(_zeros(components))

    def n_held(self, components: Tensors, held: Held) -> Tensor:
        return super().n_held(components, held) + _ZEROS.n_held(_zeros(components), held)

    def row_cost(self, components: Tensors, n_components: int, missing: bool) -> int:
        return 3 * super().row_cost(components, n_components, missing)

    def determining_share(self, components: Tensors) -> Tensor:
        return 1 - self._zero_probability(components).amax(-1)

    # Fitting

    def moments(
        self, components: Tensors, x: Tensor, shares: Tensor, missing: bool = False
    ) -> tuple[Moments, ...]:
        inner, rest = self.inner(components), _without_zeros(x)
        # A row of zeros tells the inner family nothing, and would only slow EM down.
        telling = shares * ~rest.isnan().all(-1).unsqueeze(-2)
        kept = telling.sum(-1)
        telling = ratio(telling, kept.unsqueeze(-1))
        (found,) = self.family.moments(inner, rest, telling, missing=True)
        if isinstance(self.family, Counts):
            # Each count is the first above 0 of some draws, and the others are missing data.
            (zeros,) = self.family.moments(inner, 0 * rest, telling, missing=True)
            found = _by_column(found, zeros, self.family.log_zero(inner).exp())
        own = _ZEROS.moments(_zeros(components), _is_zero(x), shares, missing)
        return *thinned((found,), kept, 1 - kept), *own

    def implied_moments(self, components: Tensors) -> tuple[Moments, ...]:
        found = self.family.implied_moments(self.inner(components))
        lost = self._zero_probability(components).prod(-1)
        return *thinned(found, 1 - lost, lost), *_ZEROS.implied_moments(_zeros(components))

    def estimator(self, origin: Tensors, ridge: Tensor, dtype: torch.dtype) -> "HurdleEstimator":
        inner = self.family.estimator(self.inner(origin), ridge, dtype)
        return HurdleEstimator(self, inner, _ZEROS.estimator(_zeros(origin), ridge, dtype))

    def estimator_for(
        self,
        summary: ColumnSummary,
        n_components: int,
        reg_covar: float | None,
        prior: Prior | None,
    ) -> "HurdleEstimator":
        options = n_components, reg_covar, prior
        inner = self.family.estimator_for(_of_rest(summary), *options)
        zeros = _ZEROS.estimator_for(_of_zeros(summary), *options)
        return HurdleEstimator(self, inner, zeros, summary.row.unsqueeze(-1))

    # Starts, and unconstrained coordinates

    def placeholder(self, n_components: int, n_features: int) -> Tensors:
        return _joined(*(f.placeholder(n_components, n_features) for f in (self.family, _ZEROS)))

    def broad(self, summary: ColumnSummary) -> Tensors:
        return _joined(self.family.broad(_of_rest(summary)), _ZEROS.broad(_of_zeros(summary)))

    def convert(self, family: Family, components: Tensors, weights: Tensor) -> Tensors:
        if not isinstance(family, Hurdle):
            return super().convert(family, components, weights)
        return components | self.family.convert(family.family, self.inner(components), weights)

    def views(self, x: Tensor, weight: Tensor, most: int) -> list[Tensor]:
        views = self.family.views(_without_zeros(x), weight, most)
        if x.shape[-1] > 1:
            return [torch.cat([view, standardize(_is_zero(x), weight)], -1) for view in views]
        # A lone column's zeros need no cluster of their own, so they are scattered over all.
        places = (torch.arange(x.shape[-2], device=x.device) * 0.618034 + 0.5) % 1
        return [view.where(x != 0, 3 * places.to(view).unsqueeze(-1) - 1.5) for view in views]

    def soften(
        self, count: Tensor, moments: tuple[Moments, ...], rows: Tensor
    ) -> tuple[Moments, ...]:
        found, kept = soften_kept(self.family, count, moments[:-1], rows)
        return *thinned(found, kept, 1 - kept), *_ZEROS.soften(count, moments[-1:], rows)

    def origin(self, components: Tensors, scale: Tensor | None) -> Tensors:
        inner = self.family.origin(self.inner(components), scale)
        return _joined(inner, _ZEROS.origin(_zeros(components), scale))

    def move(self, origin: Tensors, step: Tensors) -> Tensors:
        inner = self.family.move(self.inner(origin), self.inner(step))
        return _joined(inner, _ZEROS.move(_zeros(origin), _zeros(step)))

    def step_to(self, origin: Tensors, components: Tensors) -> Tensors:
        inner = self.family.step_to(self.inner(origin), self.inner(components))
        return _joined(inner, _ZEROS.step_to(_zeros(origin), _zeros(components)))


def _zeros(tensors: Tensors) -> Tensors:
    return {k.removeprefix(_PREFIX): t for k, t in tensors.items() if k.startswith(_PREFIX)}


def _joined(inner: Tensors, zeros: Tensors) -> Tensors:
    return inner | {_PREFIX + name: t for name, t in zeros.items()}


def _is_zero(x: Tensor) -> Tensor:
    return (x == 0).to(x.dtype).masked_fill(x.isnan(), torch.nan)


def _without_zeros(x: Tensor) -> Tensor:
    return x.masked_fill(x == 0, torch.nan)


def _of_rest(summary: ColumnSummary) -> ColumnSummary:
    return summary.with_rows(_without_zeros(summary.x))


def _of_zeros(summary: ColumnSummary) -> ColumnSummary:
    return summary.with_rows(_is_zero(summary.x))


def _by_column(first: Moments, second: Moments, share: Tensor) -> Moments:
    """Of independent columns, each with its own `share`, `(*B, K, D)`, of the second."""

    def mix(a: Tensor, b: Tensor) -> Tensor:
        own, other = (t.reshape(*a.shape[: share.ndim - 1], share.shape[-1], -1) for t in (a, b))
        return own.lerp(other, share.unsqueeze(-1)).reshape_as(a)

    mixed = _tree.apply(mix, first, second)
    if mixed.spread is None:
        return mixed
    between = share * (1 - share) * (first.mean - second.mean).square()
    return replace(mixed, spread=mixed.spread + between.unsqueeze(-1))


@dataclass(frozen=True)
class HurdleEstimator(WrapperEstimator):
    zeros: Estimator
    row: Tensor | None = None  # (M, 1): the weight of one

    def maximize(
        self, old: Tensors, count: Tensor, moments: tuple[Moments, ...], held: Held
    ) -> tuple[Tensors, Tensor]:
        found, kept, _ = unthinned(moments[:-1])
        kept = count * kept
        # A component of zeros would otherwise collapse onto the last value that it has a share of.
        idle = kept <= (0 if self.row is None else self.row / 2)
        spared = Held(held.means | idle, held.covariances | idle)
        inner, floored = self.inner.maximize(Hurdle.inner(old), kept, found, spared)
        zeros, _ = self.zeros.maximize(_zeros(old), count, moments[-1:], held)
        return _joined(inner, zeros), floored

    def constrain(self, new: Tensors, old: Tensors, held: Held) -> tuple[Tensors, Tensor]:
        inner, floored = self.inner.constrain(Hurdle.inner(new), Hurdle.inner(old), held)
        return _joined(inner, self.zeros.constrain(_zeros(new), _zeros(old), held)[0]), floored

    def escapes(self, new: Tensors, old: Tensors) -> Tensor | bool:
        return super().escapes(new, old) | self.zeros.escapes(_zeros(new), _zeros(old))

    def log_prior(self, components: Tensors) -> Tensor | float:
        return super().log_prior(components) + self.zeros.log_prior(_zeros(components))

    def with_default_prior(self, summary: ColumnSummary, sizes: Tensor, which: Tensor) -> Self:
        return super().with_default_prior(_of_rest(summary), sizes, which)
