"""Densities, responsibilities and moments in one compiled loop over the rows.

numba is imported when the kernel first runs.
"""

from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor

from torchgmm._distribution.parameters import Parameters
from torchgmm._math.moments import Moments, ratio
from torchgmm._math.special import log_peak_ratio
from torchgmm._passes.cpu import threads  # noqa: F401  (it must be loaded before a fork to notice one)
from torchgmm._passes.kernel import Kernel, Want, Workload, requested
from torchgmm._passes.precision import Precision
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm.families._student import StudentT, dof_slopes

# With fewer multiply-adds in all its passes, the kernel saves a fit less than it takes to load.
MIN_WORK = 1e9
# A smaller data set never waits for a compiler, even with restarts.
MIN_ROWS, MIN_CELLS = 10_000, 1_000_000


class CpuKernel(Kernel):
    def declines(self, workload: Workload) -> str | None:
        family, n_features = workload.family, workload.n_features
        if workload.device.type != "cpu":
            return "it is for a CPU"
        is_served = family.is_normal or type(family) is StudentT
        if not is_served or workload.missing or workload.labels:
            return "it is for Gaussians and the Student-t, on complete rows without labels"
        if (choice := requested()) == "fused" and not _installed():
            raise ImportError('TORCHGMM_KERNEL="fused" needs numba. Install numba, or unset it.')
        if choice:
            return None if choice == "fused" else "TORCHGMM_KERNEL asks for torch"
        if workload.is_tied_fit and n_features >= 32 + 2 * workload.n_components:
            return "for a tied covariance over so many features, the matrix products are faster"
        rows = workload.n_models * workload.n_rows
        large = workload.n_rows >= min(MIN_ROWS, MIN_CELLS / n_features) or rows > 32 * MIN_ROWS
        products = family.width(n_features) + 30  # for the exponential
        if not large or workload.n_passes * rows * workload.n_components * products < MIN_WORK:
            return "the job is too small to wait for a compiler"
        return None if _installed() else "numba is not installed"

    def precisions(self, p: Parameters, rows: Rows) -> list[Precision]:
        dtypes = dict.fromkeys([rows.x.dtype, torch.float64])
        centred = [Precision(dtype, centred=True) for dtype in dtypes]
        # The shortcut for a shared factor needs each row to count once in all.
        shortcut = p.family.is_normal and p.normal().structure.shared
        return [Precision(rows.x.dtype, centred=False)] * shortcut + centred

    def expect(
        self, p: Parameters, rows: Rows, precision: Precision, normalize: bool
    ) -> Statistics:
        from torchgmm._passes.cpu import launch

        # Diagonal components have a shortcut too, which the loop takes only where it is accurate.
        exact = precision.centred and p.ellipsoids().structure.dense
        found = launch.expect(
            rows.x, rows.weight, _models(p, rows), precision.dtype, normalize, exact
        )
        count, mean, spread, score, *tails = map(torch.from_numpy, found)
        if not isinstance(p.family, StudentT):
            return Statistics(count, (Moments(mean, spread),), score)
        near, (count, *tails), dof = count, tails[0].unbind(-1), p.family.dof_of(p.components)
        mean_weight, slopes = ratio(near, count) * (1 + p.n_features / dof), None
        if p.family.dof is None:
            slopes = dof_slopes(dof, p.n_features, *(ratio(each, count) for each in tails))
            slopes = ratio(slopes, mean_weight.unsqueeze(-1))
        return Statistics(count, (Moments(mean, spread, slopes, mean_weight),), score)

    def score(self, p: Parameters, rows: Rows, precision: Precision, want: Want) -> Tensor:
        from torchgmm._passes.cpu import launch

        exact = precision.centred and p.ellipsoids().structure.dense
        return torch.from_numpy(
            launch.score(rows.x, _models(p, rows), precision.dtype, want, exact)
        )


@cache
def _installed() -> bool:
    return find_spec("numba") is not None


def _models(p: Parameters, rows: Rows) -> tuple[Tensor, ...]:
    """The `parameters` of `launch`."""
    normal, source = p.ellipsoids(), rows.source
    if source is None:
        source = torch.arange(len(rows.x), device="cpu").expand(len(p.logits))
    if not isinstance(p.family, StudentT):
        return source, normal.means, normal.factor, p.logits
    log_peak, dof = normal.log_peak.expand_as(p.logits), p.family.dof_of(p.components)
    tails = torch.stack([p.logits + log_peak + log_peak_ratio(dof, p.n_features), dof], -1)
    return source, normal.means, normal.factor, -log_peak, tails
