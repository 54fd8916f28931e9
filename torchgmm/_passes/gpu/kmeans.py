"""The two loops of a k-means start that have a step for each centre: seeding, and Ward's merges."""

import triton
import triton.language as tl

from torchgmm._passes.gpu import tiles
from torchgmm._passes.gpu.tables import Clusters, Seeding

_HUGE = tl.constexpr(1e30)


@triton.jit
def _distances(
    points: tl.tensor, n: tl.tensor, other: tl.tensor, V: tl.constexpr, T: tl.constexpr
) -> tl.tensor:
    """Squared, of the points `n` from one other."""
    squares = tl.full([T.rows, T.features], 0, points.dtype.element_ty)
    for first in range(0, V.features, T.features):
        d = first + tl.arange(0, T.features)[None, :]
        gap = tl.load(points + n[:, None] * V.features + d, d < V.features, 0.0)
        gap -= tl.load(points + other * V.features + d, d < V.features, 0.0)
        squares += gap * gap
    return tl.sum(squares, 1).to(tl.float64)


@triton.jit
def _search(
    chances: tl.tensor, first: tl.tensor, end: tl.tensor, target: tl.tensor, T: tl.constexpr
) -> tl.tuple:
    """The entry at which their running sum passes the target, and how far into it that lies."""
    found, within = end, target
    for tile in range(first, end, T.rows):
        n = tile + tl.arange(0, T.rows)
        own = tl.load(chances + n, n < end, 0.0)
        edges = tl.cumsum(own, 0)
        here = tl.min(tl.where((edges > target) & (own > 0), n, end))
        within = tl.where(
            here < found, target - tl.sum(tl.where(n == here, edges - own, 0.0)), within
        )
        found, target = tl.minimum(found, here), target - tl.sum(own)
    return tl.where(found < end, found, first), within


@tiles.entry
def seed(
    seeding: Seeding,
    n_sets: tl.int64,
    n_rows: tl.int64,
    span: tl.int64,
    n_seeds: tl.int64,
    step: tl.int64,
    V: tl.constexpr,
    T: tl.constexpr,
) -> None:
    """A step of k-means++. Each program draws the same row, and then updates its span's chances."""
    program, n_spans = tl.program_id(0).to(tl.int64), tl.cdiv(n_rows, span)
    points, own = program // n_spans, program % n_spans
    before, after = step % 2 * n_sets + points, (step + 1) % 2 * n_sets + points
    chances, totals = seeding.chances + before * n_spans * span, seeding.totals + before * n_spans
    spans = tl.arange(0, T.components)
    target = tl.sum(tl.load(totals + spans, spans < n_spans, 0.0))
    target *= tl.load(seeding.draws + points * n_seeds + step)
    part, target = _search(totals, 0 * own, n_spans, target, T)
    row, _ = _search(chances, part * span, tl.minimum((part + 1) * span, n_rows), target, T)
    tl.store(seeding.rows + points * n_seeds + step, row, own == 0)

    z, total = seeding.z + points * n_rows * V.features, tl.full([T.rows], 0, tl.float64)
    for tile in range(own * span, (own + 1) * span, T.rows):
        n = tile + tl.arange(0, T.rows)
        chance = _distances(z, tl.minimum(n, n_rows - 1), row, V, T)
        chance *= tl.load(seeding.weight + points * n_rows + n, n < n_rows, 0.0)
        chance = tl.where(step > 0, tl.minimum(chance, tl.load(chances + n)), chance)
        tl.store(seeding.chances + after * n_spans * span + n, chance)
        total += chance
    tl.store(seeding.totals + after * n_spans + own, tl.sum(total))


@triton.jit
def _lower(least: tl.tensor, where: tl.tensor, values: tl.tensor, n: tl.tensor) -> tl.tuple:
    """The least value so far, and the first place that has it."""
    own = tl.min(values)
    first = tl.min(tl.where(values == own, n, tl.max(n)))
    return tl.minimum(least, own), tl.where(own < least, first, where)


@tiles.entry
def merge(
    clusters: Clusters, size: tl.int64, n_merges: tl.int64, V: tl.constexpr, T: tl.constexpr
) -> None:
    """Join the cheapest pair of a program's clusters, so many times.

    No merge makes another cheaper than it was. So each cluster keeps a lower bound on the cost of
    its cheapest, which is computed again only when it is the lowest of all.
    """
    first = tl.program_id(0).to(tl.int64) * size
    centres, counts = clusters.centres + first * V.features, clusters.weight + first
    bounds, none = clusters.bound + first, tl.full([], float("inf"), tl.float64)
    while n_merges > 0:
        bound, a = none, 0 * first
        for tile in range(0, size, T.rows):
            n = tile + tl.arange(0, T.rows).to(tl.int64)
            bound, a = _lower(bound, a, tl.load(bounds + n, n < size, none), n)
        cost, b, mine = none, 0 * first, tl.load(counts + a)
        for tile in range(0, size, T.rows):
            n = tile + tl.arange(0, T.rows).to(tl.int64)
            theirs = tl.load(counts + n, n < size, 0.0)
            ward = _distances(centres, tl.minimum(n, size - 1), a, V, T) * mine * theirs
            ward /= tl.where(mine + theirs > 0, mine + theirs, 1.0)
            other = (tl.load(bounds + n, n < size, none) < none) & (n != a)
            cost, b = _lower(cost, b, tl.where(other, tl.where(ward < _HUGE, ward, _HUGE), none), n)
        if cost <= bound:
            a, b = tl.minimum(a, b), tl.maximum(a, b)
            together = tl.load(counts + a) + tl.load(counts + b)
            share = tl.load(counts + b) / tl.where(together > 0, together, 1.0)
            for first_d in range(0, V.features, T.features):
                d = first_d + tl.arange(0, T.features)
                kept = tl.load(centres + a * V.features + d, d < V.features)
                step = tl.load(centres + b * V.features + d, d < V.features) - kept
                tl.debug_barrier()  # every thread has read what is now overwritten
                tl.store(centres + a * V.features + d, kept + share * step, d < V.features)
            tl.store(counts + a, together)
            tl.store(bounds + b, none)
            n_merges -= 1
        else:
            tl.debug_barrier()
        tl.store(bounds + a, cost)
        tl.debug_barrier()
