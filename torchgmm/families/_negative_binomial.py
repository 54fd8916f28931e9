"""Components over overdispersed counts, held as `log_mean` and `log_dispersion`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid

from torchgmm import _tree
from torchgmm._devices import on_host, widen
from torchgmm._math.moments import Moments, ratio
from torchgmm._math.newton import cautious_step, in_logs
from torchgmm._math.special import beta_cdf
from torchgmm._random import gamma, poisson, uniform
from torchgmm._tree import Tensors, pick
from torchgmm.families._counts import RAREST, UNSEEN, Counts, is_count
from torchgmm.families._estimator import Estimator, Held
from torchgmm.families._family import Family, spread_out
from torchgmm.families._marginals import CountMarginals, HasMarginals
from torchgmm.families._poisson import Poisson
from torchgmm.families._prior import Prior
from torchgmm.families._summary import ColumnSummary

_LEAST, _MOST = math.log(1e-5), math.log(1e6)  # of a log dispersion


class NegativeBinomial(Family, HasMarginals, Counts):
    """Columns of counts, independent within a component.

    Each has a mean μ and a `dispersion` α, and so the variance `μ + α μ²`. R's `size` is `1 / α`.
    """

    constraint = constraints.nonnegative_integer

    def log_prob(self, components: Tensors, x: Tensor, missing: bool = False) -> Tensor:
        absent, x = x.isnan(), x.nan_to_num(0, torch.inf)
        possible = is_count(x) & x.isfinite()
        each = _log_mass(components, _columns(widen(x).where(possible, 0)))
        each = each.masked_fill(_columns(absent), 0 if missing else torch.nan).sum(-2)
        return each.masked_fill(~possible.all(-1).unsqueeze(-2), -torch.inf).to(x.dtype)

    def draw(
        self, components: Tensors, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        size = pick((-components["log_dispersion"]).exp(), chosen)
        return poisson(pick(self.means(components), chosen) * gamma(size, generator), generator)

    def log_zero(self, components: Tensors) -> Tensor:
        dispersion = components["log_dispersion"]
        return logsigmoid(-components["log_mean"] - dispersion) / dispersion.exp()

    def draw_positive(
        self, components: Tensors, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """A jump is logarithmic, which is geometric with a random parameter (Kemp 1981)."""
        left = self._time_left(components, chosen, generator)
        log_mean, dispersion = (pick(components[k], chosen) for k in ("log_mean", "log_dispersion"))
        u, v = (1 - uniform(left.shape, left, generator) for _ in range(2))
        stay = -(u * logsigmoid(-log_mean - dispersion)).expm1()
        jump = 1 + (v.log() / stay.log().clamp(max=-torch.finfo(u.dtype).eps)).floor()
        rate = left * log_mean.exp() * gamma(left / dispersion.exp(), generator)
        return jump + poisson(rate, generator)

    def means(self, components: Tensors) -> Tensor:
        return components["log_mean"].exp()

    def variances(self, components: Tensors) -> Tensor:
        means = self.means(components)
        return means + components["log_dispersion"].exp() * means.square()

    def marginals(self, components: Tensors) -> CountMarginals:
        size = (-components["log_dispersion"]).exp()
        logit = -components["log_mean"] - components["log_dispersion"]
        mean, sd = self.means(components), self.variances(components).sqrt()
        return CountMarginals(mean, sd, lambda counts: beta_cdf(logit, size, counts + 1))

    def describe(self, components: Tensors) -> Tensors:
        return {"means": self.means(components), "dispersion": components["log_dispersion"].exp()}

    def discrete_columns(self, n_features: int) -> list[bool]:
        return [True] * n_features

    def unsupported(self, x: Tensor, components: Tensors | None) -> tuple[Tensor, str]:
        return Poisson().unsupported(x, None)

    def n_parameters(self, components: Tensors) -> Tensor:
        """Of the columns in which there was something to estimate."""
        unseen = components["log_mean"] < math.log(UNSEEN)
        return (~unseen).sum((-1, -2)) + unseen.shape[-2] * (~unseen.all(-2)).sum(-1)

    def n_held(self, components: Tensors, held: Held) -> Tensor:
        seen = components["log_mean"] >= math.log(UNSEEN)
        dispersions = (seen & held.covariances.unsqueeze(-1)).sum((-1, -2))
        return held.means.sum(-1) * seen.any(-2).sum(-1) + dispersions

    def row_cost(self, components: Tensors, n_components: int, missing: bool) -> int:
        return 4 * n_components * self.n_features(components) * (1 + missing)

    def width(self, n_features: int) -> int:
        return 20 * n_features  # for the gamma functions

    # Fitting

    def moments(
        self, components: Tensors, x: Tensor, shares: Tensor, missing: bool = False
    ) -> tuple[Moments, ...]:
        mean, size = self.means(components), (-components["log_dispersion"]).exp()
        mean, size, absent = mean.unsqueeze(-1), size.unsqueeze(-1), _columns(x.isnan())
        counts = _columns(x.nan_to_num())

        def derivatives(counts: Tensor) -> Tensor:
            short = (mean - counts) / (size + mean)
            slope = (counts + size).digamma() - size.digamma() - (mean / size).log1p() + short
            curvature = (counts + size).polygamma(1) - size.polygamma(1)
            return torch.stack([slope, curvature + (mean / size - short) / (size + mean)])

        seen = shares.unsqueeze(-2) * ~absent if missing else shares.unsqueeze(-2)
        slopes = in_logs(size.squeeze(-1), *(seen * _tabulated(derivatives, counts)).sum(-1))
        found = Moments.of(counts.where(~absent, mean) if missing else counts, shares, dense=False)
        return (Moments(found.mean, found.spread, slopes.flatten(-2)),)

    def implied_moments(self, components: Tensors) -> tuple[Moments, ...]:
        means, variances = self.means(components), self.variances(components)
        curvature = -(1 - means / variances).square() / 2  # exact in the normal limit
        slopes = torch.stack([torch.zeros_like(curvature), curvature], -1).flatten(-2)
        return (Moments(means, variances.unsqueeze(-1), slopes),)

    def estimator(self, origin: Tensors, ridge: Tensor, dtype: torch.dtype) -> "CountEstimator":
        return CountEstimator(self)

    def estimator_for(
        self,
        summary: ColumnSummary,
        n_components: int,
        reg_covar: float | None,
        prior: Prior | None,
    ) -> "CountEstimator":
        if prior is None:
            return CountEstimator(self)
        mean = summary.mean.unsqueeze(-2)
        return CountEstimator(self, mean, torch.full_like(mean[..., 0], prior.mean_precision))

    # Starts, and unconstrained coordinates

    def placeholder(self, n_components: int, n_features: int) -> Tensors:
        log_mean = spread_out(n_components, n_features) - 0.5
        return {"log_mean": log_mean, "log_dispersion": torch.zeros_like(log_mean)}

    def broad(self, summary: ColumnSummary) -> Tensors:
        return _matching(Moments(summary.mean.unsqueeze(-2), summary.covariance(dense=False)))

    def with_means(self, components: Tensors, means: Tensor) -> Tensors:
        if (means < 0).any():
            raise ValueError(f"No {self} component has a mean below 0. Give means of at least 0.")
        log_mean = means.clamp(min=RAREST).log()
        return _tree.apply(lambda t: t.expand_as(log_mean), components | {"log_mean": log_mean})

    def views(self, x: Tensor, weight: Tensor, most: int) -> list[Tensor]:
        return Poisson().views(x, weight, most)

    def soften(
        self, count: Tensor, moments: tuple[Moments, ...], rows: Tensor
    ) -> tuple[Moments, ...]:
        return super().soften(count, (Moments(moments[0].mean, moments[0].spread),), rows)

    def origin(self, components: Tensors, scale: Tensor | None) -> Tensors:
        unit = (-components["log_mean"]).logaddexp(components["log_dispersion"]) / 2
        return components | {"unit": unit.clamp(max=0).exp()}

    def move(self, origin: Tensors, step: Tensors) -> Tensors:
        return {
            "log_mean": origin["log_mean"] + origin["unit"] * step["log_mean"],
            "log_dispersion": origin["log_dispersion"] + step["log_dispersion"],
        }

    def step_to(self, origin: Tensors, components: Tensors) -> Tensors:
        step = {name: value - origin[name] for name, value in components.items()}
        return step | {"log_mean": step["log_mean"] / origin["unit"]}


@dataclass(frozen=True)
class CountEstimator(Estimator):
    """A step uphill for the dispersion, and then the mean, whose best does not depend on that."""

    family: NegativeBinomial
    prior_mean: Tensor | None = None  # (M, 1, D): the row that is imagined
    prior_precision: Tensor | None = None  # (M, 1): and how many times

    def maximize(
        self, old: Tensors, count: Tensor, moments: tuple[Moments, ...], held: Held
    ) -> tuple[Tensors, Tensor]:
        (found,) = moments
        if self.prior_mean is not None and self.prior_precision is not None:
            (imagined,) = self.family.moments(
                old, self.prior_mean, torch.ones_like(count)[..., None]
            )
            found = found.merge(imagined, count, self.prior_precision)
        new = _matching(found)
        if found.extra is not None:  # which a start lacks
            step = cautious_step(found.extra.unflatten(-1, (-1, 2)))
            new["log_dispersion"] = old["log_dispersion"] - step
        return self.constrain(new, old, held)

    def constrain(self, new: Tensors, old: Tensors, held: Held) -> tuple[Tensors, Tensor]:
        log_mean = _tree.where(held.means, old["log_mean"], new["log_mean"])
        dispersion = new["log_dispersion"].maximum(_least(log_mean)).clamp(max=_MOST)
        dispersion = _tree.where(held.covariances, old["log_dispersion"], dispersion)
        return {"log_mean": log_mean, "log_dispersion": dispersion}, torch.zeros_like(held.means)

    def admits(self, guess: Tensors, result: Tensors) -> Tensor:
        dispersion = guess["log_dispersion"]
        within = (dispersion > _least(guess["log_mean"]) - 1e-3) & (dispersion <= _MOST)
        return within.flatten(1).all(-1)

    def escapes(self, new: Tensors, old: Tensors) -> Tensor:
        mean, dispersion = (new[name] - old[name] for name in ("log_mean", "log_dispersion"))
        leaving = (dispersion > 0.2) & (new["log_mean"] > math.log(UNSEEN))
        return (leaving | (mean > 0.01)).flatten(1).any(-1)

    def log_prior(self, components: Tensors) -> Tensor | float:
        if self.prior_mean is None or self.prior_precision is None:
            return 0.0
        each = _log_mass(components, _columns(self.prior_mean))
        return self.prior_precision.squeeze(-1) * each.flatten(1).sum(-1)


def _columns(x: Tensor) -> Tensor:
    """`(*B, N, D)` to `(*B, 1, D, N)`."""
    return x.mT.contiguous().unsqueeze(-3)


def _log_mass(components: Tensors, counts: Tensor) -> Tensor:
    """Of each cell, `(*B, K, D, N)`. Its terms cancel by more than float32 has to give."""
    log_dispersion = widen(components["log_dispersion"]).unsqueeze(-1)
    size, log_odds = (-log_dispersion).exp(), components["log_mean"].unsqueeze(-1) + log_dispersion

    def formula(counts: Tensor) -> Tensor:
        ways = (counts + size).lgamma() - size.lgamma() - (counts + 1).lgamma()
        return ways + counts * logsigmoid(log_odds) + size * logsigmoid(-log_odds)

    return _tabulated(formula, counts)


def _tabulated(function: Callable[[Tensor], Tensor], counts: Tensor) -> Tensor:
    """Gamma functions are slow, and a column of counts has few distinct values."""
    if not on_host(counts) or counts.requires_grad or not counts.numel():
        return function(counts)
    index = counts.long()
    if not 0 <= index.min() <= (most := int(index.max())) < counts.shape[-1] // 2:
        return function(counts)
    table = function(torch.arange(most + 1, dtype=counts.dtype, device=counts.device))
    shape = torch.broadcast_shapes(table.shape[:-1], index.shape[:-1])
    return table.expand(*shape, -1).gather(-1, index.expand(*shape, -1))


def _matching(moments: Moments) -> Tensors:
    """The components with these moments, but somewhat more variance than a Poisson at the least."""
    mean = moments.mean.clamp(min=RAREST)
    excess = (ratio(moments.covariance.squeeze(-1), mean) - 1).clamp(min=0.25)
    return {"log_mean": mean.log(), "log_dispersion": (excess / mean.clamp(min=1)).log()}


def _least(log_mean: Tensor) -> Tensor:
    """The log dispersion at which the variance is within a thousandth of a Poisson's."""
    if log_mean.dtype == torch.float32:  # on a device with no more, whose gamma functions cancel
        return torch.full_like(log_mean, math.log(1e-3))
    return _LEAST - (log_mean - math.log(100)).clamp(0, math.log(1e5))
