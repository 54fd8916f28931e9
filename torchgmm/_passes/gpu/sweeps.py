"""The work on rows, in their dtype and in tiles of `(models, rows, components)`.

A thread has one row and one component, whose frame and sums it keeps in registers, as tuples.
There is no matrix product, and so no TF32, and no two programs add to one sum.
"""

import triton
import triton.language as tl

from torchgmm._passes.gpu import tiles

_NEVER = tl.constexpr(float("-inf"))


@triton.jit
def _records(model: tl.tensor, n_components: tl.tensor, V: tl.constexpr) -> tl.tuple:
    k = tl.arange(0, V.components)[None, None, :]
    return (model * n_components + tl.minimum(k, n_components - 1)) * V.width, k


@triton.jit
def _read_frame(record: tl.tensor, dtype: tl.constexpr, V: tl.constexpr) -> tl.tuple:
    """For each feature: its pivot, its offset, and its row of the whitener up to the diagonal."""
    frame = ()
    for i in tl.static_range(tl.constexpr(V.features)):
        start, line = tiles.line(record, i, V), ()
        for j in tl.static_range(i * V.diagonal, i + 1):
            line += (tl.load(start + tiles.MATRIX + j).to(dtype),)
        pivot, offset = tl.load(start + tiles.VECTOR), tl.load(start + tiles.EXTRA)
        frame += ((pivot.to(dtype), offset.to(dtype), line),)
    return frame


@triton.jit
def _whiten(row: tl.tensor, frame: tl.tuple, peak: tl.tensor, V: tl.constexpr) -> tl.tuple:
    """The row about the pivot, whitened, and `log w_k p_k(x)`."""
    residual, whitened, distance = (), (), 0.0
    for i in tl.static_range(tl.constexpr(V.features)):
        pivot, offset, line = frame[i]
        residual += (tl.load(row + i) - pivot,)
        y = line[0] * residual[i * V.diagonal]
        for j in tl.static_range(1, len(line)):
            y += line[j] * residual[j]
        whitened += (y,)
        distance += (y - offset) * (y - offset)
    return whitened, peak - 0.5 * distance


@triton.jit
def _exp(values: tl.tensor, V: tl.constexpr) -> tl.tensor:
    return tl.where(values <= V.negligible, 0.0, tl.exp(values))


@triton.jit
def _softmax(joint: tl.tensor, V: tl.constexpr) -> tl.tuple:
    """The responsibilities, and the log-density."""
    top = tl.max(joint, 2, keep_dims=True)
    top = tl.where(top == _NEVER, 0.0, top)
    terms = _exp(joint - top, V)
    total = tl.sum(terms, 2, keep_dims=True)
    return terms / total, top + tl.log(total)


@triton.jit
def _add_row(sums: tl.tuple, r: tl.tensor, y: tl.tuple, V: tl.constexpr) -> tl.tuple:
    """For each feature: the sum of `r y`, and its row of those of `r y y'` up to the diagonal."""
    added = ()
    for i in tl.static_range(tl.constexpr(V.features)):
        first, line = sums[i]
        weighted, products = r * y[i], ()
        for j in tl.static_range(len(line)):
            products += (line[j] + weighted * y[i * V.diagonal + j],)
        added += ((first + weighted, products),)
    return added


@triton.jit
def _over_rows(values: tl.tensor) -> tl.tensor:
    return tl.sum(values, 1, keep_dims=True).to(tl.float64)


