"""Distribution functions that torch lacks, each accurate in its lower tail."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchgmm._devices import anywhere, upload

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_NODES, _WEIGHTS = (values.tolist() for values in np.polynomial.legendre.leggauss(20))
_DROP = 30.0  # of the log-density, beyond which there is nothing to add


def normal_cdf(z: Tensor) -> Tensor:
    return 0.5 * torch.erfc(-z / math.sqrt(2))


def log_peak_ratio(dof: Tensor, n_features: Tensor | int) -> Tensor:
    """A Student-t's density at its centre, against that of the normal with the same scale."""
    return ((dof + n_features) / 2).lgamma() - (dof / 2).lgamma() - n_features / 2 * (dof / 2).log()


def student_log_density(z: Tensor, dof: Tensor) -> Tensor:
    log_peak = log_peak_ratio(dof, 1) - LOG_ROOT_2PI
    return log_peak - (dof + 1) / 2 * (z.square() / dof).log1p()


def student_cdf(z: Tensor, dof: Tensor) -> Tensor:
    near = z.abs() < 1e-8  # where the formula has no gradient
    logit = dof.log() - 2 * z.masked_fill(near, 1).abs().log()
    tail = beta_cdf(logit, dof / 2, torch.full_like(dof, 0.5)) / 2
    peak = student_log_density(torch.zeros_like(dof), dof).exp()
    return torch.where(near, 0.5 + peak * z.where(near, 0), tail.where(z < 0, 1 - tail))


def stirling_error(a: Tensor) -> tuple[Tensor, Tensor]:
    """`log Γ(a)` less Stirling's `(a − 1/2) log a − a + log √2π`, and its derivative in `log a`."""
    if a.dtype == torch.float64:
        log = a.log()
        return a.lgamma() - (a - 0.5) * log + a - LOG_ROOT_2PI, a * (a.digamma() - log) + 0.5
    # One step of the recurrence, and polynomials in 1 / (a + 1) that were fitted to 4e-7 and 2e-5.
    log, w = a.reciprocal().log1p(), (a + 1).reciprocal()
    step, square = (a * log).sub_(1), w * w
    error = step.add(log, alpha=0.5).add_(w, alpha=0.08333855)
    error.addcmul_(square, w, value=-0.00298488).addcmul_(square, square, value=0.0007074)
    step.add_(w, alpha=0.4162019).add_(square, alpha=0.08698204)
    return error, step.addcmul_(square, square, value=-0.00316599)


def gamma_tail(shape: Tensor, x: Tensor, side: Tensor | float) -> Tensor:
    """The regularized incomplete gamma function: the lower, or where `side` is −1, the upper."""

    def tail(stacked: Tensor) -> Tensor:
        a, x, side = stacked.unbind()
        return torch.special.gammainc(a, x).where(side > 0, torch.special.gammaincc(a, x))

    def at(a: Tensor, x: Tensor) -> Tensor:
        return anywhere(tail, torch.stack(torch.broadcast_tensors(a, x, side * torch.ones_like(x))))

    fixed, point = shape.detach(), x.detach()
    found = at(fixed, point)
    if not torch.is_grad_enabled():
        return found
    # torch has no derivative in the shape, so that is a central difference.
    step = torch.finfo(x.dtype).eps ** (1 / 4) * fixed.minimum(fixed.sqrt())
    by_shape = (at(fixed + step, point) - at(fixed - step, point)) / (2 * step)
    by_x = side * ((fixed - 1) * point.log() - point - fixed.lgamma()).exp()
    change = by_shape * (shape - fixed) + by_x.nan_to_num() * (x - point).nan_to_num()
    return found + change


def beta_cdf(logit: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The regularized incomplete beta function at `sigmoid(logit)`, to about seven digits or more.

    In logits the density is log-concave, so a fixed quadrature serves for all `a` and `b`. Unlike a
    continued fraction, that has no loop, and a gradient in all three.
    """
    upper = logit > ((a + 1) / (b + 1)).log()
    logit = logit.where(~upper, -logit).clamp(min=-1e30)
    a, b = a.where(~upper, b), b.where(~upper, a)
    x = logit.sigmoid()

    def drop(back: Tensor) -> Tensor:
        return a * back + (a + b) * (x * (-back).expm1()).log1p()

    def slope(back: Tensor | float) -> Tensor:
        return a - (a + b) * (logit - back).sigmoid()

    with torch.no_grad():  # Newton's steps, from a length that is enough
        length = (_DROP / (b + 1) + 8 / (b + 1).sqrt()).log1p() + _DROP / a + 8 / a.sqrt()
        length = length.minimum(_DROP / slope(0).clamp(min=1e-30))
        for _ in range(2):
            length = length - (drop(length) - _DROP) / slope(length)
    # The nodes are even in log(1 + back / 2): a long tail has little detail.
    span = (length / 2).log1p()
    nodes, weights = upload(np.array([_NODES, _WEIGHTS]), x.device).to(x.dtype)
    warped = span * (nodes.view(-1, *[1] * x.ndim) + 1) / 2
    integral = span * ((warped - drop(2 * warped.expm1())).exp().movedim(0, -1) @ weights)
    log_beta = a.lgamma() + b.lgamma() - (a + b).lgamma()
    tail = integral * (a * logsigmoid(logit) + b * logsigmoid(-logit) - log_beta).exp()
    return tail.where(~upper, 1 - tail)
