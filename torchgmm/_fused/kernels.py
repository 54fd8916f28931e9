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

from .densities import argmax, diagonal_joint, exponentiate, full_joint, pack, softmax, transpose
from .moments import QUEUE, add_queue, add_tile, enqueue
from .simd import at, claim, lanes, routine

LOG_PROB, JOINT, LABEL = range(3)


class Job(NamedTuple):
    x: np.ndarray
    source: np.ndarray
    means: np.ndarray
    factor: np.ndarray
    offset: np.ndarray
    chunk: int  # rows in a task
    chunks: int  # tasks in a model
    claimed: np.ndarray  # tasks handed out so far


class Scratch(NamedTuple):
    """One thread's working memory, in the precision of the arithmetic."""

    packed: np.ndarray
    tile: np.ndarray
    joint: np.ndarray
    lines: np.ndarray  # one for the rows' weights and one for their results
    panels: np.ndarray
    shares: np.ndarray  # of the queued rows
    queues: np.ndarray  # int64: the rows that wait for each component, then how many


def tile_shape(narrow: int) -> tuple[int, int]:
    """The rows in a tile, and the stride of its lines, which avoids a power of two."""
    return (512, 528) if narrow else (64, 80)


def _compile(function: Callable[..., Any], *variant: int) -> Any:
    # numba names its cache after the function, and notices changes to this one file only.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    function.__qualname__ = "_".join(map(str, (function.__name__, *variant, zlib.crc32(sources))))
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "_nrt": False,
    }
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return njit(**options)(function)


@routine
def _pack_model(job: Job, m: int, diagonal: bool, packed: np.ndarray) -> None:
    _, k, d = job.means.shape
    _, factors, _, columns = job.factor.shape
    for c in range(k):
        mean = at(job.means, (m * k + c) * d)
        factor = at(job.factor, (m * factors + c % factors) * d * columns)
        pack(at(packed, c * packed.shape[1]), at(job.offset, m * k)[c], mean, factor, d, diagonal)


@cache
def gather_kernel(narrow: int, diagonal: bool) -> Any:
    """`narrow` is the number of features, to be compiled in, or 0 for any number."""
    height, stride = tile_shape(narrow)

    def gather(
        job: Job, scratch: Scratch, weights: Any, pivots: Any, normalize: bool, sums: Any
    ) -> None:
        _, n_rows, features = job.x.shape
        models, _, k, depth, width = sums.shape
        d = narrow if narrow else features
        tile, joint, panels = at(scratch.tile, 0), at(scratch.joint, 0), at(scratch.panels, 0)
        weight, log_prob = at(scratch.lines, 0), at(scratch.lines, stride)
        sizes = at(scratch.queues, k * QUEUE)
        # All that a task leaves out of a component is less than a rounding error of its count.
        negligible = (2.0**-26 if lanes(tile) == 16 else 2.0**-56) / job.chunk

        while True:
            task = claim(at(job.claimed, 0))
            if task >= models * job.chunks:
                return
            m, start = task // job.chunks, task % job.chunks * job.chunk
            rows = min(job.chunk, n_rows - start)
            start += at(job.source, 0)[m] * n_rows
            x, given = at(job.x, start * d), at(weights, start)
            out = at(sums, task * k * depth * width)
            for i in range(k * depth * width):
                out[i] = 0.0

            unit = 1.0  # of the weights, whose own scale might overflow or underflow
            if weights.size:
                while rows and given[rows - 1] == 0:
                    rows -= 1
                unit = 0.0
                for row in range(rows):
                    unit = given[row] if given[row] > unit else unit
            _pack_model(job, m, diagonal, scratch.packed)

            for first in range(0, rows, height):
                n = min(height, rows - first)
                transpose(tile, stride, at(x, first * d), n, d)
                for row in range(height):
                    weight[row] = row < n
                if weights.size:
                    for row in range(n):
                        weight[row] = given[first + row] / unit
                for c in range(k):
                    line, packed = (
                        at(joint, c * stride),
                        at(scratch.packed, c * scratch.packed.shape[1]),
                    )
                    if diagonal:
                        diagonal_joint(line, tile, stride, n, d, packed)
                    else:
                        full_joint(line, tile, stride, n, d, packed, panels)
                    if not normalize:
                        out[c * depth * width + 1] += exponentiate(line, n, weight)
                if normalize:
                    out[1] += softmax(joint, stride, n, k, weight, log_prob)
                for c in range(k):
                    line, own = at(joint, c * stride), at(out, c * depth * width)
                    pivot = at(pivots, (m * k + c) * width)
                    if narrow:
                        add_tile(own, width, tile, stride, n, d, pivot, line, weight)
                    else:
                        queue, shares = at(scratch.queues, c * QUEUE), at(scratch.shares, c * QUEUE)
                        size = enqueue(
                            own, queue, shares, sizes[c], first, n, line, weight, negligible
                        )
                        if size > QUEUE - height or (size and first + n == rows):
                            add_queue(
                                own,
                                width,
                                x,
                                rows * d,
                                d,
                                pivot,
                                queue,
                                shares,
                                size,
                                diagonal,
                                panels,
                            )
                            size = 0
                        sizes[c] = size
            if weights.size:
                for i in range(k * depth * width):
                    out[i] *= unit

    return _compile(gather, narrow, diagonal)


