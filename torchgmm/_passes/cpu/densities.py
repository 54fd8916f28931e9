"""Log-densities of one tile of rows, with a row in each lane.

A tile holds one feature to a line, and `joint` one component to a line; lines are `stride` apart.
Each component is centred on its own mean before anything is squared. So neither the data's offset
nor the distance between clusters costs precision. `span` is a whole number of blocks of rows.
"""

import math
from typing import Any

from torchgmm._passes.cpu.compiler import REGISTERS, routine
from torchgmm._passes.cpu.packing import PANEL
from torchgmm._passes.cpu.simd import (
    at,
    deal,
    exp,
    if_less,
    lanes,
    load,
    log,
    registers,
    store,
    total,
    zeros,
)

BLOCK = 4  # registers in the widest vector
WIDE = REGISTERS // 8  # in a vector that leaves room for several like it


@routine
def transpose(tile: Any, stride: int, x: Any, n: int, d: int, narrow: int, end: int) -> int:
    """Fill the tile from `n` rows of `x`, of which `end` numbers may be read. Returns the span.

    Lines past the last feature get what follows it in memory.
    """
    step, block, done = lanes(zeros(tile, 1)), lanes(zeros(tile, BLOCK)), 0
    while done + step <= n and (done + step) * d + (0 if narrow else -d % step) <= end:
        for j in range(0, 1 if narrow else d, step):
            lines, rows = at(tile, j * stride + done), at(x, done * d + j)
            deal(lines, stride, rows, step if narrow else d, narrow)
        done += step
    span = n + -n % block
    for row in range(done, span):  # an earlier tile may have left NaN in spare lanes
        for j in range(d):
            tile[j * stride + row] = x[min(row, n - 1) * d + j]
    return span


@routine
def fill_weights(weight: Any, given: Any, weighted: bool, unit: float, n: int, span: int) -> None:
    zero = zeros(weight, BLOCK)
    for row in range(0, span, lanes(zero)):
        store(weight, row, zero + 1.0)
    if weighted:
        for row in range(n):
            weight[row] = given[row] / unit
    for row in range(n, span):
        weight[row] = 0.0


@routine
def full_joint(
    joint: Any, tile: Any, stride: int, span: int, d: int, packed: Any, spare: Any, in_place: bool
) -> None:
    """One component, by forward substitution, a panel of features at a time.

    `in_place` leaves the tile decorrelated: its features are then independent under the component.
    """
    zero, pad = zeros(tile, 2), -d % PANEL
    gap = stride if in_place else lanes(zero)
    for row in range(0, span, lanes(zero)):
        a, solved = packed[0] - zero, at(tile, row) if in_place else spare
        panel = at(packed, 1 + 3 * d)
        for i in range(-pad, d, PANEL):
            u, x, own = registers(PANEL, zero), at(tile, i * stride + row), at(packed, 1 + 3 * i)
            for s in range(PANEL):
                if i + s >= 0:
                    u[s] = load(x, s * stride, zero) - own[3 * s]
            panel = at(panel, pad * PANEL)
            for j in range(i):
                earlier = load(solved, j * gap, zero)
                for s in range(PANEL):
                    u[s] -= earlier * panel[j * PANEL + s]
            panel = at(panel, i * PANEL)
            for s in range(PANEL):
                if i + s >= 0:
                    for t in range(PANEL):
                        if t > s:
                            u[t] -= u[s] * panel[s * PANEL + t]
                    z = u[s] * own[3 * s + 2] + own[3 * s + 1]
                    a -= z * z
                    if in_place or d > PANEL:
                        store(solved, (i + s) * gap, u[s])
            panel = at(panel, PANEL * PANEL)
        store(joint, row, a)


@routine
def diagonal_joint(
    joint: Any,
    tile: Any,
    stride: int,
    span: int,
    d: int,
    k: int,
    packed: Any,
    size: int,
    centred: bool,
) -> None:
    """Every component, two at a time. Unless `centred`, all their centres are 0."""
    zero = zeros(tile, BLOCK)
    for row in range(0, span, lanes(zero)):
        for c in range(0, k, 2):
            other = min(c + 1, k - 1)
            a, b, p, q = zero, zero, at(packed, c * size), at(packed, other * size)
            for j in range(d):
                x = load(tile, j * stride + row, zero)
                y = (x - p[1 + 3 * j] if centred else x) * p[3 + 3 * j] + p[2 + 3 * j]
                z = (x - q[1 + 3 * j] if centred else x) * q[3 + 3 * j] + q[2 + 3 * j]
                a += y * y
                b += z * z
            store(joint, c * stride + row, p[0] - a)
            store(joint, other * stride + row, q[0] - b)


@routine
def softmax(
    joint: Any, stride: int, span: int, k: int, weight: Any, log_prob: Any, sum_only: bool
) -> float:
    """Write each row's `log_prob`, and return their weighted sum.

    Afterwards `joint * weight` is the weighted responsibility. `sum_only` is for weights of 0 or 1,
    when no `log_prob` is wanted: one logarithm of a product then does for many rows.
    """
    result = zero = zeros(joint, BLOCK)
    product = zero + 1.0
    for row in range(0, span, lanes(zero)):
        top = load(joint, row, zero)
        for c in range(1, k):
            a = load(joint, c * stride + row, zero)
            top = if_less(top, a, a, top)
        shift = if_less(zero - top, math.inf, top, 0.0)  # −inf − −inf would be NaN
        mass = zero
        for c in range(k):
            e = exp(load(joint, c * stride + row, zero) - shift)
            store(joint, c * stride + row, e)
            mass += e
        w = load(weight, row, zero)
        store(weight, row, w / if_less(mass, 1.0, 1.0, mass))
        if sum_only and k <= 64:  # a mass is at most k, and the product must not overflow
            product *= if_less(zero, w, mass, 1.0)
        else:
            top += log(mass)
            store(log_prob, row, top)
        result += w * if_less(zero, w, top, 0.0)
    return total(result + log(product))


@routine
def exponentiate(joint: Any, span: int, weight: Any, smallest: float) -> float:
    """Replace one component's line by its exponential, and return the weighted sum of squares."""
    result = zero = zeros(joint, BLOCK)
    for row in range(0, span, lanes(zero)):
        e = exp(load(joint, row, zero))
        store(joint, row, e)
        e = if_less(e, smallest, 0.0, e)
        result += e * load(weight, row, zero) * e
    return total(result)


@routine
def argmax(joint: Any, stride: int, span: int, k: int, label: Any) -> None:
    zero = zeros(joint, WIDE)
    for row in range(0, span, lanes(zero)):
        top, best = load(joint, row, zero), zero
        for c in range(1, k):
            a = load(joint, c * stride + row, zero)
            top, best = if_less(top, a, a, top), if_less(top, a, c, best)
        store(label, row, best)
