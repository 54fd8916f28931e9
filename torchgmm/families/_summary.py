"""What a family may know of the data before a fit."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgmm._devices import any_or_unknown, anywhere, columns_of, widen
from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments, ratio
from torchgmm._math.repeatable import median


@dataclass(frozen=True)
class ColumnSummary:
    """Facts about each column of `M` data sets, `(M, D)`, and a weighted sample of their rows."""

    mean: Tensor
    scale: Tensor  # a positive length in the column's units, which no single outlier sets
    constant: Tensor
    low: Tensor  # of all rows, and 0 where there are none
    high: Tensor
    maximum: Tensor  # over all the data sets, whose models share their support
    x: Tensor  # (M, n, D) in the data's dtype, with NaN for missing values
    weight: Tensor  # (M, n)
    count: Tensor  # (M, n): how many equal rows of the data each is, before any sampling
    n_rows: Tensor  # (M,): that all weights count as
    labels: Tensor | None = None  # (M, n), if every row has one
    regularize: bool = False  # whether the fit has the default regularization

    @staticmethod
    def of(x: Tensor) -> "ColumnSummary":
        """Of all these rows, `(M, n, D)`, with no care for outliers. Each column needs a value."""
        mean = x.nanmean(-2)
        filled = x.where(~x.isnan(), mean.unsqueeze(-2))
        (low, high), sd = filled.aminmax(dim=-2), filled.std(-2, correction=0)
        scale, weight = sd.where(high > low, 1), torch.ones_like(x[..., 0])
        return ColumnSummary(
            mean, scale, high == low, low, high, high, x, weight, weight, weight.sum(-1)
        )

    def with_rows(self, x: Tensor) -> "ColumnSummary":
        """Of other values in the place of the sample's, such as their logarithms."""
        seen = (self.weight > 0).unsqueeze(-1) & ~x.isnan()
        values, weight = widen(x).where(seen, 0), self.weight.unsqueeze(-1) * seen
        shares = ratio(weight, weight.sum(-2, keepdim=True))
        mean = (shares * values).sum(-2)
        sd = (shares * (values - mean.unsqueeze(-2)).square()).sum(-2).sqrt()
        low = values.where(seen, torch.inf).amin(-2).nan_to_num(posinf=0)
        high = values.where(seen, -torch.inf).amax(-2).nan_to_num(neginf=0)
        constant = high == low
        scale = sd.where(~constant, high.abs().masked_fill(high == 0, 1))
        n_rows = self.n_rows * ratio(weight.amax(-1).sum(-1), self.weight.sum(-1))
        columns = mean, scale, constant, low, high, self.maximum
        return ColumnSummary(
            *columns, x, weight.amax(-1), self.count, n_rows, self.labels, self.regularize
        )

    def columns(self, index: list[int]) -> "ColumnSummary":
        names = ("mean", "scale", "constant", "low", "high", "maximum", "x")
        some: Any = {name: columns_of(getattr(self, name), index) for name in names}
        return replace(self, **some)

    @property
    def row(self) -> Tensor:
        """The weight that counts as one row, `(M,)`."""
        return ratio(self.weight.sum(-1), self.n_rows)

    def covariance(self, dense: bool) -> Tensor:
        """Of the sample, `(M, 1, D, D or 1)`, with missing values at the mean."""
        x = torch.where(self.x.isnan(), self.mean.unsqueeze(-2), self.x)
        shares = ratio(self.weight, self.weight.sum(-1, keepdim=True))
        return Moments.of(x.mT.unsqueeze(-3), shares.unsqueeze(-2), dense).covariance

    def dependent(self) -> Tensor:
        """The columns that earlier ones determine, up to the rounding of the data."""
        n_features = self.x.shape[-1]
        dependent = torch.zeros_like(self.constant)
        # Rank on a few rows proves rank on all, so most data never meets the full test.
        few = slice(2 * n_features + 16)
        suspects = _lacks_rank(self.x[:, few], self.weight[:, few], self.constant).nonzero()[:, 0]
        if len(suspects):
            x, weight = self.x[suspects], self.weight[suspects]
            weight = weight * ~x.isnan().any(-1) * _robust_weights(x)
            enough = (weight > 0).sum(-1, keepdim=True) > n_features + 1
            varies = _explained(x.mT.unsqueeze(-1), weight.unsqueeze(-2)).squeeze(-1).logical_not()
            dependent[suspects] = _explained(x, weight) & varies & enough
        return dependent


def standardize(x: Tensor, weight: Tensor, common: bool = False) -> Tensor:
    """Columns of mean 0 and variance 1 (`common`: 1 on average), with missing values at 0."""
    shares, absent = weight.unsqueeze(-2), x.isnan()
    total = shares.sum(-1, keepdim=True)
    first = weight.argmax(-1)[..., None, None]  # a row to subtract, which leaves a constant at 0
    if any_absent := any_or_unknown(absent):
        total = shares @ (~absent).to(x.dtype)
        first = (weight.unsqueeze(-1) * ~absent).argmax(-2, keepdim=True)

    def seen(values: Tensor) -> Tensor:
        return values.masked_fill_(absent, 0) if any_absent else values

    x = seen(x - x.take_along_dim(first, -2))
    x = seen(x.sub_(ratio(shares @ x, total)))
    variance = ratio(shares @ x.square(), total)
    return x.mul_(ratio(1, (variance.mean(-1, keepdim=True) if common else variance).sqrt()))


def _robust_weights(x: Tensor) -> Tensor:
    """Row weights under which one wild row cannot make all columns look alike."""
    size = widen(x).abs()
    typical = median(size.masked_fill(size == 0, torch.nan), -2)
    return (size / (100 * typical)).nan_to_num().amax(-1).clamp(min=1).pow(-2)


def _centred(x: Tensor, weight: Tensor) -> tuple[Tensor, float]:
    """The complete rows, as a root of their covariance in units of each column's size.

    Also returns their rounding in those units.
    """
    eps = max(torch.finfo(x.dtype).eps, 64 * torch.finfo(weight.dtype).eps)
    x = x.mT.to(weight.dtype, memory_format=torch.contiguous_format)
    weight = weight * ~x.isnan().any(-2)
    shares = ratio(weight, weight.sum(-1, keepdim=True)).unsqueeze(-2)
    x = x.nan_to_num()
    x = ratio(x, (x.square() @ shares.mT).sqrt())
    return ((x - x @ shares.mT) * shares.sqrt()).mT, eps


def _lacks_rank(x: Tensor, weight: Tensor, constant: Tensor) -> Tensor:
    """A quick test that holds wherever a column that varies is `_explained`, and seldom else."""
    centred, eps = _centred(x, weight)
    noise = max(eps**2, 1e4 * torch.finfo(centred.dtype).eps)
    covariance = centred.mT @ centred + (noise + constant.to(centred)).diag_embed()
    return ~(noise * mx.invert(mx.cholesky(covariance)).square().sum((-1, -2)) < 0.25)


def _explained(x: Tensor, weight: Tensor) -> Tensor:
    """Whether what earlier columns leave unexplained of each column is mostly rounding."""
    centred, eps = _centred(x, weight)
    noise = eps * torch.eye(x.shape[-1], dtype=centred.dtype, device=x.device)
    # QR, since a covariance would square away the difference between rounding and far clusters.
    stacked = torch.cat([centred, noise.expand(*x.shape[:-2], -1, -1)], -2)
    triangle = anywhere(lambda matrix: torch.linalg.qr(matrix, mode="r").R, stacked)
    return torch.linalg.solve_triangular(triangle, noise, upper=True).square().sum(-2) > 0.5
