"""A pass of diagonal components as matrix products, about one pivot that they all share.

With `z = x − pivot`, the log-densities are `z² A + z B + C`, and the sums `r' z` and `r' z²`. Both
cancel for a component that is far from the pivot, and its model is then left to `centred.py`.
"""

import triton.language as tl

from torchgmm._passes.gpu import frames as framing
from torchgmm._passes.gpu import softmax, tables, tiles
from torchgmm._passes.gpu.tables import DataSets, Densities, Frames

_FAR = tl.constexpr(1e20)  # beyond which z² is infinite in float32, and z B must not be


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
    if tl.load(frames.mode + model) == tables.PRODUCTS:
        dtype: tl.constexpr = data.x.dtype.element_ty
        rows = data.x + softmax.own_rows(data, model, n, n_rows, start) * V.features
        state = softmax.begin(dtype, T)
        for first_k in range(0, K, T.components):
            k = first_k + tl.arange(0, T.components)
            constant, _rest = softmax.peaks(frames, model, k, K)
            joint = tl.full([T.rows, T.components], 0, dtype)
            for first_d in range(0, V.features, T.features):
                d = first_d + tl.arange(0, T.features)[None, :]
                z = tl.load(rows + d, d < V.features, 0.0)
                z -= tl.load(frames.pivot + model * K * V.features + d, d < V.features, 0.0)
                place = (model * K + k[:, None]) * V.features + d
                inside = (k[:, None] < K) & (d < V.features)
                whitener = tl.load(frames.whitener + place, inside, 0.0)
                offset = tl.load(frames.offset + place, inside, 0.0)
                joint += softmax.dot(z * z, tl.trans(-0.5 * whitener * whitener))
                z = tl.clamp(z, -_FAR, _FAR) if dtype == tl.float32 else z
                joint += softmax.dot(z, tl.trans(whitener * offset))
                constant -= 0.5 * tl.sum(offset * offset, 1)
            # What is left of a component of weight 0 may be anything.
            joint = tl.where(
                constant[None, :] > softmax.NEVER, joint + constant[None, :], softmax.NEVER
            )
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
    if tl.load(frames.mode + model) == tables.PRODUCTS:
        dtype: tl.constexpr = data.x.dtype.element_ty
        k = first_k + tl.arange(0, T.components)[:, None]
        d = first_d + tl.arange(0, T.features)[None, :]
        pivot = tl.load(frames.pivot + model * K * V.features + d, d < V.features, 0.0)
        count = tl.full([T.components, T.rows], 0, dtype)
        linear = tl.full([T.components, T.features], 0, dtype)
        score, quadratic = count, linear
        for tile in range(first_n, end, T.rows):
            n = tile + tl.arange(0, T.rows)[None, :]
            row = softmax.own_rows(data, model, n, n_rows, start)
            r, gain = softmax.responsibilities(found, model, n, k, K, length, V, WANT)
            r *= tl.load(data.weight + row * weighted, n < end, 0.0)
            count, score = count + r, score + r * gain
            z = tl.load(data.x + tl.trans(row) * V.features + d, d < V.features, 0.0) - pivot
            linear += softmax.dot(r, z)
            if WANT != "label":
                quadratic += softmax.dot(r, z * z)

        counts, _, firsts, seconds = framing.sums_of(sums, record + k, V)
        _peak, rest = softmax.peaks(frames, model, k, K)
        softmax.add_counts(counts, count, score, rest, (k < K) & (first_d == 0), start, 1, WANT)
        place, inside = (model * K + k) * V.features + d, (k < K) & (d < V.features)
        whitener = tl.load(frames.whitener + place, inside, 0.0).to(tl.float64)
        softmax.add(firsts + d, whitener * linear, inside, start)
        softmax.add(seconds + d, whitener * whitener * quadratic, inside, start)
