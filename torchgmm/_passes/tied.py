"""The kernel for one dense covariance over many features, on any device.

The components' log-densities differ only by terms that are linear in the row. What is quadratic is
needed only as a sum over the rows, which their scatter gives. Once that is known, a pass costs
N K D and not N D². It cancels as the lifted form does, and always works in float64.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import block_size, spans, widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._math.moments import Moments, ratio
from torchgmm._passes.direct import DIRECT
from torchgmm._passes.kernel import Kernel, Want, Workload, requested
from torchgmm._passes.precision import Precision
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics, merged


class TiedKernel(Kernel):
    def wins(self, workload: Workload) -> bool:
        if not (workload.is_normal and workload.guarded):
            return False
        (structure,) = workload.family.structures()
        wide = workload.n_features >= 32 + 2 * workload.n_components
        return structure.shared and structure.dense and wide and requested() != "fused"

    def free_precision(self, workload: Workload) -> Precision:
        return Precision.WIDE

    def prepare(self, rows: Rows) -> Rows:
        return replace(rows, overall=_overall(rows))

    def expect(
        self, p: Parameters, rows: Rows, precision: Precision, normalize: bool
    ) -> Statistics:
        if precision == Precision.EXACT or not normalize:
            return DIRECT.expect(p, rows, precision, normalize)
        overall = rows.overall or _overall(rows)
        overall = overall if rows.source is None else _tree.take(overall, rows.source)
        normal, centre = p.normal(), overall.mean
        precision_matrix = normal.precision.squeeze(-3)
        slopes = (normal.means - centre) @ precision_matrix
        peaks = p.logits + normal.log_peak - (slopes * (normal.means - centre)).sum(-1) / 2

        count, sums, score = map(torch.zeros_like, (peaks, slopes, peaks[:, 0]))
        for span in spans(rows.x.shape[-2], _step(rows, len(slopes))):
            block = rows.block(span)
            x, weight = widen(block.x) - centre, widen(block.weights())
            joint = block.obey_labels(slopes @ x.mT + peaks.unsqueeze(-1))
            log_prob = joint.logsumexp(-2, keepdim=True)
            r = (joint - log_prob).exp_().mul_(weight.unsqueeze(-2))
            count, sums = count + r.sum(-1), sums + r @ x
            score = score + (log_prob.squeeze(-2) * weight).sum(-1)

        total, shifts = count.sum(-1, keepdim=True), ratio(sums, count.unsqueeze(-1))
        between = (shifts * ratio(count, total).unsqueeze(-1)).mT @ shifts
        trace = (precision_matrix * overall.covariance.squeeze(-3)).sum((-1, -2))
        pooled = Moments(centre + shifts, overall.covariance - between.unsqueeze(-3))
        return Statistics(count, (pooled,), score - total.squeeze(-1) * trace / 2)

    def score(self, p: Parameters, rows: Rows, want: Want) -> Tensor:
        return DIRECT.score(p, rows, want)


def _step(rows: Rows, n_models: int) -> int:
    return max(block_size(rows.x.device) // (n_models * rows.x.shape[-1]), 512)


def _overall(rows: Rows) -> Moments:
    """Of each data set, as of one component."""
    found: Any = None
    rows = replace(rows, source=None)
    for span in spans(rows.x.shape[-2], _step(rows, len(rows.x))):
        block = rows.block(span)
        weight = widen(block.weights()).unsqueeze(-2)
        count = weight.sum(-1)
        moments = Moments.of(
            widen(block.x).mT.unsqueeze(-3), ratio(weight, count.unsqueeze(-1)), True
        )
        found = merged(found, Statistics(count, (moments,), count))
    return found.moments[0]
