"""The Gaussian E-step as two matrix products, on any device.

With the sufficient statistics `T = (1, x, upper triangle of x x')` of the rows and the natural
parameters η, all log-densities are `η T`, and all sums `r T'`. No tensor of N × K × D exists.

Tied components differ only by terms that are linear in the row, so `T = (1, x)` will do. What is
quadratic is needed only as a sum over the rows, their scatter.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import block_size, spans, upload, widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments, ratio
from torchgmm._passes.kernel import SMALL, Kernel, Want, Workload, is_small
from torchgmm._passes.precision import Precision
from torchgmm._passes.reference import negligible
from torchgmm._passes.rows import Prepared, Rows
from torchgmm._passes.statistics import Statistics
from torchgmm.families._family import Family

_WORTH_A_WAIT = 1e9  # multiplications, which take a GPU's reference pass a millisecond or more


class ProductsKernel(Kernel):
    def declines(self, workload: Workload) -> str | None:
        if not workload.family.is_normal or workload.missing:
            return "it is for Gaussians on complete rows"
        if workload.device.type != "cpu":
            if workload.purpose != "fit" or workload.work < _WORTH_A_WAIT:
                return "the check of its accuracy would wait for the device"
        elif workload.purpose == "score" and workload.work <= 8 * SMALL:
            return "the check of its accuracy would take longer than it saves"
        (structure,) = workload.family.structures()
        wide = workload.n_features > 16 + 3 * workload.n_components
        if structure.dense and wide and not workload.is_tied_fit:
            return "with so many features for each component, T takes longer than whitening"
        return None

    def precisions(self, p: Parameters, rows: Rows) -> list[Precision]:
        dtypes = [p.logits.dtype] if is_small(p, rows) else [rows.x.dtype, p.logits.dtype]
        return [Precision(dtype, centred=False) for dtype in dict.fromkeys(dtypes)]

    def prepare(self, family: Family, rows: Rows) -> Rows:
        (structure,), (n_sets, n_rows, n_features) = family.structures(), rows.x.shape
        tied = structure.shared and structure.dense
        width = 1 + (n_features if tied else family.width(n_features))
        fits = n_sets * n_rows * width <= block_size(rows.x.device, 4)
        if not (fits or tied):
            return rows
        weight = widen(rows.weights()).unsqueeze(-2)
        origin = ratio(weight, weight.sum(-1, keepdim=True)).to(rows.x.dtype) @ rows.x
        t = None
        if fits:
            t, products = _room_for_t(weight.new_empty(n_sets, width, n_rows), n_features)
            _fill(t, products, rows.x, origin)
        origin = widen(origin)
        return replace(rows, prepared=Prepared(origin, t, _scatter(rows, origin) if tied else None))

    def origin(self, p: Parameters, rows: Rows, normalize: bool) -> Tensor:
        if rows.prepared is None or not normalize:
            return super().origin(p, rows, normalize)
        return rows.of_each_model(rows.prepared.origin)

    def expect(
        self, p: Parameters, rows: Rows, precision: Precision, normalize: bool
    ) -> Statistics:
        rows = rows if normalize else replace(rows, prepared=None)  # whose origin outliers move
        origin, normal = widen(self.origin(p, rows, normalize).to(precision.dtype)), p.normal()
        tied = normalize and normal.structure.shared and normal.structure.dense
        natural, precision_matrix = _natural(p, origin, tied)
        parts: dict[int, tuple[Tensor, Tensor]] = {}
        for models, block, t, joint in _blocks(natural.to(precision.dtype), origin, rows):
            r, score = _weigh(joint, block, normalize)
            found = _sums(r, t), widen(score)
            before = parts.get(models.start)
            parts[models.start] = found if before is None else _tree.apply(torch.add, before, found)
        sums, score = _tree.cat([*parts.values()])
        count, averages = sums[..., 0], ratio(sums, sums[..., :1])
        mean, second = averages[..., 1 : 1 + p.n_features], averages[..., 1 + p.n_features :]
        if not tied:
            return Statistics(count, (Moments(mean + origin, _covariance(mean, second)),), score)
        scatter = _scatter(rows, origin)
        within = scatter - ((mean * count.unsqueeze(-1)).mT @ mean).unsqueeze(-3)
        pooled = Moments(mean + origin, ratio(within, count.sum(-1)[:, None, None, None]))
        return Statistics(count, (pooled,), score - (precision_matrix * scatter).sum((1, 2, 3)) / 2)

    def score(self, p: Parameters, rows: Rows, precision: Precision, want: Want) -> Tensor:
        origin = widen(self.origin(p, rows, normalize=True).to(precision.dtype))
        natural = _natural(p, origin, tied=False)[0].to(precision.dtype)
        tail = [p.n_components] if want in ("joint", "posterior") else []
        shape = (len(natural), rows.x.shape[-2], *tail)
        result = rows.x.new_empty(shape, dtype=torch.int64 if want == "label" else rows.x.dtype)
        done = 0
        for models, _, _, joint in _blocks(natural, origin, replace(rows, prepared=None)):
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


def of_clusters(
    rows: Rows, cluster: Tensor, weight: Tensor, n_clusters: int
) -> tuple[Tensor, tuple[Moments]] | None:
    """The weight and the moments of each, if the rows have their whole T."""
    if rows.prepared is None or rows.prepared.t is None or rows.prepared.scatter is not None:
        return None
    t, origin = rows.prepared.t, rows.of_each_model(rows.prepared.origin)
    r = weight.new_zeros(len(weight), n_clusters, weight.shape[-1])
    r.scatter_(-2, cluster.unsqueeze(-2), weight.unsqueeze(-2))
    sums = _sums(r, t[0] if len(t) == 1 else rows.of_each_model(t))
    mean, second = ratio(sums, sums[..., :1])[..., 1:].tensor_split([origin.shape[-1]], -1)
    return sums[..., 0], (Moments(mean + origin, _covariance(mean, second)),)


def _natural(p: Parameters, origin: Tensor, tied: bool) -> tuple[Tensor, Tensor]:
    """η, `(M, K, F)`, and the inverse covariances."""
    normal = p.normal()
    precision, offset = normal.precision, normal.means - origin
    linear = (
        offset @ precision.squeeze(-3)
        if tied
        else mx.times(precision, offset.unsqueeze(-1)).squeeze(-1)
    )
    constant = torch.sub(p.logits + normal.log_peak, (linear * offset).sum(-1), alpha=0.5)
    parts = [constant.clamp(min=-1e30).unsqueeze(-1), linear]  # −inf would turn to NaN in η T
    if not tied:
        quadratic = precision.flatten(-2)
        if mx.is_dense(precision):
            places, factors, _ = _triangle(p.n_features, origin.device)
            quadratic = quadratic.index_select(-1, places) * factors
        else:
            quadratic = quadratic * -0.5
        parts.append(quadratic.expand(-1, p.n_components, -1))
    return torch.cat(parts, -1), precision


def _weigh(joint: Tensor, block: Rows, normalize: bool) -> tuple[Tensor, Tensor]:
    """As `reference.weigh`, but in place: the weighted responsibilities, and the score."""
    weight = None if block.weight is None else block.weight.unsqueeze(-2)
    if not normalize:
        density = _exp_(joint)
        r = density if weight is None else density * weight
        return r, (r * density).sum(-1)
    joint = block.obey_labels(joint)
    log_prob, total = _softmax_(joint)
    scale = total.reciprocal_()
    if weight is not None:
        log_prob, scale = log_prob.mul_(weight), scale.mul_(weight)
    return joint.mul_(scale), log_prob.sum((-1, -2))


def _sums(r: Tensor, t: Tensor) -> Tensor:
    """`r T'`, `(M, K, F)`, in the widest dtype. BLAS is faster at its transpose."""
    sums = mx.long_product(t, r.flatten(0, 1) if t.ndim == 2 else r).mT
    return widen(sums).reshape(*r.shape[:2], -1)


def _exp_(values: Tensor) -> Tensor:
    """In base 2, since torch's `exp` is slow on −inf, and on AMD processors slow throughout."""
    least = negligible(values.dtype) / math.log(2)
    return torch.threshold_(values.mul_(1 / math.log(2)), least, -torch.inf).exp2_()


