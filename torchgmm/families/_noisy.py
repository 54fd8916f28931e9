"""Any family, before a uniform background.

`(1 − ε) Σ w_k p_k + ε u` mixes, by the same weights, the components `(1 − ε) p_k + ε u`.
So to a fit the background is one more parameter that all components share, and nothing else need
know of it.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchgmm._devices import upload
from torchgmm._math.moments import Moments, ratio
from torchgmm._math.special import LOG_ROOT_2PI
from torchgmm._tree import Tensors
from torchgmm.families._background import Background
from torchgmm.families._box import no_shear, robust_range, smaller_box
from torchgmm.families._correlated import Correlated, correlated
from torchgmm.families._counts import RAREST
from torchgmm.families._estimator import Bounds, Estimator, Held
from torchgmm.families._family import Family
from torchgmm.families._gaussian.structures import Structure
from torchgmm.families._prior import Prior
from torchgmm.families._summary import ColumnSummary

# The fields of the background, among the components.
_OWN = "noise", "noise_low", "noise_high", "noise_shear"
_FIRST = math.log(0.1)  # its logit at a start
_BOUND = -math.log(RAREST)


def inner(tensors: Tensors) -> Tensors:
    return {name: tensor for name, tensor in tensors.items() if name not in _OWN}


def _own(*tensors: Tensor) -> Tensors:
    return dict(zip(_OWN, tensors, strict=True))


def _first(low: Tensor, high: Tensor) -> Tensors:
    return _own(torch.full_like(low[..., 0], _FIRST), low, high, no_shear(low))


def thinned(moments: tuple[Moments, ...], kept: Tensor, lost: Tensor) -> tuple[Moments, ...]:
    """From those of the shares of a component's rows that are `kept`, and not `lost` to noise."""
    weighted = (replace(each, mean_weight=each.weight(kept)) for each in moments)
    return *weighted, Moments(torch.stack([kept, lost], -1))


def _apart(moments: tuple[Moments, ...]) -> tuple[tuple[Moments, ...], Tensor, Tensor]:
    """The inverse of `thinned`."""
    kept, lost = moments[-1].mean.unbind(-1)
    each = (
        replace(m, mean_weight=ratio(m.weight(torch.ones_like(kept)), kept)) for m in moments[:-1]
    )
    return tuple(each), kept, lost


