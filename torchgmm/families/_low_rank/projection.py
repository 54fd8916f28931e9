"""The leading principal axes of a table, for the starts and the default prior."""

import torch
from torch import Tensor

from torchgmm._devices import block_size, spans, upload
from torchgmm._math import matrices as mx
from torchgmm._math.moments import ratio
from torchgmm.families._summary import standardize


def fixed_normals(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator("cpu").manual_seed(0), device="cpu")


def principal_scores(x: Tensor, weight: Tensor, size: int) -> Tensor:
    """Of the standardized rows, `(M, n, size)`, by subspace iteration over blocks of columns."""
    blocks = spans(x.shape[-1], max(block_size(x.device) // weight.numel(), 64))

    def project(axes: Tensor) -> Tensor:
        parts = (standardize(x[..., some], weight) @ axes[..., some, :] for some in blocks)
        return sum(parts, x.new_zeros(()))

    scores = project(_random_axes(x, size)) * weight.unsqueeze(-1)
    axes = torch.cat([standardize(x[..., some], weight).mT @ scores for some in blocks], -2)
    return project(_orthonormal(axes))


def unexplained(x: Tensor, weight: Tensor, rank: int) -> Tensor:
    """The share of each column's variance, `(M, D)`, that so many axes leave in new rows."""
    z, n_features = standardize(x, weight) * weight.sqrt().unsqueeze(-1), x.shape[-1]
    if rank >= n_features:
        return torch.ones_like(z[..., 0, :])
    left, halves = z.new_zeros(()), (z[..., ::2, :], z[..., 1::2, :])
    for known, new in halves, halves[::-1]:
        axes = _random_axes(z, rank)
        for _ in range(3):  # a prior needs the axes only roughly
            axes = _orthonormal(known.mT @ (known @ axes))
        left = left + (new - new @ axes @ axes.mT).square().sum(-2)
    return (ratio(left, z.square().sum(-2)) * n_features / (n_features - rank)).clamp(1e-4, 1)


def _random_axes(x: Tensor, size: int) -> Tensor:
    return upload(fixed_normals(x.shape[-1], size), x.device).to(x.dtype)


def _orthonormal(axes: Tensor) -> Tensor:
    """Any that the others span become 0."""
    gram = axes.mT @ axes
    margin = 100 * torch.finfo(gram.dtype).eps * mx.diagonal(gram).sum(-1, keepdim=True)
    margin = margin.clamp(min=1e-30).expand(gram.shape[:-1]).diag_embed()
    return axes @ mx.invert(mx.cholesky(gram + margin)).mT
