"""Families whose M-step matches the mean of a statistic in each column."""

from abc import abstractmethod

import torch
from torch import Tensor

from torchgmm._devices import widen
from torchgmm._math.moments import Moments, ratio
from torchgmm.families._family import Family, Tensors
from torchgmm.families._prior import Prior
from torchgmm.families._summary import Summary


class MomentMatching(Family):
    """What follows once the M-step is: make the model's mean of T(x) equal the data's.

    Components are `natural` parameters, `(*B, K, D, S)`, for `S` statistics of each column.
    """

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

    def _unit(self, natural: Tensor) -> Tensor:
        """The length of a step in η that changes the density about as much everywhere."""
        return torch.ones_like(natural)

    def log_prob(self, components: Tensors, x: Tensor, gaps: bool = False) -> Tensor:
        # The three terms cancel, for large counts by more than float32 has to give.
        natural, values = widen(components["natural"]), widen(x)
        statistics, base = self._statistics(values, natural), self._log_base(values)
        partition = self._log_partition(natural)
        if gaps:
            present = ~x.isnan()
            statistics, base = statistics.where(present.unsqueeze(-1), 0), base.where(present, 0)
            partition = partition @ present.mT.to(partition.dtype)
        else:
            partition = partition.sum(-1, keepdim=True)
        product = natural.flatten(-2) @ statistics.flatten(-2).mT
        return (product - partition + base.sum(-1).unsqueeze(-2)).to(x.dtype)

    def n_features(self, components: Tensors) -> int:
        return components["natural"].shape[-2]

    def n_parameters(self, components: Tensors) -> Tensor | int:
        return components["natural"].shape[-3:].numel()

    def width(self, n_features: int) -> int:
        return 2 * n_features

    def moments(
        self, components: Tensors, x: Tensor, shares: Tensor, gaps: bool = False
    ) -> tuple[Moments, ...]:
        natural = components["natural"]
        statistics = self._statistics(x, natural)
        if not gaps:
            return (Moments(shares @ statistics.flatten(-2)),)
        absent = x.isnan()
        seen = shares @ statistics.masked_fill(absent.unsqueeze(-1), 0).flatten(-2)
        unseen = (shares @ absent.to(x.dtype)).unsqueeze(-1) * self._expectation(natural)
        return (Moments(seen + unseen.flatten(-2)),)

    def implied_moments(self, components: Tensors) -> tuple[Moments, ...]:
        return (Moments(self._expectation(components["natural"]).flatten(-2)),)

    def maximize(
        self,
        components: Tensors,
        count: Tensor,
        moments: tuple[Moments, ...],
        limits: Tensors,
        held: Tensors,
    ) -> tuple[Tensors, Tensor]:
        (found,), old = moments, components["natural"]
        if "prior_mean" in limits:
            found = found.merge(Moments(limits["prior_mean"]), count, limits["prior_precision"])
        target = found.mean.unflatten(-1, old.shape[-2:])
        natural = self._match(target, old.expand_as(target).contiguous())
        return self.settle({"natural": natural}, components, limits, held)

    def limits(
        self, summary: Summary, n_components: int, reg_covar: float | None, prior: Prior | None
    ) -> Tensors:
        if prior is None:
            return {}
        (overall,) = self.implied_moments(self.broad(summary))
        precision = torch.full_like(overall.mean[..., 0], prior.mean_precision)
        return {"prior_mean": overall.mean, "prior_precision": precision}

    def log_prior(self, components: Tensors, limits: Tensors) -> Tensor:
        natural = components["natural"]
        fit = (natural.flatten(-2) * limits["prior_mean"]).sum(-1)
        return (limits["prior_precision"] * (fit - self._log_partition(natural).sum(-1))).sum(-1)

    def _observed_mean(self, summary: Summary, natural: Tensor) -> Tensor:
        """The sample's mean of T(x), `(M, 1, D, S)`, or `natural`'s own where nothing was seen."""
        weight = (summary.weight.unsqueeze(-1) * ~summary.x.isnan()).unsqueeze(-1)
        total = weight.sum(-3, keepdim=True)
        statistics = self._statistics(widen(summary.x), natural).where(weight > 0, 0)
        mean = ratio((weight * statistics).sum(-3, keepdim=True), total)
        return mean.where(total > 0, self._expectation(natural))

    def soften(
        self, count: Tensor, moments: tuple[Moments, ...], rows: Tensor
    ) -> tuple[Moments, ...]:
        (found,) = moments
        overall = ratio(count, count.sum(-1, keepdim=True)).unsqueeze(-2) @ found.mean
        # Means are all that tells these clusters apart, so one row is enough: it rules out zeros.
        return (found.merge(Moments(overall), count, torch.ones_like(count)),)

    def origin(self, components: Tensors, scale: Tensor | None) -> Tensors:
        return {"natural": components["natural"], "unit": self._unit(components["natural"])}

    def move(self, origin: Tensors, step: Tensors) -> Tensors:
        return {"natural": origin["natural"] + origin["unit"] * step["natural"]}

    def step_to(self, origin: Tensors, components: Tensors) -> Tensors:
        return {"natural": ratio(components["natural"] - origin["natural"], origin["unit"])}

    def settle(
        self, new: Tensors, old: Tensors, limits: Tensors, held: Tensors
    ) -> tuple[Tensors, Tensor]:
        natural = old["natural"].where(held["means"][..., None, None], new["natural"])
        return {"natural": natural}, torch.zeros_like(held["means"])
