"""What repeated values say of each column: the step that it was rounded to, and point masses."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgmm._devices import block_size, on_host, spans, widen
from torchgmm._math.repeatable import running_sum, sums_by
from torchgmm.families._summary import ColumnSummary

_ROWS = 2000  # of the sample, which are enough to see ties
_CONTRAST = 8  # how many times as common as its neighbours a point mass is
_REGULAR = 2.5  # the median spacing over the lowest decile: 1 on a grid, and 6.6 if continuous


@dataclass(frozen=True)
class Ties:
    """Each tensor is `(M, D)`.

    Attributes:
        step: The usual spacing of neighbouring values, if they lie on a grid. Otherwise it is 0,
            or beside a point mass one of the smaller spacings.
        point_mass: The commonest value, or NaN where no value stands out as the zeros of an
            amount do.
    """

    step: Tensor
    point_mass: Tensor


def find_ties(summary: ColumnSummary) -> Ties:
    stride = -(-summary.x.shape[-2] // _ROWS)
    count = summary.count[:, ::stride]
    x = summary.x[:, ::stride].masked_fill((count == 0).unsqueeze(-1), torch.nan).mT
    step, point_mass = torch.zeros_like(summary.mean), torch.full_like(summary.mean, torch.nan)
    repeats = _has_ties(x) | (count >= 2).any(-1, keepdim=True)
    tied = (repeats & ~summary.constant).nonzero()
    for span in spans(len(tied), block_size(x.device) // x.shape[-1]) if len(tied) else ():
        sets, columns = tied[span].unbind(-1)
        values, counts = _distinct(widen(x[sets, columns]), count[sets])
        step[sets, columns], point_mass[sets, columns] = _judge(values, counts)
    return Ties(step, point_mass)


def _has_ties(x: Tensor) -> Tensor:
    """A quick test of columns, `(M, D, n)`, which spares continuous data the rest."""
    # numpy sorts ten times as fast.
    x = torch.from_numpy(np.sort(x.contiguous().numpy())) if on_host(x) else x.sort().values
    return (x[..., 1:] == x[..., :-1]).sum(-1) >= min(3, x.shape[-1] // 3 + 1)


def _distinct(x: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """The values of columns `(S, n)` in ascending order, and their counts. Counts of 0 pad both."""
    x, order = x.nan_to_num(torch.inf).sort()
    place = pad(x[:, 1:] != x[:, :-1], (1, 0)).cumsum(-1)
    counts = sums_by(place, count.gather(-1, order) * x.isfinite(), x.shape[-1] + 1)
    return torch.zeros_like(counts).scatter_(-1, place, x), counts


def _judge(values: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """The step and the point mass of each column."""
    neighbour = pad(counts[:, 1:], (0, 1)).maximum(pad(counts[:, :-1], (1, 0)))
    bar = (_CONTRAST * (1 + neighbour)).minimum(counts.sum(-1, keepdim=True) / 2)
    has_mass = (counts > bar).any(-1)
    commonest = values.gather(-1, counts.argmax(-1, keepdim=True)).squeeze(-1)

    # A spacing counts as often as the rarer of its ends, so a few values off the grid hide nothing.
    weight = counts[:, 1:].minimum(counts[:, :-1])
    spacings, order = values.diff().where(weight > 0, 0).sort()
    below = running_sum(weight.gather(-1, order))
    marks = below[:, -1:] * below.new_tensor([0.1, 0.5])
    decile, median = spacings.gather(-1, torch.searchsorted(below, marks)).unbind(-1)
    step = median.where(median <= _REGULAR * decile, decile * has_mass)
    return step, commonest.where(has_mass, torch.nan)