@cache
def score_kernel(narrow: int, diagonal: bool) -> Any:
    height, stride = tile_shape(narrow)

    def score(job: Job, scratch: Scratch, want: int, floats: Any, labels: Any) -> None:
        _, n_rows, features = job.x.shape
        models, k = job.offset.shape
        d = narrow if narrow else features
        tile, joint, panels = at(scratch.tile, 0), at(scratch.joint, 0), at(scratch.panels, 0)
        weight, result = at(scratch.lines, 0), at(scratch.lines, stride)

        while True:
            task = claim(at(job.claimed, 0))
            if task >= models * job.chunks:
                return
            m, start = task // job.chunks, task % job.chunks * job.chunk
            x = at(job.x, at(job.source, 0)[m] * n_rows * d)
            _pack_model(job, m, diagonal, scratch.packed)
            for first in range(start, min(start + job.chunk, n_rows), height):
                n, place = min(height, n_rows - first), m * n_rows + first
                transpose(tile, stride, at(x, first * d), n, d)
                for c in range(k):
                    line, packed = (
                        at(joint, c * stride),
                        at(scratch.packed, c * scratch.packed.shape[1]),
                    )
                    if diagonal:
                        diagonal_joint(line, tile, stride, n, d, packed)
                    else:
                        full_joint(line, tile, stride, n, d, packed, panels)
                if want == LOG_PROB:
                    softmax(joint, stride, n, k, weight, result)
                    for row in range(n):
                        at(floats, place)[row] = result[row]
                elif want == LABEL:
                    argmax(joint, stride, n, k, result)
                    for row in range(n):
                        at(labels, place)[row] = result[row]
                else:
                    for row in range(n):
                        for c in range(k):
                            at(floats, (place + row) * k)[c] = joint[c * stride + row]

    return _compile(score, narrow, diagonal)


@cache
def finish_kernel() -> Any:
    def finish(sums: Any, pivots: Any, limit: float, mean: Any, spread: Any, stale: Any) -> None:
        """Turn moments about the pivots into means and covariances, and move the pivots there.

        A model is stale if that cancelled: a mean lay too many new standard deviations away.
        """
        models, k, d, columns = spread.shape
        depth, width = sums.shape[2:]
        for c in range(models * k):
            own, pivot = at(sums, c * depth * width), at(pivots, c * width)
            shift, out = at(own, width), at(spread, c * d * columns)
            count = own[0] if own[0] else 1.0
            for i in range(d):
                shift[i] /= count
                if depth == 3:
                    variance = out[i] = own[2 * width + i] / count - shift[i] * shift[i]
                else:
                    for j in range(i + 1):
                        variance = own[(2 + i) * width + j] / count - shift[i] * shift[j]
                        out[i * d + j] = out[j * d + i] = variance
                old = pivot[i]
                pivot[i] = at(mean, c * d)[i] = old + shift[i]
                if shift[i] * shift[i] > limit * variance and pivot[i] != old:
                    stale[c // k] = True

    return _compile(finish)
