"""The M-steps of mclust's structures, `Σ_k = λ_k D_k A_k D_k'` (Celeux and Govaert 1995).

The volume λ, the shape A and the axes D are each equal in all components (E), or vary (V). A shape
or axes can also be the identity (I). Where the maximum has no closed form, a step goes toward it
from the old covariances, which is all that EM needs.
"""

import torch
from torch import Tensor

from torchgmm._devices import upload
from torchgmm._math import matrices as mx
from torchgmm._math.moments import ratio

_SWEEPS = 2  # of a shape and its volumes, in one M-step
_COLLAPSED = 1e-24  # of the pooled variance
_LENGTHS = [1.0, 0.5, 0.1, 0.0]  # of a turn of the axes


def estimate(code: str, scatter: Tensor, count: Tensor, old: Tensor) -> Tensor:
    """With the arguments of `Structure.estimate`."""
    shares = ratio(count, count.sum(-3, keepdim=True))
    axes, dense = None, mx.is_dense(scatter)
    if dense and code[1:] == "EV":
        variances, axes = mx.eigen(scatter)
        scatter = variances.clamp(min=0).unsqueeze(-1)
    elif dense and code[1:] == "VE":
        axes, scatter = _common_axes(code, scatter, shares, old)

    if code[:2] == "VE":
        covariance = _proportional(scatter, shares, _volume(old))
    elif code[:2] == "EV":
        covariance = _equal_in_volume(scatter, shares)
    else:
        covariance = scatter if code[:2] == "VV" else _mean(scatter, shares).expand_as(scatter)
    return covariance if axes is None else (axes * covariance.mT) @ axes.mT


def _mean(values: Tensor, shares: Tensor) -> Tensor:
    return (shares * values).sum(-3, keepdim=True)


def _volume(factor: Tensor) -> Tensor:
    return (2 * mx.log_det(factor) / factor.shape[-2]).exp()[..., None, None]


def _proportional(scatter: Tensor, shares: Tensor, volume: Tensor) -> Tensor:
    """The best shape for the volumes, and the best volumes for that, by turns."""
    for _ in range(_SWEEPS):
        shape = _mean(ratio(scatter, volume), shares)
        precision = mx.square(mx.transpose(mx.invert(mx.cholesky(shape))))
        found = (precision * scatter).sum((-1, -2), keepdim=True) / scatter.shape[-2]
        volume = found.where(found.isfinite(), volume)  # a singular shape is the floor's to mend
    return volume * shape


def _equal_in_volume(scatter: Tensor, shares: Tensor) -> Tensor:
    """One that has collapsed is left as it is, for the floor to find."""
    factor, pooled = mx.cholesky(scatter), mx.diagonal(_mean(scatter, shares))
    sound = (mx.diagonal(factor).square() > _COLLAPSED * pooled).all(-1)[..., None, None]
    volume = _volume(factor).where(sound, 0)
    return scatter * torch.where(sound, ratio(_mean(volume, shares), volume), 1)


def _common_axes(code: str, scatter: Tensor, shares: Tensor, old: Tensor) -> tuple[Tensor, Tensor]:
    """Better axes than the old ones, and each component's variances along them."""

    def best(candidates: Tensor) -> tuple[Tensor, Tensor]:
        turned = candidates.mT @ scatter @ candidates
        log_volume = mx.diagonal(turned).clamp(min=tiny).log().mean(-1)[..., None, None]
        misfit = _mean(log_volume.exp() if code[0] == "E" else log_volume, shares)
        first = misfit.nan_to_num(torch.inf).argmin(0, keepdim=True)
        return candidates.take_along_dim(first, 0)[0], turned.take_along_dim(first, 0)[0]

    # The old axes are those of any blend of the old covariances. An uneven one has no ties.
    tiny, n_components = torch.finfo(scatter.dtype).tiny, shares.shape[-3]
    uneven = torch.arange(2, n_components + 2, device=shares.device).sqrt()[:, None, None]
    blends = torch.stack([_mean(mx.square(old), shares * uneven), _mean(scatter, shares)])
    axes, turned = best(mx.eigen(blends)[1])
    lengths = upload(_LENGTHS, axes.device).to(axes.dtype).view(-1, *[1] * axes.ndim)
    identity = torch.eye(axes.shape[-1], dtype=axes.dtype, device=axes.device)
    half = lengths * _angles(code, turned, shares) / 2
    axes, turned = best(axes @ torch.linalg.solve_ex(identity - half, identity + half).result)
    return axes, mx.diagonal(turned).clamp(min=0).unsqueeze(-1)


def _angles(code: str, turned: Tensor, shares: Tensor) -> Tensor:
    """For each pair of axes, the turn in their plane that would be best if it were the only one."""
    variance = mx.diagonal(turned).unsqueeze(-1)
    fitted = _equal_in_volume(variance, shares) if code[0] == "E" else variance
    precision = fitted.reciprocal().nan_to_num(0, 0, 0)
    contrast = precision.mT - precision
    along = _mean(contrast * (variance - variance.mT), shares) / 2
    return -torch.atan2(_mean(contrast * turned, shares), along.abs()).nan_to_num() / 2
