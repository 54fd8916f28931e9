"""The pass over the rows. Each thread runs it, and claims tasks until none is left.

A task is one chunk of rows for one model. It writes only its own part of the output, so the
results do not depend on which thread ran it.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from torchgmm._passes.cpu.compiler import compiled, routine
from torchgmm._passes.cpu.densities import (
    BLOCK,
    argmax,
    diagonal_joint,
    exponentiate,
    fill_weights,
    full_joint,
    softmax,
    transpose,
)
from torchgmm._passes.cpu.moments import (
    QUEUE,
    add_about_one_pivot,
    add_narrow,
    add_queue,
    add_tile,
    enqueue,
    weigh,
)
from torchgmm._passes.cpu.packing import Models, pack_diagonal, pack_full, pack_tied
from torchgmm._passes.cpu.simd import at, claim, lanes, prefetch, zeros
from torchgmm._passes.cpu.tails import N_SUMS, discount, to_student

# What a pass yields: an answer for each row, or moments under normalized or unnormalized shares.
LOG_PROB, JOINT, POSTERIOR, LABEL, NORMALIZED, UNNORMALIZED = range(6)


class Variant(NamedTuple):
    """What is compiled in."""

    data: str  # the dtype of x
    real: str  # the dtype of the arithmetic
    narrow: int  # the number of features if they are few, or else 0
    diagonal: bool
    tied: bool  # decorrelate each tile once, and then treat the components as diagonal
    heavy: bool = False  # the components are Student-t

    @property
    def tile(self) -> tuple[int, int]:
        """The rows in a tile, and the stride of its lines, which avoids a power of two."""
        return (512, 528) if self.narrow else (256, 272)


class Job(NamedTuple):
    x: np.ndarray
    models: Models
    want: int
    size: int  # of a packed component
    chunk: int  # rows in a task
    chunks: int  # tasks in a model
    tail_lines: int  # the first line of `joint` for heavy tails
    claimed: np.ndarray  # runs of tasks handed out so far


class Totals(NamedTuple):
    """For a pass that wants moments. The arrays are empty in any other."""

    weights: np.ndarray  # (S, N), or empty for 1
    pivots: np.ndarray  # (M, K, width)
    common: np.ndarray  # (M,): whether the components have one pivot between them
    sums: np.ndarray  # (M, chunks, K, depth, width)
    tails: np.ndarray  # (M, chunks, K, N_SUMS) but flat, of heavy components


class Scratch(NamedTuple):
    """One thread's working memory."""

    tile: np.ndarray
    joint: np.ndarray
    lines: np.ndarray  # one for the rows' weights and one for their results
    panels: np.ndarray
    shares: np.ndarray  # of the queued rows
    packed: np.ndarray
    queues: np.ndarray  # the rows that wait for each component
    sizes: np.ndarray  # of the queues
    found: np.ndarray  # the rows of a tile that matter to each component
    doubles: np.ndarray  # float64


class Place(NamedTuple):
    """Where a tile lies in its task."""

    x: Any  # the task's first row
    end: int  # how many numbers may be read from there
    rows: int  # in the task
    first: int  # of the tile
    n: int  # rows in the tile
    span: int  # the same, in whole blocks


