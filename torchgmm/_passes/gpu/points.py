"""k-means by the kernels. Its clusters are diagonal components of variance 1 and equal weight."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm._math.kmeans import Points
from torchgmm._passes.gpu import kmeans, launch, products, tables
from torchgmm._passes.gpu.launch import Sweep, ceil_div
from torchgmm._passes.gpu.tables import Clusters, Frames, Seeding
from torchgmm._passes.gpu.variant import GpuVariant
from torchgmm._passes.rows import Rows


@dataclass(frozen=True)
class FusedPoints(Points):
    variant: GpuVariant

    def _sweep(self, centres: Tensor) -> Sweep:
        """The centres are the offsets of its frames, which may be moved in place."""
        n_sets, k, _ = centres.shape
        peak = -self._handicaps(k, torch.float64).expand(n_sets, -1) / 2
        own = centres.clone(memory_format=torch.contiguous_format)
        mode = torch.full((n_sets,), tables.PRODUCTS.value, dtype=torch.int32, device=own.device)
        each = torch.zeros_like(own), own, torch.ones_like(own)
        frames = Frames(peak.contiguous(), *each, peak.new_zeros(n_sets), mode)
        data = launch.data_sets(Rows(self.z, self.weight), n_sets)
        return Sweep(self.variant, data, frames, "label", (products,))

    def nearest(self, centres: Tensor) -> Tensor:
        return self._sweep(centres).answers("label")

    def lloyd(
        self, centres: Tensor, steps: int, fixed: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        sweep = self._sweep(centres)
        centres = sweep.frames.offset
        for _ in range(steps):
            count, _, sums, _ = sweep.sums().tensor_split([1, 2, 2 + centres.shape[-1]], -1)
            stays = count == 0 if fixed is None else (count == 0) | fixed.unsqueeze(-1)
            centres.copy_(centres.where(stays, sums / count))
        return centres, count.squeeze(-1)

    def _spread(self, draws: Tensor) -> Tensor:
        (n_sets, n_rows, _), tile = self.z.shape, self.variant.kmeans
        span = ceil_div(n_rows, tile.components * tile.rows) * tile.rows
        chances = draws.new_zeros(2, n_sets, ceil_div(n_rows, span), span)
        chances[0].flatten(1)[:, :n_rows] = self.weight
        totals, rows = chances.sum(-1), draws.new_zeros(draws.shape, dtype=torch.int64)
        seeding = Seeding(self.z, self.weight, draws.contiguous(), chances, totals, rows)
        for step in range(draws.shape[-1]):
            sizes = n_sets, n_rows, span, draws.shape[-1], step
            launch.run(kmeans.seed, totals[0].numel(), tile, seeding, *sizes, self.variant, tile)
        return rows

    def _merge(self, centres: Tensor, count: Tensor, n_merges: int) -> Tensor:
        count, tile = count.contiguous(), self.variant.kmeans
        clusters = Clusters(centres, count, torch.zeros_like(count))
        sizes = count.shape[-1], n_merges
        launch.run(kmeans.merge, len(count), tile, clusters, *sizes, self.variant, tile)
        return clusters.bound == torch.inf
