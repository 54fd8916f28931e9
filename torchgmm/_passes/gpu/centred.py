"""A pass in which each component whitens the rows about its own mean, so that nothing cancels.

A tile has a column for each feature of each of its components. So several narrow components share
one product with a block-diagonal matrix, and a wide diagonal one is taken in pieces.
"""

import triton
import triton.language as tl

from torchgmm._passes.gpu import frames as framing
from torchgmm._passes.gpu import softmax, tables, tiles
from torchgmm._passes.gpu.tables import DataSets, Densities, Frames

_DEPTH = tl.constexpr(16)  # of one product, whose operands must fit in registers


@triton.jit
def _columns(
    first_k: tl.tensor,
    first_d: tl.tensor,
    column: tl.tensor,
    K: tl.tensor,
    V: tl.constexpr,
    T: tl.constexpr,
) -> tl.tuple:
    """The component and the feature of each, and which are no padding."""
    k, d = first_k + column[None, :] // T.features, first_d + column[None, :] % T.features
    return k, d, (k < K) & (d < V.features)


@triton.jit
def _whiten(
    rows: tl.tensor,
    frames: Frames,
    model: tl.tensor,
    first_k: tl.tensor,
    first_d: tl.tensor,
    K: tl.tensor,
    V: tl.constexpr,
    T: tl.constexpr,
) -> tl.tensor:
    """The rows that begin at these addresses, in the frames of a tile's components."""
    WIDTH: tl.constexpr = T.components * T.features
    k, d, real = _columns(first_k, first_d, tl.arange(0, WIDTH), K, V, T)
    place = (model * K + k) * V.features + d
    if V.dense:
        y = tl.full([T.rows, WIDTH], 0, rows.dtype.element_ty)
        for first in range(0, WIDTH - T.features + V.features, _DEPTH):
            of, j, inside = _columns(first_k, 0, first + tl.arange(0, _DEPTH), K, V, T)
            pivot = tl.load(frames.pivot + (model * K + of) * V.features + j, inside, 0.0)
            on_diagonal = real & tl.trans(inside) & (tl.trans(of) == k)
            whitener = tl.load(frames.whitener + place * V.pitch + tl.trans(j), on_diagonal, 0.0)
            y += softmax.dot(tl.load(rows + j, j < V.features, 0.0) - pivot, whitener)
    else:
        y = tl.load(rows + d, d < V.features, 0.0) - tl.load(frames.pivot + place, real, 0.0)
        y *= tl.load(frames.whitener + place, real, 0.0)
    return y


@tiles.entry
def densities(
    data: DataSets,
    frames: Frames,
    out: Densities,
    K: tl.int64,
    n_rows: tl.int64,
    start: tl.int64,
    length: tl.int64,
    n_tiles: tl.int64,
    V: tl.constexpr,
    T: tl.constexpr,
    WANT: tl.constexpr,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    model, n = program // n_tiles, program % n_tiles * T.rows + tl.arange(0, T.rows)[:, None]
    if tl.load(frames.mode + model) == tables.CENTRED:
        dtype: tl.constexpr = data.x.dtype.element_ty
        rows = data.x + softmax.own_rows(data, model, n, n_rows, start) * V.features
        WIDTH: tl.constexpr = T.components * T.features
        state = softmax.begin(dtype, T)
        for first_k in range(0, K, T.components):
            squares = tl.full([T.rows, WIDTH], 0, dtype)
            for first_d in range(0, V.features, T.features):
                k, d, real = _columns(first_k, first_d, tl.arange(0, WIDTH), K, V, T)
                y = _whiten(rows, frames, model, first_k, first_d, K, V, T)
                y -= tl.load(frames.offset + (model * K + k) * V.features + d, real, 0.0)
                squares += y * y
            distance = tl.sum(squares.reshape(T.rows, T.components, T.features), 2)
            peak, _rest = softmax.peaks(frames, model, first_k + tl.arange(0, T.components), K)
            joint = peak[None, :] - 0.5 * distance
            state = softmax.observe(state, joint, out, model, n, first_k, K, length, V, WANT)
        softmax.finish(state, out, model * length + n, WANT)


@tiles.entry
def accumulate(
    data: DataSets,
    frames: Frames,
    found: Densities,
    sums: tl.tensor,
    K: tl.int64,
    n_rows: tl.int64,
    start: tl.int64,
    length: tl.int64,
    span: tl.int64,
    weighted: tl.int64,
    V: tl.constexpr,
    T: tl.constexpr,
    WANT: tl.constexpr,
) -> None:
    model, first_k, first_d, first_n, end, record = softmax.own_span(
        K, n_rows, start, length, span, V, T
    )
    if tl.load(frames.mode + model) == tables.CENTRED:
        dtype: tl.constexpr = data.x.dtype.element_ty
        WIDTH: tl.constexpr = T.components * T.features
        components = first_k + tl.arange(0, T.components)[None, :]
        count, linear = (
            tl.full([T.rows, T.components], 0, dtype),
            tl.full([T.rows, WIDTH], 0, dtype),
        )
        score, quadratic = count, tl.full([WIDTH if V.dense else T.rows, WIDTH], 0, dtype)
        for tile in range(first_n, end, T.rows):
            n = tile + tl.arange(0, T.rows)[:, None]
            row = softmax.own_rows(data, model, n, n_rows, start)
            r, gain = softmax.responsibilities(found, model, n, components, K, length, V, WANT)
            r *= tl.load(data.weight + row * weighted, n < end, 0.0)
            count, score = count + r, score + r * gain
            y = _whiten(data.x + row * V.features, frames, model, first_k, first_d, K, V, T)
            ry = r[:, :, None].broadcast_to(T.rows, T.components, T.features).reshape(y.shape) * y
            linear += ry
            quadratic += softmax.dot(tl.trans(ry), y) if V.dense else ry * y

        counts, _, _, _ = framing.sums_of(sums, record + components, V)
        _peak, rest = softmax.peaks(frames, model, components, K)
        softmax.add_counts(
            counts, count, score, rest, (components < K) & (first_d == 0), start, 0, WANT
        )
        k, d, inside = _columns(first_k, first_d, tl.arange(0, WIDTH), K, V, T)
        _, _, firsts, seconds = framing.sums_of(sums, record + k, V)
        softmax.add(firsts + d, tl.sum(linear, 0, keep_dims=True), inside, start)
        if V.dense:
            on_diagonal = inside & tl.trans(inside) & (tl.trans(k) == k)
            softmax.add(seconds + tl.trans(d) * V.pitch + d, quadratic, on_diagonal, start)
        else:
            softmax.add(seconds + d, tl.sum(quadratic, 0, keep_dims=True), inside, start)
