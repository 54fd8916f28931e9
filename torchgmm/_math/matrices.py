"""Algebra on square matrices that are dense, `(..., D, D)`, or diagonal, `(..., D, 1)`.

A diagonal matrix is stored as a column, so that one formula serves every covariance type.
Vectors are columns too.
"""

import math

import torch
from torch import Tensor

from torchgmm._devices import anywhere, widen
from torchgmm._math.pieces import pieces

_TERMS = 4096  # in one sum of a long product


def is_dense(a: Tensor) -> bool:
    return a.shape[-1] > 1


def times(a: Tensor, b: Tensor) -> Tensor:
    """`a b`, where `b` is a matrix like `a` or any number of column vectors."""
    if not is_dense(a):
        return a * b
    eager = not torch.compiler.is_compiling()  # where a test would fix a dynamic size
    if eager and b.shape[-1] < a.shape[-1] and a.shape[:-2] != b.shape[:-2]:
        return torch.einsum("...ij,...jk->...ik", a, b)  # matmul would copy `a` to broadcast it
    return a @ b


def times_each(matrices: Tensor, which: Tensor, vectors: Tensor) -> Tensor:
    """Each of the vectors, `(N, C)`, times its own one of the matrices, `(F, D, C or 1)`."""
    (n, d), share = vectors.shape, len(vectors) / max(len(matrices), 1)
    if matrices.shape[-1] <= 4 or share <= 1:
        return times(matrices.index_select(0, which), vectors.unsqueeze(-1)).squeeze(-1)
    # Longer pieces have more padding, and shorter ones more copies of the matrices.
    length = math.ceil(min(share, math.sqrt(share * d) / 2))
    (owner,), (rows,), (filled,) = pieces(which.unsqueeze(0), len(matrices), length)
    taken = vectors.index_select(0, rows.flatten()).view(*rows.shape, d)
    products = (taken @ matrices.index_select(0, owner).mT).flatten(0, 1)
    room = vectors.new_empty(n + 1, matrices.shape[-2])
    return room.index_copy_(0, rows.where(filled, n).flatten(), products)[:n]


def long_product(a: Tensor, b: Tensor) -> Tensor:
    """`a b'`, where the last axis is long. A GPU would add its terms one by one, and drift."""
    if a.is_cpu or torch.compiler.is_compiling() or a.shape[-1] <= _TERMS:
        return a @ b.mT
    n = a.shape[-1] // _TERMS * _TERMS
    left, right = (t[..., :n].unflatten(-1, (-1, _TERMS)).transpose(-2, -3) for t in (a, b))
    return (widen(left @ right.mT).sum(-3) + a[..., n:] @ b[..., n:].mT).to(a.dtype)


def transpose(a: Tensor) -> Tensor:
    return a.mT if is_dense(a) else a


def square(a: Tensor) -> Tensor:
    """`a a'`."""
    return times(a, transpose(a))


def sandwich(a: Tensor, b: Tensor) -> Tensor:
    """`a b a'`."""
    return times(times(a, b), transpose(a))


def outer(vector: Tensor, like: Tensor) -> Tensor:
    """`v v'` for `v` of shape `(..., D)`, or its diagonal where `like` is diagonal."""
    column = vector.unsqueeze(-1)
    return column * (column.mT if is_dense(like) else column)


def diagonal(a: Tensor) -> Tensor:
    return a.diagonal(dim1=-2, dim2=-1) if is_dense(a) else a.squeeze(-1)


def from_diagonal(values: Tensor, like: Tensor) -> Tensor:
    return values.diag_embed() if is_dense(like) else values.unsqueeze(-1)


def to_dense(a: Tensor) -> Tensor:
    return a if is_dense(a) else a.squeeze(-1).diag_embed()


def row_squares(a: Tensor) -> Tensor:
    """The diagonal of `a a'`. As a product, because torch is slow to sum over a short axis."""
    return a.square() @ a.new_ones(a.shape[-1])


def log_det(triangle: Tensor) -> Tensor:
    return diagonal(triangle).contiguous().log().sum(-1)


def cholesky(a: Tensor) -> Tensor:
    """The lower factor, or NaN where there is none. Never waits for the device."""
    if not is_dense(a):
        return a.sqrt()
    if _spelled_out(a):
        return _cholesky_by_columns(a)
    if _many_and_tiny(a):
        first, _, cross, second = a.flatten(-2).unbind(-1)
        first = first.sqrt()
        cross = cross / first
        return _triangle(first, cross, torch.addcmul(second, cross, cross, value=-1).sqrt())
    factor, failed = torch.linalg.cholesky_ex(a)
    return factor.masked_fill(failed.bool()[..., None, None], torch.nan)


def is_indefinite(a: Tensor) -> Tensor:
    """Whether a dense matrix has no Cholesky factor."""
    if _many_and_tiny(a):
        first, _, cross, second = a.flatten(-2).unbind(-1)
        return ~((first > 0) & (second > cross * (cross / first)))
    return torch.linalg.cholesky_ex(a).info.bool()


def invert(triangle: Tensor) -> Tensor:
    """The inverse of a lower triangular matrix."""
    if not is_dense(triangle):
        return triangle.reciprocal()
    if _spelled_out(triangle):
        return _invert_by_rows(triangle)
    if _many_and_tiny(triangle):
        a, _, b, c = triangle.flatten(-2).unbind(-1)
        return _triangle(1 / a, -(b / a) / c, 1 / c)
    identity = torch.eye(triangle.shape[-1], dtype=triangle.dtype, device=triangle.device)
    return torch.linalg.solve_triangular(triangle, identity, upper=False)


def eigen(a: Tensor) -> tuple[Tensor, Tensor]:
    """The ascending eigenvalues of a dense matrix, and its eigenvectors. A GPU waits for them."""

    def both(matrix: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(matrix.nan_to_num(0, 0, 0))
        return torch.cat([values.unsqueeze(-1), vectors], -1)

    found = anywhere(both, a)
    return found[..., 0], found[..., 1:]


def _many_and_tiny(a: Tensor) -> bool:
    """On a CPU, LAPACK's cost for each call dwarfs the work on thousands of 2 × 2 matrices."""
    eager = not torch.compiler.is_compiling()
    return eager and a.shape[-1] == 2 and a.device.type == "cpu" and a.numel() > 1000


def _spelled_out(a: Tensor) -> bool:
    """ONNX has no linear algebra but the product, so an exported graph gets a step for each row."""
    return torch.compiler.is_exporting() and a.shape[-1] <= 64


def _cholesky_by_columns(a: Tensor) -> Tensor:
    columns = []
    for j in range(a.shape[-1]):
        column = a[..., :1] / a[..., :1, :1].sqrt()
        a = a[..., 1:, 1:] - column[..., 1:, :] * column[..., 1:, :].mT
        columns.append(torch.nn.functional.pad(column, (0, 0, j, 0)))
    return torch.cat(columns, -1)


def _invert_by_rows(triangle: Tensor) -> Tensor:
    identity = torch.eye(triangle.shape[-1], dtype=triangle.dtype, device=triangle.device)
    inverse = identity[:1] / triangle[..., :1, :1]
    for j in range(1, triangle.shape[-1]):
        row = triangle[..., j : j + 1, :]
        row = (identity[j] - row[..., :j] @ inverse) / row[..., j : j + 1]
        inverse = torch.cat([inverse, row], -2)
    return inverse


def _triangle(top: Tensor, left: Tensor, bottom: Tensor) -> Tensor:
    return torch.stack([top, torch.zeros_like(top), left, bottom], -1).unflatten(-1, (2, 2))
