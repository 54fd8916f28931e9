"""`x = μ + W z + σ ε`, for standard normal factors `z` and noise `ε`. No matrix here is D × D."""

from collections.abc import Generator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import columns_of, on_host, widen
from torchgmm._math import matrices as mx
from torchgmm._math.special import LOG_ROOT_2PI
from torchgmm._memory import require_memory
from torchgmm._random import standard_normal
from torchgmm._tree import Tensors, pick
from torchgmm.families._gaussian.normal import Normal, times_chosen
from torchgmm.families._gaussian.structures import STRUCTURES

_NEAR = 1e10  # times the noise variance: squares under this cancel by at most 1e-6 in float64


@dataclass(frozen=True)
class Factors:
    """What each component infers of each row's `z`.

    Attributes:
        root: Of their covariance, `(*B, K, N, R, R)`, or with 1 for N where no value is missing.
        whitened: Their mean in the units of that, `(*B, K, R, N)`.
        squared: The row's squared distance over the columns that it has, `(*B, K, N)`.
        log_peak: The log-density at the mean, over those columns.
    """

    root: Tensor
    whitened: Tensor
    squared: Tensor
    log_peak: Tensor

    @property
    def mean(self) -> Tensor:
        return _times(self.root, self.whitened)

    @property
    def covariance(self) -> Tensor:
        return self.root @ self.root.mT

    @property
    def log_density(self) -> Tensor:
        return torch.sub(self.log_peak, self.squared, alpha=0.5)


