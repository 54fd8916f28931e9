"""Weighted moments of one component about a pivot, added to float64 sums.

The sums are lines of `width` numbers: the count and the pass's extra sum; the first moments; and
the second moments, as one line (diagonal) or as a matrix of which only the lower triangle counts.
"""

from typing import Any

from .simd import (
    above,
    add_to,
    at,
    lanes,
    load,
    load_as,
    lowest_bit,
    registers,
    routine,
    splat,
    store,
    total,
)

NARROW = 4  # up to this many features, a row's moments fit in registers
TERMS = (NARROW + 1) * (NARROW + 2) // 2
QUEUE = 192  # the most rows that wait for one component


@routine
def add_tile(
    sums: Any,
    width: int,
    tile: Any,
    stride: int,
    n: int,
    d: int,
    pivot: Any,
    share: Any,
    weight: Any,
) -> None:
    """Add every row of a tile, with a row in each lane. `d` is a constant, at most NARROW."""
    step = lanes(tile)
    centred, terms = registers(NARROW, tile), registers(TERMS, tile)
    count = splat(0.0, tile)
    for t in range(TERMS):
        store(terms, t * step, count)
    for row in range(0, n, step):
        r = load(share, row) * load(weight, row)
        count += r
        for i in range(d):
            u = load(tile, i * stride + row) - pivot[i]
            store(centred, i * step, u)
            line = at(terms, i * (i + 3) // 2 * step)
            store(line, 0, load(line, 0) + r * u)
            for j in range(d):
                if j <= i:
                    product = r * u * load(centred, j * step)
                    store(line, (1 + j) * step, load(line, (1 + j) * step) + product)
    sums[0] += total(count)
    for i in range(d):
        line = at(terms, i * (i + 3) // 2 * step)
        sums[width + i] += total(load(line, 0))
        for j in range(d):
            if j <= i:
                sums[(2 + i) * width + j] += total(load(line, (1 + j) * step))


@routine
def enqueue(
    sums: Any, queue: Any, size: int, first: int, n: int, share: Any, weight: Any, tiny: float
) -> int:
    """Count and queue those of up to 64 rows whose share is above `tiny` times the count so far."""
    (rows, shares), count, bits = queue, sums[0], 0
    for row in range(0, n, lanes(share)):
        bits |= above(load(share, row) * load(weight, row), tiny * count) << row
    while bits:
        row = lowest_bit(bits)
        bits &= bits - 1
        r = share[row] * weight[row]
        rows[size], shares[size] = first + row, r
        count += r
        size += 1
    sums[0] = count
    return size


@routine
def add_queue(
    sums: Any,
    width: int,
    x: Any,
    n: int,
    d: int,
    pivot: Any,
    queue: Any,
    size: int,
    diagonal: bool,
    panels: Any,
) -> None:
    """Add the queued rows of `x`, which has `n` rows, with a feature in each lane.

    Lanes past the last feature read on into the next row, and land in the padding of the sums.
    """
    (rows, shares), step, end = queue, lanes(pivot), n * d
    zero, last = splat(0.0, pivot), registers(1, pivot)
    store(last, 0, zero)
    weighted = at(panels, width * QUEUE)
    for j in range(0, d, step):
        centre, first, second = load(pivot, j), zero, zero
        for q in range(size):
            start = rows[q] * d + j
            if start + step <= end:
                u = load_as(x, start, pivot) - centre
            else:
                for i in range(end - start):
                    last[i] = x[start + i]
                u = load(last, 0) - centre
            ru = u * shares[q]
            first += ru
            if diagonal:
                second += ru * u
            else:
                store(panels, j * QUEUE + q * step, u)
                store(weighted, q * step, ru)
        add_to(sums, width + j, first)
        if diagonal:
            add_to(sums, 2 * width + j, second)
            continue
        for i in range(j, min(j + step, d), 4):
            for left in range(0, j + 1, step):
                s0 = s1 = s2 = s3 = zero
                for q in range(size):
                    u, p = load(panels, left * QUEUE + q * step), at(weighted, q * step + i - j)
                    s0 += u * p[0]
                    s1 += u * p[1]
                    s2 += u * p[2]
                    s3 += u * p[3]
                add_to(sums, (2 + i) * width + left, s0)
                add_to(sums, (3 + i) * width + left, s1)
                add_to(sums, (4 + i) * width + left, s2)
                add_to(sums, (5 + i) * width + left, s3)
