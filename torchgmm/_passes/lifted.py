"""The Gaussian kernel of two matrix products, on any device.

Each centred row is lifted to `T = (1, x, upper triangle of x x')`. All log-densities are then
`η T`, and all statistics `r T'`, so that no tensor of N × K × D exists. The form cancels:
`precision.py` says when it may be used.
"""

import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import block_size, full_precision, on_host, spans, upload
from torchgmm._distribution.parameters import Parameters
from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments, ratio
from torchgmm._passes.direct import DIRECT, negligible
from torchgmm._passes.kernel import SMALL, Kernel, Want, Workload
from torchgmm._passes.precision import Precision, centre, needed
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm._passes.whitened import WHITENED


class LiftedKernel(Kernel):
    """What would cancel too much, it leaves to the kernels that do not."""

    def wins(self, workload: Workload) -> bool:
        if not workload.is_normal or (workload.stepping and workload.keeps_dtype):
            return False
        if workload.scoring and not (workload.on_host and workload.work > 8 * SMALL):
            return False  # it must look at the values first
        # With many features and few components, writing T costs more than whitening does.
        (structure,) = workload.family.structures()
        return not structure.dense or workload.n_features <= 16 + 3 * workload.n_components

    def expect(
        self, p: Parameters, rows: Rows, precision: Precision, normalize: bool
    ) -> Statistics:
        if precision == Precision.EXACT:
            return DIRECT.expect(p, rows, precision, normalize)
        if precision == Precision.CENTRED and p.normal().structure.dense and not rows.x.is_cpu:
            return WHITENED.expect(p, rows, precision, normalize)
        dtype = rows.x.dtype if precision == Precision.NATIVE else p.logits.dtype
        return _expect(p, rows, dtype, normalize)

    def score(self, p: Parameters, rows: Rows, want: Want) -> Tensor:
        if not on_host(rows.x):  # where the look at its values would wait
            return DIRECT.score(p, rows, want)
        wide, x = _tree.cast(p, torch.float64), rows.x
        tame = (x.amax() < 1e12) & (x.amin() > -1e12)
        if (needed(wide, x.dtype).any() | ~tame).numpy():
            return DIRECT.score(p, rows, want)
        with full_precision(x.device):
            return _score(wide, rows, x.dtype, want)


def _expect(p: Parameters, rows: Rows, dtype: torch.dtype, normalize: bool) -> Statistics:
    origin = centre(p, normalize).to(dtype)
    natural = _natural(p, origin).to(dtype)
    sums = torch.zeros_like(natural.mT, dtype=p.logits.dtype)
    score = torch.zeros_like(p.logits[:, 0] if normalize else p.logits)
    for models, block, lifted, r in _blocks(natural, origin, rows):
        if normalize:
            r = block.obey_labels(r)
            log_prob, total = _softmax_(r)
            scale = total.reciprocal_()
            if block.weight is not None:
                log_prob.mul_(block.weight.unsqueeze(-2))
                scale.mul_(block.weight.unsqueeze(-2))
            score[models] += log_prob.squeeze(-2).sum(-1)
            r.mul_(scale)
        else:
            density = _exp_(r)
            r = density if block.weight is None else density * block.weight.unsqueeze(-2)
            score[models] += (r * density).sum(-1)
        sums[models] += mx.long_product(lifted, r)
    return Statistics(sums[:, 0], (_moments(sums.mT, origin),), score)


def _score(p: Parameters, rows: Rows, dtype: torch.dtype, want: Want) -> Tensor:
    origin = centre(p, normalize=True).to(dtype)
    tail = [p.n_components] if want in ("joint", "posterior") else []
    shape = (len(origin), rows.x.shape[-2], *tail)
    result = rows.x.new_empty(shape, dtype=torch.int64 if want == "label" else rows.x.dtype)
    done = 0
    for models, _, _, joint in _blocks(_natural(p, origin).to(dtype), origin, rows):
        if want == "log_prob":
            answer = _softmax_(joint)[0].squeeze(-2)
        elif want == "joint":
            answer = joint.masked_fill_(joint < -1e29, -torch.inf).mT
        elif want == "posterior":
            answer = joint.div_(_softmax_(joint)[1]).mT
        else:
            answer = joint.mT.contiguous().argmax(-1)
        result[models, done : done + joint.shape[-1]] = answer
        done = (done + joint.shape[-1]) % shape[1]
    return result


