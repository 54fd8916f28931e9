"""The compiled entry points. Each thread runs one, and claims tasks until none is left.

A task is one chunk of rows for one model. It writes only its own part of the output, so the
results do not depend on which thread ran it.
"""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from .densities import BLOCK, argmax, diagonal_joint, exponentiate, full_joint, softmax, transpose
from .moments import (
    QUEUE,
    add_about_one_pivot,
    add_narrow,
    add_queue,
    add_tile,
    enqueue,
    weigh,
)
from .packing import Models, pack_diagonal, pack_full, pack_tied
from .simd import BYTES, at, claim, lanes, routine, zeros

LOG_PROB, JOINT, LABEL = range(3)


class Variant(NamedTuple):
    """What is compiled in."""

    data: str  # the dtype of x
    real: str  # the dtype of the arithmetic
    narrow: int  # the number of features if they are few, or else 0
    diagonal: bool
    tied: bool  # decorrelate each tile once, and then treat the components as diagonal

    @property
    def tile(self) -> tuple[int, int]:
        """The rows in a tile, and the stride of its lines, which avoids a power of two."""
        return (512, 528) if self.narrow else (256, 272)


class Job(NamedTuple):
    x: np.ndarray
    models: Models
    size: int  # of a packed component
    chunk: int  # rows in a task
    chunks: int  # tasks in a model
    claimed: np.ndarray  # tasks handed out so far


class Scratch(NamedTuple):
    """One thread's working memory."""

    packed: np.ndarray
    tile: np.ndarray
    joint: np.ndarray
    lines: np.ndarray  # one for the rows' weights and one for their results
    panels: np.ndarray
    shares: np.ndarray  # of the queued rows
    queues: np.ndarray  # int64: the rows that wait for each component, then how many
    doubles: np.ndarray


def _compile(function: Callable[..., Any], *variant: object) -> Any:
    # numba names its cache after the function, and notices changes to this one file only.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    parts = function.__name__, *variant, BYTES, zlib.crc32(sources)
    function.__qualname__ = "_".join(map(str, parts))
    options: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return njit(**options)(function)


@routine(inline="always")
def _pack(job: Job, scratch: Scratch, m: int, diagonal: bool, tied: bool) -> bool:
    packed = at(scratch.packed, 0)
    if tied:
        return pack_tied(packed, job.size, job.models, m, scratch.doubles)
    if diagonal:
        return pack_diagonal(packed, job.size, job.models, m)
    return pack_full(packed, job.size, job.models, m)


@routine(inline="always")
def _log_joint(
    job: Job,
    scratch: Scratch,
    stride: int,
    span: int,
    d: int,
    diagonal: bool,
    tied: bool,
    centred: bool,
) -> None:
    """From the tile and the packed model to `scratch.joint`."""
    tile, joint, spare = at(scratch.tile, 0), at(scratch.joint, 0), at(scratch.panels, 0)
    packed, size, k = at(scratch.packed, 0), job.size, job.models.offset.shape[1]
    if tied:
        full_joint(joint, tile, stride, span, d, at(packed, k * size), spare, True)
    if diagonal:
        diagonal_joint(joint, tile, stride, span, d, k, packed, size, centred)
    else:
        for c in range(k):
            line, component = at(joint, c * stride), at(packed, c * size)
            full_joint(line, tile, stride, span, d, component, spare, False)