@triton.jit
def sweep_span(
    x: tl.tensor,
    weight: tl.tensor,
    source: tl.tensor,
    frames: tl.tensor,
    sums: tl.tensor,
    n_models: tl.tensor,
    n_components: tl.tensor,
    n_rows: tl.tensor,
    span: tl.tensor,
    weighted: tl.tensor,
    V: tl.constexpr,
    NORMALIZE: tl.constexpr,
) -> None:
    """Write the sums of this program's span of rows, in a table of `(spans, M, K)` records."""
    dtype: tl.constexpr = x.dtype.element_ty
    model, real = tiles.own_models(n_models, V)
    model, real = model[:, None, None], real[:, None, None]
    at, k = _records(model, n_components, V)
    frame, peak = _read_frame(frames + at, dtype, V), tl.load(frames + at)
    # What the units add to every log-density would cost float32 its last digits.
    base = tl.max(peak, 2, keep_dims=True) if NORMALIZE else 0.0
    peak = tl.where(k < n_components, peak - base, _NEVER).to(dtype)

    zero = tl.full([V.models, V.rows, V.components], 0, dtype)
    count, score, found = zero, zero, ()
    for i in tl.static_range(tl.constexpr(V.features)):
        line = ()
        for _ in tl.static_range(i * V.diagonal, i + 1):
            line += (zero,)
        found += ((zero, line),)
    first_row, start = tl.load(source + model) * n_rows, tl.program_id(1) * span
    end = tl.minimum(start + span, n_rows)
    for block in range(start, end, V.rows):
        n = block + tl.arange(0, V.rows)[None, :, None]
        row = first_row + tl.minimum(n, end - 1)
        w = tl.where(n < end, tl.load(weight + row * weighted), 0.0)
        y, joint = _whiten(x + row * V.features, frame, peak, V)
        if NORMALIZE:
            r, gain = _softmax(joint, V)
        else:
            r = _exp(joint, V)
            gain = r
        r *= w
        count, score, found = count + r, score + r * gain, _add_row(found, r, y, V)

    record = sums + at + tl.program_id(1).to(tl.int64) * n_models * n_components * V.width
    wanted, count = real & (k < n_components), _over_rows(count)
    tl.store(record, count, wanted)
    tl.store(tiles.line(record, 0, V) + tiles.EXTRA, _over_rows(score) + count * base, wanted)
    for i in tl.static_range(tl.constexpr(V.features)):
        total, line = found[i]
        tl.store(tiles.line(record, i, V) + tiles.VECTOR, _over_rows(total), wanted)
        for j in tl.static_range(len(line)):
            cell = tiles.line(record, i, V) + tiles.MATRIX + i * V.diagonal + j
            tl.store(cell, _over_rows(line[j]), wanted)


@tiles.entry
def sweep(
    x: tl.tensor,
    weight: tl.tensor,
    source: tl.tensor,
    frames: tl.tensor,
    sums: tl.tensor,
    going: tl.tensor,
    n_models: tl.tensor,
    n_components: tl.tensor,
    n_rows: tl.tensor,
    span: tl.tensor,
    weighted: tl.tensor,
    V: tl.constexpr,
    NORMALIZE: tl.constexpr,
) -> None:
    """Unless none of the program's models is `going`."""
    model, _ = tiles.own_models(n_models, V)
    if tl.max(tl.load(going + model)) > 0:
        sweep_span(
            x, weight, source, frames, sums, n_models, n_components,
            n_rows, span, weighted, V, NORMALIZE,
        )  # fmt: skip


@tiles.entry
def score(
    x: tl.tensor,
    source: tl.tensor,
    frames: tl.tensor,
    answers: tl.tensor,
    n_models: tl.tensor,
    n_components: tl.tensor,
    n_rows: tl.tensor,
    span: tl.tensor,
    V: tl.constexpr,
    WANT: tl.constexpr,
) -> None:
    dtype: tl.constexpr = x.dtype.element_ty
    model, real = tiles.own_models(n_models, V)
    model, real = model[:, None, None], real[:, None, None]
    at, k = _records(model, n_components, V)
    frame = _read_frame(frames + at, dtype, V)
    peak = tl.where(k < n_components, tl.load(frames + at), _NEVER).to(dtype)

    first_row, start = tl.load(source + model) * n_rows, tl.program_id(1) * span
    end = tl.minimum(start + span, n_rows)
    for block in range(start, end, V.rows):
        n = block + tl.arange(0, V.rows)[None, :, None]
        _, joint = _whiten(x + (first_row + tl.minimum(n, end - 1)) * V.features, frame, peak, V)
        posterior, log_prob = _softmax(joint, V)
        if WANT == "log_prob":
            answer, n_answers = log_prob, 1
        elif WANT == "label":
            answer, n_answers = tl.minimum(tl.argmax(joint, 2, keep_dims=True), n_components - 1), 1
        else:
            answer, n_answers = joint if WANT == "joint" else posterior, n_components
        # A whole tile even for one answer, or the compiler gives each thread all the components.
        place = answers + (model * n_rows + n) * n_answers + k
        tl.store(place, answer, real & (n < end) & (k < n_answers))
