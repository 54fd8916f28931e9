"""Integrals of products of Gaussians, from which L2 distances and the L2E loss are made."""

import math

from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import wide
from torchgmm._distribution.parameters import Parameters


def inner(p: Parameters, q: Parameters, log_unit: Tensor, cap: float = math.inf) -> Tensor:
    """`∫ p q` over `exp(log_unit)`, in the widest dtype. No log-density counts above `cap`."""
    p, q = _tree.cast((p, q), wide(p.logits.device))
    log_overlap = p.normal().differences(q.normal()).log_density_at_zero()
    overlap = (log_overlap - log_unit[..., None, None]).clamp(max=cap).exp()
    return (p.weights.unsqueeze(-1) * overlap * q.weights.unsqueeze(-2)).sum((-1, -2))


def log_self_overlap(scale: Tensor) -> Tensor:
    """`log ∫ φ²` for the Gaussian φ whose standard deviations are `scale`, `(*B, D)`."""
    return -(scale.log() + 0.5 * math.log(4 * math.pi)).sum(-1)
