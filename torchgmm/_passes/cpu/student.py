"""The compiled sweep for Student-t components."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._distribution.parameters import Parameters
from torchgmm._math.moments import Moments, ratio
from torchgmm._math.special import log_peak_ratio
from torchgmm._passes.cpu.kernel import CpuKernel, models_of
from torchgmm._passes.direct import DIRECT
from torchgmm._passes.kernel import Want, Workload
from torchgmm._passes.precision import Precision
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm.families import Gaussian, StudentT
from torchgmm.families._student import dof_slopes


class StudentKernel(CpuKernel):
    def wins(self, workload: Workload) -> bool:
        family = workload.family
        if type(family) is not StudentT:
            return False
        return super().wins(replace(workload, family=Gaussian(family.covariance_type)))

    def expect(
        self, p: Parameters, rows: Rows, precision: Precision, normalize: bool
    ) -> Statistics:
        if not normalize:
            return DIRECT.expect(p, rows, precision, normalize)
        from torchgmm._passes.cpu import launch

        dtype = precision.centred_dtype(rows.x.dtype, p.logits.dtype)
        # The shortcut for a shared factor needs each row to count once in all.
        exact = precision in (Precision.CENTRED, Precision.EXACT) or p.ellipsoids().structure.dense
        found = launch.expect(rows.x, rows.weight, _models(p, rows), dtype, True, exact)
        near, mean, spread, score, sums = map(torch.from_numpy, found)
        (count, *tails), (family, dof) = sums.unbind(-1), _family_and_dof(p)
        pull, slopes = ratio(near, count) * (1 + p.n_features / dof), None
        if family.dof is None:
            slopes = dof_slopes(dof, p.n_features, *(ratio(each, count) for each in tails))
            slopes = ratio(slopes, pull.unsqueeze(-1))
        return Statistics(count, (Moments(mean, spread, slopes, pull),), score)

    def score(self, p: Parameters, rows: Rows, want: Want) -> Tensor:
        from torchgmm._passes.cpu import launch

        models = _models(_tree.cast(p, torch.float64), rows)
        return torch.from_numpy(launch.score(rows.x, models, rows.x.dtype, want, exact=True))


def _family_and_dof(p: Parameters) -> tuple[StudentT, Tensor]:
    assert isinstance(p.family, StudentT)
    return p.family, p.family.dof_of(p.components).expand_as(p.logits)


def _models(p: Parameters, rows: Rows) -> tuple[Tensor, ...]:
    """With the logits under which each normal's log-density is 0 at its mean."""
    log_peak, (_, dof) = p.ellipsoids().log_peak.expand_as(p.logits), _family_and_dof(p)
    tails = torch.stack([p.logits + log_peak + log_peak_ratio(dof, p.n_features), dof], -1)
    return *models_of(replace(p, logits=-log_peak), rows), tails
