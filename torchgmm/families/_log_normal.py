"""Components over positive numbers whose logarithms are normal."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import constraints

from torchgmm import _tree
from torchgmm._devices import widen
from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments
from torchgmm._tree import Tensors
from torchgmm.families._estimator import Bounds, Estimator, Held
from torchgmm.families._family import Family
from torchgmm.families._gaussian.estimator import GaussianEstimator
from torchgmm.families._gaussian.family import Gaussian
from torchgmm.families._gaussian.missing import complete
from torchgmm.families._gaussian.resolution import rounding_variance
from torchgmm.families._gaussian.ties import find_ties
from torchgmm.families._marginals import HasMarginals, LogMarginals, NormalMarginals
from torchgmm.families._prior import Prior
from torchgmm.families._summary import ColumnSummary
from torchgmm.families._support import POSITIVE, or_hurdle
from torchgmm.families._wrapper import Wrapper, WrapperEstimator


class LogNormal(Wrapper, HasMarginals):
    """Amounts and durations: `log x` is Gaussian, with `log_means` and `log_covariances`.

    `reg_covar`, a `Prior` and `frozen` are about that Gaussian.

    Args:
        covariance_type: As for `Gaussian`.
    """

    family: Gaussian
    constraint = constraints.positive

    def __init__(self, covariance_type: str = "full") -> None:
        self.family, self.covariance_type = Gaussian(covariance_type), covariance_type

    def config(self) -> dict[str, Any]:
        return self.family.config()

    @property
    def closed_form(self) -> bool:  # type: ignore[override]
        return self.family.closed_form

    @staticmethod
    def inner(tensors: Tensors) -> Tensors:
        return {"means": tensors["log_means"], "factor": tensors["factor"]}

    @staticmethod
    def outer(tensors: Tensors) -> Tensors:
        return {"log_means": tensors["means"], "factor": tensors["factor"]}

    def log_prob(self, components: Tensors, x: Tensor, missing: bool = False) -> Tensor:
        logs = _logs(x)
        each = self.family.log_prob(self.inner(components), logs, missing)
        return each - logs.nansum(-1).masked_fill((x <= 0).any(-1), torch.inf).unsqueeze(-2)

    def draw(
        self, components: Tensors, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        return LogMarginals.inverse(self.family.draw(self.inner(components), chosen, generator))

    def means(self, components: Tensors) -> Tensor:
        return (components["log_means"] + self._log_variances(components) / 2).exp()

    def variances(self, components: Tensors) -> Tensor:
        return self.means(components).square() * self._log_variances(components).expm1()

    def _log_variances(self, components: Tensors) -> Tensor:
        return self.family.variances(self.inner(components))

    def marginals(self, components: Tensors) -> "LogNormalMarginals":
        return LogNormalMarginals(components["log_means"], self._log_variances(components).sqrt())

    def describe(self, components: Tensors) -> Tensors:
        logs = self.family.describe(self.inner(components))
        return {"means": self.means(components)} | {f"log_{name}": logs[name] for name in logs}

    def unsupported(self, x: Tensor, components: Tensors | None) -> tuple[Tensor, str]:
        return (x <= 0) & x.isfinite(), POSITIVE + or_hurdle(self)

    # Some columns, given the others

    def marginal(self, components: Tensors, dims: list[int]) -> tuple[Family, Tensors]:
        return self, self.outer(self.family.marginal(self.inner(components), dims)[1])

    def condition(
        self, components: Tensors, dims: list[int], values: Tensor
    ) -> tuple[Family, Tensors, Tensor]:
        _, rest, evidence = self.family.condition(self.inner(components), dims, values.log())
        return self, self.outer(rest), evidence - values.log().sum(-1, keepdim=True)

    def draw_given(
        self, components: Tensors, x: Tensor, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        logs = self.family.draw_given(self.inner(components), _logs(x), chosen, generator)
        return LogMarginals.inverse(logs)

    def guess(self, components: Tensors, x: Tensor, posterior: Tensor) -> Tensor:
        """`exp(m + v / 2)`, for the conditional mean m and variance v of each logarithm."""
        means, factor = map(widen, self.inner(components).values())
        if not mx.is_dense(factor):
            return super().guess(components, x, posterior)
        logs, cells = _logs(widen(x)), []
        # Column j of Σ, added to the mean, adds the conditional variance to that of cell j.
        for j, column in enumerate(mx.square(factor).unbind(-1)):
            moved = means + column / 2
            each = moved[..., j, None] + complete(moved, factor, logs).residual[..., j, :]
            cells.append((each + posterior.log()).logsumexp(-2).exp())
        return torch.stack(cells, -1).to(x.dtype)

    # Fitting

    def moments(
        self, components: Tensors, x: Tensor, shares: Tensor, missing: bool = False
    ) -> tuple[Moments, ...]:
        return self.family.moments(self.inner(components), _logs(x), shares, missing)

    def implied_moments(self, components: Tensors) -> tuple[Moments, ...]:
        return self.family.implied_moments(self.inner(components))

    def estimator(self, origin: Tensors, ridge: Tensor, dtype: torch.dtype) -> "LogEstimator":
        return LogEstimator(self, self.family.estimator(self.inner(origin), ridge, dtype))

    def estimator_for(
        self,
        summary: ColumnSummary,
        n_components: int,
        reg_covar: float | None,
        prior: Prior | None,
    ) -> "LogEstimator":
        inner = self.family.estimator_for(_of_logs(summary), n_components, reg_covar, prior)
        if not summary.regularize or reg_covar is not None:
            return LogEstimator(self, inner)
        rounding = rounding_variance(summary, find_ties(summary)) * ~summary.constant
        return LogEstimator(self, inner, rounding.unsqueeze(-2))

    def placeholder(self, n_components: int, n_features: int) -> Tensors:
        return self.outer(self.family.placeholder(n_components, n_features))

    def broad(self, summary: ColumnSummary) -> Tensors:
        return self.outer(self.family.broad(_of_logs(summary)))

    def convert(self, family: Family, components: Tensors, weights: Tensor) -> Tensors:
        if not isinstance(family, LogNormal):
            return super().convert(family, components, weights)
        return self.outer(self.family.convert(family.family, self.inner(components), weights))

    def views(self, x: Tensor, weight: Tensor, most: int) -> list[Tensor]:
        return self.family.views(_logs(x), weight, most)

    def soften(
        self, count: Tensor, moments: tuple[Moments, ...], rows: Tensor
    ) -> tuple[Moments, ...]:
        return self.family.soften(count, moments, rows)

    def origin(self, components: Tensors, scale: Tensor | None) -> Tensors:
        if scale is not None:  # that of the logarithms
            between = components["log_means"].var(-2, correction=0)
            scale = (between + self._log_variances(components).mean(-2)).sqrt()
        return self.outer(self.family.origin(self.inner(components), scale))

    def move(self, origin: Tensors, step: Tensors) -> Tensors:
        return self.outer(self.family.move(self.inner(origin), self.inner(step)))

    def step_to(self, origin: Tensors, components: Tensors) -> Tensors:
        return self.outer(self.family.step_to(self.inner(origin), self.inner(components)))


def _logs(x: Tensor) -> Tensor:
    """With 0 for a value outside the support, which so spoils no gradient."""
    return x.masked_fill(x <= 0, 1).log()


def _of_logs(summary: ColumnSummary) -> ColumnSummary:
    return summary.with_rows(_logs(summary.x))


@dataclass(frozen=True)
class LogNormalMarginals(LogMarginals):
    def tail(self, x: Tensor, side: Tensor | float = 1.0) -> Tensor:
        found = NormalMarginals(self.centre, self.spread).tail(_logs(x), side)
        return found.where(~(x <= 0), (1 - side) / 2)

    def reach(self, tail: Tensor) -> Tensor:
        return NormalMarginals(self.centre, self.spread).reach(tail)

    def density(self, x: Tensor) -> Tensor:
        return NormalMarginals(self.centre, self.spread).density(x.log()) / x


@dataclass(frozen=True)
class LogEstimator(WrapperEstimator):
    """The Gaussian's, with a floor for rounded values, whose logarithms lie on no grid."""

    inner: GaussianEstimator
    rounding: Tensor | None = None  # (M, 1, D): the least variance of x itself

    def _at(self, components: Tensors) -> tuple[Estimator, Tensors]:
        inner, structure = self.inner, self.inner.structure
        if self.rounding is not None:
            least = (self.rounding.log() - 2 * components["log_means"]).clamp(max=0).exp().log1p()
            if structure.shared or not structure.is_linear:
                least = least.amin(-2, keepdim=True)
            least = structure.restrict(least.unsqueeze(-1)).squeeze(-1)
            least = least if inner.floor.variance is None else least.maximum(inner.floor.variance)
            inner = replace(inner, floor=replace(inner.floor, variance=least))
        return inner, LogNormal.inner(components)

    def maximize(
        self, old: Tensors, count: Tensor, moments: tuple[Moments, ...], held: Held
    ) -> tuple[Tensors, Tensor]:
        means = _tree.where(held.means, old["log_means"], moments[0].mean)
        inner, _ = self._at(old | {"log_means": means})
        new, floored = inner.maximize(LogNormal.inner(old), count, moments, held)
        return LogNormal.outer(new), floored

    def constrain(self, new: Tensors, old: Tensors, held: Held) -> tuple[Tensors, Tensor]:
        inner, own = self._at(new)
        new, floored = inner.constrain(own, LogNormal.inner(old), held)
        return LogNormal.outer(new), floored

    def bounds(self, like: Tensor) -> Bounds:
        floor = torch.zeros_like(like) if self.rounding is None else self.rounding.squeeze(-2)
        return replace(self.inner.bounds(like), floor=floor)

    def with_bounds(self, ridge: Tensor, floor: Tensor | None = None) -> Self:
        rounding = self.rounding if floor is None else floor.unsqueeze(-2)
        return replace(self, inner=self.inner.with_bounds(ridge), rounding=rounding)

    def with_default_prior(self, summary: ColumnSummary, sizes: Tensor, which: Tensor) -> Self:
        return super().with_default_prior(_of_logs(summary), sizes, which)
