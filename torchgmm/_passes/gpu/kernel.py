"""Passes in Triton, for the small models whose cost is their launches.

Triton is imported when a kernel first runs.
"""

import os

import torch
from torch import Tensor

from torchgmm._distribution.parameters import Parameters
from torchgmm._passes.gpu import trust
from torchgmm._passes.gpu.variant import MOST_COMPONENTS, MOST_FEATURES, GpuVariant
from torchgmm._passes.kernel import Kernel, Want, Workload, requested
from torchgmm._passes.precision import Precision
from torchgmm._passes.reference import REFERENCE
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics


class GpuKernel(Kernel):
    """A variant that fails its check on first use leaves that pass to the reference."""

    def __init__(self) -> None:
        self.trust = trust.Trust()

    def declines(self, workload: Workload) -> str | None:
        if not runs_on(workload.device):
            return "it is for CUDA"
        if not workload.family.is_normal or workload.missing or workload.labels:
            return "it is for Gaussians, on complete rows without labels"
        if workload.n_features > MOST_FEATURES or workload.n_components > MOST_COMPONENTS:
            return f"it takes up to {MOST_FEATURES} features and {MOST_COMPONENTS} components"
        if requested() != "fused":
            return "until it has run on a real GPU, TORCHGMM_KERNEL must ask for it"
        return "it has failed its check on first use" if self.trust.lost else None

    def precisions(self, p: Parameters, rows: Rows) -> list[Precision]:
        return [Precision(rows.x.dtype, centred=True)]

    def expect(
        self, p: Parameters, rows: Rows, precision: Precision, normalize: bool
    ) -> Statistics:
        if not self.trust.allows(trust.of_expect, built := variant_for(p, rows), p, normalize):
            return REFERENCE.expect(p, rows, precision, normalize)
        from torchgmm._passes.gpu import launch

        return launch.expect(built, p, rows, normalize)

    def score(self, p: Parameters, rows: Rows, precision: Precision, want: Want) -> Tensor:
        if not self.trust.allows(trust.of_score, built := variant_for(p, rows), p, want):
            return REFERENCE.score(p, rows, precision, want)
        from torchgmm._passes.gpu import launch

        return launch.score(built, p, rows, want)

    def can_iterate(self, p: Parameters, rows: Rows) -> bool:
        """Whether `launch.iterate` has passed its check for such models."""
        built, allows = variant_for(p, rows), self.trust.allows
        return allows(trust.of_expect, built, p, True) and allows(trust.of_iterate, built, p)


def runs_on(device: torch.device) -> bool:
    """Triton's interpreter takes tensors of any device."""
    return device.type == "cuda" or os.environ.get("TRITON_INTERPRET") == "1"


def variant_for(p: Parameters, rows: Rows) -> GpuVariant:
    return GpuVariant.of(p.n_components, p.n_features, p.normal().structure.dense, rows.x.dtype)
