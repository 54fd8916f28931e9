"""The E-step as the textbook has it: for any family and device, and differentiable.

Each component is taken about its own mean, so nothing cancels. The other kernels are tested
against it.
"""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import block_size, spans
from torchgmm._distribution.parameters import Parameters
from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments, ratio
from torchgmm._passes.kernel import Kernel, Want, Workload, is_small
from torchgmm._passes.precision import Precision
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics, merged
from torchgmm.families._family import Family


def e_step(p: Parameters, rows: Rows, normalize: bool = True) -> Statistics:
    """The E-step on one block of rows, in their dtype."""
    p = _tree.cast(p, rows.x.dtype)
    log_probs = p.family.log_prob(p.components, x := rows.values, rows.missing)
    count, shares, score = weigh(p.logits, log_probs, rows, normalize)
    return Statistics(count, p.family.moments(p.components, x, shares, rows.missing), score)


def weigh(
    logits: Tensor, log_probs: Tensor, rows: Rows, normalize: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Each component's count, its responsibilities normalized over the rows, and the score."""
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


def _whitened_e_step(
    p: Parameters, blocks: Iterable[Rows], dtype: torch.dtype, normalize: bool
) -> Statistics:
    """In float32, which strong correlations would exhaust, so the moments are of whitened rows."""
    normal, whiten = p.normal(), whitener(p, dtype)
    total: Any = None
    for rows in blocks:
        whitened, log_probs = whiten(rows.x)
        count, shares, score = weigh(p.logits, log_probs, rows, normalize)
        found = Statistics(count, (Moments.of(whitened, shares, normal.structure.dense),), score)
        total = merged(total, _tree.cast(found, p.logits.dtype))
    (moments,) = total.moments
    moments = Moments(normal.shifted(moments.mean), normal.unwhitened(moments.covariance))
    return replace(total, moments=(moments,))


def whitener(p: Parameters, dtype: torch.dtype) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """From rows in `dtype` to `L⁻¹ (x − μ)`, `(M, K, D, N)`, and their log-densities."""
    normal = p.normal()
    inverse, near = normal.whitener, normal.means.detach().to(dtype).unsqueeze(-1)
    offset = mx.times(inverse, normal.means.unsqueeze(-1) - near).to(dtype)
    inverse, log_peak = inverse.to(dtype), normal.log_peak.to(dtype).unsqueeze(-1)

    def whiten(x: Tensor) -> tuple[Tensor, Tensor]:
        whitened = mx.times(inverse, x.mT.contiguous().unsqueeze(-3) - near) - offset
        return whitened, torch.sub(log_peak, whitened.square().sum(-2), alpha=0.5)

    return whiten


def keeps_dtype(family: Family, rows: Rows) -> bool:
    """Whether the rows are spared float64 unchecked: most GPUs do it at 1/64 of the rate."""
    return rows.family_for(family).is_normal and not rows.missing and not rows.x.is_cpu


class ReferenceKernel(Kernel):
    def declines(self, workload: Workload) -> None:
        return None

    def precisions(self, p: Parameters, rows: Rows) -> list[Precision]:
        own, widest = Precision(rows.x.dtype, centred=True), Precision(p.logits.dtype, centred=True)
        if keeps_dtype(p.family, rows):
            return [own]
        checkable = rows.family_for(p.family).is_elliptical and not rows.missing and rows.x.is_cpu
        return [own, widest] if checkable and own != widest and not is_small(p, rows) else [widest]

    def expect(
        self, p: Parameters, rows: Rows, precision: Precision, normalize: bool
    ) -> Statistics:
        """In blocks that keep to the memory budget."""
        p = rows.model_for(p)
        n_rows, room = rows.x.shape[-2], block_size(rows.x.device) // p.row_cost(rows.missing)
        step = min(max(room, p.fewest_rows()), n_rows)
        dtype, parts = precision.dtype, []
        for models in spans(len(p.logits), room // max(step, 1)):
            some, theirs = _tree.take(p, models), rows.for_models(models)
            blocks = (_tree.cast(theirs.block(span), dtype) for span in spans(n_rows, step))
            if dtype != p.logits.dtype and p.family.is_normal and not rows.missing:
                parts.append(_whitened_e_step(some, blocks, dtype, normalize))
            else:
                each = (_tree.cast(e_step(some, b, normalize), p.logits.dtype) for b in blocks)
                parts.append(functools.reduce(Statistics.merge, each))
        return _tree.cat(parts)

    def score(self, p: Parameters, rows: Rows, precision: Precision, want: Want) -> Tensor:
        x = rows.block(slice(None)).values
        return answer(_tree.cast(rows.model_for(p), x.dtype), x, want, rows.missing)


REFERENCE = ReferenceKernel()


def answer(p: Parameters, x: Tensor, want: Want, missing: bool) -> Tensor:
    """For any batch shapes that broadcast."""
    if want == "log_prob":
        return p.log_prob(x, missing)
    if want == "posterior":  # with the rows last, since torch is slow along a short axis
        return p.log_joint(x, missing).mT.softmax(-2).mT.contiguous()
    return p.log_joint(x, missing) if want == "joint" else p.predict(x, missing)
