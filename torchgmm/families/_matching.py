"""Families whose M-step matches the mean of a statistic in each column."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import columns_of, widen
from torchgmm._math.moments import Moments, ratio
from torchgmm._tree import Tensors
from torchgmm.families._estimator import Estimator, Held
from torchgmm.families._family import Family
from torchgmm.families._prior import Prior
from torchgmm.families._summary import ColumnSummary


class MomentMatching(Family):
    """What follows once the M-step is: make the model's mean of T(x) equal the data's.

    Components are `natural` parameters, `(*B, K, D, S)`, for `S` statistics of each column.
    """

    closed_form = True
    _can_collapse = False  # onto a few rows, with a likelihood that has no bound

    @abstractmethod
    def _statistics(self, x: Tensor, natural: Tensor) -> Tensor:
        """T(x), `(*B, N, D, S)`."""

    @abstractmethod
    def _log_partition(self, natural: Tensor) -> Tensor:
        """A(η), `(..., D)`."""

    @abstractmethod
    def _expectation(self, natural: Tensor) -> Tensor:
        """∇A(η), the mean of T(x)."""

    @abstractmethod
    def _match(self, target: Tensor, natural: Tensor) -> Tensor:
        """Parameters whose expectation is `target`, or at least nearer to it than `natural`'s."""

    def _log_base(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def _valid(self, natural: Tensor) -> Tensor:
        """Whether each column's η is in the domain, `(..., D)`."""
        return ~natural.isinf().any(-1)

    def _breadth(self, natural: Tensor) -> Tensor:
        """How far each statistic varies, in a family that can collapse."""
        raise NotImplementedError

    def _unit(self, natural: Tensor) -> Tensor:
        """The length of a step in η that changes the density about as much everywhere."""
        return torch.ones_like(natural)

    def log_prob(self, components: Tensors, x: Tensor, missing: bool = False) -> Tensor:
        # The three terms cancel, for large counts by more than float32 has to give.
        natural, values = widen(components["natural"]), widen(x)
        base, partition = self._log_base(values), self._log_partition(natural)
        if missing:
            present = ~x.isnan()
            base, partition = base.where(present, 0), partition @ present.mT.to(partition.dtype)
        else:
            partition = partition.sum(-1, keepdim=True)
        product = self._products(natural, values, missing)
        return (product - partition + base.sum(-1).unsqueeze(-2)).to(x.dtype)

    def _products(self, natural: Tensor, x: Tensor, missing: bool) -> Tensor:
        """η·T(x), summed over the observed columns, `(*B, K, N)`."""
        return natural.flatten(-2) @ self._observed(x, natural, missing).mT

    def _sums(self, natural: Tensor, x: Tensor, shares: Tensor, missing: bool) -> Tensor:
        """T(x), summed by `shares` over the rows that observed it, `(*B, K, D S)`."""
        return shares @ self._observed(x, natural, missing)

    def _observed(self, x: Tensor, natural: Tensor, missing: bool) -> Tensor:
        statistics = self._statistics(x, natural)
        return (
            statistics.masked_fill(x.isnan().unsqueeze(-1), 0) if missing else statistics
        ).flatten(-2)

    def marginal(self, components: Tensors, dims: list[int]) -> tuple[Family, Tensors]:
        return self, {"natural": columns_of(components["natural"].mT, dims).mT}

    def tensor_names(self) -> list[str]:
        return ["natural"]

    def n_features(self, components: Tensors) -> int:
        return components["natural"].shape[-2]

    def n_parameters(self, components: Tensors) -> Tensor | int:
        return components["natural"].shape[-3:].numel()

    def row_cost(self, components: Tensors, n_components: int, missing: bool) -> int:
        n_features, n_statistics = components["natural"].shape[-2:]
        return n_features * (n_statistics + n_components) * (1 + missing)

    def moments(
        self, components: Tensors, x: Tensor, shares: Tensor, missing: bool = False
    ) -> tuple[Moments, ...]:
        natural = components["natural"]
        seen = self._sums(natural, x, shares, missing)
        if not missing:
            return (Moments(seen),)
        unseen = (shares @ x.isnan().to(x.dtype)).unsqueeze(-1) * self._expectation(natural)
        return (Moments(seen + unseen.flatten(-2)),)

    def implied_moments(self, components: Tensors) -> tuple[Moments, ...]:
        return (Moments(self._expectation(components["natural"]).flatten(-2)),)

    def estimator(self, origin: Tensors, ridge: Tensor, dtype: torch.dtype) -> "MatchingEstimator":
        return MatchingEstimator(self)

    def estimator_for(
        self,
        summary: ColumnSummary,
        n_components: int,
        reg_covar: float | None,
        prior: Prior | None,
    ) -> "MatchingEstimator":
        estimator = MatchingEstimator(self).with_prior(summary, prior)
        if not self._can_collapse:
            return estimator
        return replace(estimator, narrowest=1e-7 * self._breadth(self.broad(summary)["natural"]))

    def _observed_mean(self, summary: ColumnSummary, natural: Tensor) -> Tensor:
        """The sample's mean of T(x), `(M, 1, D, S)`, or `natural`'s own where nothing was seen."""
        weight = summary.weight.unsqueeze(-2)
        x = widen(summary.x).masked_fill(weight.mT == 0, torch.nan)
        total = (weight @ (~x.isnan()).to(x.dtype)).unsqueeze(-1)
        mean = ratio(self._sums(natural, x, weight, True).unflatten(-1, natural.shape[-2:]), total)
        return mean.where(total > 0, self._expectation(natural))

    def origin(self, components: Tensors, scale: Tensor | None) -> Tensors:
        return {"natural": components["natural"], "unit": self._unit(components["natural"])}

    def move(self, origin: Tensors, step: Tensors) -> Tensors:
        return {"natural": origin["natural"] + origin["unit"] * step["natural"]}

    def step_to(self, origin: Tensors, components: Tensors) -> Tensors:
        return {"natural": ratio(components["natural"] - origin["natural"], origin["unit"])}


@dataclass(frozen=True)
class MatchingEstimator(Estimator):
    """A column whose new parameters are invalid, or have collapsed, keeps its old ones."""

    family: MomentMatching
    prior_mean: Tensor | None = None  # (M, 1, D S): the statistics of the imagined rows
    prior_precision: Tensor | None = None  # (M, 1): and their number
    narrowest: Tensor | None = None  # (M, 1, D, S): the breadth at which it has collapsed

    def maximize(
        self, old: Tensors, count: Tensor, moments: tuple[Moments, ...], held: Held
    ) -> tuple[Tensors, Tensor]:
        target = self._target(old, count, moments)
        natural = self.family._match(target, old["natural"].expand_as(target).contiguous())
        return self.constrain({"natural": natural}, old, held)

    def _target(self, old: Tensors, count: Tensor, moments: tuple[Moments, ...]) -> Tensor:
        (found,) = moments
        if self.prior_mean is not None and self.prior_precision is not None:
            found = found.merge(Moments(self.prior_mean), count, self.prior_precision)
        return found.mean.unflatten(-1, old["natural"].shape[-2:])

    def with_prior(self, summary: ColumnSummary, prior: Prior | None) -> Self:
        if prior is None:
            return self
        (overall,) = self.family.implied_moments(self.family.broad(summary))
        precision = torch.full_like(overall.mean[..., 0], prior.mean_precision)
        return replace(self, prior_mean=overall.mean, prior_precision=precision)

    def constrain(self, new: Tensors, old: Tensors, held: Held) -> tuple[Tensors, Tensor]:
        natural = new["natural"]
        sound = self.family._valid(natural) | natural.isnan().any(-1)
        collapsed = self._collapsed(natural)
        taken = sound & ~collapsed & ~held.means.unsqueeze(-1)
        return _tree.where(taken, new, old), collapsed.any(-1) & ~held.means

    def admits(self, guess: Tensors, result: Tensors) -> Tensor:
        natural = guess["natural"]
        return (self.family._valid(natural) & ~self._collapsed(natural)).flatten(1).all(-1)

    def escapes(self, new: Tensors, old: Tensors) -> Tensor | bool:
        if self.family._can_collapse:  # and so has units
            return False
        # A probability or a rate of next to 0 grows by a constant factor, and η is its logarithm.
        return (old["natural"].abs() - new["natural"].abs() > 0.01).flatten(1).any(-1)

    def _collapsed(self, natural: Tensor) -> Tensor:
        if self.narrowest is None:
            return torch.zeros_like(natural[..., 0], dtype=torch.bool)
        return (self.family._breadth(natural) < self.narrowest).any(-1)

    def log_prior(self, components: Tensors) -> Tensor | float:
        if self.prior_mean is None or self.prior_precision is None:
            return 0.0
        natural = components["natural"]
        fit = (natural.flatten(-2) * self.prior_mean).sum(-1)
        return (self.prior_precision * (fit - self.family._log_partition(natural).sum(-1))).sum(-1)