@cache
def compiled_loop(variant: Variant) -> Any:
    (_, real, narrow, diagonal, tied, heavy), (height, stride) = variant, variant.tile
    # The second is the least number whose square is not denormal.
    rounding, smallest = (2.0**-26, 1e-18) if real == "float32" else (2.0**-56, 1e-150)

    def sweep(job: Job, scratch: Scratch, totals: Totals, floats: Any, labels: Any) -> None:
        (_, n_rows, features), (models, k) = job.x.shape, job.models.logits.shape
        d, (_, _, _, depth, width) = narrow if narrow else features, totals.sums.shape
        tile, joint, spare = at(scratch.tile, 0), at(scratch.joint, 0), at(scratch.panels, 0)
        weight, result = at(scratch.lines, 0), at(scratch.lines, stride)
        packed, size, weighted = at(scratch.packed, 0), job.size, totals.weights.size > 0
        far, logs = at(joint, job.tail_lines * stride), at(joint, (job.tail_lines + k) * stride)
        ready, centred = -1, True  # the model that is packed
        # Many small tasks are claimed in runs, lest the threads fight over lines of the cache.
        tasks = models * job.chunks
        task, run = -1, 1 + tasks // 128

        while True:
            task += 1
            if task % run == 0:
                task = run * claim(at(job.claimed, 0))
            if task >= tasks:
                return
            m, start = task // job.chunks, task % job.chunks * job.chunk
            rows, skip = min(job.chunk, n_rows - start), job.models.source[m] * n_rows + start
            x, end, given = at(job.x, skip * d), job.x.size - skip * d, at(totals.weights, skip)
            sums = at(totals.sums, task * k * depth * width)
            pivots = at(totals.pivots, m * k * width)
            tails = at(totals.tails, task * k * N_SUMS)
            for i in range(k * depth * width):
                sums[i] = 0.0
            rows, unit = _extent(given, rows) if weighted else (rows, 1.0)

            if m != ready:
                ready = m
                if tied:
                    centred = pack_tied(packed, size, job.models, m, scratch.doubles)
                elif diagonal:
                    centred = pack_diagonal(packed, size, job.models, m)
                else:
                    pack_full(packed, size, job.models, m)

            for first in range(0, rows, height):
                n = min(height, rows - first)
                span = transpose(tile, stride, at(x, first * d), n, d, narrow, end - first * d)
                fill_weights(weight, at(given, first), weighted, unit, n, span)

                if tied:
                    full_joint(joint, tile, stride, span, d, at(packed, k * size), spare, True)
                if diagonal:
                    diagonal_joint(joint, tile, stride, span, d, k, packed, size, centred)
                else:
                    for c in range(k):
                        line, component = at(joint, c * stride), at(packed, c * size)
                        full_joint(line, tile, stride, span, d, component, spare, False)

                if heavy:
                    for c in range(k):
                        lines = at(joint, c * stride), at(far, c * stride), at(logs, c * stride)
                        to_student(lines, span, at(job.models.tails, 2 * (m * k + c)), d)

                if job.want == UNNORMALIZED:
                    for c in range(k):
                        line = at(joint, c * stride)
                        sums[c * depth * width + 1] += exponentiate(line, span, weight, smallest)
                elif job.want == LABEL:
                    argmax(joint, stride, span, k, result)
                elif job.want != JOINT:
                    sum_only = job.want == NORMALIZED and not weighted
                    score = softmax(joint, stride, span, k, weight, result, sum_only)
                    if job.want == NORMALIZED:
                        sums[1] += score

                if heavy and job.want == NORMALIZED:
                    for c in range(k):
                        lines = at(joint, c * stride), at(far, c * stride), at(logs, c * stride)
                        discount(at(tails, c * N_SUMS), lines, span, weight, unit)

                if job.want < NORMALIZED:
                    index = m * n_rows + start + first
                    _answer(job.want, floats, labels, index, joint, stride, n, k, weight, result)
                elif narrow:
                    for c in range(k):
                        # So little work for each row would otherwise wait for memory.
                        for i in range(c * 16, height * d, k * 16):
                            prefetch(x, (first + n) * d + i)
                        own, pivot = at(sums, c * depth * width), at(pivots, c * width)
                        line = at(joint, c * stride)
                        add_narrow(own, width, tile, stride, span, d, pivot, line, weight)
                else:
                    # All that a task leaves out of a component is under a rounding of its count.
                    tiny, place = rounding / job.chunk, Place(x, end, rows, first, n, span)
                    if diagonal:
                        _add_diagonal(totals, scratch, m, sums, place, stride, d, tiny)
                    else:
                        _add_full(totals, scratch, m, sums, place, stride, d, tiny)

            if weighted:
                for i in range(k * depth * width):
                    sums[i] *= unit

    return compiled(sweep, *variant)


