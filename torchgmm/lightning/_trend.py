"""A ridge regression or a generalized linear model, fitted before training.

The network learns what it leaves over. So a regressor begins as good as a linear model, which on a
small table is hard to beat.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchgmm import _tree
from torchgmm._devices import full_precision
from torchgmm._modules.links.link import Link, start_from
from torchgmm._modules.links.targets import tamed
from torchgmm._modules.prediction import Prediction
from torchgmm.lightning._pairs import Pairs

_ROUNDS = 20
_STEPS = 100  # of L-BFGS
_PRODUCTS = 2**33  # rows × inputs², at most


class LinearTrend(nn.Module):
    """Inputs count as far as half their range beyond that of the training rows."""

    low: Tensor
    high: Tensor
    slopes: Tensor

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.register_buffer("low", torch.zeros(n_inputs))
        self.register_buffer("high", torch.zeros(n_inputs))
        self.register_buffer("slopes", torch.zeros(n_inputs, n_outputs))

    def forward(self, x: Tensor) -> Tensor:
        x = x.to(torch.promote_types(x.dtype, self.slopes.dtype))
        with full_precision(x.device):
            return (x.clamp(self.low, self.high) - (self.low + self.high) / 2) @ self.slopes.to(x)

    def fit(self, x: Tensor, y: Tensor) -> Tensor:
        """Return what is left of each target by a fit to the other rows. NaN is a missing value."""
        x, y = _tree.take((x.double(), y), _affordable(x))
        centred, scale = self._standardize(x)
        slopes, growth, _ = _ridge(centred, y)
        self.slopes.copy_(slopes / scale)
        left = y - self(x)
        centre = tamed(left).nanmean(0)
        return centre + (left - centre) * growth.unsqueeze(-1)

    @torch.inference_mode(False)
    def fit_generalized(self, link: Link, pairs: Pairs) -> Callable[[Tensor], Prediction]:
        """By penalized likelihood, for a link of one component.

        Returns what makes the predicted distributions from the trend's own outputs.
        """
        pairs = _tree.take(pairs, _affordable(pairs.x)).in_float64()
        (x, scale), y, weight = (
            self._standardize(pairs.x),
            pairs.y,
            pairs.weight / pairs.weight.mean(),
        )
        units, _ = start_from(link, pairs.with_missing)
        constants = y.new_zeros(sum(link.sizes), 1, requires_grad=True)

        def predict(shift: Tensor) -> Prediction:
            outputs, n = (
                constants.expand(-1, len(shift)).split(link.sizes),
                torch.Size([len(shift)]),
            )
            p = Prediction(link, shift.new_zeros(1, *n), outputs, units, n, y.shape[-1])
            return p._shifted(shift)

        # The penalty is the ridge's for the scores, which is the first step of Fisher scoring.
        shift = y.new_zeros(len(y), self.slopes.shape[-1], requires_grad=True)
        (scores,) = torch.autograd.grad(predict(shift)._score(y, pairs.seen).sum(), shift)
        unit = scores.square().mean(0).clamp(min=1e-300).rsqrt().masked_fill(scores.eq(0).all(0), 0)
        penalty = _ridge(x, scores * unit)[2]
        slopes = y.new_zeros(self.slopes.shape, requires_grad=True)
        optimizer = torch.optim.LBFGS(
            [slopes, constants],
            max_iter=_STEPS,
            tolerance_change=1e-6,
            line_search_fn="strong_wolfe",
        )

        def loss() -> Tensor:
            optimizer.zero_grad()
            fit = weight @ predict(x @ (slopes * unit))._score(y, pairs.seen)
            (found := (penalty * slopes.square().sum() / 2 - fit).sum() / len(y)).backward()
            return found

        optimizer.step(loss)
        constants.requires_grad_(False)
        self.slopes.copy_(slopes.detach() * unit / scale)
        at_mean = self(pairs.x.mean(0))
        return lambda shift: predict(shift - at_mean)

    def _standardize(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Take the range of these inputs. Also returns their scales, as a column."""
        low, high = x.aminmax(dim=0)
        self.low.copy_(low - (high - low) / 2)
        self.high.copy_(high + (high - low) / 2)
        scale = x.std(0, correction=0).where(high > low, torch.inf)
        return (x - x.mean(0)) / scale, scale.unsqueeze(-1)


def _affordable(x: Tensor) -> slice:
    return slice(None, None, 1 + len(x) * min(x.shape) * x.shape[-1] // _PRODUCTS)


def _ridge(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The slopes for centred inputs, how a residual grows if its row is left out, and the penalty.

    The growth chooses the penalty. Each round imputes from the last, and clips wild residuals.
    """
    u, values, v = torch.linalg.svd(x, full_matrices=False)
    penalties = len(x) * torch.logspace(3, -10, 27, dtype=x.dtype, device=x.device).unsqueeze(-1)
    kept = values.square() / (values.square() + penalties)
    growths = 1 / (1 - 1 / len(x) - kept @ u.square().mT).clamp(min=1e-12)
    fitted = tamed(y).nanmean(0).expand_as(y)
    for step in range(_ROUNDS):
        clean = fitted + tamed(y - fitted).nan_to_num()
        centre = clean.mean(0)
        parts = u.mT @ (clean - centre)
        if step % 5 == 0:
            left = (clean - centre - u @ (shares.unsqueeze(-1) * parts) for shares in kept)
            errors = [g.square() @ r.square() for g, r in zip(growths, left, strict=True)]
            best = torch.stack(errors).clamp(min=1e-300).log().sum(-1).argmin()
        before, fitted = fitted, centre + u @ (kept[best].unsqueeze(-1) * parts)
        if fitted.allclose(before, rtol=1e-9, atol=0):
            break
    gains = values / (values.square() + penalties[best])
    return v.mT @ (gains.unsqueeze(-1) * parts), growths[best], penalties[best]
