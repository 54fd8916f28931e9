"""A model's parameters, rounded to the arithmetic's precision and laid out in the order of use.

A packed component is its offset; then each feature's rounded mean, the remainder of that mean and
the inverse scale; then the factor, its columns scaled to a unit diagonal, in panels of four rows.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .simd import at, routine

ROOT_HALF = math.sqrt(0.5)


class Models(NamedTuple):
    source: np.ndarray
    means: np.ndarray
    factor: np.ndarray
    offset: np.ndarray


def packed_size(d: int, diagonal: bool) -> int:
    padded = -(-d // 4) * 4
    return 1 + 3 * d + (0 if diagonal else padded * (padded + 4) // 2)


@routine
def _pack(out: Any, offset: float, mean: Any, factor: Any, d: int, diagonal: bool) -> None:
    out[0] = offset
    panels = at(out, 1 + 3 * d)
    for j in range(d):
        inverse = 1 / factor[j if diagonal else j * d + j]
        out[1 + 3 * j] = mean[j]
        out[2 + 3 * j] = (mean[j] - out[1 + 3 * j]) * (ROOT_HALF * inverse if diagonal else 1.0)
        out[3 + 3 * j] = ROOT_HALF * inverse
        if not diagonal:
            for i in range(j + 1, d):
                top = i & ~3
                panels[top * (top + 4) // 2 + 4 * j + i - top] = factor[i * d + j] * inverse


@routine
def pack(packed: Any, size: int, models: Models, m: int, diagonal: bool) -> None:
    """Pack the components of model `m`, `size` apart."""
    _, k, d = models.means.shape
    _, factors, _, columns = models.factor.shape
    for c in range(k):
        mean = at(models.means, (m * k + c) * d)
        factor = at(models.factor, (m * factors + c % factors) * d * columns)
        _pack(at(packed, c * size), at(models.offset, m * k)[c], mean, factor, d, diagonal)


@routine
def pack_tied(packed: Any, size: int, models: Models, m: int, work: Any) -> None:
    """Pack diagonal components for decorrelated rows, and after them the one that decorrelates.

    That one has the shared factor and the mean of the heaviest component.
    """
    _, k, d = models.means.shape
    means, factor = at(models.means, m * k * d), at(models.factor, m * d * d)
    offset, z, mean, scale = at(models.offset, m * k), at(work, 0), at(work, d), at(work, 2 * d)
    heaviest = 0
    for c in range(k):
        heaviest = c if offset[c] > offset[heaviest] else heaviest
    centre = at(means, heaviest * d)
    _pack(at(packed, k * size), 0.0, centre, factor, d, False)
    for c in range(k):
        for i in range(d):
            u = means[c * d + i] - centre[i]
            for j in range(i):
                u -= factor[i * d + j] * z[j]
            mean[i], scale[i] = u, factor[i * d + i]
            z[i] = u / scale[i]
        _pack(at(packed, c * size), offset[c], mean, scale, d, True)
