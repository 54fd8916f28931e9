"""Integrals of products of Gaussians, from which L2 distances and the L2E loss are made."""

import math

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import wide
from torchgmm._distribution.parameters import Parameters
from torchgmm._math import matrices as mx
from torchgmm.families._family import Tensors
from torchgmm.families._gaussian.family import log_normal


def pairs(p: Tensors, q: Tensors) -> tuple[Tensor, Tensor]:
    """`μ_j − μ_k` as columns and the factor of `Σ_k + Σ_j`, each `(*B, K, J, D, ·)`.

    `∫ N_k N_j` is the normal density of the one under the other.
    """
    first, second = mx.square(p["factor"]), mx.square(q["factor"])
    if mx.is_dense(first) != mx.is_dense(second):
        first, second = mx.to_dense(first), mx.to_dense(second)
    total = first.unsqueeze(-3) + second.unsqueeze(-4)
    # Rounding may not undo the definiteness that the factors guarantee.
    rounding = 2 * total.shape[-1] * torch.finfo(total.dtype).eps
    total = total + mx.from_diagonal(rounding * mx.diagonal(total), total)
    gap = q["means"].unsqueeze(-3) - p["means"].unsqueeze(-2)
    return gap.unsqueeze(-1), mx.cholesky(total)


def inner(p: Parameters, q: Parameters, log_unit: Tensor, cap: float = math.inf) -> Tensor:
    """`∫ p q` over `exp(log_unit)`, in the widest dtype. No log-density counts above `cap`."""
    p, q = _tree.cast((p, q), wide(p.logits.device))
    log_overlap = log_normal(*pairs(p.components, q.components)).squeeze(-1)
    overlap = (log_overlap - log_unit[..., None, None]).clamp(max=cap).exp()
    return (p.weights.unsqueeze(-1) * overlap * q.weights.unsqueeze(-2)).sum((-1, -2))


def log_self_overlap(scale: Tensor) -> Tensor:
    """`log ∫ φ²` for the Gaussian φ whose standard deviations are `scale`, `(*B, D)`."""
    return -(scale.log() + 0.5 * math.log(4 * math.pi)).sum(-1)
