"""Distribution functions that torch lacks, each accurate in its lower tail."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchgmm._devices import upload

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
