"""Passes, and whole stretches of EM, in Triton: for the small models whose cost is their launches.

Triton is imported when a kernel first runs.
"""

import os

import torch
from torch import Tensor

from torchgmm._distribution.parameters import Parameters
from torchgmm._passes.direct import DIRECT
from torchgmm._passes.gpu import trust
from torchgmm._passes.gpu.variant import MOST_COMPONENTS, MOST_FEATURES, GpuVariant
from torchgmm._passes.kernel import Kernel, Want, Workload, requested
from torchgmm._passes.precision import Precision
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm._passes.stretch import Climb, Stretch, Thresholds
from torchgmm._passes.whitened import WHITENED
from torchgmm.families._estimator import Estimator
from torchgmm.families._gaussian.estimator import plain_floor
from torchgmm.families._gaussian.structures import Diagonal, Full, Spherical, Tied


class GpuKernel(Kernel):
    def __init__(self) -> None:
        self.trust = trust.Trust()

    def wins(self, workload: Workload) -> bool:
        """Only when it is asked for, as long as it has not been run on a real GPU."""
        if not (workload.is_normal and workload.plain) or workload.labels or self.trust.lost:
            return False
        small = workload.n_features <= MOST_FEATURES and workload.n_components <= MOST_COMPONENTS
        return small and requested() == "fused" and runs_on(workload.device)

    def free_precision(self, workload: Workload) -> Precision:
        return Precision.EXACT if workload.dtype == torch.float64 else Precision.CENTRED

    def expect(
        self, p: Parameters, rows: Rows, precision: Precision, normalize: bool
    ) -> Statistics:
        if precision.centred_dtype(rows.x.dtype, p.logits.dtype) != rows.x.dtype:
            return DIRECT.expect(p, rows, precision, normalize)
        if not self.trust.allows(trust.of_expect, built := _variant(p, rows), p, normalize):
            return WHITENED.expect(p, rows, precision, normalize)
        from torchgmm._passes.gpu import launch

        return launch.expect(built, p, rows, normalize)

    def score(self, p: Parameters, rows: Rows, want: Want) -> Tensor:
        if not self.trust.allows(trust.of_score, built := _variant(p, rows), p, want):
            return DIRECT.score(p, rows, want)
        from torchgmm._passes.gpu import launch

        return launch.score(built, p, rows, want)

    def iterate(
        self,
        climb: Climb,
        rows: Rows,
        estimator: Estimator,
        thresholds: Thresholds,
        room: Tensor,
        most: int,
    ) -> tuple[Climb, Stretch] | None:
        if (floor := plain_floor(estimator, Full, Tied, Diagonal, Spherical)) is None:
            return None
        p = climb.parameters
        built, allows = _variant(p, rows), self.trust.allows
        if not (allows(trust.of_expect, built, p, True) and allows(trust.of_iterate, built, p)):
            return None
        from torchgmm._passes.gpu import launch

        return launch.iterate(built, climb, rows, floor, thresholds, room, most)


def runs_on(device: torch.device) -> bool:
    """Triton's interpreter takes tensors of any device."""
    return device.type == "cuda" or os.environ.get("TRITON_INTERPRET") == "1"


def _variant(p: Parameters, rows: Rows) -> GpuVariant:
    return GpuVariant.of(p.n_components, p.n_features, p.normal().structure.dense, rows.x.dtype)
