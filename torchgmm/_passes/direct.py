"""The plain kernel: any family, differentiable, and stable because nothing in it cancels."""

from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import block_size, spans
from torchgmm._distribution.parameters import Parameters
from torchgmm._math.moments import ratio
from torchgmm._passes.kernel import Kernel, Want, Workload
from torchgmm._passes.precision import Precision
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics, merged


class DirectKernel(Kernel):
    def wins(self, workload: Workload) -> bool:
        return True

    def expect(
        self, p: Parameters, rows: Rows, precision: Precision, normalize: bool
    ) -> Statistics:
        n_rows, dtype = rows.x.shape[-2], precision.centred_dtype(rows.x.dtype, p.logits.dtype)
        room = block_size(rows.x.device) // p.row_cost(rows.gaps)
        step = min(max(room, p.fewest_rows()), n_rows)
        parts = []
        for models in spans(len(p.logits), room // max(step, 1)):
            some, theirs = _tree.take(p, models), rows.for_models(models)
            tally: Any = None
            for span in spans(n_rows, step):
                found = self.block(some, _tree.cast(theirs.block(span), dtype), normalize)
                tally = merged(tally, _tree.cast(found, p.logits.dtype))
            parts.append(tally)
        return _tree.cat(parts)

    def block(self, p: Parameters, rows: Rows, normalize: bool) -> Statistics:
        """Of rows that are few enough to take at once, in their dtype."""
        p = _tree.cast(p, rows.x.dtype)
        log_probs = p.family.log_prob(p.components, rows.x, rows.gaps)
        count, shares, score = weigh(p.logits, log_probs, rows, normalize)
        return Statistics(count, p.family.moments(p.components, rows.x, shares, rows.gaps), score)

    def score(self, p: Parameters, rows: Rows, want: Want) -> Tensor:
        x, gaps = rows.block(slice(None)).x, rows.gaps
        if want == "log_prob":
            return p.log_prob(x, gaps)
        if want == "posterior":  # with the rows last, since torch is slow along a short axis
            return p.log_joint(x, gaps).mT.softmax(-2).mT.contiguous()
        return p.log_joint(x, gaps) if want == "joint" else p.predict(x, gaps)


DIRECT = DirectKernel()


def weigh(
    logits: Tensor, log_probs: Tensor, rows: Rows, normalize: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Each component's count, the share of each row in it, and the score."""
    log_joint = log_probs + logits.to(log_probs.dtype).unsqueeze(-1)
    weight = rows.weights()
    if normalize:
        log_joint = rows.obey_labels(log_joint)
        log_prob = log_joint.logsumexp(-2, keepdim=True)
        r = _exp(log_joint - log_prob) * weight.unsqueeze(-2)
        score = (log_prob.squeeze(-2) * weight).sum(-1)
    else:
        density = _exp(log_joint)
        r = density * weight.unsqueeze(-2)
        score = (r * density).sum(-1)
    count = r.sum(-1)
    return count, ratio(r, count.unsqueeze(-1)), score


def negligible(dtype: torch.dtype) -> float:
    """The log of what counts as 0. Far above the denormals, which cost more than all else."""
    return -50.0 if dtype == torch.float32 else -200.0


def _exp(values: Tensor) -> Tensor:
    least = negligible(values.dtype)
    return values.clamp(min=least).exp() * ~(values <= least)
