"""A uniform density over a box, which takes a share of a mixture's rows."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchgmm._devices import any_or_unknown, columns_of, upload
from torchgmm._math import matrices as mx
from torchgmm._random import uniform
from torchgmm.families._box import no_shear

_SPILL = 1e-4  # about the mass beyond the box, on either side, where no row is quite impossible


@dataclass(frozen=True)
class Background:
    """Of a batch of mixtures. Rows are `(*B, N, D)`, and values for each row `(*B, N)`.

    Attributes:
        logit: Of its share, `(*B, 1)`.
        low: A corner of the box, `(*B, 1, D)`.
        shear: `(*B, 1, D, D or 1)`. Unless it is 0, the density fills only a slanted box inside
            that one, whose edges are the columns of `width (I + shear)`. That has no simple
            marginals, so for some of the columns the upright box stands in.
        discrete: The columns in which it is uniform over whole numbers.
    """

    logit: Tensor
    low: Tensor
    high: Tensor
    shear: Tensor
    discrete: list[bool]

    @property
    def share(self) -> Tensor:
        return self.logit.sigmoid()

    @property
    def log_rest(self) -> Tensor:
        """The log of the components' share."""
        return logsigmoid(-self.logit)

    @property
    def _whole(self) -> Tensor:
        return upload(self.discrete, self.low.device).to(self.low.dtype)

    @property
    def width(self) -> Tensor:
        return self.high - self.low + self._whole

    @property
    def mean(self) -> Tensor:
        return (self.low + self.high) / 2

    @property
    def variance(self) -> Tensor:
        return (self.width.square() * mx.row_squares(self._edges) - self._whole) / 12

    @property
    def _edges(self) -> Tensor:
        return self.shear + mx.from_diagonal(torch.ones_like(self.low), self.shear)

    def _by_row(self, slanted: Tensor, upright: Tensor | float, x: Tensor, missing: bool) -> Tensor:
        return slanted.where(~x.isnan().any(-1, keepdim=True), upright) if missing else slanted

    def marginal(self, dims: list[int]) -> "Background":
        low, high = columns_of(self.low, dims), columns_of(self.high, dims)
        shear, discrete = no_shear(low), [self.discrete[dim] for dim in dims]
        if dims == list(range(len(dims))) and shear.shape[-1] <= self.shear.shape[-1]:
            shear = self.shear[..., : len(dims), : len(dims)]  # it is lower triangular
        return Background(self.logit, low, high, shear, discrete)

    def level(self, x: Tensor, missing: bool) -> Tensor:
        """The log of its share times its density in the box.

        Rows are assigned by this wherever they lie, so that the wilder one is never less noise.
        """
        log_width = self.width.log()
        if any_or_unknown(self.shear != 0):
            log_width = log_width + self._by_row(mx.diagonal(self._edges).log(), 0, x, missing)
        log_volume = log_width.where(~x.isnan(), 0) if missing else log_width
        return logsigmoid(self.logit) - log_volume.sum(-1)

    def mixed(self, log_prob: Tensor, x: Tensor, missing: bool) -> Tensor:
        """With the components' `log_prob`, `(*B, K or 1, N)`, that of both together."""
        own = self.level(x, missing)
        beyond = (self.low - x).maximum(x - self.high) / self.width
        if any_or_unknown(self.shear != 0):
            place = ((x - self.mean) / self.width).nan_to_num().mT
            place = mx.times(mx.invert(self._edges.squeeze(-3)), place).mT
            slanted = (self.shear != 0).flatten(-2).any(-1, keepdim=True)
            beyond = self._by_row((place.abs() - 0.5).where(slanted, beyond), beyond, x, missing)
        if any_or_unknown(outside := beyond > 0):
            beyond = beyond.where(outside, 0)
            own = own - 2 * (beyond * (x.shape[-1] / _SPILL)).log1p().sum(-1)
        return (log_prob + self.log_rest.unsqueeze(-1)).logaddexp(own.unsqueeze(-2))

    def log_odds(self, log_prob: Tensor, x: Tensor, missing: bool) -> Tensor:
        """That a row is no noise, in the shape of the components' `log_prob`."""
        return log_prob + (self.log_rest - self.level(x, missing)).unsqueeze(-2)

    def beside(self, joint: Tensor, x: Tensor, missing: bool) -> Tensor:
        """The components' `log w_k p_k(x)`, `(*B, N, K)`, with its own in a last column."""
        own = self.level(x, missing).unsqueeze(-1).expand_as(joint[..., :1])
        return torch.cat([joint + self.log_rest.unsqueeze(-1), own], -1)

    def posterior(self, joint: Tensor, x: Tensor, missing: bool) -> Tensor:
        """The components' responsibilities, which leave out its own."""
        return self.beside(joint, x, missing).softmax(-1)[..., :-1]

    def spoil(self, rows: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Put draws of its own in the place of its share of the components' rows, and say which."""
        shape = *rows.shape[:-1], 1 + rows.shape[-1]
        draws = uniform(shape, rows, generator)
        place = draws[..., 1:] + mx.times(self.shear.squeeze(-3), draws[..., 1:].mT - 0.5).mT
        own = self.low + place * self.width
        own = own.where(self._whole == 0, own.floor()).minimum(self.high)
        taken = draws[..., :1] < self.share.unsqueeze(-1)
        return own.where(taken, rows), taken.squeeze(-1)
