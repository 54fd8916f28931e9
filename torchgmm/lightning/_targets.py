"""What the training targets say of their family, and of how they were rounded."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchgmm.families import Gamma, Hurdle, NegativeBinomial, Poisson, Product
from torchgmm.families._family import Family, outside
from torchgmm.families._gaussian.ties import find_ties
from torchgmm.families._summary import ColumnSummary
from torchgmm.lightning._pairs import Extent, Pairs, fingerprints, is_table

_ZEROS = 5  # so many, and nothing below them, show that 0 is a bound and no mere value
_ONES, _TYPICAL = 3, 100  # counts have at least so many ones, and a median of at most this
_DISPERSION = 0.5  # of a Poisson's variance, under which a negative binomial is far too wide


def choose_family(
    y: Tensor, residual: Callable[[], Tensor], extent: Extent, gaussian: Family
) -> Family:
    """For a sample of the targets, `(n, D)` with NaN, whose `residual` variances cost a fit."""
    columns: dict[str, tuple[Family, list[int]]] = {}
    variance = None
    for j, seen in enumerate(~y.isnan().mT):
        family = _for_column(y[seen, j], extent.least[j] >= 0, extent.whole[j]) or gaussian
        if isinstance(family, NegativeBinomial):
            variance = residual() if variance is None else variance
            if variance[j] < _DISPERSION * y[seen, j].mean():
                family = Hurdle(Gamma())
        columns.setdefault(repr(family), (family, []))[1].append(j)
    parts = list(columns.values())
    return parts[0][0] if len(parts) == 1 else Product(parts)


def _for_column(y: Tensor, bounded: Tensor, whole: Tensor) -> Family | None:
    rest = y[y != 0]
    if not bounded or len(y) - len(rest) < _ZEROS or not len(rest):
        return None
    most = rest.max()
    if whole and most == 1:  # as a Bernoulli, except that a 2 is possible
        return Hurdle(Poisson())
    if whole and (y == 1).sum() >= _ONES and rest.median() <= _TYPICAL:
        # Counts thin out toward their largest. A rating or an hour of the day does not.
        ends = (y == most).sum() >= max(_ZEROS, int((y == most - 1).sum()) / 2)
        return Hurdle(Gamma()) if ends else NegativeBinomial()
    return Hurdle(Gamma())


def rounding_steps(y: Tensor, family: Family) -> list[float]:
    """The spacing of each continuous target's values, or 0 if they lie on no grid."""
    y = y.masked_fill(y == 0, torch.nan) if family.has_atoms else y
    steps = find_ties(ColumnSummary.of(y.unsqueeze(0))).step[0].tolist()
    return [
        0.0 if whole else s
        for s, whole in zip(steps, family.discrete_columns(len(steps)), strict=True)
    ]


def dequantized(pairs: Pairs, steps: Tensor, family: Family, epoch: int) -> Tensor:
    """The targets, each anywhere in the interval that rounds to it. Spikes then gain nothing.

    For a table the noise follows from the row and the epoch, so that a resumed run repeats it.
    """
    y = pairs.y.to(torch.promote_types(pairs.y.dtype, torch.float32))
    if is_table(pairs.x) and len(pairs.x) == len(y):
        keys = fingerprints(pairs.x, y, torch.full_like(y[:, :1], epoch)).unsqueeze(-1)
        odd = 2 * torch.arange(y.shape[-1], device=y.device) ** 3 + 1
        draws = ((keys * odd >> 20) & 0xFFFFFF).to(y.dtype) / 2**24
    else:
        draws = torch.rand_like(y)
    moved = y + steps.to(y.dtype) * (draws - 0.5)
    return y.where((y == 0) & family.has_atoms | outside(family, moved), moved)
