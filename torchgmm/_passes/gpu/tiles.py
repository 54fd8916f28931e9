"""The algebra of a program's components, in float64 tiles of `(models, components, side, side)`.

Every tile has that one shape, so that the compiler has one layout for them all: a vector repeats
along the last axis, and a number along the last two. What pads a matrix is 0. What pads the models
or the components repeats the last one.

In memory a component is a record: a number, and for each feature a line of two vectors' entries
and a row of a matrix.

| table | number | vector | extra | matrix |
|---|---|---|---|---|
| parameters | logit | mean | | Cholesky factor |
| frames | log of the weighted peak | pivot | the mean, whitened | whitener |
| sums | count | of the whitened rows | first, the score | of their products: the lower triangle |
| moments | count | mean | first, the score | covariance |
"""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

VECTOR, EXTRA, MATRIX = map(tl.constexpr, range(3))  # places in a line


def entry(function: Callable[..., None]) -> Any:
    """A kernel that is compiled once for a variant, whatever the sizes and the alignment."""
    parameters = inspect.signature(function).parameters.values()
    free = [each.name for each in parameters if each.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=free)


@triton.jit
def own_models(n_models: tl.tensor, V: tl.constexpr) -> tl.tuple:
    """Those of this program, and which of them are no padding."""
    model = tl.program_id(0).to(tl.int64) * V.models + tl.arange(0, V.models)
    return tl.minimum(model, n_models - 1), model < n_models


@triton.jit
def line(record: tl.tensor, i: tl.tensor, V: tl.constexpr) -> tl.tensor:
    return record + 1 + i * (V.features + 2)


@triton.jit
def _tile(values: tl.tensor, V: tl.constexpr) -> tl.tensor:
    return tl.broadcast_to(values, [V.models, V.components, V.side, V.side])


@triton.jit
def axes(V: tl.constexpr) -> tl.tuple:
    return tl.arange(0, V.side)[None, None, :, None], tl.arange(0, V.side)[None, None, None, :]


@triton.jit
def own_records(n_models: tl.tensor, n_components: tl.tensor, V: tl.constexpr) -> tl.tuple:
    """Each one's model, its place in a table, and the masks of those that are no padding.

    Of the masks, `present` is for components, `real` for records, and `first` is one cell a model.
    """
    model, real = own_models(n_models, V)
    model, real = _tile(model[:, None, None, None], V), real[:, None, None, None]
    i, j = axes(V)
    k = tl.arange(0, V.components)[None, :, None, None]
    at = (model * n_components + tl.minimum(k, n_components - 1)) * V.width
    return model, at, k < n_components, real & (k < n_components), real & (k + i + j == 0)


@triton.jit
def read(record: tl.tensor, V: tl.constexpr) -> tl.tuple:
    """All but the extra vector."""
    i, j = axes(V)
    vector = tl.load(line(record, i, V) + VECTOR, i < V.features, 0.0)
    matrix = tl.load(line(record, i, V) + MATRIX + j, tl.maximum(i, j) < V.features, 0.0)
    return tl.load(record), vector, matrix


@triton.jit
def write(
    record: tl.tensor,
    number: tl.tensor,
    vector: tl.tensor,
    extra: tl.tensor,
    matrix: tl.tensor,
    wanted: tl.tensor,
    V: tl.constexpr,
) -> None:
    i, j = axes(V)
    wanted &= tl.maximum(i, j) < V.features
    tl.store(record, number, wanted & (i + j == 0))
    tl.store(line(record, i, V) + VECTOR, vector, wanted & (j == 0))
    tl.store(line(record, i, V) + EXTRA, extra, wanted & (j == 0))
    tl.store(line(record, i, V) + MATRIX + j, matrix, wanted)


@triton.jit
def total(values: tl.tensor, counted: tl.tensor, axis: tl.constexpr, V: tl.constexpr) -> tl.tensor:
    return _tile(tl.sum(tl.where(counted, values, 0), axis, keep_dims=True), V)


@triton.jit
def everywhere(holds: tl.tensor, counted: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """For each model, whether a vector of truths holds in all the `counted` components."""
    i, _ = axes(V)
    return total(total((~holds).to(tl.int32), i < V.features, 2, V), counted, 1, V) == 0


@triton.jit
def diagonal(matrix: tl.tensor, V: tl.constexpr) -> tl.tensor:
    i, j = axes(V)
    return total(matrix, i == j, 3, V)


@triton.jit
def from_diagonal(vector: tl.tensor, V: tl.constexpr) -> tl.tensor:
    i, j = axes(V)
    return tl.where((i == j) & (i < V.features), vector, 0.0)


@triton.jit
def across(vector: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """As a row."""
    i, j = axes(V)
    return total(vector, i == j, 2, V)


@triton.jit
def apply(matrix: tl.tensor, vector: tl.tensor, V: tl.constexpr) -> tl.tensor:
    _, j = axes(V)
    return total(matrix * across(vector, V), j < V.features, 3, V)


@triton.jit
def sandwich(a: tl.tensor, b: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """`a b a'`."""
    if V.diagonal:
        found = a * b * a
    else:
        i, j = axes(V)
        half, found = tl.zeros_like(a), tl.zeros_like(a)
        for t in range(V.features):
            half += total(a, j == t, 3, V) * total(b, i == t, 2, V)
        for t in range(V.features):
            found += total(half, j == t, 3, V) * across(total(a, j == t, 3, V), V)
    return found


@triton.jit
def cholesky(matrix: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """The lower factor. Where there is none, its diagonal is not positive."""
    if V.diagonal:
        factor = tl.sqrt(matrix)
    else:
        i, j = axes(V)
        factor = tl.zeros_like(matrix)
        for t in range(V.features):
            column = total(matrix, (j == t) & (i >= t), 3, V)
            column /= tl.sqrt(total(column, i == t, 2, V))
            factor = tl.where(j == t, column, factor)
            matrix -= column * across(column, V)
    return factor


@triton.jit
def invert(factor: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """Of a lower triangle, by elimination."""
    reciprocal = 1.0 / diagonal(factor, V)
    inverse = from_diagonal(reciprocal, V)
    if not V.diagonal:
        i, j = axes(V)
        below = tl.where((i > j) & (i < V.features), factor * reciprocal, 0.0)
        for t in range(V.features - 1):
            inverse -= total(below, j == t, 3, V) * total(inverse, i == t, 2, V)
    return inverse
