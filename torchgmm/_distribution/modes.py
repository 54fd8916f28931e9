"""The highest point of a Gaussian mixture's density."""

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import wide
from torchgmm._distribution.parameters import Parameters
from torchgmm._math import matrices as mx

_STEPS = 20
_MOST_PAIRED = 32  # components, beyond which only their means are starts


def mode(p: Parameters) -> Tensor:
    """`(*B, D)`, with the gradient that keeps the slope there at 0."""
    dtype, p = p.logits.dtype, _tree.cast(p, wide(p.logits.device))
    with torch.no_grad():
        x = _starts(p)
        for _ in range(_STEPS):
            x = _ascend(p, x)
        x = _highest(p, x, 1)
    slope, _, curvature = _derivatives(p, x)
    step = _solve(curvature.detach(), slope - slope.detach())
    return (x + step).squeeze(-2).to(dtype)


def _starts(p: Parameters) -> Tensor:
    """The means, and the best of the places where two components cross, which may be higher."""
    normal = p.normal()
    if not 1 < p.n_components <= _MOST_PAIRED:
        return normal.means
    precision = mx.to_dense(normal.precision).expand(*p.logits.shape, -1, -1)
    natural = (precision @ normal.means.unsqueeze(-1)).squeeze(-1)
    one, other = torch.triu_indices(p.n_components, p.n_components, 1, device=natural.device)
    both = precision[..., one, :, :] + precision[..., other, :, :]
    crossings = _solve(both, natural[..., one, :] + natural[..., other, :])
    return torch.cat([normal.means, _highest(p, crossings, p.n_components // 2)], -2)


def _highest(p: Parameters, x: Tensor, n: int) -> Tensor:
    best = p.log_prob(x).nan_to_num(-torch.inf).topk(n).indices
    return x.take_along_dim(best.unsqueeze(-1), -2)


def _ascend(p: Parameters, x: Tensor) -> Tensor:
    """By Newton's step where that is higher, and else by EM's, which never goes down."""
    slope, bound, curvature = _derivatives(p, x)
    safe, bold = x + _solve(bound, slope), x + _solve(curvature, slope)
    return _tree.where(p.log_prob(bold) > p.log_prob(safe), bold, safe)


def _derivatives(p: Parameters, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of `log p` at each row: the slope, EM's bound on minus the curvature, and that itself."""
    normal, posterior = p.normal(), p.posterior(x)
    each = -mx.times(normal.precision, normal.residual(x)).movedim(-1, -3)  # (*B, N, K, D)
    slope = (posterior.unsqueeze(-1) * each).sum(-2)
    precision = mx.to_dense(normal.precision).expand(*p.logits.shape, -1, -1)
    bound = (posterior @ precision.flatten(-2)).unflatten(-1, precision.shape[-2:])
    apart = each - slope.unsqueeze(-2)
    return slope, bound, bound - (posterior.unsqueeze(-1) * apart).mT @ apart


def _solve(matrix: Tensor, vector: Tensor) -> Tensor:
    """0 where the matrix is not positive definite."""
    inverse = mx.invert(mx.cholesky(matrix)).nan_to_num(0, 0, 0)
    return mx.times(mx.transpose(inverse), mx.times(inverse, vector.unsqueeze(-1))).squeeze(-1)
