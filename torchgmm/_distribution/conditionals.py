"""What Gaussian mixtures have in closed form: marginals, conditionals, CDFs and their inverse."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import anywhere, wide
from torchgmm._distribution.parameters import Parameters
from torchgmm._math import matrices as mx
from torchgmm._memory import require_memory
from torchgmm.families import Gaussian
from torchgmm.families._gaussian.normal import LOG_ROOT_2PI, Normal


def marginal(p: Parameters, dims: list[int]) -> Parameters:
    return replace(p, components=p.family.marginal(p.components, dims))


def each_feature(p: Parameters) -> Parameters:
    """The marginals, as a batch of shape `(*B, D)` of mixtures of one feature."""
    normal, family = p.normal("quantiles"), Gaussian("diag")
    sd = normal.variance.sqrt().expand_as(normal.means)
    lines = Normal(normal.means.mT.unsqueeze(-1), sd.mT[..., None, None], family.structure)
    logits, vacant = _tree.apply(lambda t: t.unsqueeze(-2).expand_as(sd.mT), (p.logits, p.vacant))
    return Parameters(family, logits, lines.components, vacant)


def condition(p: Parameters, dims: list[int], values: Tensor) -> Parameters:
    p = marginal(p, dims + [dim for dim in range(p.n_features) if dim not in dims])
    batch = torch.broadcast_shapes(p.batch_shape, values.shape[:-1])
    size = 3 * math.prod(batch) * p.n_components * p.n_features * values.element_size()
    require_memory(size, values.device, "The conditional", "Give fewer values at a time.")
    p = p.broadcast(batch)
    rest, evidence = p.normal().condition(values)
    return Parameters(p.family, (p.logits + evidence).log_softmax(-1), rest.components)


def _line(p: Parameters) -> tuple[Tensor, Tensor]:
    """The means and standard deviations of a mixture of one feature, `(*B, K)`."""
    normal = p.normal()
    return normal.means[..., 0], normal.conditional_sd[..., 0]


def _normal_cdf(z: Tensor) -> Tensor:
    return 0.5 * torch.erfc(-z / math.sqrt(2))  # keeps its digits in the lower tail


def cdf(p: Parameters, x: Tensor) -> Tensor:
    means, sd = _line(p)
    return (p.weights * _normal_cdf((x - means) / sd)).sum(-1).clamp(max=1)


def icdf(p: Parameters, q: Tensor) -> Tensor:
    """Bisect between the components' own quantiles, then attach the implicit gradient."""
    dtype = p.logits.dtype
    p, q = _tree.cast((p, q.unsqueeze(-1)), wide(q.device))
    means, sd = _line(p)
    inside = (q > 0) & (q < 1)
    level = q.where(inside, 0.5)
    # Work in the nearer tail, where probabilities keep their digits.
    side = torch.where(level > 0.5, -1.0, 1.0)
    tail = torch.where(level > 0.5, 1 - level, level)

    def excess(x: Tensor) -> Tensor:
        mass = (p.weights * _normal_cdf(side * (x - means) / sd)).sum(-1, keepdim=True)
        return side * (mass - tail)

    with torch.no_grad():
        quantiles = means + sd * anywhere(torch.special.ndtri, level)
        low, high = quantiles.amin(-1, keepdim=True), quantiles.amax(-1, keepdim=True)
        for _ in range(64):
            x = (low + high) / 2
            above = excess(x) > 0
            low, high = low.where(above, x), x.where(above, high)
        density = (p.logits - sd.log() - ((x - means) / sd).square() / 2 - LOG_ROOT_2PI).exp()
    x = _implicit(x, excess(x), density.sum(-1, keepdim=True))
    return x.where(inside, anywhere(torch.special.ndtri, q.detach())).to(dtype)


def reparameterize(p: Parameters, x: Tensor) -> Tensor:
    """Give samples `(..., *B, D)` their gradient, in the weights too.

    Each feature is the inverse of its CDF, given the earlier features, at a uniform draw that
    does not depend on the parameters (Graves 2016; Figurnov, Mohamed and Mnih 2018).
    """
    normal = p.normal()
    means, whitener, scales = normal.means, normal.whitener, normal.conditional_sd
    evidence = p.logits
    features: list[Tensor] = []
    for d, value in enumerate(x.unsqueeze(-2).unbind(-1)):
        sd, centre = scales[..., d], means[..., d]
        if d and mx.is_dense(whitener):
            earlier = torch.stack(features, -1) - means[..., :d]
            centre = centre - sd * (whitener[..., d, :d] * earlier).sum(-1)
        posterior = evidence.log_softmax(-1)
        z = (value - centre) / sd
        density = (posterior - sd.log() - z.square() / 2 - LOG_ROOT_2PI).exp()
        level = (posterior.exp() * _normal_cdf(z)).sum(-1, keepdim=True)
        features.append(_implicit(value, level, density.sum(-1, keepdim=True)))
        evidence = posterior - sd.log() - ((features[-1] - centre) / sd).square() / 2
    return torch.cat(features, -1)


def _implicit(x: Tensor, level: Tensor, density: Tensor) -> Tensor:
    """`x`, with the gradient that keeps the CDF's `level` at it constant."""
    slope = density.detach().clamp(min=torch.finfo(density.dtype).tiny ** 0.5)
    return x - (level - level.detach()) / slope
