"""The Gaussian kernel that keeps float32 rows in float32, for GPUs whose float64 is slow.

Moments are taken in each component's own frame, where its rows are about standard normal, and are
brought back in float64. So neither far clusters nor strong correlations cancel.
"""

import torch
from torch import Tensor

from torchgmm._distribution.parameters import Parameters
from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments
from torchgmm._passes.direct import DirectKernel, weigh
from torchgmm._passes.kernel import Workload
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics


class WhitenedKernel(DirectKernel):
    def wins(self, workload: Workload) -> bool:
        return workload.keeps_dtype and not workload.scoring

    def block(self, p: Parameters, rows: Rows, normalize: bool) -> Statistics:
        normal, (whitened, log_probs) = p.normal(), whiten(p, rows.x)
        count, shares, score = weigh(p.logits, log_probs, rows, normalize)
        found = Moments.of(whitened, shares, normal.structure.dense)
        shift, spread = found.mean.to(p.logits.dtype), found.covariance.to(p.logits.dtype)
        moments = Moments(normal.shifted(shift), normal.unwhitened(spread))
        return Statistics(count, (moments,), score)


WHITENED = WhitenedKernel()


def whiten(p: Parameters, x: Tensor) -> tuple[Tensor, Tensor]:
    """The rows in each frame, `(M, K, D, N)`, and their log-densities, in the dtype of `x`."""
    normal = p.normal()
    whitener, near = normal.whitener, normal.means.detach().to(x.dtype).unsqueeze(-1)
    offset = mx.times(whitener, normal.means.unsqueeze(-1) - near).to(x.dtype)
    whitened = mx.times(whitener.to(x.dtype), x.mT.contiguous().unsqueeze(-3) - near) - offset
    log_peak = normal.log_peak.to(x.dtype).unsqueeze(-1)
    return whitened, torch.sub(log_peak, whitened.square().sum(-2), alpha=0.5)
