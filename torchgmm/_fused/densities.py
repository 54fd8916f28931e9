"""Log-densities of one tile of rows, with a row in each lane.

A tile holds one feature to a line, and `joint` one component to a line; lines are `stride` apart.
Each component is centred on its own mean, held as a rounded part and a remainder, before anything
is multiplied. So neither the data's offset nor the distance between clusters costs precision.
"""

import math
from typing import Any

from .simd import at, exp, if_less, lanes, load, log, routine, splat, store, total


@routine
def transpose(tile: Any, stride: int, x: Any, n: int, d: int) -> None:
    for row in range(n):
        for j in range(d):
            tile[j * stride + row] = x[row * d + j]
    for row in range(n, n + -n % lanes(tile)):  # an earlier tile may have left NaN in spare lanes
        for j in range(d):
            tile[j * stride + row] = x[j]


@routine
def full_joint(
    joint: Any, tile: Any, stride: int, n: int, d: int, packed: Any, spare: Any, in_place: bool
) -> None:
    """One component, by forward substitution, four features at a time.

    `in_place` leaves the tile decorrelated: its features are then independent under the component.
    """
    step = lanes(tile)
    gap = stride if in_place else step
    zero = splat(0.0, tile)
    for row in range(0, n, step):
        a, solved = splat(packed[0], tile), at(tile, row) if in_place else spare
        panel = at(packed, 1 + 3 * d)
        for i in range(0, d, 4):
            x, p = at(tile, i * stride + row), at(packed, 1 + 3 * i)
            u0 = load(x, 0) - p[0] - p[1]
            u1 = load(x, stride) - p[3] - p[4] if i + 1 < d else zero
            u2 = load(x, 2 * stride) - p[6] - p[7] if i + 2 < d else zero
            u3 = load(x, 3 * stride) - p[9] - p[10] if i + 3 < d else zero
            for j in range(i):
                u = load(solved, j * gap)
                u0 -= u * panel[0]
                u1 -= u * panel[1]
                u2 -= u * panel[2]
                u3 -= u * panel[3]
                panel = at(panel, 4)
            z = u0 * p[2]
            a -= z * z
            if i + 1 < d:
                u1 -= u0 * panel[1]
                z = u1 * p[5]
                a -= z * z
            if i + 2 < d:
                u2 = u2 - u0 * panel[2] - u1 * panel[6]
                z = u2 * p[8]
                a -= z * z
            if i + 3 < d:
                u3 = u3 - u0 * panel[3] - u1 * panel[7] - u2 * panel[11]
                z = u3 * p[11]
                a -= z * z
            if in_place or i + 4 < d:
                store(solved, i * gap, u0)
                store(solved, (i + 1) * gap, u1)
                store(solved, (i + 2) * gap, u2)
                store(solved, (i + 3) * gap, u3)
            panel = at(panel, 16)
        store(joint, row, a)


@routine
def diagonal_joint(joint: Any, tile: Any, stride: int, n: int, d: int, packed: Any) -> None:
    """One component, four vectors of rows at a time."""
    step = lanes(tile)
    for row in range(0, n, 4 * step):
        a0 = a1 = a2 = a3 = splat(0.0, tile)
        for j in range(d):
            x = at(tile, j * stride + row)
            mean, rest, inverse = packed[1 + 3 * j], packed[2 + 3 * j], packed[3 + 3 * j]
            z = (mean - load(x, 0)) * inverse + rest
            a0 += z * z
            z = (mean - load(x, step)) * inverse + rest
            a1 += z * z
            z = (mean - load(x, 2 * step)) * inverse + rest
            a2 += z * z
            z = (mean - load(x, 3 * step)) * inverse + rest
            a3 += z * z
        store(joint, row, packed[0] - a0)
        store(joint, row + step, packed[0] - a1)
        store(joint, row + 2 * step, packed[0] - a2)
        store(joint, row + 3 * step, packed[0] - a3)


@routine
def softmax(joint: Any, stride: int, n: int, k: int, weight: Any, log_prob: Any) -> float:
    """Write each row's `log_prob`, and return their weighted sum.

    Afterwards `joint * weight` is the weighted responsibility.
    """
    result = zero = splat(0.0, joint)
    for row in range(0, n, lanes(joint)):
        top = load(joint, row)
        for c in range(1, k):
            a = load(joint, c * stride + row)
            top = if_less(top, a, a, top)
        shift = if_less(zero - top, math.inf, top, 0.0)  # −inf − −inf would be NaN
        mass = zero
        for c in range(k):
            e = exp(load(joint, c * stride + row) - shift)
            store(joint, c * stride + row, e)
            mass += e
        value, w = top + log(mass), load(weight, row)
        store(log_prob, row, value)
        store(weight, row, w / if_less(mass, 1.0, 1.0, mass))
        result += w * if_less(zero, w, value, 0.0)
    return total(result)


@routine
def exponentiate(joint: Any, n: int, weight: Any) -> float:
    """Replace one component's line by its exponential, and return the weighted sum of squares."""
    smallest = 1e-18 if lanes(joint) == 16 else 1e-150  # whose square is not denormal
    result = splat(0.0, joint)
    for row in range(0, n, lanes(joint)):
        e = exp(load(joint, row))
        store(joint, row, e)
        e = if_less(e, smallest, 0.0, e)
        result += e * load(weight, row) * e
    return total(result)


@routine
def argmax(joint: Any, stride: int, n: int, k: int, label: Any) -> None:
    for row in range(0, n, lanes(joint)):
        top, best = load(joint, row), splat(0.0, joint)
        for c in range(1, k):
            a = load(joint, c * stride + row)
            top, best = if_less(top, a, a, top), if_less(top, a, c, best)
        store(label, row, best)
