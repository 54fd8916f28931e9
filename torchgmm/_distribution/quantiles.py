"""The CDF of each feature, and its inverse. Both broadcast values to `(..., *B, D)`."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import any_or_unknown, wide
from torchgmm._distribution.parameters import Parameters
from torchgmm.families import Product

_MOST = 64  # halvings


def mixed(p: Parameters, each: Tensor) -> Tensor:
    """The mean over the components, `(..., *B, K, D)` to `(..., *B, D)`."""
    return (p.weights.unsqueeze(-1) * each).sum(-2)


def cdf(p: Parameters, x: Tensor) -> Tensor:
    dtype = x.dtype
    p, x = _tree.cast((p, x.unsqueeze(-2)), _precision(x))
    marginals = p.marginals("cdf")
    return mixed(p, marginals.tail(x.floor() if marginals.whole else x)).clamp(max=1).to(dtype)


def icdf(p: Parameters, q: Tensor) -> Tensor:
    """The least values whose CDF reaches `q`. Unless they are counts, they have a gradient."""
    if isinstance(p.family, Product):
        columns = (p.family.marginal(p.components, [j]) for j in range(p.n_features))
        return torch.cat([icdf(replace(p, family=f, components=c), q) for f, c in columns], -1)
    dtype = p.logits.dtype
    p, q = _tree.cast((p, q), _precision(q))
    p = Parameters(
        p.family, p.logits.log_softmax(-1), p.components, p.zero_weights
    )  # to the last digit
    marginals, inside = p.marginals("A quantile"), (q > 0) & (q < 1)
    level = q.where(inside, 0.5)
    # Work in the nearer tail, where probabilities keep their digits.
    side, tail = 1 - 2 * (level > 0.5).to(q.dtype), level.where(level <= 0.5, 1 - level)

    def excess(x: Tensor) -> Tensor:
        x = x.floor() if marginals.whole else x
        return side * (mixed(p, marginals.tail(x.unsqueeze(-2), side.unsqueeze(-2))) - tail)

    with torch.no_grad():
        reach = marginals.spread * marginals.reach(tail.unsqueeze(-2))
        low, high = (marginals.centre - reach).amin(-2), (marginals.centre + reach).amax(-2)
        if marginals.whole:
            low, high = (low - 1).clamp(min=-1), (high + 1).clamp(max=2.0**53)
            x = _bisect(excess, low, high, torch.full_like(low, 0.5))[1].floor()
        else:  # half of the digits: Newton's step gives the others
            enough = torch.finfo(dtype).eps ** 0.5 * marginals.spread.amin(-2)
            found = _bisect(lambda z: excess(marginals.inverse(z)), low, high, enough)
            low, high = map(marginals.inverse, found)
            x = (high - excess(high) / _slope(p, marginals.density, high)).clamp(low, high)
    if not marginals.whole and torch.is_grad_enabled():
        x = implicit(x, excess(x), _slope(p, marginals.density, x))
    if marginals.has_zeros:
        zero = torch.zeros_like(x)
        x = x.masked_fill((excess(zero - torch.finfo(x.dtype).tiny) < 0) & (excess(zero) >= 0), 0)
    least, most = marginals.ends()
    ends = torch.full_like(q, torch.nan).masked_fill(q == 0, least).where(q != 1, most)
    return x.where(inside, ends).to(dtype)


def _for_onnx() -> bool:
    """Its exporter fails on this loop, and its runtime has the error function only in float32."""
    return torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()


def _precision(like: Tensor) -> torch.dtype:
    return torch.float32 if _for_onnx() else wide(like.device)


def implicit(x: Tensor, level: Tensor, density: Tensor) -> Tensor:
    """`x`, with the gradient that keeps the CDF's `level` at it constant."""
    slope = density.detach().clamp(min=torch.finfo(density.dtype).tiny ** 0.5)
    return x - (level - level.detach()) / slope


def _slope(p: Parameters, density: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return mixed(p, density(x.unsqueeze(-2))).clamp(min=torch.finfo(x.dtype).tiny)


def _bisect(
    excess: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, enough: Tensor
) -> tuple[Tensor, Tensor]:
    """Narrow the intervals in which a rising `excess` reaches 0."""

    def halve(count: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        middle = (low + high) / 2
        reached = excess(middle) >= 0
        return count + 1, low.where(reached, middle), middle.where(reached, high)

    def too_wide(count: Tensor, low: Tensor, high: Tensor) -> Tensor:
        return (high - low > enough).any() & (count < _MOST)

    state = low.new_zeros((), dtype=torch.int64), low.contiguous(), high.contiguous()
    if torch.compiler.is_compiling() and not _for_onnx():  # which would otherwise unroll the loop
        return torch.while_loop(too_wide, halve, state)[1:]
    for _ in range(_MOST):
        if not any_or_unknown(too_wide(*state)):
            break
        state = halve(*state)
    return state[1:]
