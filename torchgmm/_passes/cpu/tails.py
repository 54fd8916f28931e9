"""Student-t components: two steps on a tile, before and after the softmax.

A component's `lines` are that of `joint`, one for `δ / dof`, and one for `log(1 + δ / dof)`.
"""

from typing import Any

from torchgmm._passes.cpu.compiler import routine
from torchgmm._passes.cpu.densities import WIDE
from torchgmm._passes.cpu.simd import if_less, lanes, load, log, store, total, zeros

N_SUMS = 4  # the count, and the three `tails` of `dof_slopes`
_FARTHEST = 1e30


@routine
def to_student(lines: Any, span: int, tail: Any, d: int) -> None:
    """From `−δ / 2` to the log-density."""
    (joint, far, logs), peak, dof = lines, tail[0], tail[1]
    zero = zeros(joint, WIDE)
    for row in range(0, span, lanes(zero)):
        t = load(joint, row, zero) * (-2 / dof)
        t = if_less(zero + _FARTHEST, t, _FARTHEST, t)
        more = t + 1.0
        fall = log(more) + (t - (more - 1.0)) / more  # with what the sum rounded away
        store(far, row, t)
        store(logs, row, fall)
        store(joint, row, peak - fall * ((dof + d) / 2))


@routine
def discount(sums: Any, lines: Any, span: int, weight: Any, unit: float) -> None:
    """Add up the shares and their tails, and leave each divided by `1 + δ / dof`."""
    share, far, logs = lines
    count = excess = out = square = zero = zeros(share, 1)
    for row in range(0, span, lanes(zero)):
        e, t = load(share, row, zero), load(far, row, zero)
        near = 1.0 / (t + 1.0)
        r, v = e * load(weight, row, zero), t * near
        count += r
        excess += r * (load(logs, row, zero) - v)
        out += r * v
        square += r * v * v
        store(share, row, e * near)
    sums[0] += unit * total(count)
    sums[1] += unit * total(excess)
    sums[2] += unit * total(out)
    sums[3] += unit * total(square)
