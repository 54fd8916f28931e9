"""A table's rows as a network's inputs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchgmm._devices import columns_of, moved
from torchgmm._inputs.arrays import as_tensor

# Standard deviations. Unbounded, one mistyped input gives a prediction of any size at all.
_BOUND = 5.0


class Encoder(nn.Module):
    """Standardizes numbers, and follows them with a one-hot block for each column of categories.

    Args:
        levels: How many each column has, and 0 for a column of numbers.
        standardize: Otherwise numbers pass as they are.
    """

    location: Tensor
    scale: Tensor

    def __init__(self, levels: Sequence[int], standardize: bool) -> None:
        super().__init__()
        self.levels, self.standardize = list(levels), standardize
        self.numbers = [j for j, count in enumerate(levels) if not count]
        self.register_buffer("location", torch.zeros(2, len(self.numbers)))
        self.register_buffer("scale", torch.ones(len(self.numbers)))

    def init_from(self, x: Tensor) -> None:
        x = x[:, self.numbers].double()
        mean = x.mean(0)
        self.location.copy_(torch.stack([mean.float(), mean - mean.float()]))
        spread = (x - mean).square().mean(0).sqrt()
        self.scale.copy_(spread.where(spread > 1e-14 * mean.abs(), mean.abs().clamp(min=1)))

    def forward(self, x: Any) -> Tensor:
        x = moved(as_tensor(x), self.scale.device)
        if x.shape[-1:] != (len(self.levels),):
            raise ValueError(f"x must have shape (N, {len(self.levels)}), not {tuple(x.shape)}.")
        numbers = columns_of(x, self.numbers)
        if self.standardize:
            # In the data's precision and in two parts, so that a large offset costs no digits.
            numbers = (numbers - self.location[0] - self.location[1]) / self.scale
            numbers = _BOUND * (numbers / _BOUND).tanh()
        blocks = [
            nn.functional.one_hot(x[..., j].long(), n) for j, n in enumerate(self.levels) if n
        ]
        return torch.cat([numbers, *blocks], -1)
