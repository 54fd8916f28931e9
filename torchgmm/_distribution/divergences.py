"""How far one distribution is from another."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchgmm import _tree
from torchgmm._devices import full_precision, wide
from torchgmm._distribution import overlap
from torchgmm._distribution.parameters import Parameters


def l2_distance(p: Parameters, q: Parameters, normalize: bool) -> Tensor:
    p, q = p.with_matrices("l2_distance"), q.with_matrices("l2_distance")
    dtype = torch.promote_types(p.logits.dtype, q.logits.dtype)
    p, q = _tree.cast((p, q), wide(p.logits.device))
    # In units of the highest peak that has weight, nothing overflows.
    peaks = [(r.normal().log_peak + r.logits).detach().amax(-1) for r in (p, q)]
    unit = torch.maximum(*peaks) * normalize
    cap = 700 if normalize else torch.inf  # which only a component of no weight can reach
    own = overlap.inner(p, p, unit, cap) + overlap.inner(q, q, unit, cap)
    total = (own - 2 * overlap.inner(p, q, unit, cap)).clamp(min=0)
    return (total / own if normalize else total).to(dtype)


def expectation(p: Parameters, function: Callable[[Tensor], Tensor], n_samples: int) -> Tensor:
    """Under a Gaussian mixture, as a sum over its components, so that no draw chooses one."""
    n, k = min(-(-2 * n_samples // p.n_components), n_samples), p.n_components
    chosen = torch.arange(k, device=p.logits.device).repeat(n).expand(*p.batch_shape, -1)
    with full_precision(chosen.device):
        x = p.shapes().draw(chosen, None).movedim(-2, 0)
    each = function(x).unflatten(0, (n, k)).mean(0).movedim(0, -1)
    return (p.weights * each.where((p.weights > 0) | each.isfinite(), 0)).sum(-1)


def gaussian_entropy(p: Parameters, n_samples: int) -> Tensor:
    """`H(x | k) + H(k) − H(k | x)`, of which only the last is estimated: it is at most `log K`."""

    def ambiguity(x: Tensor) -> Tensor:
        logs = p.log_joint(x.movedim(0, -2)).log_softmax(-1).clamp(min=-1e30)
        return -(logs.exp() * logs).sum(-1).movedim(-1, 0)

    each = p.n_features / 2 - p.shapes().log_peak - p.logits.where(p.weights > 0, 0)
    return (p.weights * each).sum(-1) - expectation(p, ambiguity, n_samples)


def sampled_kl(p: Distribution, log_ratio: Callable[[Tensor], Tensor], n_samples: int) -> Tensor:
    if p.has_rsample:
        return log_ratio(p.rsample((n_samples,))).mean(0)
    x = p.sample((n_samples,))
    log_p = p.log_prob(x)  # the score function carries the gradient that samples cannot
    return (log_ratio(x) * (log_p - log_p.detach()).exp()).mean(0)