def _softmax_(joint: Tensor) -> tuple[Tensor, Tensor]:
    """Turn `joint` into posteriors, short of a division. Returns the log-sum and that divisor."""
    top = joint.amax(-2, keepdim=True)
    total = _exp_(joint.sub_(top)).sum(-2, keepdim=True)
    return top.add_(total.log()), total


def _covariance(mean: Tensor, second: Tensor) -> Tensor:
    """From the means of T's first-order and second-order parts."""
    n_features = mean.shape[-1]
    if second.shape[-1] > n_features:
        second = second.index_select(-1, _triangle(n_features, mean.device)[2])
    second = second.unflatten(-1, (n_features, -1))
    return second - mx.outer(mean, second)


def _scatter(rows: Rows, origin: Tensor) -> Tensor:
    """`Σ weight (x − origin)(x − origin)'`, `(M or 1, 1, D, D)`, in the widest dtype."""
    if rows.prepared is not None and rows.prepared.scatter is not None:
        return rows.of_each_model(rows.prepared.scatter)
    total = origin.new_zeros(())
    for span in spans(rows.x.shape[-2], max(block_size(origin.device) // origin.numel(), 512)):
        block = rows.block(span)
        x = (block.x - origin).mT
        total = total + (x * block.weights().unsqueeze(-2)) @ x.mT
    return total.unsqueeze(-3)


def _blocks(
    natural: Tensor, origin: Tensor, rows: Rows
) -> Iterator[tuple[slice, Rows, Tensor, Tensor]]:
    """Yield some models, a block of their rows, its T, and `η T`. The next overwrites those two."""
    (n_models, n_components, width), (_, n_rows, n_features) = natural.shape, rows.x.shape
    stored = None if rows.prepared is None else rows.prepared.t
    room = block_size(natural.device) // (
        n_components + (width if stored is None or len(stored) > 1 else 0)
    )
    step = min(max(room, 1024), n_rows)
    if stored is not None:
        stored = stored.to(natural.dtype)
        for models in spans(n_models, room // n_rows):
            theirs = rows.for_models(models)
            t = stored[0] if len(stored) == 1 else rows.of_each_model(stored, models)
            yield models, theirs.block(slice(None)), t, natural[models] @ t
        return
    buffers: dict[tuple[int, int], tuple[Tensor, list[tuple[Tensor, ...]], Tensor]] = {}
    origin = origin.to(natural.dtype).expand(n_models, -1, -1)
    for models in spans(n_models, room // step):
        eta, theirs = natural[models], rows.for_models(models)
        for span in spans(n_rows, step):
            block = theirs.block(span)
            if (size := (len(eta), block.x.shape[-2])) not in buffers:
                t, products = _room_for_t(eta.new_empty(size[0], width, size[1]), n_features)
                buffers[size] = t, products, eta.new_empty(size[0], n_components, size[1])
            t, products, joint = buffers[size]
            _fill(t, products, block.x, origin[models])
            yield models, block, t, torch.bmm(eta, t, out=joint)


def _room_for_t(t: Tensor, n_features: int) -> tuple[Tensor, list[tuple[Tensor, ...]]]:
    """With the views of it that are multiplied, and the one that takes each product."""
    t[:, 0] = 1
    x, second = t[:, 1 : 1 + n_features], t[:, 1 + n_features :]
    if second.shape[1] <= n_features:
        return t, [(x, x, second)] if second.shape[1] else []
    pieces = second.split(list(range(n_features, 0, -1)), 1)
    return t, [(x[:, i : i + 1], x[:, i:], piece) for i, piece in enumerate(pieces)]


def _fill(t: Tensor, products: list[tuple[Tensor, ...]], x: Tensor, origin: Tensor) -> None:
    t[:, 1 : 1 + x.shape[-1]].copy_(x.mT).sub_(origin.mT)
    for left, right, out in products:
        torch.mul(left, right, out=out)


@functools.lru_cache(maxsize=16)
def _triangle(n_features: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Where T's second-order entries lie in a flat matrix, their factors in η, and the way back."""
    with torch.inference_mode(False), torch.device("cpu"):
        row, column = torch.triu_indices(n_features, n_features)
        back = torch.empty(n_features, n_features, dtype=torch.int64)
        back[row, column] = back[column, row] = torch.arange(len(row))
        found = row * n_features + column, torch.where(row == column, -0.5, -1.0), back.flatten()
        return _tree.apply(lambda leaf: upload(leaf, device), found)
