"""What is fixed when a kernel is compiled. It follows from shapes alone, so that a seed repeats."""

from dataclasses import dataclass, replace

import torch

from torchgmm._passes.precision import TOLERATED
from torchgmm._passes.reference import negligible
from torchgmm.families._gaussian.structures import Spherical, Structure

MOST_DENSE = 64  # features, beyond which a covariance no longer fits in a program's registers
_SHORTEST = 16  # side of a matrix that tensor cores take


@dataclass(frozen=True)
class Tile:
    """What a program works on at one time. Each size is a power of 2."""

    rows: int
    components: int
    features: int
    warps: int
    models: int = 1


@dataclass(frozen=True)
class GpuVariant:
    """The kernels for one kind of model.

    Attributes:
        pitch: The length in memory of a matrix's row. Addresses take fewer registers if it is a
            power of 2.
        negligible: The log of a responsibility that counts as 0.
        cancellation: How many times larger than a variance the terms may be that cancel to it.
        update: The tile of the kernels that work on components, and on no rows.
        centred: The tiles of the two kernels in `centred.py`.
        products: And of those in `products.py`.
        kmeans: That of `kmeans.py`, whose `components` are the most spans of a set of points.
        small: The tile of `small.py`, if one program makes whole iterations of a model.
    """

    features: int
    dense: bool
    shared: bool
    spherical: bool
    dtype: torch.dtype
    pitch: int
    negligible: float
    cancellation: float
    update: Tile
    centred: tuple[Tile, Tile]
    products: tuple[Tile, Tile]
    kmeans: Tile
    small: Tile | None = None

    @staticmethod
    def of(structure: Structure, n_components: int, d: int, dtype: torch.dtype) -> "GpuVariant":
        side, rows = min(_padded(d), MOST_DENSE), 64 if dtype == torch.float32 else 32
        width, cells = max(side, _SHORTEST), side**2 if structure.dense else side
        group = width // side
        k = _SHORTEST if structure.dense else min(max(_padded(n_components), _SHORTEST), 64)
        depth = min(width, rows // 2) if d % 4 == 0 else _SHORTEST  # since loads are by fours

        def tile(rows: int, k: int, features: int, columns: int, warps: int = 1) -> Tile:
            """With so many warps that a thread has few cells of it, and no register spills."""
            return Tile(rows, k, features, max(columns // 8, warps))

        return GpuVariant(
            features=d,
            dense=structure.dense,
            shared=structure.shared,
            spherical=isinstance(structure, Spherical),
            dtype=dtype,
            pitch=side if structure.dense else 1,
            negligible=negligible(dtype),
            cancellation=TOLERATED[dtype] / torch.finfo(dtype).eps,
            update=Tile(1, max(256 // cells, 1), side, 8 if cells > 1024 else 4),
            centred=(tile(rows, group, side, width, 4), tile(rows // 2, group, side, width)),
            products=(tile(rows, k, _SHORTEST, k, 4), tile(rows // 2, k, depth, max(k, depth))),
            kmeans=Tile(128, 128, min(side, 16), 4),
        )

    @property
    def covariance_type(self) -> str:
        if self.dense:
            return "tied" if self.shared else "full"
        return "spherical" if self.spherical else "diag"

    def in_one_program(self, n_components: int, n_rows: int) -> "GpuVariant":
        """With a `small` tile, if a thread has the registers for it and the rows are few."""
        k, side = _padded(n_components), _padded(self.features)
        cells = k * side**2
        warps = 8 if cells > 256 else 4  # so that a thread has few cells of a tile
        rows = 32 * warps // k
        too_wide = side > (4 if self.dense and self.dtype == torch.float64 else 8)
        if too_wide or k > 16 or cells > 512 or n_rows > 256 * rows:
            return self
        # A tile with fewer cells than threads can keep the compiler's layout pass from ending.
        padded = max(k, 32 * warps // (side**2 if self.dense else side))
        return replace(self, update=Tile(1, padded, side, warps), small=Tile(rows, k, side, warps))


def _padded(size: int) -> int:
    return max(1 << (size - 1).bit_length(), 2)
