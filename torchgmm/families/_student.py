"""Student-t components: Gaussians whose precision is scaled, for each row, by a gamma draw."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._checks import real
from torchgmm._devices import widen
from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments, ratio
from torchgmm._math.newton import cautious_step, in_logs
from torchgmm._math.special import log_peak_ratio
from torchgmm._random import gamma
from torchgmm._tree import Tensors, pick
from torchgmm.families._estimator import Held
from torchgmm.families._family import Family
from torchgmm.families._gaussian.elliptical import Elliptical
from torchgmm.families._gaussian.estimator import GaussianEstimator
from torchgmm.families._gaussian.missing import complete, distances
from torchgmm.families._gaussian.normal import Normal
from torchgmm.families._marginals import HasMarginals, StudentMarginals
from torchgmm.families._prior import Prior
from torchgmm.families._summary import ColumnSummary

# Fitted degrees of freedom. With fewer, a spike on any one row would soon pay.
_FEWEST, _FIRST, _MOST = 0.5, 10.0, 1e4


class StudentT(Elliptical, HasMarginals):
    """Components with heavy tails, which an outlier hardly moves.

    Their `means` are the centres, and their `covariances` the scale matrices. The true covariance
    is `dof / (dof − 2)` times that.

    Args:
        covariance_type: As for `Gaussian`.
        dof: The degrees of freedom of all components. By default each fits its own.
    """

    is_robust = True

    def __init__(self, covariance_type: str = "full", dof: float | None = None) -> None:
        super().__init__(covariance_type)
        self.dof = None if dof is None else real("dof", dof, positive=True)

    def config(self) -> dict[str, Any]:
        return super().config() | {"dof": self.dof}

    def dof_of(self, components: Tensors) -> Tensor:
        """`(*B, K)`."""
        if self.dof is None:
            return components["dof"]
        return torch.full_like(components["means"][..., 0], self.dof)

    def _with_dof(self, components: Tensors, dof: Tensor | None = None) -> Tensors:
        if self.dof is not None:
            return components
        first = torch.full_like(components["means"][..., 0], _FIRST)
        return components | {"dof": first if dof is None else dof}

    # Queries

    def log_prob(self, components: Tensors, x: Tensor, missing: bool = False) -> Tensor:
        squared, log_peak = distances(Normal.of(components, self.structure), x, missing)
        dof = self.dof_of(components).unsqueeze(-1)
        return (log_peak + falloff(squared, dof, _seen(x, missing))).to(x.dtype)

    def draw(
        self, components: Tensors, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        normal = Normal.of(components, self.structure)
        noise = replace(normal, means=torch.zeros_like(normal.means)).draw(chosen, generator)
        precision = gamma(pick(self.dof_of(components), chosen) / 2, generator)
        return pick(normal.means, chosen) + noise * precision.rsqrt().unsqueeze(-1)

    def _tail_scale(
        self, components: Tensors, x: Tensor, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        squared, _ = distances(Normal.of(components, self.structure), x, missing=True)
        squared = squared.gather(-2, chosen.unsqueeze(-2)).squeeze(-2)
        dof, seen = pick(self.dof_of(components), chosen), (~x.isnan()).sum(-1)
        precision = gamma((dof + seen) / 2, generator) * (dof + seen) / (dof + squared)
        return precision.rsqrt().unsqueeze(-1)

    def variances(self, components: Tensors) -> Tensor:
        dof = self.dof_of(components).unsqueeze(-1)
        return Normal.of(components, self.structure).variance * dof / (dof - 2).clamp(min=0)

    def marginals(self, components: Tensors) -> StudentMarginals:
        normal, dof = Normal.of(components, self.structure), self.dof_of(components)
        return StudentMarginals(normal.means, normal.variance.sqrt(), dof.unsqueeze(-1))

    def describe(self, components: Tensors) -> Tensors:
        return super().describe(components) | {"dof": self.dof_of(components)}

    def n_parameters(self, components: Tensors) -> int:
        fitted = components["means"].shape[-2] * (self.dof is None)
        return super().n_parameters(components) + fitted

    def n_held(self, components: Tensors, held: Held) -> Tensor:
        dofs = (held.means & held.covariances).sum(-1) * (self.dof is None)
        return super().n_held(components, held) + dofs

    # Fitting

    def moments(
        self, components: Tensors, x: Tensor, shares: Tensor, missing: bool = False
    ) -> tuple[Moments, ...]:
        normal = Normal.of(components, self.structure)
        filled = complete(normal.means, normal.factor, x, shares) if missing else None
        residual = normal.residual(x) if filled is None else filled.residual
        dof, seen = self.dof_of(components).unsqueeze(-1), _seen(x, missing)
        far = normal.squared_distance(residual) / dof
        weighted = shares * (1 + seen / dof) / (1 + far)  # by the precision that the row expects
        mean_weight = weighted.sum(-1)
        found = Moments.of(
            residual, ratio(weighted, mean_weight.unsqueeze(-1)), self.structure.dense
        )
        spread, slopes = found.covariance, None
        if filled is not None and filled.uncertainty is not None:
            spread = spread + ratio(filled.uncertainty, mean_weight[..., None, None])
        if self.dof is None:
            out = far / (1 + far)
            tails = torch.stack([far.log1p() - out, out, out.square()])
            if missing:
                slopes = (shares.unsqueeze(-1) * dof_slopes(dof, seen, *tails)).sum(-2)
            else:  # in which they are linear
                slopes = dof_slopes(dof, seen, *(shares * tails).sum(-1, keepdim=True)).squeeze(-2)
            slopes = ratio(slopes, mean_weight.unsqueeze(-1)).to(mean_weight.dtype)
        return (Moments(normal.means + found.mean, spread, slopes, mean_weight),)

    def implied_moments(self, components: Tensors) -> tuple[Moments, ...]:
        dof, d = self.dof_of(components), self.n_features(components)
        both = dof + d
        information = (_trigamma(dof / 2) - _trigamma(both / 2)) / 4
        information = information - d * (both + 4) / (2 * dof * both * (both + 2))
        slopes = in_logs(dof, torch.zeros_like(dof), -information) if self.dof is None else None
        scale = mx.square(components["factor"])
        return (Moments(components["means"], scale, slopes, torch.ones_like(dof)),)

    def estimator(self, origin: Tensors, ridge: Tensor, dtype: torch.dtype) -> GaussianEstimator:
        return self._fitting_dof(super().estimator(origin, ridge, dtype))

    def estimator_for(
        self,
        summary: ColumnSummary,
        n_components: int,
        reg_covar: float | None,
        prior: Prior | None,
    ) -> GaussianEstimator:
        return self._fitting_dof(super().estimator_for(summary, n_components, reg_covar, prior))

    def _fitting_dof(self, estimator: GaussianEstimator) -> GaussianEstimator:
        return StudentEstimator(**vars(estimator)) if self.dof is None else estimator

    # Starts, and unconstrained coordinates

    def upright(self, means: Tensor, scale: Tensor) -> Tensors:
        return self._with_dof(super().upright(means, scale))

    def convert(self, family: Family, components: Tensors, weights: Tensor) -> Tensors:
        dof = family.dof_of(components) if isinstance(family, StudentT) else None
        return self._with_dof(super().convert(family, components, weights), dof)

    def origin(self, components: Tensors, scale: Tensor | None) -> Tensors:
        return self._with_dof(super().origin(components, scale), components.get("dof"))

    def move(self, origin: Tensors, step: Tensors) -> Tensors:
        dof = origin["dof"] * step["dof"].clamp(-20, 20).exp() if self.dof is None else None
        return self._with_dof(super().move(origin, step), dof)

    def step_to(self, origin: Tensors, components: Tensors) -> Tensors:
        dof = (components["dof"] / origin["dof"]).log() if self.dof is None else None
        return self._with_dof(super().step_to(origin, components), dof)


@dataclass(frozen=True)
class StudentEstimator(GaussianEstimator):
    """The degrees of freedom climb the likelihood itself, since EM would take them far longer."""

    def maximize(
        self, old: Tensors, count: Tensor, moments: tuple[Moments, ...], held: Held
    ) -> tuple[Tensors, Tensor]:
        components, floored = super().maximize(old, count, moments, held)
        dof, slopes = old["dof"].expand_as(count), moments[0].extra
        if slopes is not None:  # which a start lacks
            dof = _bounded(dof * cautious_step(slopes).exp(), dof, held)
        return components | {"dof": dof}, floored

    def constrain(self, new: Tensors, old: Tensors, held: Held) -> tuple[Tensors, Tensor]:
        components, floored = super().constrain(new, old, held)
        return components | {"dof": _bounded(new["dof"], old["dof"], held)}, floored

    def admits(self, guess: Tensors, result: Tensors) -> Tensor:
        within = (guess["dof"] >= _FEWEST) & (guess["dof"] <= _MOST)
        return super().admits(guess, result) & within.all(-1)

    def escapes(self, new: Tensors, old: Tensors) -> Tensor:
        return (new["dof"] < 0.8 * old["dof"]).any(-1)


def falloff(squared: Tensor, dof: Tensor, n_features: Tensor | int) -> Tensor:
    """The log-density at a squared distance, less the normal's at the centre."""
    peak = log_peak_ratio(widen(dof), n_features).to(squared.dtype)
    return peak - (dof + n_features) / 2 * (squared / dof).log1p()


