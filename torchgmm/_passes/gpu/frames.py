"""Into each component's own frame before a sweep, and back out of it afterwards."""

import triton
import triton.language as tl

from torchgmm._passes.gpu import tiles
from torchgmm.families._gaussian import normal

_LOG_ROOT_2PI = tl.constexpr(normal.LOG_ROOT_2PI)
# The most that a second moment about the pivot may be, in units of the variance: it cancels.
REACH = tl.constexpr(100.0)


@triton.jit
def _as_for_rows(values: tl.tensor, V: tl.constexpr) -> tl.tensor:
    return values.to(tl.float32).to(tl.float64) if V.single else values


@triton.jit
def write_frame(
    record: tl.tensor,
    logit: tl.tensor,
    mean: tl.tensor,
    factor: tl.tensor,
    pivot: tl.tensor,
    wanted: tl.tensor,
    V: tl.constexpr,
) -> None:
    """What a sweep would round is rounded here, so that the rest can make up for it."""
    i, _ = tiles.axes(V)
    whitener, pivot = _as_for_rows(tiles.invert(factor, V), V), _as_for_rows(pivot, V)
    logs = tl.log(tiles.diagonal(whitener, V)) - tl.full([], _LOG_ROOT_2PI, tl.float64)
    peak = logit + tiles.total(logs, i < V.features, 2, V)
    tiles.write(record, peak, pivot, tiles.apply(whitener, mean - pivot, V), whitener, wanted, V)


@triton.jit
def read_moments(sums: tl.tensor, frame: tl.tensor, factor: tl.tensor, V: tl.constexpr) -> tl.tuple:
    """The count, the score and the mean, and in the frame the covariance and the mean squares."""
    i, j = tiles.axes(V)
    count, first, _ = tiles.read(sums, V)
    _, pivot, _ = tiles.read(frame, V)
    lower = tiles.line(sums, tl.maximum(i, j), V) + tiles.MATRIX + tl.minimum(i, j)
    share = 1.0 / tl.where(count == 0, 1.0, count)
    shift, second = first * share, tl.load(lower, tl.maximum(i, j) < V.features, 0.0) * share
    spread = second - shift * tiles.across(shift, V)
    if V.diagonal:
        spread = tl.where(i == j, spread, 0.0)
    score = tl.load(tiles.line(sums, 0, V) + tiles.EXTRA)
    return count, score, pivot + tiles.apply(factor, shift, V), spread, tiles.diagonal(second, V)


@tiles.entry
def enter(
    parameters: tl.tensor,
    frames: tl.tensor,
    n_models: tl.tensor,
    n_components: tl.tensor,
    V: tl.constexpr,
) -> None:
    """Frames whose pivots are the means."""
    _, at, _, real, _ = tiles.own_records(n_models, n_components, V)
    logit, mean, factor = tiles.read(parameters + at, V)
    write_frame(frames + at, logit, mean, factor, mean, real, V)


@tiles.entry
def leave(
    parameters: tl.tensor,
    frames: tl.tensor,
    sums: tl.tensor,
    moments: tl.tensor,
    again: tl.tensor,
    n_models: tl.tensor,
    n_components: tl.tensor,
    V: tl.constexpr,
) -> None:
    """From sums to moments. Where that cancels, it moves the pivots and asks for another sweep."""
    model, at, present, real, first = tiles.own_records(n_models, n_components, V)
    logit, old_mean, factor = tiles.read(parameters + at, V)
    count, score, mean, spread, squares = read_moments(sums + at, frames + at, factor, V)
    precise = tiles.everywhere(squares / REACH <= tiles.diagonal(spread, V), present, V)
    tl.debug_barrier()  # every thread has read the pivots

    tiles.write(moments + at, count, mean, score, tiles.sandwich(factor, spread, V), real, V)
    write_frame(frames + at, logit, old_mean, factor, mean, real & ~precise, V)
    tl.store(again + model, (~precise).to(tl.float64), first)
