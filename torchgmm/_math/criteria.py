"""Information criteria, and the number of rows that weights count as."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import widen
from torchgmm._math.moments import ratio


@dataclass(frozen=True)
class WeightSums:
    """Of the weights of each model's rows."""

    total: Tensor
    squares: Tensor
    fractions: Tensor  # how many are no whole numbers

    @staticmethod
    def of(weight: Tensor, add_up: Callable[[Tensor], Tensor] | None = None) -> "WeightSums":
        weight, add_up = widen(weight), add_up or (lambda values: values.sum(-1))
        return WeightSums(*map(add_up, (weight, weight.square(), weight.frac().ceil())))

    def merge(self, other: "WeightSums") -> "WeightSums":
        return _tree.apply(torch.add, self, other)

    @property
    def whole(self) -> Tensor:
        return self.fractions == 0

    @property
    def n_rows(self) -> Tensor:
        """Whole weights are counts. For others it is Kish's effective sample size."""
        return self.total.where(self.whole, self.total * ratio(self.total, self.squares))


def bic(log_likelihood: Tensor, n_parameters: Tensor | int, n: Tensor) -> Tensor:
    """From the mean log-likelihood of `n` rows. Lower is better."""
    return n_parameters * n.log() - 2 * n * log_likelihood


def aic(log_likelihood: Tensor, n_parameters: Tensor | int, n: Tensor) -> Tensor:
    return 2 * n_parameters - 2 * n * log_likelihood