@dataclass(frozen=True)
class LowRankNormal:
    """`means` are `(*B, K, D)`, the noise's `sd` `(*B, K, D, 1)`, and `loadings` `(*B, K, D, R)`.

    A batch axis of the last two may be 1.
    """

    means: Tensor
    sd: Tensor
    loadings: Tensor

    @staticmethod
    def of(components: Tensors) -> "LowRankNormal":
        return LowRankNormal(components["means"], components["factor"], components["loadings"])

    @property
    def components(self) -> Tensors:
        """Without the loadings, they are those of diagonal Gaussians."""
        return {"means": self.means, "factor": self.sd, "loadings": self.loadings}

    @property
    def variance(self) -> Tensor:
        return self.sd.squeeze(-1).square() + self.loadings.square().sum(-1)

    @property
    def log_peak(self) -> Tensor:
        return self.infer(self.means[..., :1, :], missing=False).log_peak.squeeze(-1)

    def _posterior(self, seen: Tensor | None, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The `root` and `log_peak` of `Factors`, for the cells `seen`, `(*B, 1, N, D)`."""
        scaled, log_width = widen(self.loadings / self.sd), widen(self.sd).log() + LOG_ROOT_2PI
        if seen is None:
            gram, log_width = (scaled.mT @ scaled).unsqueeze(-3), log_width.sum(-2)
        else:
            products = scaled.unsqueeze(-1) * scaled.unsqueeze(-2)
            gram = (widen(seen) @ products.flatten(-2)).unflatten(-1, products.shape[-2:])
            log_width = (widen(seen) @ log_width).squeeze(-1)
        root = mx.cholesky(gram + torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device))
        return mx.invert(root).mT.to(dtype), (-mx.log_det(root) - log_width).to(dtype)

    def infer(self, x: Tensor, missing: bool) -> Factors:
        """By the Woodbury identity, for rows `(*B, N, D)`."""
        if not missing and (origin := self.common_origin()) is not None:
            return self.infer_about(origin, x)
        seen = ~x.isnan().unsqueeze(-3) if missing else None
        root, log_peak = self._posterior(seen, x.dtype)
        scaled, residual = self.loadings / self.sd, self.residual(x, missing) / self.sd
        whitened = _times(root.mT, scaled.mT @ residual)
        left = residual - scaled @ (mean := _times(root, whitened))
        left = left if seen is None else left * seen.mT
        # As a sum of squares, since the identity's own difference would cancel in float32.
        return Factors(root, whitened, left.square().sum(-2) + mean.square().sum(-2), log_peak)

    def infer_about(self, origin: Tensor, x: Tensor) -> Factors:
        """The same for complete rows, from products with them. It cancels by the `reach`."""
        root, log_peak = self._posterior(None, self.means.dtype)
        precision, offset = self.sd.pow(-2), (self.means - origin).unsqueeze(-1)
        axes, pull = ((self.loadings * precision) @ root.squeeze(-3)).mT, (precision * offset).mT
        each = axes, axes @ offset, precision.mT, pull, pull @ offset
        axes, shift, precision, pull, length = _tree.cast(each, x.dtype)
        columns = (x - origin).mT
        whitened = times_all(axes, columns).sub_(shift)
        squared = times_all(precision, columns.square()) - 2 * times_all(pull, columns) + length
        explained = torch.linalg.vecdot(whitened, whitened, dim=-2)
        return Factors(root, whitened, squared.squeeze(-2) - explained, log_peak)

    def residual(self, x: Tensor, missing: bool) -> Tensor:
        """The rows less each mean, `(*B, K, D, N)`, with 0 for a missing value."""
        columns = x.mT.contiguous().unsqueeze(-3)
        residual = columns - self.means.unsqueeze(-1)
        return residual.masked_fill(columns.isnan(), 0) if missing else residual

    def common_origin(self) -> Tensor | None:
        """A point, `(*B, 1, D)`, about which all components can share one product with the rows."""
        if not on_host(self.means) or self.means.dtype != torch.float64:
            return None
        origin = self.means.detach().mean(-2, keepdim=True)
        return origin if (self.reach(origin).detach().numpy() < _NEAR).all() else None

    def reach(self, origin: Tensor) -> Tensor:
        """The mean square of each column about a point, over the variance of its noise."""
        return ((self.means - origin).square() + self.variance) / self.sd.squeeze(-1).square()

    def expected(self, factors: Factors) -> Tensor:
        """Each row less the mean, `(*B, K, D, N)`, as far as its factors explain it."""
        return self.loadings @ factors.mean

    def draw(self, chosen: Tensor, generator: torch.Generator | None) -> Tensor:
        """A row, `(*B, n, D)`, from each of the `chosen` components."""
        rows = pick(self.means, chosen)
        z = standard_normal(rows[..., :1].expand(*chosen.shape, self.loadings.shape[-1]), generator)
        noise = pick(self.sd.squeeze(-1).expand_as(self.means), chosen)
        noise = noise * standard_normal(rows, generator)
        return rows + noise + times_chosen(self.loadings, self.means.shape[:-1], chosen, z)

    def in_turn(self) -> Generator[tuple[Tensor, Tensor], Tensor, None]:
        """As `Normal.in_turn`, by a Kalman filter for the factors."""
        mean = torch.zeros_like(self.loadings[..., 0, :])
        covariance = torch.ones_like(mean).diag_embed()
        each = self.means.unbind(-1), self.sd.squeeze(-1).unbind(-1), self.loadings.unbind(-2)
        for own, sd, loading in zip(*each, strict=True):
            gain = (covariance * loading.unsqueeze(-2)).sum(-1)
            centre, variance = own + (loading * mean).sum(-1), (loading * gain).sum(-1) + sd**2
            value = yield centre, variance.sqrt()
            mean = mean + gain * ((value - centre) / variance).unsqueeze(-1)
            covariance = covariance - mx.outer(gain, covariance) / variance[..., None, None]

    # Other normals

    def marginal(self, dims: list[int]) -> "LowRankNormal":
        rest = (columns_of(matrix.mT, dims).mT for matrix in (self.sd, self.loadings))
        return LowRankNormal(columns_of(self.means, dims), *rest)

    def given(self, factors: Factors) -> "LowRankNormal":
        """The factors of one row, which other columns have shown."""
        means = self.means + self.expected(factors).squeeze(-1)
        return replace(self, means=means, loadings=self.loadings @ factors.root.squeeze(-3))

    def stretched(self, scale: Tensor | float) -> "LowRankNormal":
        return replace(self, sd=scale * self.sd, loadings=scale * self.loadings)

    def dense(self, purpose: str) -> Normal:
        size = 32 * self.sd.numel() * self.sd.shape[-2]
        require_memory(size, self.sd.device, purpose, "Use the loadings and variances instead.")
        sd, loadings = _tree.apply(widen, (self.sd, self.loadings))
        factor = mx.cholesky(loadings @ loadings.mT + mx.to_dense(sd.square()))
        return Normal(self.means, factor.to(self.means.dtype), STRUCTURES["full"])


def times_all(matrices: Tensor, other: Tensor) -> Tensor:
    """Each component's matrix, `(*B, K, ·, ·)`, times the same one, as a single product."""
    # Transposed, which for many rows is a fifth faster.
    return (other.mT @ matrices.flatten(-3, -2).mT).mT.unflatten(-2, matrices.shape[-3:-1])


def _times(matrices: Tensor, columns: Tensor) -> Tensor:
    """Each column, `(*B, K, R, N)`, times its own matrix or the only one."""
    if matrices.shape[-3] == 1:
        return matrices.squeeze(-3) @ columns
    return (matrices * columns.mT.unsqueeze(-2)).sum(-1).mT
