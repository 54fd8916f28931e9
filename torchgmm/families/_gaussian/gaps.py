"""Gaussians on rows with gaps: each component fills them with its conditional mean."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm._devices import on_host
from torchgmm._math import matrices as mx
from torchgmm.families._gaussian.normal import LOG_ROOT_2PI


@dataclass(frozen=True)
class Completion:
    """Rows filled in by each component, and how unsure it is of the fill."""

    residual: Tensor  # (*B, K, D, N): the filled rows less the mean
    log_peak: Tensor  # (*B, K, N): the conditional log-density of the fill
    root: Tensor  # (*B, K, N, gaps or 1, D): a root of the fill's conditional covariance
    dense: bool

    def uncertainty(self, shares: Tensor) -> Tensor:
        """The conditional covariance, averaged over the rows."""
        weighted = self.root * shares[..., None, None]
        if self.dense:
            return weighted.flatten(-3, -2).mT @ self.root.flatten(-3, -2)
        return (weighted * self.root).sum(-3).mT


def complete(means: Tensor, factor: Tensor, x: Tensor) -> Completion:
    absent = x.isnan()
    residual = x.masked_fill(absent, 0).unsqueeze(-3) - means.unsqueeze(-2)
    residual = residual.masked_fill(absent.unsqueeze(-3), 0)
    if not mx.is_dense(factor):
        log_peak = -(factor.squeeze(-1).log() + LOG_ROOT_2PI) @ absent.mT.to(x.dtype)
        root = (factor.mT * absent.unsqueeze(-3)).unsqueeze(-2)
        return Completion(residual.mT, log_peak, root, dense=False)

    # Given the rest, the gaps have the precision's own block as theirs. `pick` selects that
    # block, padded with rows of zeros to the most gaps that any row has.
    n_features = x.shape[-1]
    width = int(absent.sum(-1).numpy().max(initial=1)) if on_host(x) else n_features
    rank = torch.arange(1, width + 1, device=x.device).unsqueeze(-1)
    pick = ((absent.cumsum(-1) * absent).unsqueeze(-2) == rank).to(x.dtype).unsqueeze(-4)
    used = pick.sum(-1)
    precision = mx.square(mx.invert(factor).mT)
    rows = (pick.flatten(-3, -2) @ precision).unflatten(-2, (x.shape[-2], width))
    block = mx.cholesky(rows @ pick.mT + (1 - used).diag_embed())
    inverse = mx.invert(block)
    root = mx.times(inverse, pick)
    pull = mx.times(inverse, (rows * residual.unsqueeze(-2)).sum(-1, keepdim=True))
    residual = residual - (root * pull).sum(-2)
    log_peak = mx.log_det(block) - LOG_ROOT_2PI * used.sum(-1)
    return Completion(residual.mT, log_peak, root, dense=True)
