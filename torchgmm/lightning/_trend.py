"""A ridge regression, fitted before training. The network learns what it leaves over.

So a regressor begins as good as a linear model, which on a small table is hard to beat.
"""

import torch
from torch import Tensor, nn

from torchgmm._devices import full_precision
from torchgmm._modules.links.targets import tamed

_ROUNDS = 20
_PRODUCTS = 2**33  # rows × inputs², at most


class LinearTrend(nn.Module):
    """Inputs count as far as half their range beyond that of the training rows."""

    low: Tensor
    high: Tensor
    slopes: Tensor

    def __init__(self, n_inputs: int, n_targets: int) -> None:
        super().__init__()
        self.register_buffer("low", torch.zeros(n_inputs))
        self.register_buffer("high", torch.zeros(n_inputs))
        self.register_buffer("slopes", torch.zeros(n_inputs, n_targets))

    def forward(self, x: Tensor) -> Tensor:
        x = x.to(torch.promote_types(x.dtype, self.slopes.dtype))
        with full_precision(x.device):
            return (x.clamp(self.low, self.high) - (self.low + self.high) / 2) @ self.slopes.to(x)

    def fit(self, x: Tensor, y: Tensor) -> Tensor:
        """Return what is left of each target by a fit to the other rows. NaN is a missing value."""
        stride = 1 + len(x) * min(x.shape) * x.shape[-1] // _PRODUCTS
        x, y = x[::stride].double(), y[::stride]
        low, high = x.aminmax(dim=0)
        self.low.copy_(low - (high - low) / 2)
        self.high.copy_(high + (high - low) / 2)
        scale = x.std(0, correction=0).where(high > low, torch.inf)
        slopes, growth = _ridge((x - x.mean(0)) / scale, y)
        self.slopes.copy_(slopes / scale.unsqueeze(-1))
        left = y - self(x)
        centre = tamed(left).nanmean(0)
        return centre + (left - centre) * growth.unsqueeze(-1)


def _ridge(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The slopes for centred inputs, and how each residual grows if its row is left out.

    That gives the penalty. Each round imputes from the last, and clips wild residuals.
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
    return v.mT @ (gains.unsqueeze(-1) * parts), growths[best]
