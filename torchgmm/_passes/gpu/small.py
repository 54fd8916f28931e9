"""Many iterations of a tiny model in one program, so that thousands of models take one launch.

Tiles are `(models, rows, components)`. A thread has one row and one component, whose frame and sums
it keeps in registers, as tuples. Matrices this small would leave tensor cores mostly padding.
"""

import triton
import triton.language as tl

from torchgmm._passes.gpu import frames as framing
from torchgmm._passes.gpu import iterations, softmax, tables, tiles
from torchgmm._passes.gpu.tables import DataSets, Frames, Workspace


@triton.jit
def _read_frame(frames: Frames, record: tl.tensor, V: tl.constexpr) -> tl.tuple:
    """For each feature: its pivot, its offset, and its row of the whitener up to the diagonal."""
    frame = ()
    for i in tl.static_range(tl.constexpr(V.features)):
        place, line = record * V.features + i, ()
        for j in tl.static_range(i + 1 if V.dense else 1):
            line += (tl.load(frames.whitener + place * V.pitch + j),)
        frame += ((tl.load(frames.pivot + place), tl.load(frames.offset + place), line),)
    return frame


@triton.jit
def _whiten(row: tl.tensor, frame: tl.tuple, V: tl.constexpr) -> tl.tuple:
    """The whitened row, and its squared distance from the mean."""
    residual, whitened, distance = (), (), 0.0
    for i in tl.static_range(tl.constexpr(V.features)):
        pivot, offset, line = frame[i]
        residual += (tl.load(row + i) - pivot,)
        y = line[0] * residual[0 if V.dense else i]
        for j in tl.static_range(1, len(line)):
            y += line[j] * residual[j]
        whitened += (y,)
        distance += (y - offset) * (y - offset)
    return whitened, distance


@triton.jit
def _add_row(sums: tl.tuple, r: tl.tensor, y: tl.tuple, V: tl.constexpr) -> tl.tuple:
    """For each feature: the sum of `r y`, and its row of those of `r y y'` up to the diagonal."""
    added = ()
    for i in tl.static_range(tl.constexpr(V.features)):
        first, line = sums[i]
        weighted, products = r * y[i], ()
        for j in tl.static_range(len(line)):
            products += (line[j] + weighted * y[j if V.dense else i],)
        added += ((first + weighted, products),)
    return added


@triton.jit
def _over_rows(values: tl.tensor) -> tl.tensor:
    return tl.sum(values, 1, keep_dims=True).to(tl.float64)


@triton.jit
def _expect(
    data: DataSets,
    frames: Frames,
    sums: tl.tensor,
    models: tl.tuple,
    K: tl.tensor,
    n_rows: tl.tensor,
    weighted: tl.tensor,
    V: tl.constexpr,
) -> None:
    model, real = tiles.own(models, V.update.models)
    k = tl.arange(0, V.small.components)[None, None, :]
    record = model * K + tl.minimum(k, K - 1)
    frame = _read_frame(frames, record, V)
    peak, rest = softmax.peaks(frames, model, k, K)
    zero = tl.full([V.update.models, V.small.rows, V.small.components], 0, peak.dtype)
    count, score, found = zero, zero, ()
    for i in tl.static_range(tl.constexpr(V.features)):
        line = ()
        for _ in tl.static_range(i + 1 if V.dense else 1):
            line += (zero,)
        found += ((zero, line),)
    for tile in range(0, n_rows, V.small.rows):
        n = tile + tl.arange(0, V.small.rows)[None, :, None]
        row = softmax.own_rows(data, model, n, n_rows, 0)
        y, distance = _whiten(data.x + row * V.features, frame, V)
        joint = peak - 0.5 * distance
        top = tl.max(joint, 2, keep_dims=True)
        r = softmax.exp(joint - top, V)
        total = tl.sum(r, 2, keep_dims=True)
        r *= tl.load(data.weight + row * weighted, n < n_rows, 0.0) / total
        count, score, found = count + r, score + r * (top + tl.log(total)), _add_row(found, r, y, V)

    counts, scores, firsts, seconds = framing.sums_of(sums, record, V)
    wanted, count = real & (k < K), _over_rows(count)
    tl.store(counts, count, wanted)
    tl.store(scores, _over_rows(score) + count * rest, wanted)
    for i in tl.static_range(tl.constexpr(V.features)):
        linear, line = found[i]
        tl.store(firsts + i, _over_rows(linear), wanted)
        for j in tl.static_range(len(line)):
            quadratic = _over_rows(line[j])
            tl.store(seconds + i * V.pitch + j, quadratic, wanted)
            if V.dense and j < i:
                tl.store(seconds + j * V.pitch + i, quadratic, wanted)


@tiles.entry
def iterate(
    data: DataSets,
    w: Workspace,
    sums: tl.tensor,
    n_models: tl.int64,
    K: tl.int64,
    n_rows: tl.int64,
    weighted: tl.int64,
    V: tl.constexpr,
) -> None:
    """Until each model has stopped, or has no room for more."""
    models = tiles.share(n_models, V.update.models)
    records = models[0] * K, models[1] * K
    record, real = tiles.own(records, V.update.models * V.update.components)
    framing.write_frames(w.p, w.frames, record, real, V)
    tl.debug_barrier()
    while tiles.some(tl.load(w.frames.mode + record // K) != tables.IDLE):
        _expect(data, w.frames, sums, models, K, n_rows, weighted, V)
        tl.debug_barrier()
        for number in tl.static_range(iterations.END):
            iterations.stage(w, sums, records, models, n_models, K, V, number)
