"""From tensors to kernels and back: divide the work, allocate the memory and start the threads."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import kernels, threads
from .densities import packed_size
from .moments import NARROW, QUEUE
from .simd import BYTES

MAX_CHUNKS = 64
MAX_SUMS = 2**24  # float64 partial sums held at a time, unless one model needs more
WANTS = {"log_prob": kernels.LOG_PROB, "joint": kernels.JOINT, "label": kernels.LABEL}


def _array(tensor: Tensor, dtype: Any = None) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy(), dtype)


def _round_up(n: int, multiple: int) -> int:
    return -(-n // multiple) * multiple


def _aligned_zeros(dtype: np.dtype, *shape: int) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + BYTES, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % BYTES)


class Launch:
    """The checked inputs of a pass, and its layout, which depends on one model's shape alone."""

    def __init__(
        self,
        x: Tensor,
        source: Tensor,
        means: Tensor,
        factor: Tensor,
        offset: Tensor,
        dtype: torch.dtype,
    ) -> None:
        self.x, self.source = _array(x), _array(source, np.int64)
        self.means, self.factor, self.offset = (
            _array(t, np.float64) for t in (means, factor, offset)
        )
        self._check()
        self.real = np.dtype(np.float32 if dtype == x.dtype == torch.float32 else np.float64)
        (_, n, d), k = x.shape, means.shape[1]
        self.narrow = d if d <= NARROW else 0
        self.diagonal = factor.shape[-1] == 1 and not self.narrow
        if self.narrow and factor.shape[-1] < d:
            self.factor = self.factor * np.eye(d)

        self.width = max(d, 2) if self.narrow else _round_up(d, BYTES // self.real.itemsize)
        self.depth = 2 + (self.narrow or (1 if self.diagonal else _round_up(d, 4)))
        self.model_sums = k * self.depth * self.width
        chunks = max(1, min(n // 2048, MAX_CHUNKS, MAX_SUMS // self.model_sums))
        chunks = 1 << (chunks.bit_length() - 1)  # a power of two divides evenly among threads
        self.chunk = _round_up(max(1, -(-n // chunks)), kernels.tile_shape(self.narrow)[0])
        self.chunks = max(1, -(-n // self.chunk))

    def _check(self) -> None:
        """The kernels check no bounds."""
        (sets, _, d), (m, k) = self.x.shape, self.offset.shape
        if self.x.dtype not in (np.float32, np.float64):
            raise ValueError(f"x is {self.x.dtype}. Convert it to float32 or float64.")
        factors = [(m, count, d, columns) for count in (k, 1) for columns in (d, 1)]
        if (
            (self.source.shape, self.means.shape) != ((m,), (m, k, d))
            or self.factor.shape not in factors
            or not k * d
        ):
            raise ValueError(
                f"The shapes of x {self.x.shape}, source {self.source.shape}, "
                f"means {self.means.shape}, factor {self.factor.shape} "
                f"and offset {self.offset.shape} do not agree."
            )
        if m and not 0 <= self.source.min() <= self.source.max() < sets:
            raise ValueError(f"source must index the {sets} data sets of x.")

    def _scratch(self) -> kernels.Scratch:
        _, k, d = self.means.shape
        _, stride = kernels.tile_shape(self.narrow)
        return kernels.Scratch(
            packed=np.zeros((k, packed_size(d, self.diagonal)), self.real),
            tile=_aligned_zeros(self.real, d, stride),
            joint=_aligned_zeros(self.real, k, stride),
            lines=_aligned_zeros(self.real, 2, stride),
            panels=_aligned_zeros(self.real, self.width + BYTES, QUEUE),
            shares=np.zeros((k, QUEUE), self.real),
            queues=np.zeros(k * (QUEUE + 1), np.int64),
        )

    def _run(self, kernel: Any, models: np.ndarray | slice, *args: Any) -> None:
        source, *parameters = (
            a[models] for a in (self.source, self.means, self.factor, self.offset)
        )
        means, factor, offset = parameters
        job = kernels.Job(
            self.x, source, means, factor, offset, self.chunk, self.chunks, np.zeros(1, np.int64)
        )
        threads.run(lambda: kernel(job, self._scratch(), *args), len(source) * self.chunks)

    def _moments(
        self, models: np.ndarray | slice, weight: np.ndarray, normalize: bool, pivots: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        m, (_, k, d) = len(pivots), self.means.shape
        parts = np.empty((m, self.chunks, k, self.depth, self.width))
        self._run(
            kernels.gather_kernel(self.narrow, self.diagonal),
            models,
            weight,
            pivots,
            normalize,
            parts,
        )
        sums = parts.sum(1) if self.chunks > 1 else parts[:, 0]
        mean, spread = np.empty((m, k, d)), np.empty((m, k, d, 1 if self.diagonal else d))
        stale = np.zeros(m, bool)
        kernels.finish_kernel()(
            sums, pivots, 1e2 if self.real == np.float32 else 1e4, mean, spread, stale
        )
        extra = sums[:, 0, 0, 1] if normalize else sums[:, :, 0, 1]
        return [sums[:, :, 0, 0].copy(), mean, spread, extra.copy()], stale

    def gather(self, weight: Tensor | None, normalize: bool) -> list[np.ndarray]:
        m, k, d = self.means.shape
        weights = np.empty((0, 0), self.x.dtype)
        if weight is not None:
            weights = _array(weight, self.x.dtype)
            if weights.shape != self.x.shape[:2]:
                raise ValueError(f"weight has shape {weights.shape}, but x has {self.x.shape}.")
        group = max(1, MAX_SUMS // (self.chunks * self.model_sums))
        groups = []
        for first in range(0, max(m, 1), group):
            models = slice(first, first + group)
            pivots = np.zeros((len(self.source[models]), k, self.width), self.real)
            pivots[..., :d] = self.means[models]
            results, stale = self._moments(models, weights, normalize, pivots)
            # Cancelled moments are taken again about the means just found. Unnormalized shares
            # vanish a few standard deviations out, so their error is small on the model's scale.
            if normalize and (again := np.flatnonzero(stale)).size:
                better, _ = self._moments(first + again, weights, normalize, pivots[again])
                for result, part in zip(results, better, strict=True):
                    result[again] = part
            groups.append(results)
        return (
            [np.concatenate(parts) for parts in zip(*groups, strict=True)]
            if m > group
            else groups[0]
        )

    def score(self, want: str) -> np.ndarray:
        if want not in WANTS:
            raise ValueError(f"want is {want!r}. Choose one of {', '.join(WANTS)}.")
        (m, k), n = self.offset.shape, self.x.shape[1]
        out = np.empty(
            (m, n, k) if want == "joint" else (m, n), np.int64 if want == "label" else self.x.dtype
        )
        floats, labels = np.empty(0, self.x.dtype), np.empty(0, np.int64)
        outputs = (floats, out.ravel()) if want == "label" else (out.ravel(), labels)
        self._run(
            kernels.score_kernel(self.narrow, self.diagonal), slice(None), WANTS[want], *outputs
        )
        return out