class Noisy(Family, Correlated):
    """Its means, variances and other descriptions are those of the components alone."""

    is_robust = True

    def __init__(self, family: Family) -> None:
        self.family = family

    def __repr__(self) -> str:
        return f"{self.family} with noise"

    def background_of(self, components: Tensors) -> Background:
        logit, low, high, shear = _rest(components).values()
        return Background(logit, low, high, shear, self.discrete_columns(low.shape[-1]))

    # What the background changes

    def log_prob(self, components: Tensors, x: Tensor, missing: bool = False) -> Tensor:
        log_prob = self.family.log_prob(inner(components), x, missing)
        return self.background_of(components).mixed(log_prob, x, missing)

    def draw(
        self, components: Tensors, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        rows = self.family.draw(inner(components), chosen, generator)
        return self.background_of(components).spoil(rows, generator)

    def _log_odds(self, components: Tensors, x: Tensor, missing: bool) -> Tensor:
        log_prob = self.family.log_prob(inner(components), x, missing)
        return self.background_of(components).log_odds(log_prob, x, missing)

    def guess(self, components: Tensors, x: Tensor, posterior: Tensor) -> Tensor:
        """Whole numbers may stand for categories, which have no middle: those ignore the noise."""
        background = self.background_of(components)
        posterior = posterior * self._log_odds(components, x, missing=True).sigmoid()
        kept = posterior.sum(-2, keepdim=True)
        found = self.family.guess(inner(components), x, ratio(posterior, kept))
        return found.where(
            upload(background.discrete, x.device), background.mean.lerp(found, kept.mT)
        )

    def marginal(self, components: Tensors, dims: list[int]) -> tuple[Family, Tensors]:
        some = self.background_of(components).marginal(dims)
        family, kept = self.family.marginal(inner(components), dims)
        return Noisy(family), kept | _own(some.logit, some.low, some.high, some.shear)

    def condition(
        self, components: Tensors, dims: list[int], values: Tensor
    ) -> tuple[Family, Tensors, Tensor]:
        raise ValueError(f"condition is not known for {self}. Use impute, which can draw.")

    def draw_given(
        self, components: Tensors, x: Tensor, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        rows = correlated(self.family).draw_given(inner(components), x, chosen, generator)
        odds = self._log_odds(components, x, missing=True).gather(-2, chosen.unsqueeze(-2))
        background = self.background_of(components)
        upright = torch.zeros_like(background.shear)  # as for any row with missing values
        return replace(background, logit=-odds.squeeze(-2), shear=upright).spoil(rows, generator)

    def n_parameters(self, components: Tensors) -> Tensor | int:
        return self.family.n_parameters(inner(components)) + 1

    def moments(
        self, components: Tensors, x: Tensor, shares: Tensor, missing: bool = False
    ) -> tuple[Moments, ...]:
        log_odds = self._log_odds(components, x, missing)
        lost, shares = (shares * (-log_odds).sigmoid()).sum(-1), shares * log_odds.sigmoid()
        kept = shares.sum(-1)
        found = self.family.moments(
            inner(components), x, ratio(shares, kept.unsqueeze(-1)), missing
        )
        return thinned(found, kept, lost)

    def implied_moments(self, components: Tensors) -> tuple[Moments, ...]:
        found = self.family.implied_moments(inner(components))
        lost = components["noise"].sigmoid().expand(found[0].mean.shape[:-1])
        return thinned(found, 1 - lost, lost)

    def soften(
        self, count: Tensor, moments: tuple[Moments, ...], rows: Tensor
    ) -> tuple[Moments, ...]:
        """With the first share of noise, since a start's rows may have been cleared of it."""
        found, kept, _ = _apart(moments)
        found = self.family.soften(
            count * kept, tuple(replace(m, mean_weight=None) for m in found), rows
        )
        return thinned(found, kept, kept * math.exp(_FIRST))

    def estimator(self, origin: Tensors, ridge: Tensor, dtype: torch.dtype) -> "NoiseEstimator":
        return NoiseEstimator(self.family.estimator(inner(origin), ridge, dtype))

    def estimator_for(
        self,
        summary: ColumnSummary,
        n_components: int,
        reg_covar: float | None,
        prior: Prior | None,
    ) -> "NoiseEstimator":
        estimator = self.family.estimator_for(summary, n_components, reg_covar, prior)
        bounds, d = estimator.bounds(summary.scale), summary.scale.shape[-1]
        free = ~bounds.redundant.any(-1) & (not any(self.discrete_columns(d)))
        return NoiseEstimator(
            estimator, *smaller_box(summary, *self._box(summary, bounds.ridge), free)
        )

    def _box(self, summary: ColumnSummary, ridge: Tensor) -> tuple[Tensor, Tensor]:
        """The data's range. In a constant column, the width that gives the components' density."""
        whole = upload(self.discrete_columns(ridge.shape[-1]), ridge.device)
        rounding = 4 * torch.finfo(summary.x.dtype).eps * summary.scale
        half = (math.exp(LOG_ROOT_2PI) / 2 * ridge.sqrt()).maximum(rounding)
        half, (low, high) = half * (summary.constant & ~whole), robust_range(summary, ~whole)
        return (low - half).unsqueeze(-2), (high + half).unsqueeze(-2)

    def placeholder(self, n_components: int, n_features: int) -> Tensors:
        whole = torch.tensor([self.discrete_columns(n_features)], device="cpu")
        box = torch.where(whole, 0.0, -4.0), torch.where(whole, 1.0, 4.0)
        return self.family.placeholder(n_components, n_features) | _first(*box)

    def broad(self, summary: ColumnSummary) -> Tensors:
        box = self._box(summary, (1e-5 * summary.scale).square())
        return self.family.broad(summary) | _first(*box)

    def convert(self, family: Family, components: Tensors, weights: Tensor) -> Tensors:
        """Without a background of its own, a start gets a rough one until the first M-step."""
        found = inner(components)
        if repr(without_noise(family)) != repr(self.family):
            found = self.family.convert(without_noise(family), found, weights)
        if isinstance(family, Noisy):
            return found | _rest(components)
        means = self.family.means(found)
        reach = 4 * self.family.variances(found).sqrt().nan_to_num(posinf=1)
        return found | _first((means - reach).amin(-2, True), (means + reach).amax(-2, True))

    def with_means(self, components: Tensors, means: Tensor) -> Tensors:
        return components | self.family.with_means(inner(components), means)

    def origin(self, components: Tensors, scale: Tensor | None) -> Tensors:
        return self.family.origin(inner(components), scale) | _rest(components)

    def move(self, origin: Tensors, step: Tensors) -> Tensors:
        own = _rest(origin) | {"noise": origin["noise"] + step["noise"]}
        return self.family.move(inner(origin), inner(step)) | own

    def step_to(self, origin: Tensors, components: Tensors) -> Tensors:
        own = {"noise": components["noise"] - origin["noise"]}
        return self.family.step_to(inner(origin), inner(components)) | own

    def tensor_names(self) -> list[str]:
        return [*self.family.tensor_names(), "noise"]

    # What it leaves as it is

    @property
    def is_elliptical(self) -> bool:  # type: ignore[override]
        return self.family.is_elliptical

    def means(self, components: Tensors) -> Tensor:
        return self.family.means(inner(components))

    def variances(self, components: Tensors) -> Tensor:
        return self.family.variances(inner(components))

    def describe(self, components: Tensors) -> Any:
        return self.family.describe(inner(components))

    def n_features(self, components: Tensors) -> int:
        return self.family.n_features(inner(components))

    def n_held(self, components: Tensors, held: Held) -> Tensor:
        return self.family.n_held(inner(components), held)

    def row_cost(self, components: Tensors, n_components: int) -> int:
        return self.family.row_cost(inner(components), n_components)

    def unsupported(self, x: Tensor, components: Tensors | None) -> tuple[Tensor, str] | None:
        return self.family.unsupported(x, components and inner(components))

    def discrete_columns(self, n_features: int) -> list[bool]:
        return self.family.discrete_columns(n_features)

    def structures(self) -> list[Structure]:
        return self.family.structures()

    def width(self, n_features: int) -> int:
        return self.family.width(n_features)

    def min_rows(self, n_features: int) -> int:
        return self.family.min_rows(n_features)

    def views(self, x: Tensor, weight: Tensor, most: int) -> list[Tensor]:
        return self.family.views(x, weight, most)


def without_noise(family: Family) -> Family:
    return family.family if isinstance(family, Noisy) else family


def _rest(tensors: Tensors) -> Tensors:
    return {name: tensors[name] for name in _OWN}


@dataclass(frozen=True)
class NoiseEstimator(Estimator):
    clusters: Estimator
    low: Tensor | None = None  # (M, 1, D). None: steps keep the box that they find
    high: Tensor | None = None
    shear: Tensor | None = None

    def maximize(
        self, old: Tensors, count: Tensor, moments: tuple[Moments, ...], held: Held
    ) -> tuple[Tensors, Tensor]:
        found, kept, lost = _apart(moments)
        kept, lost = count * kept, count * lost
        held = Held(held.means | (kept == 0), held.covariances | (kept == 0))
        components, floored = self.clusters.maximize(inner(old), kept, found, held)
        logit = lost.sum(-1, keepdim=True).log() - kept.sum(-1, keepdim=True).log()
        return components | self._background(
            logit.where(~logit.isnan(), old["noise"]), old
        ), floored

    def constrain(self, new: Tensors, old: Tensors, held: Held) -> tuple[Tensors, Tensor]:
        components, floored = self.clusters.constrain(inner(new), inner(old), held)
        return components | self._background(new["noise"], old), floored

    def _background(self, logit: Tensor, old: Tensors) -> Tensors:
        box = self.low, self.high, self.shear
        found = {name: t for name, t in zip(_OWN[1:], box, strict=True) if t is not None}
        return _rest(old) | found | {"noise": logit.clamp(-_BOUND, _BOUND)}

    def admits(self, guess: Tensors, result: Tensors) -> Tensor | bool:
        same = (guess["noise_low"] == result["noise_low"]) & (
            guess["noise_high"] == result["noise_high"]
        )
        return same.flatten(1).all(-1) & self.clusters.admits(inner(guess), inner(result))

    def falls_under(self, count: Tensor, covariance: Tensor, variance: Tensor) -> Tensor:
        return self.clusters.falls_under(count, covariance, variance)

    def escapes(self, new: Tensors, old: Tensors) -> Tensor | bool:
        rises = (new["noise"] - old["noise"]).squeeze(-1) > 0.01
        return rises | self.clusters.escapes(inner(new), inner(old))

    def at_floor(self, components: Tensors) -> Tensor | bool:
        return self.clusters.at_floor(inner(components))

    def point_masses(self, components: Tensors) -> Tensor | bool:
        return self.clusters.point_masses(inner(components))

    def log_prior(self, components: Tensors) -> Tensor | float:
        return self.clusters.log_prior(inner(components))

    def penalty(self, components: Tensors) -> Tensor | float:
        return self.clusters.penalty(inner(components))

    def bounds(self, like: Tensor) -> Bounds:
        return self.clusters.bounds(like)

    def with_bounds(self, ridge: Tensor, floor: Tensor | None = None) -> Self:
        return replace(self, clusters=self.clusters.with_bounds(ridge, floor))

    def with_default_prior(self, summary: ColumnSummary, sizes: Tensor, which: Tensor) -> Self:
        return replace(self, clusters=self.clusters.with_default_prior(summary, sizes, which))

    def with_shrinkage(self, share: float | None, row: Tensor) -> Self:
        return replace(self, clusters=self.clusters.with_shrinkage(share, row))