@routine
def _extent(weights: Any, rows: int) -> tuple[int, float]:
    """The rows before the padding, and a unit for the weights, whose own scale might overflow."""
    unit = 0.0
    while rows and weights[rows - 1] == 0:
        rows -= 1
    for row in range(rows):
        unit = weights[row] if weights[row] > unit else unit
    return rows, unit


@routine
def _answer(
    want: int,
    floats: Any,
    labels: Any,
    index: int,
    joint: Any,
    stride: int,
    n: int,
    k: int,
    weight: Any,
    result: Any,
) -> None:
    if want == LOG_PROB:
        for row in range(n):
            at(floats, index)[row] = result[row]
    elif want == LABEL:
        for row in range(n):
            at(labels, index)[row] = result[row]
    else:
        for row in range(n):
            # A row that is beyond every component has no posterior, and gets NaN.
            scale = weight[row] + 0 * result[row] if want == POSTERIOR else weight[row]
            for c in range(k):
                at(floats, (index + row) * k)[c] = joint[c * stride + row] * scale


@routine
def _add_full(
    totals: Totals,
    scratch: Scratch,
    m: int,
    sums: Any,
    place: Place,
    stride: int,
    d: int,
    tiny: float,
) -> None:
    """Add a tile to each component's sums, whole or through its queue, whichever costs less."""
    (_, _, k, depth, width), span = totals.sums.shape, place.span
    tile, weight, panels = at(scratch.tile, 0), at(scratch.lines, 0), at(scratch.panels, 0)
    for c in range(k):
        own, pivot = at(sums, c * depth * width), at(totals.pivots, (m * k + c) * width)
        line = at(scratch.joint, c * stride)
        found = weigh(own, line, span, weight, tiny)
        if found > place.n * min(0.12 * d**0.5, 0.75):
            add_tile(own, width, tile, stride, span, d, pivot, line, panels)
            found = 0
        _queue(scratch, c, own, width, pivot, place, d, line, found, tiny, False)


@routine
def _add_diagonal(
    totals: Totals,
    scratch: Scratch,
    m: int,
    sums: Any,
    place: Place,
    stride: int,
    d: int,
    tiny: float,
) -> None:
    """Add a tile to all the sums at once or through their queues, whichever costs less."""
    (_, _, k, _, width), (x, end, _, first, n, span) = totals.sums.shape, place
    joint, weight, panels = at(scratch.joint, 0), at(scratch.lines, 0), at(scratch.panels, 0)
    pivots, found, everyone = at(totals.pivots, m * k * width), at(scratch.found, 0), 0
    for c in range(k):
        found[c] = weigh(at(sums, 3 * c * width), at(joint, c * stride), span, weight, tiny)
        everyone += found[c]
    together = totals.common[m] and everyone > 0.2 * n * k
    if together:
        here, left = at(x, first * d), end - first * d
        add_about_one_pivot(sums, width, here, left, n, d, k, pivots, joint, stride, panels)
    for c in range(k):
        own, pivot, line = at(sums, 3 * c * width), at(pivots, c * width), at(joint, c * stride)
        _queue(scratch, c, own, width, pivot, place, d, line, found[c] * (not together), tiny, True)


@routine
def _queue(
    scratch: Scratch,
    c: int,
    sums: Any,
    width: int,
    pivot: Any,
    place: Place,
    d: int,
    share: Any,
    found: int,
    tiny: float,
    diagonal: bool,
) -> None:
    """Queue the rows that were `found`, and add up the queue when it fills or the task ends."""
    queue = at(scratch.queues, c * QUEUE), at(scratch.shares, c * QUEUE)
    size, block, panels = scratch.sizes[c], lanes(zeros(share, BLOCK)), at(scratch.panels, 0)
    # Diagonal moments are cheap to add up, so they take their rows while those are in cache.
    patience = 32 if diagonal else QUEUE - block
    for row in range(0, place.span, block):
        if found:
            size = enqueue(queue, size, place.first + row, at(share, row), tiny * sums[0])
        if size > patience or (size and place.first + row + block >= place.rows):
            add_queue(sums, width, place.x, place.end, d, pivot, queue, size, diagonal, panels)
            size = 0
    scratch.sizes[c] = size
