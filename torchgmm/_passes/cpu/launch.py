"""From tensors to compiled loops and back: divide the work, allocate, and start the threads.

`expect` and `score` take rows `x`, `(S, N, D)` in float32 or float64, and the `parameters` of M
models of K components:

    source  (M,)       the data set of each model
    means   (M, K, D)
    factor  (M, K, D, D) or (M, 1, D, D) lower Cholesky factors of the covariances,
            or (M, K, D, 1) standard deviations
    logits  (M, K)     may be −inf
    tails   (M, K, 2)  only for Student-t components: their log joint at the mean, and their dof

They work on a[m, k, n] = logits[m, k] + log N(x_n | mean_k, factor_k factor_k'). With `tails`,
that must be 0 at the mean, and then becomes the Student-t's.

The arithmetic is in the wider of `dtype` and x's dtype. Every component is centred on its own mean.
The exceptions are shortcuts for a shared factor and for diagonal components that overlap, which
`exact` forbids.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgmm._passes.cpu import estimates, loop, threads
from torchgmm._passes.cpu.compiler import BYTES
from torchgmm._passes.cpu.moments import GROUP, NARROW, QUEUE, SIDE
from torchgmm._passes.cpu.packing import Models, packed_size
from torchgmm._passes.cpu.tails import N_SUMS

MIN_CHUNK, MAX_CHUNKS = 2048, 64
MAX_SUMS = 2**24  # float64 partial sums held at a time, unless one model needs more
WANTS = {
    "log_prob": loop.LOG_PROB,
    "joint": loop.JOINT,
    "posterior": loop.POSTERIOR,
    "label": loop.LABEL,
}


def expect(
    x: Tensor,
    weight: Tensor | None,
    parameters: Sequence[Tensor],
    dtype: torch.dtype,
    normalize: bool,
    exact: bool,
) -> list[np.ndarray]:
    """The count, mean and covariance of the rows under each component's shares r, in float64.

    With `normalize`, r = weight · softmax_k a, and the fourth result is Σ weight · logsumexp_k a,
    of shape (M,). Without, r = weight · exp a, and it is Σ weight · (exp a)², of shape (M, K).
    The covariances are (M, K, D, 1) for standard deviations, and otherwise (M, K, D, D), except
    that with `normalize` and without `exact` a shared factor may give a pooled one, (M, 1, D, D).
    Without `normalize`, their rounding error is relative to the model's own covariances.
    With `tails`, each r is divided by `1 + δ / dof`, and a fifth result has the sums of `discount`.
    """
    rows, models, real = _arrays(x, parameters, dtype)
    weights = np.empty((0, 0), rows.dtype)
    if weight is not None:
        if weight.shape != x.shape[:2]:
            raise ValueError(f"weight has shape {weight.shape}, but x has {x.shape}.")
        weights = _array(weight, rows.dtype)

    launch = Launch(rows, models, real, pool=normalize and not exact)
    count, mean, spread, extra, tails = launch.expect(weights, normalize)
    if launch.variant.tied:
        # The pooled covariance is that of all rows, less that of the components' means.
        total = count.sum(1, keepdims=True)
        share = count / np.where(total > 0, total, 1)
        centre = np.einsum("mk,mkd->md", share, mean)[:, None]
        whole = models._replace(means=centre, logits=np.zeros_like(total))
        _, centre, spread, _, _ = Launch(rows, whole, real, pool=False).expect(weights, True)
        apart = (mean - centre) * np.sqrt(share)[..., None]
        spread[:, 0] -= np.einsum("mki,mkj->mij", apart, apart)
    elif spread.shape[-1] != models.factor.shape[-1]:
        spread = spread.diagonal(0, -2, -1)[..., None].copy()
    return [count, mean, spread, extra, *[tails] * launch.variant.heavy]


def score(
    x: Tensor, parameters: Sequence[Tensor], dtype: torch.dtype, want: str, exact: bool
) -> np.ndarray:
    if want not in WANTS:
        raise ValueError(f"want is {want!r}. Choose one of {', '.join(WANTS)}.")
    return Launch(*_arrays(x, parameters, dtype), pool=not exact).score(want)


class Launch:
    """How a pass is run. Its order of summation depends on the shape of one model alone."""

    def __init__(self, x: np.ndarray, models: Models, real: str, pool: bool) -> None:
        (_, n, d), k = x.shape, models.logits.shape[1]
        factors, _, columns = models.factor.shape[1:]
        narrow = d if d <= NARROW else 0
        if narrow and columns < d:
            models = models._replace(factor=models.factor * np.eye(d))
        # Decorrelating and pooling cost 3 D²/2 + 4 K D products a row, rather than K D².
        tied = pool and factors == 1 and columns > 1 and k * (d - 8) > 3 * d
        diagonal = tied or (columns == 1 and not narrow)
        self.x, self.models, self.pool = x, models, pool
        self.variant = loop.Variant(
            x.dtype.name, real, narrow, diagonal, tied, models.tails.size > 0
        )

        self.width = max(d, 2) if narrow else _round_up(d, BYTES // np.dtype(real).itemsize)
        self.depth = 2 + (narrow or (1 if diagonal else _round_up(d, SIDE)))
        affordable = MAX_SUMS // (k * self.depth * self.width)
        chunks = max(1, min(n // MIN_CHUNK, MAX_CHUNKS, affordable))
        chunks = 1 << (chunks.bit_length() - 1)  # a power of two divides evenly among threads
        self.chunk = _round_up(max(1, -(-n // chunks)), self.variant.tile[0])
        self.chunks = max(1, -(-n // self.chunk))
        self.group = max(1, affordable // self.chunks)

    def score(self, want: str) -> np.ndarray:
        (m, k), n = self.models.logits.shape, self.x.shape[1]
        shape = (m, n, k) if want in ("joint", "posterior") else (m, n)
        floats = np.empty(0 if want == "label" else math.prod(shape), self.x.dtype)
        labels = np.empty(m * n if want == "label" else 0, np.int64)
        weights, pivots = np.empty((0, 0), self.x.dtype), np.empty((0, 0, 0), self.variant.real)
        nothing = loop.Totals(weights, pivots, np.empty(0, bool), np.empty((0,) * 5), np.empty(0))
        self._run(self.models, WANTS[want], nothing, floats, labels)
        return (labels if want == "label" else floats).reshape(shape)

    def expect(self, weights: np.ndarray, normalize: bool) -> list[np.ndarray]:
        groups = [
            self._settled(_take(self.models, slice(first, first + self.group)), weights, normalize)
            for first in range(0, max(len(self.models.source), 1), self.group)
        ]
        if len(groups) == 1:
            return groups[0]
        return [np.concatenate(parts) for parts in zip(*groups, strict=True)]

    def _settled(self, models: Models, weights: np.ndarray, normalize: bool) -> list[np.ndarray]:
        """Take moments about the old means and, where that cancels, again about the new ones."""
        m, k, d = models.means.shape
        pivots = np.zeros((m, k, self.width), self.variant.real)
        pivots[..., :d] = models.means
        common = np.zeros(m, bool)
        if self.variant.diagonal and self.pool:
            # About one pivot, the moments are a matrix product. That takes components near to it.
            with np.errstate(all="ignore"):  # a model that has failed holds anything
                centre = models.means.mean(1, keepdims=True)
                variance = np.square(models.factor).sum(-1)
                common = (np.square(models.means - centre) <= 25 * variance).all((1, 2))
            pivots[common, :, :d] = centre[common]
        *results, cancelled = self._moments(models, weights, pivots, common, normalize)
        # Unnormalized shares vanish some standard deviations out, which bounds the cancellation.
        if normalize and not self.variant.tied and cancelled.any():
            some, own = _take(models, cancelled), np.zeros(cancelled.sum(), bool)
            *better, _ = self._moments(some, weights, pivots[cancelled], own, True)
            for result, part in zip(results, better, strict=True):
                result[cancelled] = part
        return results

    def _moments(
        self,
        models: Models,
        weights: np.ndarray,
        pivots: np.ndarray,
        common: np.ndarray,
        normalize: bool,
    ) -> list[np.ndarray]:
        m, k, d = models.means.shape
        parts = np.empty((m, self.chunks, k, self.depth, self.width))
        want = loop.NORMALIZED if normalize else loop.UNNORMALIZED
        tails = np.zeros((m, self.chunks, k, N_SUMS * self.variant.heavy))
        totals = loop.Totals(weights, pivots, common, parts, tails.reshape(-1))
        self._run(models, want, totals, np.empty(0, self.x.dtype), np.empty(0, np.int64))
        sums = parts.sum(1) if self.chunks > 1 else parts[:, 0]
        mean, spread = np.empty((m, k, d)), np.empty((m, k, d, 1 if self.variant.diagonal else d))
        cancelled = np.zeros(m, bool)
        centre = estimates.compiled_centre(self.variant.real, self.variant.narrow)
        centre(sums, pivots, mean, spread, cancelled)
        extra = sums[:, 0, 0, 1] if normalize else sums[:, :, 0, 1]
        return [sums[:, :, 0, 0].copy(), mean, spread, extra.copy(), tails.sum(1), cancelled]

    def _run(self, models: Models, want: int, totals: loop.Totals, *answers: np.ndarray) -> None:
        m, k, d = models.means.shape
        real, (_, stride) = np.dtype(self.variant.real), self.variant.tile
        sweep, size = loop.compiled_loop(self.variant), packed_size(d, self.variant.diagonal)
        claimed, tail_lines = np.zeros(1, np.int64), _round_up(k, GROUP)
        job = loop.Job(self.x, models, want, size, self.chunk, self.chunks, tail_lines, claimed)
        # The kernel works in whole vectors and groups, so its arrays are padded to those.
        lines = self.width, tail_lines + 2 * k * self.variant.heavy, 2, _round_up(d, 16)
        packed = k * size + self.variant.tied * packed_size(d, False)
        sizes = *(count * stride for count in lines), k * QUEUE, packed

        def work() -> None:
            integers = [np.zeros(length, np.int64) for length in (k * QUEUE, k, k)]
            scratch = loop.Scratch._make([*_aligned_zeros(sizes, real), *integers, np.empty(3 * d)])
            sweep(job, scratch, totals, *answers)

        threads.run(work, m * self.chunks)


def _arrays(
    x: Tensor, parameters: Sequence[Tensor], dtype: torch.dtype
) -> tuple[np.ndarray, Models, str]:
    """The rows, the models and the arithmetic's dtype. The kernels check no bounds, so we do."""
    if x.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"x is {x.dtype}. Convert it to float32 or float64.")
    source, means, factor, logits, *heavy = parameters
    (sets, _, d), (m, k) = x.shape, logits.shape
    factors = [(m, count, d, columns) for count in (k, 1) for columns in (d, 1)]
    if source.shape != (m,) or means.shape != (m, k, d) or factor.shape not in factors or not k * d:
        shapes = [tuple(tensor.shape) for tensor in (x, *parameters)]
        raise ValueError(f"x, source, means, factor and logits do not agree in shape: {shapes}.")
    tails = heavy[0].expand(m, k, 2) if heavy else logits.new_empty(m, 0, 2)
    numbers = (_array(tensor, np.float64) for tensor in (means, factor, logits, tails))
    models = Models(_array(source, np.int64), *numbers)
    if m and not 0 <= models.source.min() <= models.source.max() < sets:
        raise ValueError(f"source must index the {sets} data sets of x.")
    return _array(x), models, "float32" if dtype == x.dtype == torch.float32 else "float64"


def _array(tensor: Tensor, dtype: Any = None) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy(), dtype)


def _take(models: Models, index: np.ndarray | slice) -> Models:
    return Models(*(array[index] for array in models))


def _round_up(n: int, multiple: int) -> int:
    return -(-n // multiple) * multiple


def _aligned_zeros(sizes: Sequence[int], dtype: np.dtype) -> list[np.ndarray]:
    """Arrays end to end, from the start of a cache line."""
    memory = np.zeros(sum(sizes) + 16, dtype)
    skip = -memory.ctypes.data % 64 // dtype.itemsize
    return [memory[start:end] for start, end in pairwise(accumulate(sizes, initial=skip))]
