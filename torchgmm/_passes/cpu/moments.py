"""Weighted moments about a pivot, added to float64 sums.

A component's sums are lines of `width` numbers: the count and the pass's extra sum; the first
moments; and the second moments, as one line (diagonal) or as a matrix of which only the lower
triangle counts. Where clusters overlap, whole tiles are added. Where they do not, the few rows that
matter to a component wait in its queue.
"""

from typing import Any

from torchgmm._passes.cpu.compiler import REGISTERS, routine
from torchgmm._passes.cpu.densities import BLOCK, WIDE
from torchgmm._passes.cpu.simd import (
    above,
    add_to,
    add_totals,
    at,
    count_bits,
    lanes,
    load,
    lowest_bit,
    registers,
    sqrt,
    store,
    total,
    zeros,
)

NARROW = 4  # up to this many features, a row's moments fit in registers
QUEUE = 192  # the most rows that wait for one component
SIDE = 8  # lines of second moments that are summed at once, from a queue
GROUP = REGISTERS // 4  # components that are summed at once, about a common pivot
SQUARE, CORNER = NARROW * NARROW, 4 * WIDE  # `registers` takes only named constants


@routine
def add_narrow(
    sums: Any,
    width: int,
    tile: Any,
    stride: int,
    span: int,
    d: int,
    pivot: Any,
    share: Any,
    weight: Any,
) -> None:
    """Add every row of a tile, with a row in each lane. `d` is a constant, at most NARROW."""
    count = zero = zeros(tile, 1)
    u, first, second = registers(NARROW, zero), registers(NARROW, zero), registers(SQUARE, zero)
    for row in range(0, span, lanes(zero)):
        r = load(share, row, zero) * load(weight, row, zero)
        count += r
        for i in range(d):
            u[i] = load(tile, i * stride + row, zero) - pivot[i]
            first[i] += r * u[i]
            for j in range(d):
                if j <= i:
                    second[i * NARROW + j] += r * u[i] * u[j]
    sums[0] += total(count)
    for i in range(d):
        sums[width + i] += total(first[i])
        for j in range(d):
            if j <= i:
                sums[(2 + i) * width + j] += total(second[i * NARROW + j])


@routine
def weigh(sums: Any, share: Any, span: int, weight: Any, tiny: float) -> int:
    """Weight and count the shares. Returns how many are above `tiny` times the count so far."""
    count = zero = zeros(share, BLOCK)
    for row in range(0, span, lanes(zero)):
        r = load(share, row, zero) * load(weight, row, zero)
        store(share, row, r)
        count += r
    sums[0] += total(count)
    found = 0
    for row in range(0, span, lanes(zero)):
        found += count_bits(above(load(share, row, zero), tiny * sums[0]))
    return found


@routine
def add_tile(
    sums: Any,
    width: int,
    tile: Any,
    stride: int,
    span: int,
    d: int,
    pivot: Any,
    share: Any,
    scaled: Any,
) -> None:
    """Add every row of a tile for one full component, with a row in each lane."""
    wide, zero = zeros(tile, WIDE), zeros(tile, 1)
    for row in range(0, span, lanes(wide)):
        store(share, row, sqrt(load(share, row, wide)))
    for i in range(d):
        first = wide
        for row in range(0, span, lanes(wide)):
            root = load(share, row, wide)
            v = (load(tile, i * stride + row, wide) - pivot[i]) * root
            store(scaled, i * stride + row, v)
            first += v * root
        sums[width + i] += total(first)
    for i in range(0, d, WIDE):
        for j in range(0, i + 1, 4):
            s = registers(CORNER, zero)
            for row in range(0, span, lanes(zero)):
                for a in range(WIDE):
                    v = load(scaled, (i + a) * stride + row, zero)
                    for b in range(4):
                        s[4 * a + b] += v * load(scaled, (j + b) * stride + row, zero)
            for a in range(WIDE):
                four = s[4 * a], s[4 * a + 1], s[4 * a + 2], s[4 * a + 3]
                add_totals(sums, (2 + i + a) * width + j, four)


@routine
def _features(x: Any, start: int, end: int, spare: Any, like: Any) -> Any:
    """Lanes past a row's last feature read on into the next, and land in the sums' padding."""
    if start + lanes(like) <= end:
        return load(x, start, like)
    for i in range(end - start):
        spare[i] = x[start + i]
    return load(spare, 0, like)


@routine
def add_about_one_pivot(
    sums: Any,
    width: int,
    x: Any,
    end: int,
    n: int,
    d: int,
    k: int,
    pivot: Any,
    shares: Any,
    stride: int,
    powers: Any,
) -> None:
    """Add `n` rows for all diagonal components, as a matrix product with a feature in each lane."""
    zero = zeros(pivot, 1)
    step = lanes(zero)
    for j in range(0, d, step):
        for row in range(n):
            u = _features(x, row * d + j, end, at(powers, row * step), zero) - load(pivot, j, zero)
            store(powers, row * step, u)
        for group in range(0, k, GROUP):
            first, second = registers(GROUP, zero), registers(GROUP, zero)
            for row in range(n):
                u = load(powers, row * step, zero)
                for c in range(GROUP):
                    r = shares[(group + c) * stride + row]
                    first[c] += u * r
                    second[c] += u * u * r
            for c in range(GROUP):
                if group + c < k:
                    add_to(sums, (3 * (group + c) + 1) * width + j, first[c])
                    add_to(sums, (3 * (group + c) + 2) * width + j, second[c])


@routine
def enqueue(queue: Any, size: int, first: int, share: Any, bound: float) -> int:
    """Queue those of one block of rows whose share is above `bound`. Returns the new size."""
    (rows, shares), bits = queue, above(load(share, 0, zeros(share, BLOCK)), bound)
    while bits:
        row = lowest_bit(bits)
        bits &= bits - 1
        rows[size], shares[size] = first + row, share[row]
        size += 1
    return size


@routine
def add_queue(
    sums: Any,
    width: int,
    x: Any,
    end: int,
    d: int,
    pivot: Any,
    queue: Any,
    size: int,
    diagonal: bool,
    panels: Any,
) -> None:
    """Add the queued rows of `x`, with a feature in each lane."""
    (rows, roots), zero = queue, zeros(pivot, 1)
    step = lanes(zero)
    for q in range(0, size, step):
        store(roots, q, sqrt(load(roots, q, zero)))
    for j in range(0, d, step):
        centre, first, second, panel = load(pivot, j, zero), zero, zero, at(panels, j * QUEUE)
        for q in range(size):
            v = (_features(x, rows[q] * d + j, end, at(panel, q * step), zero) - centre) * roots[q]
            first += v * roots[q]
            if diagonal:
                second += v * v
            else:
                store(panel, q * step, v)
        add_to(sums, width + j, first)
        if diagonal:
            add_to(sums, 2 * width + j, second)
    if diagonal:
        return
    for i in range(0, d, SIDE):
        scalars = at(panels, (i - i % step) * QUEUE + i % step)
        for j in range(0, min(i + SIDE, d), step):
            s = registers(SIDE, zero)
            for q in range(size):
                v = load(panels, j * QUEUE + q * step, zero)
                for a in range(SIDE):
                    s[a] += v * scalars[(a - a % step) * QUEUE + q * step + a % step]
            for a in range(SIDE):
                add_to(sums, (2 + i + a) * width + j, s[a])
