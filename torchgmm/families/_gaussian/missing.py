"""Gaussians on rows with missing values: each component fills them with its conditional mean."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import on_host, widen
from torchgmm._math import matrices as mx
from torchgmm._math.special import LOG_ROOT_2PI
from torchgmm.families._gaussian.blocks import solve
from torchgmm.families._gaussian.normal import Normal

_MANY = 16  # missing values, from which it may be cheaper to solve for what was seen


@dataclass(frozen=True)
class Completion:
    """Rows filled in by each component, and how unsure it is of the fill."""

    residual: Tensor  # (*B, K, D, N): the filled rows less the mean
    log_peak: Tensor  # (*B, K, N): the conditional log-density of the fill
    uncertainty: Tensor | None  # its conditional covariance, summed over the rows by their shares


def distances(normal: Normal, x: Tensor, missing: bool) -> tuple[Tensor, Tensor]:
    """Over the columns that each row has: its squared distance, and the log-density at the mean."""
    if not missing:
        return normal.squared_distance(normal.residual(x)), normal.log_peak.unsqueeze(-1)
    normal = _tree.apply(widen, normal)
    filled = complete(normal.means, normal.factor, widen(x))
    return normal.squared_distance(filled.residual), normal.log_peak.unsqueeze(-1) - filled.log_peak


def complete(means: Tensor, factor: Tensor, x: Tensor, shares: Tensor | None = None) -> Completion:
    absent = x.isnan()
    missed = absent.mT.contiguous().unsqueeze(-3)
    residual = (x.mT.contiguous().unsqueeze(-3) - means.unsqueeze(-1)).masked_fill(missed, 0)
    if not mx.is_dense(factor):
        missing = absent.to(x.dtype)
        log_peak = -(factor.squeeze(-1).log() + LOG_ROOT_2PI) @ missing.mT
        unsure = None if shares is None else (shares @ missing).unsqueeze(-1) * factor.square()
        return Completion(residual, log_peak, unsure)

    # Given the rest, the missing values have the precision's own block as theirs.
    precision, n_missing = mx.square(mx.invert(factor).mT), absent.sum(-1, keepdim=True)
    sparse = (n_missing > _MANY) & (3 * n_missing > 2 * x.shape[-1])
    shortcut = on_host(x) and sparse.numpy().any() and _well_conditioned(factor, precision)
    found = solve(precision, precision @ residual, absent & ~sparse if shortcut else absent, shares)
    filled, log_peak, unsure = residual - found.solution, found.log_det, found.inverse
    if shortcut:
        # Of a row that is mostly NaN, the covariance of what was seen is the smaller block. It is
        # applied factor by factor, which keeps rounding small in the narrow directions too.
        found, mine = solve(mx.square(factor), residual, ~absent & sparse, shares), sparse.mT
        filled = filled + (factor @ (factor.mT @ found.solution)) * missed
        log_peak = log_peak + (found.log_det - mx.log_det(factor).unsqueeze(-1)) * mine
        if shares is not None and unsure is not None and found.inverse is not None:
            share = (shares * mine).sum(-1, keepdim=True).expand_as(residual[..., 0])
            left = share.diag_embed() - mx.sandwich(factor.mT, found.inverse)
            unsure = unsure + mx.sandwich(factor, left)
    return Completion(filled, log_peak - LOG_ROOT_2PI * n_missing.mT.to(x.dtype), unsure)


def _well_conditioned(factor: Tensor, precision: Tensor) -> bool:
    """Whether what is left of a covariance can be had by subtracting what was explained."""
    inflation = (mx.row_squares(factor) * mx.diagonal(precision)).detach()
    return bool(inflation.numpy().max() * torch.finfo(factor.dtype).eps < 1e-10)