def dof_slopes(dof: Tensor, n_features: Tensor | int, *tails: Tensor) -> Tensor:
    """The first two derivatives of a log-density in log `dof`, on a new last axis.

    For a squared distance δ and `v = δ / (dof + δ)`, the `tails` are `−log(1 − v) − v`, `v` and
    `v²`. In these terms little cancels, however large `dof` is.
    """
    dof, (excess, out, square) = widen(dof), _tree.apply(widen, tails)
    low, high, share = dof / 2, (dof + n_features) / 2, n_features / dof
    slope = high.digamma() - low.digamma() - share * (1 - out) - excess
    curvature = (_trigamma(high) - _trigamma(low)) / 2
    curvature = curvature + (share * (1 - 2 * out + square) + square) / dof
    return in_logs(dof, slope, curvature) / 2


def _trigamma(values: Tensor) -> Tensor:
    return values.polygamma(1)


def _seen(x: Tensor, missing: bool) -> Tensor | int:
    """The columns that each row has, `(*B, 1, N)`."""
    return (~x.isnan()).sum(-1).unsqueeze(-2).to(x.dtype) if missing else x.shape[-1]


def _bounded(dof: Tensor, old: Tensor, held: Held) -> Tensor:
    return torch.where(held.means & held.covariances, old, dof.clamp(_FEWEST, _MOST))
