"""Components over yes and no."""

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn import functional

from torchgmm._tree import Tensors
from torchgmm.families._counts import RAREST, Scalar
from torchgmm.families._marginals import CountMarginals, HasMarginals
from torchgmm.families._tabular import Tabular


class Bernoulli(Scalar, HasMarginals, Tabular):
    """Columns of 0 and 1, independent within a component."""

    most_levels = 2
    constraint = constraints.boolean
    _support = "0 or 1"

    def log_partition(self, natural: Tensor) -> Tensor:
        return -functional.logsigmoid(-natural.squeeze(-1))

    def log_base(self, x: Tensor) -> Tensor:
        return torch.where((x == 0) | (x == 1), 0.0, -torch.inf)

    def sample(self, natural: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        return torch.bernoulli(natural.squeeze(-1).sigmoid(), generator=generator)

    def marginals(self, components: Tensors) -> CountMarginals:
        return CountMarginals.of_levels(_both_levels(components))

    def level_probabilities(self, components: Tensors) -> dict[int, Tensor]:
        return dict(enumerate(_both_levels(components).unbind(-2)))

    def _never_varied(self, natural: Tensor) -> Tensor:
        return super()._never_varied(natural) | super()._never_varied(-natural)

    def _expectation(self, natural: Tensor) -> Tensor:
        return natural.sigmoid()

    def _match(self, target: Tensor, natural: Tensor) -> Tensor:
        return target.logit(max(RAREST, torch.finfo(target.dtype).eps))


def _both_levels(components: Tensors) -> Tensor:
    return functional.pad(components["natural"], (1, 0)).softmax(-1)
