"""Gamma and beta components, each by the link of its mean and the log of its precision.

The log-densities are written about the mean, as a deviance and the error of Stirling's formula.
So float32 is enough, and there is no log-gamma function, which would take most of a step.
"""

from abc import abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import hardtanh, softplus

from torchgmm._math.slopes import with_slopes
from torchgmm._math.special import LOG_ROOT_2PI, stirling_error
from torchgmm._modules.links import targets
from torchgmm._modules.links.link import Link, Outputs, require_unwhitened
from torchgmm._tree import Tensors
from torchgmm.families._family import spread_out
from torchgmm.families._precision import MeanPrecision
from torchgmm.families._summary import ColumnSummary

_BOUND = 15.0  # in logs and logits
_FARTHEST = 30.0  # from the unit location, beyond which a target's gradient could overflow


class PrecisionLink(Link):
    family: MeanPrecision
    predictors = ("location",)

    def __init__(
        self, family: MeanPrecision, n_components: int, n_features: int, whiten: bool | None
    ) -> None:
        require_unwhitened(family, whiten)
        self.family, self.n_components, self.n_features = family, n_components, n_features
        self.sizes = [n_features * n_components] * 2
        self.widening = [0.0, -2.0]

    def start(self, y: Tensor | None) -> tuple[Tensors, list[Tensor]]:
        k, d = self.n_components, self.n_features
        centres = torch.special.ndtri(spread_out(k, d))
        location, scale, log_precision = torch.zeros(d), torch.ones(d), torch.ones(d)
        if y is not None:
            linked = targets.tamed(self.family.link(y))
            summary = ColumnSummary.of(self.mean(linked).unsqueeze(0))
            natural = self.family.broad(summary)["natural"][0, 0]
            # A constant column says nothing of its precision.
            log_precision = self.family.precision(natural).log().masked_fill(summary.constant[0], 1)
            location = self.family.location(natural)
            scale = self.family.link_variance(natural).sqrt().clamp(max=1)
            scale = scale.masked_fill(summary.constant[0], 1)
            standard = ((linked - location) / scale)[:: 1 + len(y) // targets.ROWS]
            centres = targets.centres(standard.nan_to_num(), k).clamp(-3, 3) * (k > 1)
        units = {"location": location, "scale": scale, "log_precision": log_precision}
        return units, [centres.mT.flatten(), torch.full((1,), float(k > 1))]

    def _parts(self, outputs: Outputs, units: Tensors) -> tuple[Tensor, Tensor]:
        """The offsets from the unit location, and the log precisions, each `(D, K, n)`."""
        offset, log_precision = (
            hardtanh(part, -_BOUND, _BOUND).unflatten(0, (self.n_features, -1)) for part in outputs
        )
        scale, usual = (
            units[k].to(offset.dtype).view(-1, 1, 1) for k in ("scale", "log_precision")
        )
        return offset * scale, log_precision + usual

    def log_probs(self, outputs: Outputs, units: Tensors, y: Tensor, seen: Tensor | None) -> Tensor:
        offset, log_precision = self._parts(outputs, units)
        y = y.to(torch.promote_types(y.dtype, offset.dtype))
        inside = ~self.family.unsupported(y, None)[0]
        inside = inside if seen is None else inside & seen
        linked = self.family.link(y.where(inside, 0.5))
        centred = (linked - units["location"]).clamp(-_FARTHEST, _FARTHEST)
        columns = (t.to(offset.dtype).mT.contiguous().unsqueeze(1) for t in (centred, linked))
        each = with_slopes(self._log_density, offset, log_precision, *columns)
        base = self._log_base(linked).masked_fill(~inside, -torch.inf)
        if seen is not None:
            each, base = each * seen.mT.to(each.dtype).unsqueeze(1), base.where(seen, 0)
        return each.sum(0) + base.sum(-1).to(each.dtype)

    def components(self, outputs: Outputs, units: Tensors) -> Tensors:
        offset, log_precision = (part.transpose(0, -1) for part in self._parts(outputs, units))
        location = units["location"].to(offset.dtype).unsqueeze(-2) + offset
        return {"natural": self.family.natural(location, log_precision.exp())}

    @staticmethod
    @abstractmethod
    def mean(location: Tensor) -> Tensor: ...

    @abstractmethod
    def _log_base(self, linked: Tensor) -> Tensor:
        """The part of the log-density that depends on the target alone."""

    @abstractmethod
    def _log_density(
        self, offset: Tensor, log_precision: Tensor, centred: Tensor, linked: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The rest, and its derivatives in the first two arguments.

        `linked` is the link of the target, and `centred` that less the unit location.
        """


class GammaLink(PrecisionLink):
    mean = staticmethod(torch.exp)  # type: ignore[assignment]

    def _log_base(self, linked: Tensor) -> Tensor:
        return -LOG_ROOT_2PI - linked

    def _log_density(
        self, offset: Tensor, log_precision: Tensor, centred: Tensor, linked: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        residual, shape = centred - offset, log_precision.exp()
        excess, (error, slope) = shape * residual.expm1(), stirling_error(shape)
        fit = shape * residual - excess
        return (fit - error).add(log_precision, alpha=0.5), excess, fit - slope + 0.5


class BetaLink(PrecisionLink):
    mean = staticmethod(torch.sigmoid)  # type: ignore[assignment]

    def _log_base(self, linked: Tensor) -> Tensor:
        return (softplus(linked) + softplus(-linked)) / 2 - LOG_ROOT_2PI

    def _log_density(
        self, offset: Tensor, log_precision: Tensor, centred: Tensor, linked: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        # The beta is symmetric, so take the side on which the target is 1 − q, with q ≤ 1/2.
        side = 1 - 2 * (linked < 0).to(linked.dtype)
        q = (-side * linked).sigmoid()
        apart, precision = (centred - offset).mul_(side), log_precision.exp()
        change = q * apart.expm1()  # the target over the mean, less 1
        log_ratio, inverse = change.log1p(), (1 + change).reciprocal()
        mean, rest = (1 - q) * inverse, q * inverse * apart.exp()
        errors, slopes = stirling_error(
            precision * torch.stack([mean, rest, torch.ones_like(mean)])
        )
        pull = precision * rest * apart
        fit = (precision * log_ratio).sub_(pull)
        value = (log_precision + apart).mul_(0.5).add_(fit).sub_(log_ratio)
        value.sub_(errors[0]).sub_(errors[1]).add_(errors[2])
        of_a, of_b, of_both = slopes.sub_(0.5).unbind()
        by_offset = (mean * (pull + of_b)).addcmul_(rest, of_a, value=-1)
        return value, side * by_offset, (fit + of_both).sub_(of_a).sub_(of_b)
