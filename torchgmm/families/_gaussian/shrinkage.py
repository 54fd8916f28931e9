"""Covariances that are pulled toward a sphere, for rows that are few beside their columns.

The sphere is in units of each column's pooled variance, so the data's own units do not matter.
The components of a model have one share: if a larger one were shrunk less, it would win all rows.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm._devices import anywhere
from torchgmm._math import matrices as mx
from torchgmm._math.moments import ratio
from torchgmm.families._gaussian.structures import Structure


@dataclass(frozen=True)
class Shrinkage:
    share: float | None  # of the sphere. None: the best for new rows
    row: Tensor  # (M,): the weight that counts as one row

    def apply(self, scatter: Tensor, count: Tensor, structure: Structure) -> Tensor:
        """To the arguments of `Structure.estimate`."""
        if structure.shared:
            scatter = structure.estimate(scatter, count, scatter)
        n_rows = structure.share(count) / self.row[:, None, None, None]
        return shrunk(structure.restrict(scatter), n_rows, self.share)


def shrunk(scatter: Tensor, n_rows: Tensor, share: float | None = None) -> Tensor:
    """Of `(M, K, D, D or 1)`, each from `n_rows`, `(M, K, 1, 1)`."""
    variance, n_rows = mx.diagonal(scatter), n_rows.squeeze(-1)
    unit = ratio((n_rows * variance).sum(-2, keepdim=True), n_rows.sum(-2, keepdim=True))
    size = ratio(ratio(variance, unit).sum(-1, keepdim=True), unit.sign().sum(-1, keepdim=True))
    sphere = size * unit
    if share is not None:
        return scatter.lerp(mx.from_diagonal(sphere, scatter), share)
    # Columns that do not vary have no say.
    relative = ratio(scatter, mx.outer(sphere.clamp(min=0).sqrt(), scatter))
    relative = relative + mx.from_diagonal((sphere <= 0).to(scatter.dtype), scatter)
    best = (_held_out if mx.is_dense(scatter) else _stein)(relative, n_rows)
    return scatter.lerp(mx.from_diagonal(sphere, scatter), best.unsqueeze(-1))


def _held_out(relative: Tensor, n_rows: Tensor) -> Tensor:
    """The share under which a row that was left out would be likeliest, if all had equal leverage.

    It is a mean over a grid, by that likelihood, so that it cannot jump between iterations.
    """
    values = anywhere(torch.linalg.eigvalsh, relative.nan_to_num()).clamp(min=0).unsqueeze(-2)
    shares = torch.linspace(-16, 5, 85, dtype=values.dtype, device=values.device).sigmoid()
    fitted = values.lerp(torch.ones_like(values), shares.unsqueeze(-1))
    distance, others = (values / fitted).sum(-1), (n_rows - 1).clamp(min=1)
    room = (1 - (1 - shares) * distance / others).clamp(min=1e-9)
    misfit = fitted.log().sum(-1) + distance * (1 + 1 / others) ** 2 / room
    log_likelihood = -(n_rows * misfit).sum(-2, keepdim=True) / 2
    return (log_likelihood.softmax(-1) * shares).sum(-1, keepdim=True)


def _stein(relative: Tensor, n_rows: Tensor) -> Tensor:
    """The share of the differences among variances that chance alone would make."""
    variance = relative.squeeze(-1)
    chance = 2 * variance.square() / (n_rows + 1)
    chance, found = ((n_rows * t).sum((-1, -2), True) for t in (chance, (variance - 1).square()))
    return ratio(chance, found.maximum(chance))
