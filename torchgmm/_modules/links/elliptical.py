"""Gaussian and Student-t components, each by a root of its precision: a density needs no solve.

Targets are taken to standard units, and perhaps decorrelated by a fixed lower triangular `W`.
There a component whitens its residual as `diag(1/s) (I + A) r`, with `A` strictly lower triangular.
"""

from typing import Any

import torch
from torch import Tensor

from torchgmm._devices import any_or_unknown, full_precision, on_host, widen
from torchgmm._math import matrices as mx
from torchgmm._math.special import LOG_ROOT_2PI
from torchgmm._modules.links import missing_targets, shear, targets
from torchgmm._modules.links.link import Link, Outputs, softly_within
from torchgmm._tree import Tensors
from torchgmm.families._family import require_linear, spread_out
from torchgmm.families._gaussian.normal import Normal
from torchgmm.families._student import falloff

LOG_SCALE = 10.0  # within which float32 losses and gradients are finite


class GaussianLink(Link):
    """Its outputs are the means, `log s`, and the entries of `A`."""

    predictors = ("location",)

    def __init__(
        self, family: Any, n_components: int, n_features: int, whiten: bool | None
    ) -> None:
        require_linear(family, "A head")
        structure, k, d = family.structure, n_components, n_features
        self.n_components, self.n_features = k, d
        self.whitens = d > 1 and (structure.dense if whiten is None else whiten)
        self.shears = d > 1 and structure.dense
        if self.whitens and not structure.dense:  # whose predictions are then correlated
            family = type(family)(**family.config() | {"covariance_type": "full"})
        self.family, self.structure = family, family.structure
        self.n_covariances = 1 if structure.shared else k
        heights = [min(structure.size(d), d)] + [d * (d - 1) // 2] * self.shears
        self.sizes = [d * k, *(height * self.n_covariances for height in heights)]

    @property
    def widening(self) -> list[float]:  # type: ignore[override]
        return [float(place == 1) for place in range(len(self.sizes))]

    def start(self, y: Tensor | None) -> tuple[Tensors, list[Tensor]]:
        k, d = self.n_components, self.n_features
        if y is None:
            units = {"location": torch.zeros(d), "scale": torch.ones(d)}
            units |= {"whitener": torch.eye(d)} if self.whitens else {}
            return units, [torch.special.ndtri(spread_out(k, d)).mT.flatten()]
        units, standard = targets.units(y, self.structure, self.whitens)
        return units, [targets.centres(standard, k).mT.flatten(), torch.full((1,), -0.5)]

    def _parts(self, outputs: Outputs) -> tuple[Tensor, Tensor, Tensor | None]:
        """The means, `(D, K, n)`, and `−log s` and A, each `(·, K or 1, n)`."""

        def by_component(part: Tensor, count: int) -> Tensor:
            return part.unflatten(0, (part.shape[0] // count, count))

        log_precisions = -softly_within(LOG_SCALE, by_component(outputs[1], self.n_covariances))
        below = by_component(outputs[2], self.n_covariances) if self.shears else None
        return by_component(outputs[0], self.n_components), log_precisions, below

    def _kept(self, seen: Tensor) -> Tensor:
        """The cells on which a seen one depends. The others can simply be left out."""
        if not (self.shears or self.whitens):
            return seen
        count = seen.cumsum(-1)
        return seen | (count < count[:, -1:])

    def best_order(self, seen: Tensor) -> Tensor | None:
        counts = (self._kept(seen) & ~seen).sum(-1)
        return counts.argsort(stable=True) if on_host(counts) and counts.any() else None

    def log_probs(self, outputs: Outputs, units: Tensors, y: Tensor, seen: Tensor | None) -> Tensor:
        means, log_precisions, below = self._parts(outputs)
        y = y if seen is None else y.where(seen, units["location"])
        target = ((y - units["location"]) / units["scale"]).to(means.dtype).mT
        log_width = units["scale"].to(means.dtype).log() + LOG_ROOT_2PI
        precisions = log_precisions.exp()
        log_heights = log_precisions.expand(self.n_features, -1, -1)
        if self.whitens:
            whitener = units["whitener"].to(means.dtype)
            with full_precision(y.device):
                target = whitener @ target
            log_gain = whitener.diagonal().log()
        else:
            whitener = torch.eye(self.n_features, dtype=means.dtype, device=means.device)
            log_gain = torch.zeros_like(log_width)
        residual = means - target.contiguous().unsqueeze(1)  # its sign does not matter
        if seen is None:
            log_peak = log_heights.sum(0) + (log_gain - log_width).sum()
            squared = _squared(residual, precisions, below)
            return self._density(outputs, log_peak, squared, self.n_features)

        kept = self._kept(seen)
        counted = kept.mT.contiguous().unsqueeze(1).to(means.dtype)
        log_peak = (log_heights * counted).sum(0) + (kept * log_gain - seen * log_width).sum(-1)
        if kept is not seen and any_or_unknown(hidden := kept & ~seen):
            with full_precision(y.device):
                squared, log_det = missing_targets.project(
                    hidden, whitener, residual, precisions * counted, below
                )
        else:
            squared = _squared(residual, precisions * counted, below)
            log_det = log_peak.new_zeros(())
        return self._density(outputs, log_peak - log_det, squared, seen.sum(-1))

    def _density(
        self, outputs: Outputs, log_peak: Tensor, squared: Tensor, n_seen: Tensor | int
    ) -> Tensor:
        return torch.sub(log_peak, squared, alpha=0.5)

    def components(self, outputs: Outputs, units: Tensors) -> Tensors:
        means, log_precisions, below = self._parts(outputs)
        units = {name: unit.to(means.dtype) for name, unit in units.items()}
        means, root = means.transpose(0, -1), (-log_precisions).exp().transpose(0, -1).unsqueeze(-1)
        with full_precision(means.device):
            if below is not None:
                root = mx.invert(shear.matrix(below, self.n_features)) * root.mT
            if self.whitens:
                colour = mx.invert(widen(units["whitener"])).to(means.dtype)
                means, root = means @ colour.mT, colour @ root if self.shears else colour * root.mT
        normal = Normal(
            units["location"].unsqueeze(-2) + units["scale"] * means, root, self.structure
        )
        return normal.stretched(units["scale"].unsqueeze(-1)).components


class StudentLink(GaussianLink):
    """One more output gives degrees of freedom that are not fixed. Above 2, there is a variance."""

    def __init__(
        self, family: Any, n_components: int, n_features: int, whiten: bool | None
    ) -> None:
        super().__init__(family, n_components, n_features, whiten)
        self.dof = family.dof
        self.sizes += [n_components] * (self.dof is None)

    def _dof(self, outputs: Outputs) -> Tensor:
        if self.dof is None:
            return 2 + 4 * softly_within(6.0, outputs[-1]).exp()
        return outputs[0].new_full((1,), self.dof)

    def _density(
        self, outputs: Outputs, log_peak: Tensor, squared: Tensor, n_seen: Tensor | int
    ) -> Tensor:
        return log_peak + falloff(squared, self._dof(outputs), n_seen)

    def components(self, outputs: Outputs, units: Tensors) -> Tensors:
        fitted = {"dof": self._dof(outputs).mT} if self.dof is None else {}
        return super().components(outputs, units) | fitted


def _squared(residual: Tensor, precisions: Tensor, below: Tensor | None) -> Tensor:
    whitened = (residual if below is None else shear.times(below, residual)) * precisions
    return (whitened * whitened).sum(0)
