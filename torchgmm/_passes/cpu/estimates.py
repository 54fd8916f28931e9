"""What follows a pass: from its sums to moments, and from those to parameters."""

import math
from functools import cache
from typing import Any

from torchgmm._passes.cpu.compiler import compiled, routine
from torchgmm._passes.cpu.simd import at


@cache
def compiled_centre(real: str, narrow: int) -> Any:
    limit = 1e2 if real == "float32" else 1e4

    def centre(sums: Any, pivots: Any, mean: Any, spread: Any, cancelled: Any) -> None:
        """Turn moments about the pivots into means and covariances, and move the pivots there.

        That cancels where a mean lies too many new standard deviations from its pivot.
        """
        (models, k, depth, width), (_, _, features, last) = sums.shape, spread.shape
        d, columns = (narrow, narrow) if narrow else (features, last)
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
                moved = shift[i] * shift[i] > limit * variance and pivot[i] != old
                if moved or math.isnan(variance):  # a wild row's square overflows a common pivot
                    cancelled[c // k] = True

    return compiled(centre, real, narrow)


@routine(fastmath={"reassoc", "contract"})  # so that the inner products vectorize
def _cholesky(factor: Any, spread: Any, d: int, columns: int) -> bool:
    """Of `spread`, with the diagonal that `factor` holds. Returns whether that has a factor."""
    for i in range(d):
        row = at(factor, i * columns)
        last = i if columns > 1 else 0
        rest = row[last]
        for j in range(last):
            entry = spread[i * d + j]
            for t in range(j):
                entry -= row[t] * factor[j * d + t]
            row[j] = entry / factor[j * d + j]
            rest -= row[j] * row[j]
        if not rest > 0:
            return False
        row[last] = math.sqrt(rest)
    return True


@cache
def compiled_maximize(narrow: int) -> Any:
    def maximize(
        count: Any,
        mean: Any,
        spread: Any,
        ridge: Any,
        eps: Any,
        least: Any,
        near: Any,
        rounding: float,
        logits: Any,
        factor: Any,
        clear: Any,
    ) -> None:
        """A covariance is clear of the floor if it still has a factor with the floor taken off."""
        models, k, features, columns = spread.shape
        d = narrow if narrow else features
        step = d + 1 if columns > 1 else 1
        for m in range(models):
            total, sound = 0.0, True
            for c in range(k):
                total += count[m, c]
            for c in range(k):
                logits[m, c] = math.log(count[m, c] / total)
                first = (m * k + c) * d * columns
                own, out = at(spread, first), at(factor, first)
                for i in range(d):
                    lowest = (eps[m, 0, i] * max(abs(mean[m, c, i]), least[m, 0, i])) ** 2
                    variance = own[i * step] + ridge[m, 0, i]
                    out[i * step] = (1 - rounding) * variance - lowest - near[m, 0, i]
                sound &= count[m, c] > 0 and _cholesky(out, own, d, columns)
                for i in range(d):
                    out[i * step] = own[i * step] + ridge[m, 0, i]
                _cholesky(out, own, d, columns)
            clear[m] = sound

    return compiled(maximize, narrow)
