"""From log-densities to responsibilities, on tiles of `(rows, components)` in the rows' dtype.

A pass is two kernels, each over a block of rows. `densities` gives a program a tile of rows and all
components, and `accumulate` a few components and a span of rows. No two programs add to one sum.

`WANT` says how a row counts: by its `"posterior"`, by each component's `"density"`, or for its
`"label"` alone. `"log_prob"` is for a score, which needs no `joint`.
"""

import triton
import triton.language as tl

from torchgmm._passes.gpu.tables import DataSets, Densities, Frames

NEVER = tl.constexpr(float("-inf"))


@triton.jit
def dot(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    """In float32 as three TF32 products, since one has too few digits."""
    precision: tl.constexpr = "tf32x3" if a.dtype == tl.float32 else "ieee"
    return tl.dot(a, b, input_precision=precision, out_dtype=a.dtype)


@triton.jit
def exp(values: tl.tensor, V: tl.constexpr) -> tl.tensor:
    return tl.where(values <= V.negligible, 0.0, tl.exp(values))


@triton.jit
def peaks(frames: Frames, model: tl.tensor, k: tl.tensor, K: tl.tensor) -> tl.tuple:
    """Less the base and in the rows' dtype, and what that leaves out."""
    peak = tl.load(frames.peak + model * K + k, k < K, NEVER)
    near = (peak - tl.load(frames.base + model)).to(frames.pivot.dtype.element_ty)
    return near, tl.where(near > NEVER, peak - near.to(tl.float64), 0.0)


@triton.jit
def own_rows(
    data: DataSets, model: tl.tensor, n: tl.tensor, n_rows: tl.tensor, start: tl.tensor
) -> tl.tensor:
    """The places in `x` of the block's rows `n`. Past the end, the last row repeats."""
    return tl.load(data.source + model) * n_rows + tl.minimum(start + n, n_rows - 1)


@triton.jit
def own_span(
    K: tl.tensor,
    n_rows: tl.tensor,
    start: tl.tensor,
    length: tl.tensor,
    span: tl.tensor,
    V: tl.constexpr,
    T: tl.constexpr,
) -> tl.tuple:
    """This program's model, first component, first feature and rows, and the model's first record.

    The sums are a table of `(M, spans, K)`. Neighbouring programs read the same rows.
    """
    program = tl.program_id(0).to(tl.int64)
    n_pieces, n_groups = tl.cdiv(V.features, T.features), tl.cdiv(K, T.components)
    first_d = program % n_pieces * T.features
    first_k = program // n_pieces % n_groups * T.components
    place, n_spans = program // n_pieces // n_groups, tl.cdiv(length, span)
    first_n = place % n_spans * span
    end = tl.minimum(first_n + span, tl.minimum(length, n_rows - start))
    return place // n_spans, first_k, first_d, first_n, end, place * K


@triton.jit
def begin(dtype: tl.constexpr, T: tl.constexpr) -> tl.tuple:
    """For each row, the highest log-density so far, the sum relative to it, and its component."""
    zero = tl.full([T.rows, 1], 0, dtype)
    return zero + NEVER, zero, zero.to(tl.int32)


@triton.jit
def observe(
    state: tl.tuple,
    joint: tl.tensor,
    out: Densities,
    model: tl.tensor,
    n: tl.tensor,
    first: tl.tensor,
    K: tl.tensor,
    length: tl.tensor,
    V: tl.constexpr,
    WANT: tl.constexpr,
) -> tl.tuple:
    """Take in the components from `first` on."""
    top, total, label = state
    k = first + tl.arange(0, joint.shape[1])[None, :]
    joint = tl.where(k < K, joint, NEVER)
    if WANT == "posterior" or WANT == "density":
        tl.store(out.joint + (model * K + k) * length + n, joint, k < K)
    best = tl.max(joint, 1, keep_dims=True)
    if WANT == "label":
        winner = tl.min(tl.where(joint == best, k, K - 1).to(tl.int32), 1, keep_dims=True)
        label = tl.where(best > top, winner, label)
    higher = tl.maximum(top, best)
    level = tl.where(higher == NEVER, 0.0, higher)
    total = total * exp(top - level, V) + tl.sum(exp(joint - level, V), 1, keep_dims=True)
    return higher, total, label


@triton.jit
def finish(state: tl.tuple, out: Densities, place: tl.tensor, WANT: tl.constexpr) -> None:
    top, total, label = state
    if WANT == "label":
        tl.store(out.label + place, label)
    else:
        tl.store(out.top + place, top)
        tl.store(out.total + place, total)


@triton.jit
def responsibilities(
    found: Densities,
    model: tl.tensor,
    n: tl.tensor,
    k: tl.tensor,
    K: tl.tensor,
    length: tl.tensor,
    V: tl.constexpr,
    WANT: tl.constexpr,
) -> tl.tuple:
    """And what each row adds to the score, for each unit of them."""
    place = model * length + n
    if WANT == "label":
        r = (tl.load(found.label + place) == k).to(found.top.dtype.element_ty)
        gain = r
    else:
        joint = tl.load(found.joint + (model * K + k) * length + n, k < K, NEVER)
        if WANT == "posterior":
            top, total = tl.load(found.top + place), tl.load(found.total + place)
            r, gain = exp(joint - top, V) * (1 / total), top + tl.log(total)
        else:
            r = exp(joint, V)
            gain = r
    return r, gain


@triton.jit
def add(place: tl.tensor, values: tl.tensor, wanted: tl.tensor, start: tl.tensor) -> None:
    """To the sums of the blocks before, in float64."""
    before = tl.load(place, wanted & (start > 0), 0.0)
    tl.debug_barrier()
    tl.store(place, before + values.to(tl.float64), wanted)


@triton.jit
def add_counts(
    place: tl.tensor,
    count: tl.tensor,
    score: tl.tensor,
    rest: tl.tensor,
    wanted: tl.tensor,
    start: tl.tensor,
    AXIS: tl.constexpr,
    WANT: tl.constexpr,
) -> None:
    """Over the rows on that axis. The score gets the `rest` of the peaks too."""
    count = tl.sum(count.to(tl.float64), AXIS, keep_dims=True)
    score = tl.sum(score.to(tl.float64), AXIS, keep_dims=True)
    add(place, count, wanted, start)
    add(place + 1, score + count * rest if WANT == "posterior" else score, wanted, start)
