"""What is fixed when a kernel is compiled. It follows from shapes alone, so that a seed repeats."""

from dataclasses import dataclass

import torch

from torchgmm._passes.precision import TOLERATED
from torchgmm._passes.reference import negligible

MOST_FEATURES, MOST_COMPONENTS = 8, 16  # beyond which a thread runs out of registers


@dataclass(frozen=True)
class GpuVariant:
    """A program has a thread for each of `models` × `rows` × `components`, all powers of 2.

    Attributes:
        side: Of a matrix, padded to a power of 2.
        whole: Whether a thread has the registers for the sweep and the update in one kernel.
        width: Of a record.
        negligible: The log of a responsibility that counts as 0.
        rounding: Of the rows' arithmetic, relative to the error that is tolerated.
    """

    features: int
    diagonal: bool
    single: bool  # the rows are in float32
    models: int
    rows: int
    components: int
    side: int
    whole: bool
    warps: int
    width: int
    negligible: float
    rounding: float

    @staticmethod
    def of(n_components: int, n_features: int, dense: bool, dtype: torch.dtype) -> "GpuVariant":
        components, side = _padded(n_components), _padded(n_features)
        cells = components * side**2
        warps = 8 if cells > 256 else 4  # so that a thread has few cells of a tile
        return GpuVariant(
            features=n_features,
            diagonal=not dense or n_features == 1,
            single=dtype == torch.float32,
            models=1,
            rows=32 * warps // components,
            components=components,
            side=side,
            whole=cells <= 512 and not (dense and dtype == torch.float64 and side > 4),
            warps=warps,
            width=(1 + n_features) ** 2,
            negligible=negligible(dtype),
            rounding=torch.finfo(dtype).eps / TOLERATED[dtype],
        )


def _padded(size: int) -> int:
    return max(1 << (size - 1).bit_length(), 2)
