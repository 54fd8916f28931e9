"""Components over counts."""

import torch
from torch import Tensor
from torch.distributions import constraints

from torchgmm._devices import anywhere
from torchgmm._random import poisson
from torchgmm._tree import Tensors, pick
from torchgmm.families._counts import RAREST, Counts, Scalar, is_count
from torchgmm.families._marginals import CountMarginals, HasMarginals
from torchgmm.families._summary import standardize
from torchgmm.families._support import COUNT


class Poisson(Scalar, HasMarginals, Counts):
    """Columns of counts, independent within a component."""

    constraint = constraints.nonnegative_integer
    _support = COUNT

    def log_partition(self, natural: Tensor) -> Tensor:
        return natural.squeeze(-1).exp()

    def log_base(self, x: Tensor) -> Tensor:
        return torch.where(is_count(x), -torch.lgamma(x + 1), -torch.inf)

    def sample(self, natural: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        return poisson(natural.squeeze(-1).exp(), generator)

    def log_zero(self, components: Tensors) -> Tensor:
        return -self.means(components)

    def draw_positive(
        self, components: Tensors, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        rate = pick(self.means(components), chosen)
        return 1 + poisson(rate * self._time_left(components, chosen, generator), generator)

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
