"""The covariance within clusters, before any fit, as the scale of a prior."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm._math import matrices as mx
from torchgmm._math.moments import ratio
from torchgmm.families._gaussian.resolution import departures
from torchgmm.families._gaussian.structures import Structure
from torchgmm.families._gaussian.ties import find_ties
from torchgmm.families._residuals import residuals
from torchgmm.families._summary import ColumnSummary


@dataclass(frozen=True)
class Within:
    """Of `M` models.

    Attributes:
        diagonal: Positive in each column that varies, `(M, 1, D, 1)`.
        rows: How many with that covariance, beside the real ones, suit new rows best.
        shrunk: The covariance of both together, `(M, 1, D, D or 1)`.
    """

    diagonal: Tensor
    rows: Tensor  # (M, 1, 1, 1)
    shrunk: Tensor

    @staticmethod
    def of(summary: ColumnSummary, sizes: Tensor, structure: Structure, least: Tensor) -> "Within":
        """For `sizes` components, `(M,)`, with at least these variances, `(M, 1, D)`."""
        residual, n_clusters = residuals(summary, sizes, least)
        shares = ratio(summary.weight, summary.weight.sum(-1, keepdim=True))
        variance = (shares.unsqueeze(-2) @ residual.square()).maximum(least)
        # A column may vary only between the clusters.
        spread = (summary.scale * ~summary.constant / sizes.unsqueeze(-1)).square().unsqueeze(-2)
        variance = variance.where(variance > 1e-28 * spread, spread)
        if not structure.dense:
            diagonal = structure.restrict(variance.unsqueeze(-1))
            return Within(diagonal, torch.ones_like(diagonal[..., :1, :]), diagonal)
        # The variance of a sparse column says little of its next value, so the imagined rows all
        # depart from the usual one.
        sparse = departures(summary, find_ties(summary)) * ~summary.constant
        variance = variance.maximum(sparse.unsqueeze(-2))
        z, unit = ratio(residual, variance.sqrt()), variance.sqrt()
        scatter = (shares.unsqueeze(-1) * z).mT @ z
        rows = _best_rows(z, shares, scatter, summary.n_rows, n_clusters)[:, None, None, None]
        share = rows / (summary.n_rows[:, None, None, None] + rows)
        shrunk = (unit.mT * scatter * unit).unsqueeze(-3).lerp(variance.diag_embed(), share)
        return Within(variance.unsqueeze(-1), rows, shrunk)


def _best_rows(z: Tensor, shares: Tensor, scatter: Tensor, n_rows: Tensor, sizes: Tensor) -> Tensor:
    """The rows of unit covariance under which each residual is likeliest when it is left out.

    It is a mean over a grid, by that likelihood, so that it does not jump with the data.
    """
    n, d = n_rows[:, None, None], z.shape[-1]
    grid = torch.linspace(math.log(0.1), math.log(10 * d), 32, dtype=z.dtype, device=z.device)
    values, vectors = mx.eigen(scatter)
    values = n * values.clamp(min=0).unsqueeze(-1) + grid.exp()
    # Leaving a row out moves its cluster's mean too, and takes one term from the scatter.
    reach, others = n / (n - sizes[:, None, None]).clamp(min=1), n - 1 + grid.exp()
    leverage = reach * ((z @ vectors).square_() @ values.reciprocal())
    rest = (1 - leverage).clamp(min=1e-12)
    misfit = shares.unsqueeze(-2) @ (rest.log() + others * reach * leverage / rest)
    misfit = misfit + values.log().sum(-2, keepdim=True) - d * others.log()
    return ((-n * misfit / 2).softmax(-1) @ grid).squeeze(-1).exp()
