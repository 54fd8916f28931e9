"""The continuous ranked probability score, `∫ (F(t) − [x ≤ t])² dt`, of mixtures of one feature."""

import math

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import block_size, spans, wide
from torchgmm._distribution.parameters import Parameters
from torchgmm._distribution.quantiles import mixed
from torchgmm.families._any_gaussian import is_gaussian

_KNOTS, _FEWEST = 48, 12  # of all components, and of each
_REACH = 6.0  # the outermost lie at sinh of this, 200 spreads


def crps(p: Parameters, x: Tensor) -> Tensor:
    """`(..., *B, 1)` to `(..., *B)`."""
    p, x = _tree.cast((p, x), wide(x.device))
    if is_gaussian(p.family):
        return _closed_form(p, x)
    rows, p = x.reshape(-1, 1), p.expand(x.shape[:-1]).reshape(-1)
    step = block_size(x.device) // (16 * _KNOTS * p.n_components)
    parts = [_quadrature(*_tree.take((p, rows), some)) for some in spans(len(rows), step)]
    return torch.cat(parts).view(x.shape[:-1])


def _closed_form(p: Parameters, x: Tensor) -> Tensor:
    """`E|X − x| − E|X − X′| / 2`."""
    marginals, weights = p.marginals(), p.weights.unsqueeze(-1)
    means, variances = marginals.centre, marginals.spread.square()
    error = mixed(p, _mean_distance(means - x.unsqueeze(-2), variances)).squeeze(-1)
    between = _mean_distance(means - means.mT, variances + variances.mT)
    return error - (weights * between * weights.mT).sum((-1, -2)) / 2


def _mean_distance(mean: Tensor, variance: Tensor) -> Tensor:
    """`E|Z|` for a normal Z."""
    width = (2 * variance).sqrt()
    z = mean / width
    return mean * z.erf() + width / math.sqrt(math.pi) * (-z * z).exp()


def _quadrature(p: Parameters, x: Tensor) -> Tensor:
    """Gauss's two-point rule between knots around each component. For counts it is of their sum."""
    marginals, n_knots = p.marginals("CRPS"), max(_KNOTS // p.n_components, _FEWEST)
    whole = float(marginals.whole)
    grid = torch.linspace(-1, 1, n_knots, dtype=x.dtype, device=x.device)
    grid = (_REACH * grid * (1 + grid.square()) / 2).sinh()
    knots = marginals.centre + marginals.spread.clamp(min=whole) * grid
    knots = torch.cat([marginals.inverse(knots).flatten(1), x, *[0 * x] * marginals.has_zeros], 1)
    knots = (knots.round().clamp(min=0) if whole else knots).sort().values.mT  # (knots, N)
    low, width = marginals.link(knots[:-1]), marginals.link(knots).diff(dim=0)
    middle, half = low + (width - whole) / 2, ((width.square() - whole).clamp(min=0) / 12).sqrt()
    nodes = torch.stack([middle - half, middle + half])
    side = 1 - 2 * (knots[:-1] >= x.mT).to(x.dtype)
    missed = marginals.tail(marginals.inverse(nodes)[..., None, None], side[..., None, None])
    # The nodes are even on the scale of the link, so each counts by the slope of its inverse.
    share = marginals.log_slope(nodes).softmax(0)
    return (knots.diff(dim=0) * (share * mixed(p, missed).squeeze(-1).square()).sum(0)).sum(0)
