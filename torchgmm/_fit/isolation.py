"""Rows that lie alone, on which the clusters of a robust family should not begin."""

import torch
from torch import Tensor

from torchgmm._math.moments import ratio
from torchgmm._math.repeatable import median

_LANDMARKS, _NEIGHBOURS = 128, 4


def inlier_weights(z: Tensor, weight: Tensor) -> Tensor:
    """1 for most rows, `(M, n)`. It falls fast where neighbours are over twice as far as usual."""
    counts = weight > 0
    ranks = counts.cumsum(-1)
    marks = torch.arange(_LANDMARKS, device=z.device) * ranks[:, -1:] // _LANDMARKS
    index = torch.searchsorted(ranks, marks, right=True).clamp(max=z.shape[-2] - 1)
    landmarks = z.take_along_dim(index.unsqueeze(-1), -2)
    repeated = marks.diff(prepend=marks[:, :1] - 1) == 0
    lengths = landmarks.square().sum(-1).masked_fill(repeated, torch.inf).unsqueeze(-2)
    nearest = torch.baddbmm(lengths, z, landmarks.mT, alpha=-2).topk(_NEIGHBOURS, largest=False)
    squared = (nearest.values[..., -1] + z.square().sum(-1)).clamp(min=1e-6)
    usual = median(squared.masked_fill(~counts, torch.nan), -1)
    return ratio(4 * usual, squared).nan_to_num(1).clamp(1e-4, 1) ** 3
