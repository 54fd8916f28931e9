"""A model's parameters, rounded to the arithmetic's precision and laid out in the order of use.

A packed component is its peak; then each feature's centre, rest and inverse scale; then the
factor, its columns scaled to a unit diagonal, in panels of rows. The short panel comes first.
With u = factor⁻¹ (x − centre), the log-density is peak − Σ (u · inverse + rest)². So the rest
stands for whatever the centre lacks of the mean.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchgmm._passes.cpu.compiler import REGISTERS, routine
from torchgmm._passes.cpu.simd import at

PANEL = REGISTERS // 4
ROOT_HALF, LOG_ROOT_2PI = math.sqrt(0.5), math.log(2 * math.pi) / 2
NEAR = 32  # a rest of up to this size rounds by too little to matter


class Models(NamedTuple):
    source: np.ndarray
    means: np.ndarray
    factor: np.ndarray
    logits: np.ndarray
    tails: np.ndarray  # (M, K, 2): the peak and the degrees of freedom. Empty for normals


def packed_size(d: int, diagonal: bool) -> int:
    padded = d + -d % PANEL
    return 1 + 3 * d + (0 if diagonal else padded * (padded + PANEL) // 2)


@routine
def _peak(logit: float, scale: Any, step: int, d: int) -> float:
    log_det = 0.0
    for j in range(d):
        log_det += math.log(scale[j * step])
    return logit - log_det - d * LOG_ROOT_2PI


@routine
def _pack_full(out: Any, logit: float, mean: Any, factor: Any, d: int) -> None:
    out[0], pad = _peak(logit, factor, d + 1, d), -d % PANEL
    for i in range(d):
        own, top = at(out, 1 + 3 * i), (i + pad) // PANEL * PANEL
        panel = at(out, 1 + 3 * d + top * (top + PANEL) // 2 + i + pad - top)
        own[0] = mean[i]
        rest = own[0] - mean[i]
        for j in range(i):
            rest -= factor[i * d + j] * out[2 + 3 * j] * (1 / ROOT_HALF)
            panel[PANEL * (j + pad)] = factor[i * d + j] / factor[j * d + j]
        own[2] = ROOT_HALF / factor[i * d + i]
        own[1] = rest * own[2]


@routine
def _pack_diagonal(out: Any, logit: float, mean: Any, scale: Any, d: int) -> bool:
    out[0], centred = _peak(logit, scale, 1, d), False
    for j in range(d):
        own = at(out, 1 + 3 * j)
        own[2] = ROOT_HALF / scale[j]
        own[0] = 0.0 if abs(mean[j] * own[2]) <= NEAR else mean[j]
        own[1] = (own[0] - mean[j]) * own[2]
        centred |= own[0] != 0
    return centred


@routine
def pack_full(packed: Any, size: int, models: Models, m: int) -> None:
    """Pack the components of model `m`, `size` apart."""
    (_, k, d), factors = models.means.shape, models.factor.shape[1]
    for c in range(k):
        mean = at(models.means, (m * k + c) * d)
        factor = at(models.factor, (m * factors + min(c, factors - 1)) * d * d)
        _pack_full(at(packed, c * size), at(models.logits, m * k)[c], mean, factor, d)


@routine
def pack_diagonal(packed: Any, size: int, models: Models, m: int) -> bool:
    """Returns whether any component has a centre other than 0."""
    (_, k, d), factors, centred = models.means.shape, models.factor.shape[1], False
    for c in range(k):
        mean = at(models.means, (m * k + c) * d)
        scale = at(models.factor, (m * factors + min(c, factors - 1)) * d)
        centred |= _pack_diagonal(at(packed, c * size), at(models.logits, m * k)[c], mean, scale, d)
    return centred


@routine
def pack_tied(packed: Any, size: int, models: Models, m: int, work: Any) -> bool:
    """Pack diagonal components for decorrelated rows, and after them the one that decorrelates.

    That one has the shared factor and the mean of the heaviest component.
    """
    _, k, d = models.means.shape
    means, factor = at(models.means, m * k * d), at(models.factor, m * d * d)
    logits, z, mean, scale = at(models.logits, m * k), at(work, 0), at(work, d), at(work, 2 * d)
    heaviest, centred, shared = 0, False, at(packed, k * size)
    for c in range(k):
        heaviest = c if logits[c] > logits[heaviest] else heaviest
    _pack_full(shared, 0.0, at(means, heaviest * d), factor, d)
    for c in range(k):
        for i in range(d):
            u = means[c * d + i] - shared[1 + 3 * i]
            for j in range(i):
                u -= factor[i * d + j] * z[j]
            mean[i], scale[i] = u, factor[i * d + i]
            z[i] = u / scale[i]
        centred |= _pack_diagonal(at(packed, c * size), logits[c], mean, scale, d)
    return centred
