"""Gaussians on rows with gaps: each component fills them with its conditional mean."""

from dataclasses import dataclass

from torch import Tensor

from torchgmm._devices import on_host
from torchgmm._math import matrices as mx
from torchgmm.families._gaussian.blocks import solve
from torchgmm.families._gaussian.normal import LOG_ROOT_2PI

_MANY = 16  # gaps, from which it may be cheaper to solve for what was seen


@dataclass(frozen=True)
class Completion:
    """Rows filled in by each component, and how unsure it is of the fill."""

    residual: Tensor  # (*B, K, D, N): the filled rows less the mean
    log_peak: Tensor  # (*B, K, N): the conditional log-density of the fill
    uncertainty: Tensor | None  # its conditional covariance, summed over the rows by their shares


def complete(means: Tensor, factor: Tensor, x: Tensor, shares: Tensor | None = None) -> Completion:
    absent = x.isnan()
    missed = absent.mT.contiguous().unsqueeze(-3)
    residual = (
        x.masked_fill(absent, 0).mT.contiguous().unsqueeze(-3) - means.unsqueeze(-1)
    ).masked_fill(missed, 0)
    if not mx.is_dense(factor):
        gaps = absent.to(x.dtype)
        log_peak = -(factor.squeeze(-1).log() + LOG_ROOT_2PI) @ gaps.mT
        unsure = None if shares is None else (shares @ gaps).unsqueeze(-1) * factor.square()
        return Completion(residual, log_peak, unsure)

    n_gaps = absent.sum(-1, keepdim=True)
    sparse = (n_gaps > _MANY) & (3 * n_gaps > 2 * x.shape[-1]) & on_host(x)
    # Given the rest, the gaps have the precision's own block as theirs.
    precision = mx.square(mx.invert(factor).mT)
    found = solve(precision, precision @ residual, absent & ~sparse, shares)
    filled, log_peak, unsure = residual - found.solution, found.log_det, found.inverse
    if on_host(x) and sparse.numpy().any():
        # Of a row that is mostly gaps, the covariance of what was seen is the smaller block.
        covariance, mine = mx.square(factor), sparse.mT
        found = solve(covariance, residual, ~absent & sparse, shares)
        filled = filled + (covariance @ found.solution) * missed
        log_peak = log_peak + (found.log_det - mx.log_det(factor).unsqueeze(-1)) * mine
        if shares is not None and unsure is not None and found.inverse is not None:
            share = (shares * mine).sum(-1)[..., None, None]
            unsure = unsure + share * covariance - mx.sandwich(covariance, found.inverse)
    return Completion(filled, log_peak - LOG_ROOT_2PI * n_gaps.mT.to(x.dtype), unsure)
