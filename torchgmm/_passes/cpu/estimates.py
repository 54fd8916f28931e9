"""What follows a pass: from its sums to moments."""

import math
from functools import cache
from typing import Any

from torchgmm._passes.cpu.compiler import compiled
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
