"""Integrating out the missing targets on which an observed target depends.

A component whitens a row as `w = U r`. Whatever fills those cells moves `w` within the span of
their columns `V` of `U`. So the marginal's squared distance is that of `w` from this span, and its
peak is lower by `√det V'V`. A QR decomposition of `[V, w]` has both on its diagonal.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgmm._devices import on_host, widen
from torchgmm._math import matrices as mx
from torchgmm._modules.links import shear

_SMALL = 64  # entries of `[V, w]`, up to which operations along the rows beat matrix products
_PADDING = 3000  # entries of V that cost less than one more run would


def project(
    absent: Tensor, whitener: Tensor, residual: Tensor, precisions: Tensor, below: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The squared distance and `log √det V'V`, `(K, n)`, where `U = precisions (I + A) whitener`.

    `absent` is `(n, D)`. It is fastest with the rows sorted by how many targets they lack.
    """
    sizes, widths = _runs(absent.sum(-1), absent.shape[-1] - 1)
    rank = (absent.cumsum(-1) * absent).mT  # 1 at a row's first missing target, 2 at its second
    tensors = [rank, residual, precisions] + ([] if below is None else [below])
    parts = zip(
        widths, *([t] if sizes is None else t.split(sizes, -1) for t in tensors), strict=True
    )
    diagonals = [_squared_diagonal(whitener, *part) for part in parts]
    squared = torch.cat([diagonal[-1] for diagonal in diagonals], -1)
    return squared, torch.cat([diagonal[:-1].log().sum(0) for diagonal in diagonals], -1) / 2


def _runs(counts: Tensor, most: int) -> tuple[list[int] | None, list[int]]:
    """The lengths of runs of rows that lack about as many targets, and the most in each."""
    if not on_host(counts):
        return None, [most]
    widths, sizes = counts.cummax(0).values.unique_consecutive(return_counts=True)
    runs: list[list[int]] = []
    for width, size in zip(widths.tolist(), sizes.tolist(), strict=True):
        if runs and runs[-1][1] * (width - runs[-1][0]) * most < _PADDING:
            size += runs.pop()[1]
        runs.append([width, size])
    return [size for _, size in runs], [width for width, _ in runs]


def _squared_diagonal(
    whitener: Tensor,
    width: int,
    rank: Tensor,
    residual: Tensor,
    precisions: Tensor,
    below: Tensor | None = None,
) -> Tensor:
    """Of R, `(width + 1, K, n)`. A row that lacks fewer has 1 in the places to spare."""
    n_features = residual.shape[0]
    chosen = rank.unsqueeze(1) == torch.arange(1, width + 1, device=rank.device).unsqueeze(-1)
    spans = (whitener @ chosen.to(whitener.dtype).flatten(1)).view(chosen.shape).unsqueeze(2)
    spare = (~chosen.any(0)).to(residual.dtype)
    if n_features * (width + 1) > _SMALL:
        return _by_cholesky(spans, spare, residual, precisions, below)
    vectors = torch.cat([spans.expand(-1, -1, residual.shape[1], -1), residual.unsqueeze(1)], 1)
    vectors = (vectors if below is None else shear.times(below, vectors)) * precisions.unsqueeze(1)
    diagonal = []
    for j in range(width):  # Gram and Schmidt's
        first, vectors = vectors.split([1, width - j], 1)
        diagonal.append((first * first).sum(0) + spare[j])
        vectors = torch.addcmul(vectors, first, (first * vectors).sum(0) / diagonal[-1], value=-1)
    return torch.cat([*diagonal, (vectors * vectors).sum(0)])


def _by_cholesky(
    spans: Tensor, spare: Tensor, residual: Tensor, precisions: Tensor, below: Tensor | None
) -> Tensor:
    """From the Gram matrix, which needs twice the digits."""
    spans = spans.permute(3, 2, 1, 0).contiguous().expand(-1, residual.shape[1], -1, -1)
    vectors = torch.cat([spans, residual.transpose(0, -1).contiguous().unsqueeze(-2)], -2)
    if below is not None:
        vectors = vectors @ shear.matrix(below, residual.shape[0]).mT
    vectors = widen(vectors * precisions.transpose(0, -1).contiguous().unsqueeze(-2))
    ones = pad(spare.mT, (0, 1), value=1)  # the last keeps it definite where w is in the span
    root = mx.cholesky(vectors @ vectors.mT + ones.diag_embed().unsqueeze(1))
    diagonal = mx.diagonal(root).square().transpose(0, -1)
    return torch.cat([diagonal[:-1], (diagonal[-1:] - 1).clamp(min=0)]).to(residual.dtype)
