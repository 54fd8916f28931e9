"""The posterior of the weights, given each component's count, `(M, K)`, under two priors."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm._math.repeatable import running_sum


@dataclass(frozen=True)
class Proportions:
    mean: Tensor
    expected_log: Tensor
    log_normalizer: Tensor  # (M,)


def dirichlet(count: Tensor, concentration: float) -> Proportions:
    each = concentration + count
    total = each.sum(-1, keepdim=True)
    log_normalizer = each.lgamma().sum(-1) - total.lgamma().squeeze(-1)
    return Proportions(each / total, each.digamma() - total.digamma(), log_normalizer)


def sticks_in_order(count: Tensor, concentration: float) -> Proportions:
    """Each component breaks a share off what the earlier ones left (Blei and Jordan 2006)."""
    taken, left = 1 + count, concentration + _before(count.flip(-1)).flip(-1)
    both = taken + left
    mean = (taken / both).log() + _before((left / both).log())
    expected_log = taken.digamma() - both.digamma() + _before(left.digamma() - both.digamma())
    log_normalizer = (taken.lgamma() + left.lgamma() - both.lgamma()).sum(-1)
    return Proportions(mean.softmax(-1), expected_log, log_normalizer)


def sticks(count: Tensor, concentration: float) -> Proportions:
    """The largest first, which is the order with the highest bound (Kurihara et al. 2007)."""
    ordered, order = count.sort(dim=-1, descending=True, stable=True)
    found, back = sticks_in_order(ordered, concentration), order.argsort(-1)
    mean, expected_log = found.mean.gather(-1, back), found.expected_log.gather(-1, back)
    return Proportions(mean, expected_log, found.log_normalizer)


def _before(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(running_sum(values)[..., :-1], (1, 0))


Process = Callable[[Tensor, float], Proportions]
PROCESSES: dict[str, Process] = {"stick": sticks, "dirichlet": dirichlet}
