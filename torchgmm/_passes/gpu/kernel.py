"""Passes in Triton, which is imported when a kernel first runs."""

import os

import torch
from torch import Tensor

from torchgmm._distribution.parameters import Parameters
from torchgmm._math.kmeans import Points
from torchgmm._passes.gpu import trust
from torchgmm._passes.gpu.variant import MOST_DENSE, GpuVariant
from torchgmm._passes.kernel import Kernel, Want, Workload, requested
from torchgmm._passes.precision import Precision
from torchgmm._passes.reference import REFERENCE
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm.families._gaussian.structures import Diagonal

# Multiplications, beyond which whitening the rows for each tied component should take longer than
# the launches of the torch pass, which needs no whitening.
_MOST_TIED = 2e10


class GpuKernel(Kernel):
    """A variant that fails its check on first use leaves that pass to the reference."""

    # Ten such passes take a large card about as long as the launches of one round of splits.
    budget = 4e9
    batches_kmeans = True

    def __init__(self) -> None:
        self.trust = trust.Trust()

    def declines(self, workload: Workload) -> str | None:
        if workload.device.type != "cuda" and not interpreted():
            return "it is for CUDA"
        if not workload.family.is_normal or workload.missing or workload.labels:
            return "it is for Gaussians, on complete rows without labels"
        (structure,) = workload.family.structures()
        if structure.dense and workload.n_features > MOST_DENSE:
            return f"it takes full covariances of up to {MOST_DENSE} features"
        if workload.is_tied_fit and workload.n_features > 16 and workload.work > _MOST_TIED:
            return "matrix products make so large a tied fit with less work"
        if requested() != "fused":
            return "until it has run on a real GPU, TORCHGMM_KERNEL must ask for it"
        if not (interpreted() or _has_tensor_cores(workload.device)):
            return "it needs an NVIDIA card of compute capability 8.0 or more"
        return "it has failed its check on first use" if self.trust.lost else None

    def precisions(self, p: Parameters, rows: Rows) -> list[Precision]:
        """The kernels check their own accuracy, and centre the models that need it."""
        return [Precision(rows.x.dtype, centred=True)]

    def expect(
        self, p: Parameters, rows: Rows, precision: Precision, normalize: bool
    ) -> Statistics:
        built = variant_for(p, rows)
        if not self.trust.allows(trust.of_expect, built, rows.x.device, normalize):
            return REFERENCE.expect(p, rows, precision, normalize)
        from torchgmm._passes.gpu import launch

        return launch.expect(built, p, rows, self.origin(p, rows, normalize), normalize)

    def score(self, p: Parameters, rows: Rows, precision: Precision, want: Want) -> Tensor:
        built = variant_for(p, rows)
        if not self.trust.allows(trust.of_score, built, rows.x.device, want):
            return REFERENCE.score(p, rows, precision, want)
        from torchgmm._passes.gpu import launch

        return launch.score(built, p, rows, self.origin(p, rows, normalize=True), want)

    def for_kmeans(self, points: Points, n_clusters: int) -> Points:
        z = points.z
        built = GpuVariant.of(Diagonal(), 2 * n_clusters, z.shape[-1], z.dtype)
        if points.labels is not None or not self.trust.allows(trust.of_kmeans, built, z.device):
            return points
        from torchgmm._passes.gpu.points import FusedPoints

        return FusedPoints(z.contiguous(), points.weight.contiguous(), None, built)


def interpreted() -> bool:
    """Triton's interpreter takes tensors of any device."""
    return os.environ.get("TRITON_INTERPRET") == "1"


def _has_tensor_cores(device: torch.device) -> bool:
    """For TF32. ROCm's cards count as CUDA too."""
    return not torch.version.hip and torch.cuda.get_device_capability(device) >= (8, 0)


def variant_for(p: Parameters, rows: Rows) -> GpuVariant:
    return GpuVariant.of(p.normal().structure, p.n_components, p.n_features, rows.x.dtype)
