"""Products with `I + A`, for a strictly lower triangular A.

Its columns stand one after the other in `below`, `(D (D − 1) / 2, K or 1, n)`.
"""

import torch
from torch import Tensor


def times(below: Tensor, vectors: Tensor) -> Tensor:
    """For vectors `(D, ..., K, n)`."""
    features = vectors.unbind(0)
    columns = below.split(list(range(len(features) - 1, 0, -1)))
    done, rest = [features[0].unsqueeze(0)], vectors[1:]
    for column, feature in zip(columns, features, strict=False):
        column = column.unsqueeze(1) if vectors.ndim > 3 else column
        first, rest = torch.addcmul(rest, column, feature).split([1, rest.shape[0] - 1])
        done.append(first)
    return torch.cat(done)


def matrix(below: Tensor, n_features: int) -> Tensor:
    """`I + A` itself, `(n, K or 1, D, D)`."""
    entries = below.flatten(0, 1).mT.unflatten(-1, below.shape[:2]).mT.contiguous()
    first, second = torch.triu_indices(n_features, n_features, 1, device=below.device)
    identity = torch.eye(n_features, dtype=below.dtype, device=below.device)
    transposed = identity.flatten().expand(*entries.shape[:2], -1)
    transposed = transposed.scatter(-1, (first * n_features + second).expand_as(entries), entries)
    return transposed.unflatten(-1, identity.shape).mT
