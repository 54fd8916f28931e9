"""Low-rank Gaussians on a CPU: one product with the rows, and each component's sums over its own.

In many columns nearly every row belongs to one component alone, so the sums cost little.
"""

import functools
from dataclasses import replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import block_size, spans
from torchgmm._distribution.parameters import Parameters
from torchgmm._passes.kernel import Kernel, Want, Workload
from torchgmm._passes.precision import Precision
from torchgmm._passes.reference import REFERENCE, weigh
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm.families import LowRank
from torchgmm.families._low_rank.moments import moments_about
from torchgmm.families._low_rank.normal import LowRankNormal

_FEWEST_CELLS = 2**17  # of a model's rows, under which the reference's batches are quicker
_NEAR = 300  # the mean `reach` up to which float32 keeps a log-density to about a thousandth
_NARROW = 3000  # the most of a column's variance over its noise that it resolves
_NEGLIGIBLE = 1e-12  # of a component's rows


class LowRankKernel(Kernel):
    def declines(self, workload: Workload) -> str | None:
        if not isinstance(workload.family, LowRank) or workload.missing:
            return "it takes low-rank Gaussians on complete rows"
        if workload.device.type != "cpu" or workload.purpose == "score":
            return "it makes E-steps on a CPU"
        if workload.n_rows * workload.n_features < _FEWEST_CELLS:
            return "the rows are too few"
        return None

    def precisions(self, p: Parameters, rows: Rows) -> list[Precision]:
        return [Precision(rows.x.dtype, centred=True)]  # it checks each model by itself

    def expect(
        self, p: Parameters, rows: Rows, precision: Precision, normalize: bool
    ) -> Statistics:
        if rows.x[0].numel() < _FEWEST_CELLS:
            return _by_reference(p, rows)
        models = spans(len(p.logits), 1)
        return _tree.cat([_expect(_tree.take(p, m), rows.for_models(m)) for m in models])

    def score(self, p: Parameters, rows: Rows, precision: Precision, want: Want) -> Tensor:
        return REFERENCE.score(p, rows, precision, want)


def _by_reference(p: Parameters, rows: Rows) -> Statistics:
    return REFERENCE.expect(p, rows, Precision(p.logits.dtype, centred=True), normalize=True)


def _expect(p: Parameters, rows: Rows) -> Statistics:
    """Of one model."""
    normal = LowRankNormal.of(p.components)
    if (origin := normal.common_origin()) is None:
        return _by_reference(p, rows)
    narrow = (normal.variance > _NARROW * normal.sd.squeeze(-1).square()).any()
    rough = not narrow and normal.reach(origin).mean(-1).max() < _NEAR
    dtype = rows.x.dtype if rough else p.logits.dtype
    step = max(block_size(rows.x.device, 14) // p.row_cost(missing=False), 256)
    blocks = (_tree.cast(rows.block(span), dtype) for span in spans(rows.x.shape[-2], step))
    found = functools.reduce(Statistics.merge, (_e_step(p, origin.to(dtype), b) for b in blocks))
    return found if found.score.isfinite().all() else _by_reference(p, rows)


def _e_step(p: Parameters, origin: Tensor, rows: Rows) -> Statistics:
    normal, dtype = LowRankNormal.of(p.components), p.logits.dtype
    factors = normal.infer_about(origin, rows.x)
    wide = replace(rows, weight=rows.weights().to(dtype))
    count, shares, score = weigh(p.logits, factors.log_density.to(dtype), wide, normalize=True)
    own, shares = shares[0] > _NEGLIGIBLE, shares.to(rows.x.dtype)
    parts = []
    for k, index in enumerate(mask.nonzero().squeeze(-1) for mask in own):
        centre = normal.means[:, k : k + 1].to(rows.x.dtype)
        x = rows.x[0].index_select(0, index).unsqueeze(0)
        z = factors.root[:, k].to(x.dtype) @ factors.whitened[:, k].index_select(-1, index)
        parts.append(moments_about(centre, x, z, shares[:, k : k + 1, index], dtype))
    moments = _tree.apply(lambda *leaves: torch.cat(leaves, 1), *parts)
    return Statistics(count, (moments.widened_by(factors.covariance.squeeze(-3)),), score)
