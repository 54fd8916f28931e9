"""Any family, before a uniform background.

`(1 − ε) Σ w_k p_k + ε u` mixes, by the same weights, the components `(1 − ε) p_k + ε u`.
So to a fit the background is one more parameter that all components share, and nothing else need
know of it.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from torchgmm._devices import upload
from torchgmm._math.moments import Moments, ratio
from torchgmm._math.special import LOG_ROOT_2PI
from torchgmm._tree import Tensors
from torchgmm.families._background import Background
from torchgmm.families._box import no_shear, robust_range, smaller_box
from torchgmm.families._correlated import correlated
from torchgmm.families._counts import RAREST
from torchgmm.families._estimator import Held
from torchgmm.families._family import Family
from torchgmm.families._prior import Prior
from torchgmm.families._summary import ColumnSummary
from torchgmm.families._wrapper import Wrapper, WrapperEstimator, soften_kept, thinned, unthinned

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


class Noisy(Wrapper):
    """Its means, variances and other descriptions are those of the components alone."""

    is_robust = True
    inner = staticmethod(inner)

    def __init__(self, family: Family) -> None:
        if family.has_atoms:
            raise ValueError(
                f"Uniform noise has a density, which cannot compete with the zeros of {family}. "
                "Leave noise out."
            )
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
        return self.background_of(components).spoil(rows, generator)[0]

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
        return replace(background, logit=-odds.squeeze(-2), shear=upright).spoil(rows, generator)[0]

    def n_parameters(self, components: Tensors) -> Tensor | int:
        return super().n_parameters(components) + 1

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
        found, kept = soften_kept(self.family, count, moments, rows)
        return thinned(found, kept, kept * math.exp(_FIRST))

    def estimator(self, origin: Tensors, ridge: Tensor, dtype: torch.dtype) -> "NoiseEstimator":
        return NoiseEstimator(self, self.family.estimator(inner(origin), ridge, dtype))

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
            self, estimator, *smaller_box(summary, *self._box(summary, bounds.ridge), free)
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

    @property
    def constraint(self) -> Constraint | None:  # type: ignore[override]
        return self.family.constraint

    def means(self, components: Tensors) -> Tensor:
        return self.family.means(inner(components))

    def variances(self, components: Tensors) -> Tensor:
        return self.family.variances(inner(components))

    def describe(self, components: Tensors) -> Any:
        return self.family.describe(inner(components))

    def unsupported(self, x: Tensor, components: Tensors | None) -> tuple[Tensor, str] | None:
        return self.family.unsupported(x, components and inner(components))

    def views(self, x: Tensor, weight: Tensor, most: int) -> list[Tensor]:
        return self.family.views(x, weight, most)


def without_noise(family: Family) -> Family:
    return family.family if isinstance(family, Noisy) else family


def _rest(tensors: Tensors) -> Tensors:
    return {name: tensors[name] for name in _OWN}


@dataclass(frozen=True)
class NoiseEstimator(WrapperEstimator):
    low: Tensor | None = None  # (M, 1, D). None: steps keep the box that they find
    high: Tensor | None = None
    shear: Tensor | None = None

    def maximize(
        self, old: Tensors, count: Tensor, moments: tuple[Moments, ...], held: Held
    ) -> tuple[Tensors, Tensor]:
        found, kept, lost = unthinned(moments)
        kept, lost = count * kept, count * lost
        held = Held(held.means | (kept == 0), held.covariances | (kept == 0))
        components, floored = self.inner.maximize(inner(old), kept, found, held)
        logit = lost.sum(-1, keepdim=True).log() - kept.sum(-1, keepdim=True).log()
        return components | self._background(
            logit.where(~logit.isnan(), old["noise"]), old
        ), floored

    def constrain(self, new: Tensors, old: Tensors, held: Held) -> tuple[Tensors, Tensor]:
        components, floored = self.inner.constrain(inner(new), inner(old), held)
        return components | self._background(new["noise"], old), floored

    def _background(self, logit: Tensor, old: Tensors) -> Tensors:
        box = self.low, self.high, self.shear
        found = {name: t for name, t in zip(_OWN[1:], box, strict=True) if t is not None}
        return _rest(old) | found | {"noise": logit.clamp(-_BOUND, _BOUND)}

    def admits(self, guess: Tensors, result: Tensors) -> Tensor | bool:
        same = (guess["noise_low"] == result["noise_low"]) & (
            guess["noise_high"] == result["noise_high"]
        )
        return same.flatten(1).all(-1) & super().admits(guess, result)

    def falls_under(self, count: Tensor, covariance: Tensor, variance: Tensor) -> Tensor:
        return self.inner.falls_under(count, covariance, variance)

    def escapes(self, new: Tensors, old: Tensors) -> Tensor | bool:
        rises = (new["noise"] - old["noise"]).squeeze(-1) > 0.01
        return rises | super().escapes(new, old)
