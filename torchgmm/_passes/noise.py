"""The kernel for components before a background, on top of the one that they would have alone.

A first sweep finds how much of each row is no noise. The second is their own pass, with that as
the row's weight.
"""

from dataclasses import replace

from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import block_size, spans
from torchgmm._distribution.parameters import Parameters
from torchgmm._math.moments import ratio
from torchgmm._passes.direct import DIRECT
from torchgmm._passes.kernel import SMALL, Kernel, Want, Workload
from torchgmm._passes.precision import Precision
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm.families._noisy import thinned


class NoiseKernel(Kernel):
    def __init__(self, inner: Kernel) -> None:
        self.inner = inner

    def wins(self, workload: Workload) -> bool:
        noisy = workload.family.without_noise is not workload.family
        suited = noisy and workload.plain and not workload.labels
        return suited and workload.work > SMALL and self.inner.wins(_alone(workload))

    def free_precision(self, workload: Workload) -> Precision:
        return self.inner.free_precision(_alone(workload))

    def expect(
        self, p: Parameters, rows: Rows, precision: Precision, normalize: bool
    ) -> Statistics:
        if not normalize:
            return DIRECT.expect(p, rows, precision, normalize)
        step = block_size(rows.x.device, 8) // rows.x[0].numel()  # each model has a copy
        parts = [
            self._expect(_tree.take(p, models), rows.for_models(models), precision)
            for models in spans(len(p.logits), step)
        ]
        return _tree.cat(parts)

    def _expect(self, p: Parameters, rows: Rows, precision: Precision) -> Statistics:
        rows, dtype = rows.block(slice(None)), precision.centred_dtype(rows.x.dtype, p.logits.dtype)
        near, theirs = _tree.cast((p, rows), dtype)
        assert near.background is not None
        log_prob = self.inner.score(near.clusters, theirs, "log_prob").unsqueeze(-2)
        log_odds = near.background.log_odds(log_prob, theirs.x, gaps=False).squeeze(-2)
        log_prob = near.background.mixed(log_prob, theirs.x, gaps=False).squeeze(-2)
        weight, wide = theirs.weights(), p.logits.dtype

        kept = (weight * log_odds.sigmoid()).to(rows.x.dtype)
        clean = Rows(rows.x.expand(len(kept), -1, -1), kept)
        found = self.inner.expect(p.clusters, clean, precision, normalize=True)
        lost = (weight * (-log_odds).sigmoid()).sum(-1, keepdim=True, dtype=wide) * p.weights
        count = found.count + lost
        moments = thinned(found.moments, ratio(found.count, count), ratio(lost, count))
        return Statistics(count, moments, (weight * log_prob).sum(-1, dtype=wide))

    def score(self, p: Parameters, rows: Rows, want: Want) -> Tensor:
        if want != "log_prob" or (background := p.background) is None:
            return DIRECT.score(p, rows, want)
        log_prob = self.inner.score(p.clusters, rows, want).unsqueeze(-2)
        return background.mixed(log_prob, rows.block(slice(None)).x, gaps=False).squeeze(-2)


def _alone(workload: Workload) -> Workload:
    return replace(workload, family=workload.family.without_noise)