def _blocks(
    natural: Tensor, origin: Tensor, rows: Rows
) -> Iterator[tuple[slice, Rows, Tensor, Tensor]]:
    """Yield some models, a block of their rows, its T and `η T`, in buffers that are reused."""
    n_models, n_components, width = natural.shape
    n_rows, n_features = rows.x.shape[-2:]
    room = block_size(natural.device) // (width + n_components)
    step = min(max(room, 1024), n_rows)
    many = min(max(room // step, 1), n_models)
    buffers: dict[torch.Size, tuple[Tensor, Tensor, list[tuple[Tensor, ...]]]] = {}
    for models in spans(n_models, many):
        eta, middle, theirs = natural[models], origin[models].mT, rows.for_models(models)
        for span in spans(n_rows, step):
            block = theirs.block(span)
            size = torch.Size([len(eta), block.x.shape[-2]])
            if size not in buffers:
                buffers[size] = _buffers(eta, size[1], n_features)
            lifted, joint, products = buffers[size]
            lifted[:, 1 : 1 + n_features].copy_(block.x.mT).sub_(middle)
            for left, right, out in products:
                torch.mul(left, right, out=out)
            yield models, block, lifted, torch.bmm(eta, lifted, out=joint)


def _buffers(
    natural: Tensor, n_rows: int, n_features: int
) -> tuple[Tensor, Tensor, list[tuple[Tensor, ...]]]:
    """Room for T and `η T`, and the views of T whose products fill its second-order part."""
    n_models, n_components, width = natural.shape
    lifted = natural.new_empty(n_models, width, n_rows)
    lifted[:, 0] = 1
    x, second = lifted[:, 1 : 1 + n_features], lifted[:, 1 + n_features :]
    products: list[tuple[Tensor, ...]] = [(x, x, second)]
    if second.shape[1] > n_features:
        pieces = second.split(list(range(n_features, 0, -1)), 1)
        products = [(x[:, i : i + 1], x[:, i:], piece) for i, piece in enumerate(pieces)]
    return lifted, natural.new_empty(n_models, n_components, n_rows), products


def _exp_(values: Tensor) -> Tensor:
    least = negligible(values.dtype)
    return torch.threshold_(values.clamp_min_(least - 1).exp_(), math.exp(least), 0)


def _softmax_(joint: Tensor) -> tuple[Tensor, Tensor]:
    """Turn `joint` into posteriors, short of a division. Returns the log-sum and that divisor."""
    top = joint.amax(-2, keepdim=True)
    total = _exp_(joint.sub_(top)).sum(-2, keepdim=True)
    return top.add_(total.log()), total


@functools.lru_cache(maxsize=16)
def _triangle(n_features: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Where T's second-order entries lie in a flat matrix, their factors in η, and the way back."""
    with torch.inference_mode(False), torch.device("cpu"):
        row, column = torch.triu_indices(n_features, n_features)
        back = torch.empty(n_features, n_features, dtype=torch.int64)
        back[row, column] = back[column, row] = torch.arange(len(row))
        found = row * n_features + column, torch.where(row == column, -0.5, -1.0), back.flatten()
        return _tree.apply(lambda leaf: upload(leaf, device), found)


def _natural(p: Parameters, origin: Tensor) -> Tensor:
    """η, `(M, K, F)`."""
    normal = p.normal()
    whitener = normal.whitener
    whitened = mx.times(whitener, (normal.means - origin).unsqueeze(-1))
    constant = torch.sub(p.logits + normal.log_peak, whitened.square().sum((-1, -2)), alpha=0.5)
    linear = mx.times(mx.transpose(whitener), whitened).squeeze(-1)
    precision = mx.square(mx.transpose(whitener)).flatten(-2)
    if mx.is_dense(whitener):
        places, halves, _ = _triangle(p.n_features, origin.device)
        quadratic = precision[..., places] * halves
    else:
        quadratic = precision * -0.5
    # −inf would turn to NaN in the product.
    constant = constant.clamp(min=-1e30).unsqueeze(-1)
    return torch.cat([constant, linear, quadratic.expand(-1, p.n_components, -1)], -1)


def _moments(sums: Tensor, origin: Tensor) -> Moments:
    n_features = origin.shape[-1]
    averages = ratio(sums, sums[..., :1])
    mean, second = averages[..., 1 : 1 + n_features], averages[..., 1 + n_features :]
    if second.shape[-1] > n_features:
        second = second[..., _triangle(n_features, sums.device)[2]]
    second = second.unflatten(-1, (n_features, -1))
    return Moments(mean + origin, second - mx.outer(mean, second))
