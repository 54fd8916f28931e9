"""Components over counts."""

import torch
from torch import Tensor

from torchgmm._devices import anywhere
from torchgmm._random import poisson
from torchgmm._tree import Tensors
from torchgmm.families._counts import RAREST, Scalar, is_count
from torchgmm.families._marginals import CountMarginals, HasMarginals
from torchgmm.families._summary import standardize


class Poisson(Scalar, HasMarginals):
    """Columns of counts, independent within a component."""

    _support = "a count: a whole number of at least 0"

    def log_partition(self, natural: Tensor) -> Tensor:
        return natural.squeeze(-1).exp()

    def log_base(self, x: Tensor) -> Tensor:
        return torch.where(is_count(x), -torch.lgamma(x + 1), -torch.inf)

    def sample(self, natural: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        return poisson(natural.squeeze(-1).exp(), generator)

    def _expectation(self, natural: Tensor) -> Tensor:
        return natural.exp()

    def _match(self, target: Tensor, natural: Tensor) -> Tensor:
        return target.clamp(min=RAREST).log()

    def marginals(self, components: Tensors) -> CountMarginals:
        rate = self.means(components)

        def cdf(counts: Tensor) -> Tensor:
            both = torch.stack(torch.broadcast_tensors(counts.detach() + 1, rate))
            return anywhere(lambda pair: torch.special.gammaincc(*pair.unbind()), both)

        return CountMarginals(rate, rate.sqrt(), cdf)

    def views(self, x: Tensor, weight: Tensor, most: int) -> list[Tensor]:
        # The root of a count has about the same variance at every rate.
        return [standardize(x.sqrt(), weight, common=True)]
