"""The algebra of `_math/matrices.py` on a program's components, in float64.

A matrix is a tile of `(components, side, side)`, padded with 0. A vector or a diagonal matrix is a
row, and a number is `(components, 1, 1)`. A `record` is a place in a table of `M K` components.
Long diagonal matrices are taken in pieces, from feature `first` on.
"""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from torchgmm._passes.gpu import tables


def entry(function: Callable[..., None]) -> Any:
    """A kernel that is compiled once for a variant, whatever its sizes.

    Only `length`, which is always a multiple of 16, is known to be that.
    """
    sizes = [k for k, kind in inspect.get_annotations(function).items() if kind is tl.int64]
    return triton.jit(function, do_not_specialize=[name for name in sizes if name != "length"])


@triton.jit
def share(size: tl.tensor, EACH: tl.constexpr) -> tl.tuple:
    """This program's part of a range: its first number and its end."""
    first = tl.program_id(0).to(tl.int64) * EACH
    return first, tl.minimum(first + EACH, size)


@triton.jit
def own(part: tl.tuple, SIZE: tl.constexpr) -> tl.tuple:
    """Its numbers as a tile, and which of them are no padding. That repeats the last."""
    first, end = part
    number = first + tl.arange(0, SIZE)[:, None, None]
    return tl.minimum(number, end - 1), number < end


@triton.jit
def some(flags: tl.tensor) -> tl.tensor:
    """Whether any in the whole tile is set."""
    return tl.max(flags.to(tl.int32)) > 0


@triton.jit
def axes(V: tl.constexpr) -> tl.tuple:
    side = tl.arange(0, V.update.features)
    return side[None, :, None], side[None, None, :]


# Memory


@triton.jit
def get(scalars: tl.tensor, record: tl.tensor, NAME: tl.constexpr) -> tl.tensor:
    return tl.load(scalars + record * tables.N_SCALARS + NAME)


@triton.jit
def put(
    scalars: tl.tensor, record: tl.tensor, NAME: tl.constexpr, value: tl.tensor, wanted: tl.tensor
) -> None:
    tl.store(scalars + record * tables.N_SCALARS + NAME, value.to(tl.float64), wanted)


@triton.jit
def _cells(
    table: tl.tensor, record: tl.tensor, first: tl.tensor, V: tl.constexpr, MATRIX: tl.constexpr
) -> tl.tuple:
    i, j = axes(V)
    if MATRIX and V.dense:
        cells = table + record * V.features * V.pitch + (i * V.pitch + j)
        inside = (i < V.features) & (j < V.features)
    else:
        cells, inside = table + record * V.features + (first + j), first + j < V.features
    return cells, inside


@triton.jit
def vector(table: tl.tensor, record: tl.tensor, first: tl.tensor, V: tl.constexpr) -> tl.tensor:
    cells, inside = _cells(table, record, first, V, False)
    return tl.load(cells, inside, 0.0).to(tl.float64)


@triton.jit
def matrix(table: tl.tensor, record: tl.tensor, first: tl.tensor, V: tl.constexpr) -> tl.tensor:
    cells, inside = _cells(table, record, first, V, True)
    return tl.load(cells, inside, 0.0).to(tl.float64)


@triton.jit
def write(
    table: tl.tensor,
    record: tl.tensor,
    first: tl.tensor,
    values: tl.tensor,
    wanted: tl.tensor,
    V: tl.constexpr,
) -> None:
    """A vector or a matrix."""
    cells, inside = _cells(table, record, first, V, values.shape[1] > 1)
    tl.store(cells, values, wanted & inside)


# Algebra


@triton.jit
def total(values: tl.tensor, first: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """Of a vector, without its padding."""
    _, j = axes(V)
    return tl.sum(tl.where(first + j < V.features, values.to(tl.float64), 0.0), 2, keep_dims=True)


@triton.jit
def transpose(a: tl.tensor, V: tl.constexpr) -> tl.tensor:
    return tl.permute(a, 0, 2, 1) if V.dense else a


@triton.jit
def _pick(a: tl.tensor, chosen: tl.tensor) -> tl.tensor:
    """A row of each column's one chosen entry. Most cards add integers far faster than float64."""
    bits = tl.where(chosen, a.to(tl.int64, bitcast=True), 0)
    return tl.sum(bits, 1, keep_dims=True).to(tl.float64, bitcast=True)


@triton.jit
def diagonal(a: tl.tensor, V: tl.constexpr) -> tl.tensor:
    i, j = axes(V)
    return _pick(a, i == j) if V.dense else a


@triton.jit
def from_diagonal(values: tl.tensor, V: tl.constexpr) -> tl.tensor:
    i, j = axes(V)
    return tl.where((i == j) & (j < V.features), values, 0.0) if V.dense else values


@triton.jit
def outer(values: tl.tensor, V: tl.constexpr) -> tl.tensor:
    return values * transpose(values, V)


@triton.jit
def apply(a: tl.tensor, values: tl.tensor, V: tl.constexpr) -> tl.tensor:
    return transpose(tl.sum(a * values, 2, keep_dims=True), V) if V.dense else a * values


@triton.jit
def cross(a: tl.tensor, b: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """`a' b`."""
    if V.dense:
        i, _ = axes(V)
        found = tl.zeros_like(a)
        for t in range(V.features):
            found += transpose(_pick(a, i == t), V) * _pick(b, i == t)
    else:
        found = a * b
    return found


@triton.jit
def square(a: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """`a a'`."""
    a = transpose(a, V)
    return cross(a, a, V)


@triton.jit
def sandwich(a: tl.tensor, b: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """`a b a'`, for a symmetric `b`."""
    a = transpose(a, V)
    return cross(a, cross(b, a, V), V)


@triton.jit
def trace_of_sandwich(a: tl.tensor, b: tl.tensor, first: tl.tensor, V: tl.constexpr) -> tl.tensor:
    a = transpose(a, V)
    return total(tl.sum(a * cross(b, a, V), 1, keep_dims=True), first, V)


@triton.jit
def cholesky(a: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """The lower factor. Where there is none, its diagonal is not positive."""
    if V.dense:
        i, j = axes(V)
        factor = tl.zeros_like(a)
        for t in range(V.features):
            row = _pick(a, (i == t) & (j >= t))
            row /= tl.sqrt(tl.sum(tl.where(j == t, row, 0.0), 2, keep_dims=True))
            column = transpose(row, V)
            factor = tl.where(j == t, column, factor)
            a -= column * row
    else:
        factor = tl.sqrt(a)
    return factor


@triton.jit
def invert(factor: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """Of a lower triangle, by elimination."""
    reciprocal = 1.0 / diagonal(factor, V)
    inverse = from_diagonal(reciprocal, V)
    if V.dense:
        i, j = axes(V)
        multiples = tl.where((i < j) & (j < V.features), transpose(factor, V) * reciprocal, 0.0)
        for t in range(V.features - 1):
            inverse -= transpose(_pick(multiples, i == t), V) * _pick(inverse, i == t)
    return inverse