@cache
def gather_kernel(variant: Variant) -> Any:
    (_, real, narrow, diagonal, tied), (height, stride) = variant, variant.tile
    rounding, smallest = (2.0**-26, 1e-18) if real == "float32" else (2.0**-56, 1e-150)

    def gather(
        job: Job,
        scratch: Scratch,
        weights: Any,
        pivots: Any,
        crowds: Any,
        normalize: bool,
        sums: Any,
    ) -> None:
        _, n_rows, features = job.x.shape
        models, _, k, depth, width = sums.shape
        d = narrow if narrow else features
        tile, joint, panels = at(scratch.tile, 0), at(scratch.joint, 0), at(scratch.panels, 0)
        weight, log_prob = at(scratch.lines, 0), at(scratch.lines, stride)
        sizes, found = at(scratch.queues, k * QUEUE), at(scratch.queues, k * QUEUE + k)
        block, packed, centred = lanes(zeros(tile, BLOCK)), -1, True
        # All that a task leaves out of a component is less than a rounding error of its count.
        tiny = rounding / job.chunk
        # Diagonal moments are cheap to add up, so they take their rows while those are in cache.
        patience = 32 if diagonal else QUEUE - block

        while True:
            task = claim(at(job.claimed, 0))
            if task >= models * job.chunks:
                return
            m, start = task // job.chunks, task % job.chunks * job.chunk
            rows = min(job.chunk, n_rows - start)
            start += at(job.models.source, 0)[m] * n_rows
            x, end, given = at(job.x, start * d), job.x.size - start * d, at(weights, start)
            out, crowd = at(sums, task * k * depth * width), at(crowds, 0)[m]
            for i in range(k * depth * width):
                out[i] = 0.0

            unit = 0.0  # of the weights, whose own scale might overflow or underflow
            if weights.size:
                while rows and given[rows - 1] == 0:
                    rows -= 1
                for row in range(rows):
                    unit = given[row] if given[row] > unit else unit
            if m != packed:
                packed, centred = m, _pack(job, scratch, m, diagonal, tied)

            for first in range(0, rows, height):
                n, here, left = min(height, rows - first), at(x, first * d), end - first * d
                span = transpose(tile, stride, here, n, d, narrow, left)
                for row in range(n):
                    weight[row] = given[first + row] / unit if weights.size else 1.0
                for row in range(n, span):
                    weight[row] = 0.0

                _log_joint(job, scratch, stride, span, d, diagonal, tied, centred)
                if normalize:
                    out[1] += softmax(joint, stride, span, k, weight, log_prob)

                everyone = 0
                for c in range(k):
                    line, own = at(joint, c * stride), at(out, c * depth * width)
                    pivot = at(pivots, (m * k + c) * width)
                    if not normalize:
                        own[1] += exponentiate(line, span, weight, smallest)
                    if narrow:
                        add_narrow(own, width, tile, stride, span, d, pivot, line, weight)
                    else:
                        found[c] = weigh(own, line, span, weight, tiny)
                        everyone += found[c]
                if narrow:
                    continue
                together = everyone > crowd * n * k
                if diagonal and together:
                    pivot = at(pivots, m * k * width)
                    add_about_one_pivot(
                        out, width, here, left, n, d, k, pivot, joint, stride, panels
                    )

                for c in range(k):
                    line, own = at(joint, c * stride), at(out, c * depth * width)
                    pivot = at(pivots, (m * k + c) * width)
                    queue = at(scratch.queues, c * QUEUE), at(scratch.shares, c * QUEUE)
                    if diagonal:
                        if together:
                            found[c] = 0
                    elif found[c] > crowd * n:
                        add_tile(own, width, tile, stride, span, d, pivot, line, panels)
                        found[c] = 0
                    size = sizes[c]
                    for row in range(0, span, block):
                        if found[c]:
                            size = enqueue(queue, size, first + row, at(line, row), tiny * own[0])
                        if size > patience or (size and first + row + block >= rows):
                            add_queue(own, width, x, end, d, pivot, queue, size, diagonal, panels)
                            size = 0
                    sizes[c] = size

            if weights.size:
                for i in range(k * depth * width):
                    out[i] *= unit

    return _compile(gather, *variant)


@cache
def score_kernel(variant: Variant) -> Any:
    (*_, narrow, diagonal, tied), (height, stride) = variant, variant.tile

    def score(job: Job, scratch: Scratch, want: int, floats: Any, labels: Any) -> None:
        _, n_rows, features = job.x.shape
        models, k = job.models.offset.shape
        d = narrow if narrow else features
        tile, joint = at(scratch.tile, 0), at(scratch.joint, 0)
        weight, result = at(scratch.lines, 0), at(scratch.lines, stride)
        packed, centred = -1, True

        while True:
            task = claim(at(job.claimed, 0))
            if task >= models * job.chunks:
                return
            m, start = task // job.chunks, task % job.chunks * job.chunk
            if m != packed:
                packed, centred = m, _pack(job, scratch, m, diagonal, tied)

            for first in range(start, min(start + job.chunk, n_rows), height):
                n, place = min(height, n_rows - first), m * n_rows + first
                skip = (at(job.models.source, 0)[m] * n_rows + first) * d
                span = transpose(tile, stride, at(job.x, skip), n, d, narrow, job.x.size - skip)
                _log_joint(job, scratch, stride, span, d, diagonal, tied, centred)

                if want == LOG_PROB:
                    softmax(joint, stride, span, k, weight, result)
                    for row in range(n):
                        at(floats, place)[row] = result[row]
                elif want == LABEL:
                    argmax(joint, stride, span, k, result)
                    for row in range(n):
                        at(labels, place)[row] = result[row]
                else:
                    for row in range(n):
                        for c in range(k):
                            at(floats, (place + row) * k)[c] = joint[c * stride + row]

    return _compile(score, *variant)


@cache
def finish_kernel(real: str) -> Any:
    limit = 1e2 if real == "float32" else 1e4

    def finish(sums: Any, pivots: Any, mean: Any, spread: Any, cancelled: Any) -> None:
        """Turn moments about the pivots into means and covariances, and move the pivots there.

        That cancels where a mean lies too many new standard deviations from its pivot.
        """
        models, k, d, columns = spread.shape
        depth, width = sums.shape[2], sums.shape[3]
        for c in range(models * k):
            own, pivot = at(sums, c * depth * width), at(pivots, c * width)
            shift, out = at(own, width), at(spread, c * d * columns)
            count = own[0] if own[0] else 1.0
            for i in range(d):
                shift[i] /= count
                if columns == 1:
                    variance = out[i] = own[2 * width + i] / count - shift[i] * shift[i]
                else:
                    for j in range(i + 1):
                        variance = own[(2 + i) * width + j] / count - shift[i] * shift[j]
                        out[i * d + j] = out[j * d + i] = variance
                old = pivot[i]
                pivot[i] = at(mean, c * d)[i] = old + shift[i]
                if np.isnan(variance) or (shift[i] ** 2 > limit * variance and pivot[i] != old):
                    cancelled[c // k] = True

    return _compile(finish, real)
