"""Densities, responsibilities and moments in one compiled sweep over the rows.

numba is imported when the kernel first runs.
"""

from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._distribution.parameters import Parameters
from torchgmm._math.moments import Moments
from torchgmm._passes.cpu import threads  # noqa: F401  (it must be loaded before a fork to notice one)
from torchgmm._passes.kernel import Kernel, Want, Workload, requested
from torchgmm._passes.precision import Precision, needed
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm.families._estimator import Estimator
from torchgmm.families._gaussian.estimator import plain_floor
from torchgmm.families._gaussian.floor import rounding
from torchgmm.families._gaussian.structures import Diagonal, Full

# With fewer multiply-adds in all its passes, the kernel saves a fit less than it takes to load.
MIN_WORK = 1e9
# A smaller data set never waits for a compiler, even with restarts.
MIN_ROWS, MIN_CELLS = 10_000, 1_000_000
_MOST_FEATURES = 128  # beyond which LAPACK factorizes faster than the compiled M-step


class CpuKernel(Kernel):
    review = 4e8

    def wins(self, workload: Workload) -> bool:
        if not (workload.is_normal and workload.on_host) or workload.labels:
            return False
        if (choice := requested()) == "fused" and not _installed():
            raise ImportError('TORCHGMM_KERNEL="fused" needs numba. Install numba, or unset it.')
        if choice:
            return choice == "fused"
        rows = workload.n_models * workload.n_rows
        products = workload.family.width(workload.n_features) + 30  # for the exponential
        large = workload.n_rows >= min(MIN_ROWS, MIN_CELLS / workload.n_features)
        large |= rows > 32 * MIN_ROWS
        work = workload.n_passes * rows * workload.n_components * products
        return large and work >= MIN_WORK and _installed()

    def free_precision(self, workload: Workload) -> Precision:
        (structure,) = workload.family.structures()
        if structure.shared or not structure.dense:  # which have shortcuts
            return Precision.NATIVE
        return Precision.EXACT if workload.dtype == torch.float64 else Precision.CENTRED

    def expect(
        self, p: Parameters, rows: Rows, precision: Precision, normalize: bool
    ) -> Statistics:
        from torchgmm._passes.cpu import launch

        dtype = precision.centred_dtype(rows.x.dtype, p.logits.dtype)
        exact = precision in (Precision.CENTRED, Precision.EXACT)
        found = launch.expect(rows.x, rows.weight, models_of(p, rows), dtype, normalize, exact)
        count, mean, spread, score = map(torch.from_numpy, found)
        return Statistics(count, (Moments(mean, spread),), score)

    def score(self, p: Parameters, rows: Rows, want: Want) -> Tensor:
        from torchgmm._passes.cpu import launch

        p, dtype = _tree.cast(p, torch.float64), rows.x.dtype
        # Only its shortcut for tied components can cancel.
        exact = p.normal().matrix_shape[1] == 1 and bool(needed(p, dtype).numpy().any())
        return torch.from_numpy(launch.score(rows.x, models_of(p, rows), dtype, want, exact))

    def maximize(
        self, p: Parameters, statistics: Statistics, estimator: Estimator
    ) -> tuple[Parameters, Tensor] | None:
        """On small matrices, torch's cost for each operation would outweigh the pass itself."""
        if (floor := plain_floor(estimator, Full, Diagonal)) is None:
            return None
        mean, spread = statistics.moments[0].mean, statistics.moments[0].covariance
        if spread.shape[-1] > _MOST_FEATURES:
            return None
        from torchgmm._passes.cpu import launch

        bounds = floor.ridge, floor.eps, floor.least, floor.near
        found = launch.maximize(statistics.count, mean, spread, bounds, rounding(spread))
        logits, factor, clear = map(torch.from_numpy, found)
        return Parameters(p.family, logits, {"means": mean, "factor": factor}), clear


@cache
def _installed() -> bool:
    return find_spec("numba") is not None


def models_of(p: Parameters, rows: Rows) -> tuple[Tensor, ...]:
    normal, source = p.ellipsoids(), rows.source
    if source is None:
        source = torch.arange(len(rows.x), device="cpu").expand(len(p.logits))
    return source, normal.means, normal.factor, p.logits
