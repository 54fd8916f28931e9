"""Point masses: values, such as the zeros of an amount, that a column takes far too often.

A component may rest on one. It may not rest on a value that rounding has made common, whose
neighbours are common too, or on a few rows that happen to be equal.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgmm._devices import block_size, on_host, widen
from torchgmm._math.moments import ratio
from torchgmm._math.repeatable import median, running_sum
from torchgmm.families._summary import Summary

_MOST = 4  # in a column
_FEWEST_ROWS, _FEWEST_VALUES = 30, 10  # on an atom, and in its column
_CONTRAST = 8  # how many times it outweighs what is near it


@dataclass(frozen=True)
class Atoms:
    values: Tensor  # (M, A, D): NaN where a column has fewer than A
    grain: Tensor  # (M, 1, D): the variance of rounding to the column's resolution, or 0 for none

    def under(self, means: Tensor) -> Tensor:
        """Whether each of the `means`, `(M, K, D)`, is on an atom of its column."""
        distance = (means.unsqueeze(-2) - self.values.unsqueeze(-3)).square()
        return (distance < self.grain.unsqueeze(-2)).any(-2)


def find_atoms(summary: Summary) -> Atoms:
    stride = -(-summary.x.shape[-2] // 2000)
    x, weight = summary.x[:, ::stride], summary.weight[:, ::stride]
    # The rows that a unit of weight counts as. Weights that were scaled down are scaled up again.
    heaviest = weight.amax(-1, keepdim=True)
    unit = stride * ratio(torch.ones_like(heaviest), heaviest).clamp(min=1)
    values = summary.mean.new_full((*summary.mean.shape, _MOST), torch.nan)
    grain = torch.zeros_like(summary.mean)
    run = math.ceil(_FEWEST_ROWS / max(float((heaviest * unit).max().cpu().numpy()), 1))
    sets, columns = _suspects(x.mT, run).nonzero(as_tuple=True)
    if len(sets):
        x, weight = widen(x[sets, :, columns]), weight[sets] * unit[sets]
        found = _atoms(x, weight, summary.scale[sets, columns, None])
        values[sets, columns], grain[sets, columns] = found
    return Atoms(values.mT, grain.unsqueeze(-2))


def _suspects(x: Tensor, run: int) -> Tensor:
    """The columns, `(M, D, n)`, that may have `run` equal values: a quick test, which few pass."""
    n_rows = x.shape[-1]
    if n_rows < max(run, _FEWEST_VALUES):
        return torch.zeros_like(x[..., 0], dtype=torch.bool)
    if x.numel() > block_size(x.device) and run == _FEWEST_ROWS:
        # Of so many, two are in a random quarter 998 times in 1,000.
        generator = torch.Generator("cpu").manual_seed(0)
        some = torch.randperm(n_rows, generator=generator, device="cpu")[: n_rows // 4]
        x, run = x.gather(-1, some.sort().values.to(x.device).expand(*x.shape[:-1], -1)), 2
    # numpy sorts ten times as fast.
    x = torch.from_numpy(np.sort(x.contiguous().numpy())) if on_host(x) else x.sort().values
    return (x[..., run - 1 :] == x[..., : x.shape[-1] + 1 - run]).any(-1)


def _atoms(x: Tensor, weight: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Of columns `(S, n)`: their atoms, `(S, A)`, and their grain."""
    x, order = x.masked_fill(x.isnan() | (weight == 0), torch.inf).sort()
    weight = weight.gather(-1, order) * x.isfinite()
    before = torch.nn.functional.pad(running_sum(weight), (1, 0))

    def between(low: Tensor, high: Tensor) -> Tensor:
        """The weight of the rows from `low` to `high`, both included."""
        first, end = torch.searchsorted(x, low), torch.searchsorted(x, high, right=True)
        return before.gather(-1, end) - before.gather(-1, first)

    gaps = x.diff(prepend=x.new_full((len(x), 1), -torch.inf))
    ties = between(x, x)
    mass, place = (ties * (gaps > 0)).topk(_MOST)
    value = x.gather(-1, place)
    padded, end = torch.nn.functional.pad(ties, (1, 1)), torch.searchsorted(x, value, right=True)
    adjacent = padded.gather(-1, place).maximum(padded.gather(-1, end + 1))
    # Figures that were rounded more coarsely than the rest heap up at several values, in the thick
    # of the others. An atom has no rival, or has next to nothing on one side.
    rival = mass[:, [1] + [0] * (_MOST - 1)]
    crowd = between(value - scale / 4, value).minimum(between(value, value + scale / 4)) - mass
    is_atom = (mass >= _FEWEST_ROWS) & (mass >= _CONTRAST * adjacent.maximum(crowd.minimum(rival)))

    gaps = gaps.where((gaps > 0) & gaps.isfinite(), torch.nan)
    is_atom &= (gaps > 0).sum(-1, keepdim=True) + 1 >= _FEWEST_VALUES
    grain = median(gaps, -1).squeeze(-1).square() / 12
    return value.where(is_atom, torch.nan), grain.where(is_atom.any(-1), 0)
