"""Into each component's own frame before a pass, and back out of it afterwards."""

import triton
import triton.language as tl

from torchgmm._math import special
from torchgmm._passes.gpu import tables, tiles
from torchgmm._passes.gpu.tables import Components, Estimates, Frames

_LOG_ROOT_2PI = tl.constexpr(special.LOG_ROOT_2PI)


@triton.jit
def write_frames(
    p: Components, frames: Frames, record: tl.tensor, wanted: tl.tensor, V: tl.constexpr
) -> None:
    """About the pivots that they have. The rest makes up for what the rows' dtype rounds."""
    peak = tl.load(p.logit + record)
    for first in range(0, V.features, V.update.features):
        whitener = tiles.invert(tiles.matrix(p.factor, record, first, V), V)
        whitener = whitener.to(frames.whitener.dtype.element_ty).to(tl.float64)
        gap = tiles.vector(p.mean, record, first, V) - tiles.vector(frames.pivot, record, first, V)
        tiles.write(frames.whitener, record, first, whitener, wanted, V)
        tiles.write(frames.offset, record, first, tiles.apply(whitener, gap, V), wanted, V)
        peak += tiles.total(tl.log(tiles.diagonal(whitener, V)) - _LOG_ROOT_2PI, first, V)
    tl.store(frames.peak + record, peak, wanted)


@triton.jit
def sums_of(sums: tl.tensor, record: tl.tensor, V: tl.constexpr) -> tl.tuple:
    """Where a record has its count, its score, and the sums of `r y` and of `r y y'`."""
    count = sums + record * (2 + V.features * (1 + V.pitch))
    return count, count + 1, count + 2, count + 2 + V.features


@triton.jit
def write_moments(
    p: Components,
    frames: Frames,
    sums: tl.tensor,
    found: Estimates,
    record: tl.tensor,
    wanted: tl.tensor,
    V: tl.constexpr,
) -> None:
    """They are inaccurate if the new mean is so far from the pivot that the variances cancel."""
    count, score, linear, quadratic = sums_of(sums, record, V)
    count, score = tl.load(count), tl.load(score)
    share, cancelled = 1.0 / tl.where(count == 0, 1.0, count), tl.zeros_like(count)
    for first in range(0, V.features, V.update.features):
        shift = share * tiles.vector(linear, 0, first, V)
        spread = share * tiles.matrix(quadratic, 0, first, V) - tiles.outer(shift, V)
        ratio = tl.where(shift == 0, 0.0, shift * shift / tiles.diagonal(spread, V))
        cancelled += tiles.total(ratio * ratio, first, V)

        factor = tiles.matrix(p.factor, record, first, V)
        mean = tiles.vector(frames.pivot, record, first, V) + tiles.apply(factor, shift, V)
        mean = tl.where(count == 0, tiles.vector(p.mean, record, first, V), mean)
        tiles.write(found.mean, record, first, mean, wanted, V)
        tiles.write(found.covariance, record, first, tiles.sandwich(factor, spread, V), wanted, V)
    accurate = tl.sqrt(cancelled) <= V.cancellation
    tiles.put(found.scalars, record, tables.COUNT, count, wanted)
    tiles.put(found.scalars, record, tables.SCORE, score, wanted)
    tiles.put(found.scalars, record, tables.INACCURATE, ~accurate, wanted)


@triton.jit
def _own_records(mode: tl.tensor, n_models: tl.tensor, K: tl.tensor, V: tl.constexpr) -> tl.tuple:
    SIZE: tl.constexpr = V.update.models * V.update.components
    record, real = tiles.own(tiles.share(n_models * K, SIZE), SIZE)
    return record, real & (tl.load(mode + record // K) != tables.IDLE)


@tiles.entry
def enter(p: Components, frames: Frames, n_models: tl.int64, K: tl.int64, V: tl.constexpr) -> None:
    record, wanted = _own_records(frames.mode, n_models, K, V)
    if tiles.some(wanted):
        write_frames(p, frames, record, wanted, V)


@tiles.entry
def leave(
    p: Components,
    frames: Frames,
    sums: tl.tensor,
    found: Estimates,
    n_models: tl.int64,
    K: tl.int64,
    V: tl.constexpr,
) -> None:
    record, wanted = _own_records(frames.mode, n_models, K, V)
    if tiles.some(wanted):
        write_moments(p, frames, sums, found, record, wanted, V)
