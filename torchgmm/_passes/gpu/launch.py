"""The host's side of a pass: tensors in, grids of programs, tensors out."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import block_size
from torchgmm._distribution.parameters import Parameters
from torchgmm._math.moments import Moments
from torchgmm._passes.gpu import centred, products, tables
from torchgmm._passes.gpu import frames as framing
from torchgmm._passes.gpu.tables import Components, DataSets, Densities, Estimates, Frames
from torchgmm._passes.gpu.variant import GpuVariant, Tile
from torchgmm._passes.kernel import Want
from torchgmm._passes.precision import Precision
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics

_WARPS = 8192  # that keep a large GPU busy
# A span is so many tiles of rows. That bounds the terms that a thread adds up in their dtype.
_FEWEST_TILES, _MOST_TILES = 8, 1024


def run(kernel: Any, n_programs: int, tile: Tile, *arguments: Any) -> None:
    """On a grid of one axis, since the others end at 65,535."""
    device = _tree.leaves(arguments[0][0])[0].device
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[n_programs,](*arguments, **options(tile))


def options(tile: Tile) -> dict[str, int]:
    # Unless told that it may have all registers, the assembler spills to fit more programs.
    return {"num_warps": tile.warps, "num_stages": 1, "maxnreg": min(2048 // tile.warps, 255)}


def ceil_div(size: int, step: int) -> int:
    return -(-size // step)


@dataclass(frozen=True)
class Sweep:
    """Passes of some models over their rows, in blocks that keep to the memory budget.

    Attributes:
        ways: The modules whose kernels are launched. Each serves the models that are in its mode.
    """

    variant: GpuVariant
    data: DataSets
    frames: Frames
    want: str
    ways: tuple[Any, ...]

    @staticmethod
    def of(variant: GpuVariant, p: Parameters, rows: Rows, origin: Tensor, want: str) -> "Sweep":
        """With frames that have only their pivots. Diagonal models near the `origin` share that."""
        normal, dtype, (n_models, k) = p.normal(), rows.x.dtype, p.logits.shape
        pivot = normal.means.to(dtype, memory_format=torch.contiguous_format, copy=True)
        mode = pivot.new_full((n_models,), tables.CENTRED.value, dtype=torch.int32)
        ways = (centred,) if variant.dense or variant.small else (centred, products)
        if products in ways:
            far = Precision(dtype, centred=False).too_low_for(p, origin, dtype)
            pivot = pivot.where(far[:, None, None], origin.to(dtype)).contiguous()
            mode = mode.where(far, tables.PRODUCTS.value)
        peak, base = p.logits.new_empty(n_models, k), p.logits.new_zeros(n_models)
        if want == "posterior":
            base = (p.logits + normal.log_peak).amax(-1)
        whitener = pivot.new_empty(*pivot.shape, variant.pitch)
        frames = Frames(peak, pivot, torch.empty_like(pivot), whitener, base, mode)
        return Sweep(variant, data_sets(rows, n_models), frames, want, ways)

    @property
    def sizes(self) -> tuple[int, int]:
        n_models, n_components = self.frames.peak.shape
        return n_models, n_components

    @property
    def n_rows(self) -> int:
        return self.data.x.shape[1]

    @property
    def weighted(self) -> int:
        """The stride of the weights."""
        return self.data.weight.ndim - 1

    def on_components(self, kernel: Any, *arguments: Any, per_model: bool = False) -> None:
        (n_models, k), tile = self.sizes, self.variant.update
        n_programs = ceil_div(n_models * k, tile.models * tile.components)
        run(kernel, ceil_div(n_models, tile.models) if per_model else n_programs, tile, *arguments)

    def _tiles(self, way: Any) -> tuple[Tile, Tile]:
        return self.variant.centred if way is centred else self.variant.products

    def _programs_per_span(self, tile: Tile) -> int:
        n_models, k = self.sizes
        pieces = ceil_div(self.variant.features, tile.features)
        return n_models * ceil_div(k, tile.components) * pieces

    @cached_property
    def record(self) -> int:
        """The length of a component's sums."""
        return 2 + self.variant.features * (1 + self.variant.pitch)

    @cached_property
    def _blocking(self) -> tuple[int, int]:
        """The rows of a block, and of a span in it."""
        (n_models, k), x, tile = self.sizes, self.data.x, self._tiles(self.ways[-1])[1]
        unit = max(each.rows for way in self.ways for each in self._tiles(way))
        # The spans' sums are one temporary in float64, and the densities have the bytes of three.
        room = block_size(x.device, 16)
        most_spans = max(room // (n_models * k * self.record), 1)
        most_rows = 24 * room // (n_models * (k + 4) * x.element_size())
        most_rows = min(most_rows, most_spans * _MOST_TILES * tile.rows)
        n_blocks = ceil_div(self.n_rows, max(most_rows, unit))
        length = ceil_div(self.n_rows, n_blocks * unit) * unit
        n_tiles = length // tile.rows
        busy = n_tiles * self._programs_per_span(tile) * tile.warps // _WARPS
        span = max(min(max(busy, _FEWEST_TILES), _MOST_TILES), ceil_div(n_tiles, most_spans))
        return length, ceil_div(span * tile.rows, unit) * unit

    @cached_property
    def densities(self) -> Densities:
        """Room for those of a block."""
        (n_models, k), (length, _), x = self.sizes, self._blocking, self.data.x
        joint = x.new_empty(n_models, k if self.want in ("posterior", "density") else 1, length)
        top, total = x.new_empty(n_models, length), x.new_empty(n_models, length)
        return Densities(joint, top, total, torch.empty_like(top, dtype=torch.int32))

    @cached_property
    def _partial_sums(self) -> Tensor:
        n_models, k = self.sizes
        return self.frames.peak.new_empty(n_models, ceil_div(*self._blocking), k, self.record)

    def _on_rows(self, kernel: Any, n_programs: int, tile: Tile, *arguments: Any) -> None:
        tensors = self.data, self.frames, self.densities
        run(kernel, n_programs, tile, *tensors, *arguments, self.variant, tile, self.want)

    def _write_densities(self, start: int) -> None:
        (n_models, k), (length, _) = self.sizes, self._blocking
        for way in self.ways:
            tile = self._tiles(way)[0]
            n_tiles = ceil_div(min(length, self.n_rows - start), tile.rows)
            sizes = k, self.n_rows, start, length, n_tiles
            self._on_rows(way.densities, n_models * n_tiles, tile, *sizes)

    def sums(self) -> Tensor:
        """Of a pass, `(M, K, record)`. An idle model keeps those of its last one."""
        (length, span), partial = self._blocking, self._partial_sums
        for start in range(0, self.n_rows, length):
            self._write_densities(start)
            for way in self.ways:
                tile = self._tiles(way)[1]
                sizes = self.sizes[1], self.n_rows, start, length, span, self.weighted
                n_programs = partial.shape[1] * self._programs_per_span(tile)
                self._on_rows(way.accumulate, n_programs, tile, partial, *sizes)
        return partial.sum(1) if partial.shape[1] > 1 else partial[:, 0]

    def answers(self, want: Want) -> Tensor:
        (n_models, k), (length, _), found = self.sizes, self._blocking, self.densities
        shape = n_models, self.n_rows, *[k] * (want in ("joint", "posterior"))
        answers = self.data.x.new_empty(shape, dtype=torch.int64 if want == "label" else None)
        for start in range(0, self.n_rows, length):
            self._write_densities(start)
            joint, top, total, label = (each[..., : self.n_rows - start] for each in found)
            if want == "log_prob":
                answer = total.log_().add_(top)
            elif want == "posterior":
                answer = joint.sub_(top.unsqueeze(1)).exp_().div_(total.unsqueeze(1)).mT
            else:
                answer = label if want == "label" else joint.mT
            answers[:, start : start + length] = answer
        return answers


def data_sets(rows: Rows, n_models: int) -> DataSets:
    x, source = rows.x, rows.source
    if source is None:
        source = torch.arange(len(x), device=x.device).expand(n_models)
    weight = x.new_ones(1) if rows.weight is None else rows.weight.expand(x.shape[:2]).to(x)
    return DataSets(x.contiguous(), weight.contiguous(), source.contiguous())


def padded(matrices: Tensor, variant: GpuVariant) -> Tensor:
    """A copy, as kernels have them in memory."""
    table = matrices.new_empty(*matrices.shape[:-1], variant.pitch)
    table[..., : matrices.shape[-1]] = matrices
    return table


def components_of(p: Parameters, variant: GpuVariant) -> Components:
    """A copy, which kernels may write to."""
    normal, layout = p.normal(), torch.contiguous_format
    factor = padded(normal.factor.expand(*p.logits.shape, -1, -1), variant)
    logits, means = (each.clone(memory_format=layout) for each in (p.logits, normal.means))
    return Components(logits, means, factor)


def room_for_estimates(p: Components) -> Estimates:
    scalars = p.logit.new_zeros(*p.logit.shape, tables.N_SCALARS.value)
    return Estimates(scalars, *map(torch.empty_like, (p.mean, p.factor, p.mean, p.factor)))


def expect(
    variant: GpuVariant, p: Parameters, rows: Rows, origin: Tensor, normalize: bool
) -> Statistics:
    """The models whose moments were inaccurate make a second pass, about the means of the first."""
    sweep = Sweep.of(variant, p, rows, origin, "posterior" if normalize else "density")
    own, frames = components_of(p, variant), sweep.frames
    found = room_for_estimates(own)
    scalars = found.scalars.unbind(-1)
    for second in False, True:
        if second:
            frames.pivot.copy_(found.mean)
            frames.mode.copy_(scalars[tables.INACCURATE].any(-1))  # CENTRED, or else IDLE
        sweep.on_components(framing.enter, own, frames, *sweep.sizes, variant)
        sweep.on_components(framing.leave, own, frames, sweep.sums(), found, *sweep.sizes, variant)
    score = scalars[tables.SCORE].sum(-1) if normalize else scalars[tables.SCORE]
    moments = Moments(found.mean, found.covariance[..., : variant.features])
    return Statistics(scalars[tables.COUNT], (moments,), score)


def score(variant: GpuVariant, p: Parameters, rows: Rows, origin: Tensor, want: Want) -> Tensor:
    # A pass by densities is the one that keeps them and takes off no base.
    kept = "density" if want in ("joint", "posterior") else want
    sweep = Sweep.of(variant, p, replace(rows, weight=None), origin, kept)
    own = components_of(p, variant)
    sweep.on_components(framing.enter, own, sweep.frames, *sweep.sizes, variant)
    return sweep.answers(want)
