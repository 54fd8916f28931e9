"""How far out a row lies: the share of a mixture's own draws whose density is no higher."""

import torch
from torch import Tensor

from torchgmm._devices import block_size, spans
from torchgmm._distribution.parameters import Parameters
from torchgmm._random import generator_from

_FEWEST, _MOST = 10_000, 100_000  # draws from each model
_CELLS = 2**22  # of all draws together, as far as those bounds allow


@torch.no_grad()
def tail_probability(p: Parameters, x: Tensor) -> Tensor:
    """`(*B, N, D)` to `(*B, N)`."""
    log_prob = p.log_prob(x)
    if not log_prob.numel():
        return log_prob
    p = p if p.batch_shape.numel() == 1 else p.broadcast(log_prob.shape[:-1])
    models, n = torch.arange(p.batch_shape.numel(), device=x.device), n_draws(p)
    flat, step = log_prob.reshape(len(models), -1), block_size(x.device, 8) // (n * p.n_features)
    parts = [share(reference(p.at(models[s]), n), flat[s]) for s in spans(len(models), step)]
    return torch.cat(parts).view_as(log_prob)


def n_draws(p: Parameters) -> int:
    return min(max(_CELLS // (p.batch_shape.numel() * p.n_features), _FEWEST), _MOST)


def reference(p: Parameters, n: int) -> Tensor:
    """The sorted log-densities of `n` draws from each model."""
    return p.log_prob(p.sample(n, generator_from(0, p.logits.device))).sort().values


def share(reference: Tensor, log_prob: Tensor) -> Tensor:
    # Rounding must not part a count from the draws that equal it.
    slack = 4 * torch.finfo(log_prob.dtype).eps * log_prob.abs().nan_to_num(posinf=0)
    rarer = torch.searchsorted(reference, (log_prob + slack).contiguous(), right=True)
    return (rarer.to(log_prob.dtype) / reference.shape[-1]).masked_fill(log_prob.isnan(), torch.nan)
