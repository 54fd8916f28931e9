"""A network's last layer that predicts a Gaussian mixture."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchgmm import _tree
from torchgmm._checks import whole
from torchgmm._devices import full_precision, on_host, widen, working_dtype
from torchgmm._distribution import overlap
from torchgmm._distribution.mixture import Mixture
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.kmeans import Points
from torchgmm._fit.plan import require_room
from torchgmm._inputs.arrays import as_tensor
from torchgmm._math.repeatable import median
from torchgmm._math.special import LOG_ROOT_2PI
from torchgmm.families import Gaussian
from torchgmm.families._family import spread_out
from torchgmm.families._gaussian.normal import Normal

# Within these bounds, in the targets' standard deviations, float32 losses and gradients are finite.
_LOG_SCALE = 10.0
_LARGEST = 1e4

# Logits (K, n), means (D, K, n), −log s (D or 1, K or 1, n), and each column of A below the
# diagonal, (D − 1 − j, K or 1, n). Rows come last, where operations on them vectorize.
Outputs = tuple[Tensor, Tensor, Tensor, tuple[Tensor, ...]]


class MixtureDensityHead(nn.Module):
    """Maps features `h`, `(..., in_features)`, to a Gaussian mixture over `n_features` targets.

    Each component whitens a residual as `diag(1/s) (I + A) r`, with `A` strictly lower
    triangular: a factor of the precision, so that a density needs no solve.

    >>> head = MixtureDensityHead(16, 2, n_components=3)
    >>> h, y = torch.randn(32, 16), torch.randn(32, 2)
    >>> loss = -head.init_from(y).log_prob(h, y).mean()
    >>> head(h).sample((5,)).shape
    torch.Size([5, 32, 2])
    """

    location: Tensor
    scale: Tensor

    def __init__(
        self, in_features: int, n_features: int, n_components: int, *, covariance_type: str = "full"
    ) -> None:
        super().__init__()
        self.in_features = whole("in_features", in_features)
        self.n_features = whole("n_features", n_features)
        self.n_components = whole("n_components", n_components)
        self.covariance_type = covariance_type
        self._family = Gaussian(covariance_type)
        self._family.require_linear("A head")
        require_room(
            self._family, n_components, n_features, in_features / 4, torch.get_default_device()
        )
        structure = self._family.structure
        self._n_covariances = 1 if structure.shared else n_components
        heights = [min(structure.size(n_features), n_features)]
        heights += range(n_features - 1, 0, -1) if structure.dense else []
        self._sizes = [n_components, n_features * n_components]
        self._sizes += [height * self._n_covariances for height in heights]
        self.linear = nn.Linear(in_features, sum(self._sizes))
        self.register_buffer("location", torch.zeros(n_features))
        self.register_buffer("scale", torch.ones(n_features))
        with torch.no_grad():
            self.linear.weight.mul_(0.1)
        self._set_bias(torch.special.ndtri(spread_out(n_components, n_features)), 0.0)

    def extra_repr(self) -> str:
        return (
            f"n_features={self.n_features}, n_components={self.n_components}, "
            f"covariance_type={self.covariance_type!r}"
        )

    @torch.no_grad()
    def _set_bias(self, means: Tensor, log_scale: float) -> None:
        _, for_means, for_scales, *_ = self.linear.bias.zero_().split(self._sizes)
        for_means.copy_(means.mT.flatten())
        for_scales.fill_(log_scale)

    @torch.no_grad()
    def init_from(self, y: Any) -> Self:
        """Take the units of the training targets, `(..., D)`, and spread the components out."""
        y = widen(self._targets(as_tensor(y, "y").detach(), None)).reshape(-1, self.n_features)
        if not (len(y) and y.isfinite().all()):
            raise ValueError("y must have rows, and no NaN or infinity. Drop such targets.")
        # Wild targets may get a component, but must not set the units.
        low, high = y.sort(0).values[[len(y) // 10, -1 - len(y) // 10]]
        reach = (3 * (high - low)).where(high > low, torch.inf)
        variance, location = torch.var_mean(y.clamp(low - reach, high + reach), 0, correction=0)
        variance = self._family.structure.restrict(variance.unsqueeze(-1)).squeeze(-1)
        scale = variance.sqrt().where(variance > (1e-12 * location).square(), 1)
        self.location.copy_(location)
        self.scale.copy_(scale)
        self._set_bias(_centres((y - location) / scale, self.n_components), -0.5)
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        units = dict(self.named_buffers(recurse=False))
        super()._apply(fn, recurse)
        if self.scale.dtype.itemsize < 4:  # half precision cannot hold the targets' units
            for name, value in units.items():
                setattr(self, name, value.to(self.scale.device, torch.float32))
        return self

    def forward(self, h: Tensor) -> Mixture:
        """A `Mixture` of batch shape `h.shape[:-1]`."""
        return _Prediction(self, self._outputs(h), h.shape[:-1])

    def log_prob(self, h: Tensor, y: Tensor) -> Tensor:
        """The log-density of each target, as a plain tensor: this compiles and exports."""
        return self._log_prob(self._outputs(h), self._targets(y, h.shape[:-1]))

    def l2e_loss(self, h: Tensor, y: Tensor, normalize: bool = False) -> Tensor:
        """`∫p² − 2 p(y)` for each row: a loss for regression that outliers cannot drag.

        It vanishes as D or the units grow. For training, `normalize` divides it by `∫φ²` of the
        Gaussian φ that has the targets' scale.
        """
        outputs, y = self._outputs(h), self._targets(y, h.shape[:-1])
        log_unit, cap = overlap.log_self_overlap(widen(self.scale)), 50.0
        p = self._mixture(_tree.apply(widen, outputs), h.shape[:-1])
        density = (self._log_prob(outputs, y) - log_unit.unsqueeze(0)).clamp(max=cap).exp()
        loss = overlap.inner(p, p, log_unit, cap) - 2 * density.reshape(h.shape[:-1])
        return (loss if normalize else loss * log_unit.exp()).to(outputs[0].dtype)

    def _targets(self, y: Tensor, batch: torch.Size | None) -> Tensor:
        if self.n_features == 1 and (y.shape == batch or (batch is None and y.shape[-1:] != (1,))):
            y = y.unsqueeze(-1)
        wanted = (*(y.shape[:-1] if batch is None else batch), self.n_features)
        if y.shape != wanted:
            raise ValueError(
                f"y must have shape {wanted}, one target of {self.n_features} feature(s) for each "
                f"row of h, not {tuple(y.shape)}. To broadcast, call head(h).log_prob(y)."
            )
        return y

    def _outputs(self, h: Tensor) -> Outputs:
        if h.shape[-1:] != (self.in_features,):
            raise ValueError(f"h must have shape (..., {self.in_features}), not {tuple(h.shape)}.")
        weight, bias = self.linear.weight, self.linear.bias
        flat = torch.addmm(bias.unsqueeze(-1), weight, h.reshape(-1, self.in_features).mT)
        flat = flat.to(working_dtype(weight.dtype))
        # Looking costs a tenth of what the bound and its gradient do.
        if not on_host(flat) or _exceeds(flat.detach()):
            flat = nn.functional.hardtanh(flat, -_LARGEST, _LARGEST)
        logits, means, *rest = flat.split(self._sizes)
        log_scales, *columns = (part.unflatten(0, (-1, self._n_covariances)) for part in rest)
        log_precisions = (log_scales * (1 / _LOG_SCALE)).tanh() * -_LOG_SCALE
        return logits, means.unflatten(0, (self.n_features, -1)), log_precisions, tuple(columns)

    def _log_prob(self, outputs: Outputs, y: Tensor) -> Tensor:
        logits, means, log_precisions, columns = outputs
        target = ((y - self.location) / self.scale).to(logits.dtype).reshape(-1, self.n_features)
        residual = means - target.mT.contiguous().unsqueeze(1)  # its sign does not matter
        if columns:
            residual = _shear(residual, columns)
        whitened = residual * log_precisions.exp()
        log_det = log_precisions.sum(0) * (self.n_features // len(log_precisions))
        joint = torch.sub(logits + log_det, (whitened * whitened).sum(0), alpha=0.5)
        constant = self.scale.to(logits.dtype).log().sum() + self.n_features * LOG_ROOT_2PI
        return (joint.logsumexp(0) - logits.logsumexp(0) - constant).reshape(y.shape[:-1])

    def _mixture(self, outputs: Outputs, batch: torch.Size) -> Parameters:
        logits, means, log_precisions, columns = _tree.apply(lambda t: t.transpose(0, -1), outputs)
        location, scale = self.location.to(logits.dtype), self.scale.to(logits.dtype)
        factor = (-log_precisions).exp().unsqueeze(-1)
        if columns:
            identity = torch.eye(self.n_features, dtype=logits.dtype, device=logits.device)
            padded = [nn.functional.pad(c, (self.n_features - c.shape[-1], 0)) for c in columns]
            shear = nn.functional.pad(torch.stack(padded, -1), (0, 1)) + identity
            with full_precision(logits.device):
                factor = torch.linalg.solve_triangular(shear, identity, upper=False) * factor.mT
        normal = Normal(location + scale * means, factor, self._family.structure)
        components = normal.stretched(scale.unsqueeze(-1)).components
        return Parameters(self._family, logits.log_softmax(-1), components).reshape(*batch)


def _exceeds(outputs: Tensor) -> bool:
    return (
        bool(outputs.numel())
        and not np.abs(torch.stack(outputs.aminmax()).numpy()).max() <= _LARGEST
    )


def _centres(y: Tensor, n_clusters: int) -> Tensor:
    """The medians of k-means clusters, `(K, D)`."""
    y = y[:: 1 + len(y) // 10_000]
    points = Points(y.unsqueeze(0), torch.ones_like(y[:, 0]).unsqueeze(0), None)
    draws = torch.rand(
        1, 2 * n_clusters, generator=torch.Generator("cpu").manual_seed(0), device="cpu"
    )
    centres = points.lloyd(points.thorough(draws.to(y)), 5)
    members = [y[points.nearest(centres)[0] == k] for k in range(n_clusters)]
    spare = torch.special.ndtri(spread_out(n_clusters, y.shape[-1])).to(y)
    return torch.stack(
        [median(m, 0)[0] if len(m) else s for m, s in zip(members, spare, strict=True)]
    )


def _shear(residual: Tensor, columns: tuple[Tensor, ...]) -> Tensor:
    """`(I + A) r`."""
    features = residual.unbind(0)
    done, rest = [features[0].unsqueeze(0)], residual[1:]
    for column, feature in zip(columns, features, strict=False):
        first, rest = torch.addcmul(rest, column, feature).split([1, len(rest) - 1])
        done.append(first)
    return torch.cat(done)


class _Prediction(Mixture):
    """A head's mixture, which inverts its factors only when more than `log_prob` is asked of it."""

    def __init__(self, head: MixtureDensityHead, outputs: Outputs, batch: torch.Size) -> None:
        self._head, self._outputs = head, outputs
        Distribution.__init__(self, batch, torch.Size([head.n_features]), validate_args=False)

    @cached_property
    def _parameters(self) -> Parameters:  # type: ignore[override]
        # Whoever asks first, later callers get the graph if the outputs have one.
        with torch.set_grad_enabled(self._outputs[0].requires_grad):
            return self._head._mixture(self._outputs, self.batch_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        one_each = [self.batch_shape + self.event_shape] + [self.batch_shape] * (
            self.event_shape == (1,)
        )
        if isinstance(value, Tensor) and value.shape in one_each:
            return self._head._log_prob(self._outputs, self._head._targets(value, self.batch_shape))
        return super().log_prob(value)
