"""A table's rows as a network's inputs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchgmm._devices import columns_of, moved, upload
from torchgmm._inputs.arrays import as_tensor
from torchgmm._tables.categories import UNSEEN
from torchgmm.families._gaussian.given import refuse

# Standard deviations. Unbounded, one mistyped input gives a prediction of any size at all.
_BOUND = 5.0
_HEAVY = 2.0  # times the spread of its bulk: the standard deviation of a heavy-tailed column


class Encoder(nn.Module):
    """Standardizes numbers, and follows them with a one-hot block for each column of categories.

    A missing number stands at its column's centre. A missing or unseen category has no level.

    Args:
        levels: How many each column has, and 0 for a column of numbers.
        standardize: Otherwise numbers pass as they are.
        missing: Which of the numbers get a last column each, which is 1 where they are missing.

    Attributes:
        heavy: Which of the numbers have heavy tails. Their bulk sets their units, and would be
            one point without `asinh`, which draws the tails in.
    """

    heavy: Sequence[int] = ()
    missing: Sequence[int] = ()
    location: Tensor
    scale: Tensor

    def __init__(
        self, levels: Sequence[int], standardize: bool, missing: Sequence[int] = ()
    ) -> None:
        super().__init__()
        self.levels, self.standardize, self.missing = list(levels), standardize, list(missing)
        self.numbers = [j for j, count in enumerate(levels) if not count]
        self.register_buffer("location", torch.zeros(2, len(self.numbers)))
        self.register_buffer("scale", torch.ones(len(self.numbers)))

    @property
    def width(self) -> int:
        return sum(max(n, 1) for n in self.levels) + len(self.missing)

    def init_from(self, x: Tensor) -> None:
        x = x[:, self.numbers].double()
        x = x.masked_fill(x.isnan().all(0), 0)
        mean, median = x.nanmean(0), x.nanmedian(0).values
        spread, distance = (x - mean).square().nanmean(0).sqrt(), (x - median).abs()
        bulk = 1.48 * distance.where(distance > 0, torch.nan).nanmedian(0).values
        heavy = spread > _HEAVY * bulk
        self.heavy = heavy.nonzero().flatten().tolist()
        centre, spread = median.where(heavy, mean), bulk.where(heavy, spread)
        self.location.copy_(torch.stack([centre.float(), centre - centre.float()]))
        self.scale.copy_(spread.where(spread > 1e-14 * centre.abs(), centre.abs().clamp(min=1)))

    def forward(self, x: Any) -> Tensor:
        numbers, *blocks = self._parts(x)
        if self.standardize:
            if self.heavy:
                heavy = upload([j in self.heavy for j in range(len(self.numbers))], numbers.device)
                numbers = numbers.asinh().where(heavy.bool(), numbers)
            numbers = _BOUND * (numbers / _BOUND).tanh()
        return torch.cat([numbers, *blocks], -1)

    def linear(self, x: Any) -> Tensor:
        """The same columns, neither drawn in nor bounded."""
        return torch.cat(self._parts(x), -1)

    def _parts(self, x: Any) -> list[Tensor]:
        x = moved(as_tensor(x), self.scale.device)
        if x.shape[-1:] != (len(self.levels),):
            raise ValueError(f"x must have shape (N, {len(self.levels)}), not {tuple(x.shape)}.")
        numbers = columns_of(x, self.numbers)
        absent = numbers.isnan()
        flags = [columns_of(absent, [*self.missing]).to(x.dtype)] if self.missing else []
        numbers = numbers.where(~absent, self.location[0])
        if self.standardize:
            # In the data's precision and in two parts, so that a large offset costs no digits.
            numbers = (numbers - self.location[0] - self.location[1]) / self.scale
            numbers = numbers.masked_fill(absent, 0)
        blocks = (_one_hot(x[..., j], n, j) for j, n in enumerate(self.levels) if n)
        return [numbers, *blocks, *flags]


def _one_hot(codes: Tensor, n_levels: int, column: int) -> Tensor:
    codes = codes.nan_to_num(UNSEEN)
    wrong = ~((codes >= UNSEEN) & (codes < n_levels) & (codes == codes.floor()))
    refuse(wrong, f"Column {column} of x must hold category codes from 0 to {n_levels - 1}.")
    return nn.functional.one_hot(codes.long() + 1, n_levels + 1)[..., 1:]
