"""MAP adaptation of a background model (Reynolds, Quatieri and Dunn 2000).

Each component counts as `relevance` rows of its own beside those that it is responsible for.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._checks import one_of, real
from torchgmm._devices import block_size, full_precision, spans, widen
from torchgmm._distribution.parameters import log_weights
from torchgmm._inputs.frames import Arguments
from torchgmm._inputs.groups import buckets, group_codes
from torchgmm._inputs.observations import Observations
from torchgmm._math.criteria import WeightSums
from torchgmm._math.moments import ratio
from torchgmm._methods.problem import FREEZABLE
from torchgmm._modules.snapshot import Snapshot
from torchgmm._passes.pass_ import Pass
from torchgmm._passes.rows import Rows
from torchgmm._passes.scores import score
from torchgmm._passes.statistics import Statistics
from torchgmm._tree import Tensors
from torchgmm.families._any_gaussian import is_gaussian
from torchgmm.families._estimator import Held


def names_to_update(update: Iterable[str]) -> set[str]:
    names = [update] if isinstance(update, str) else update
    return {one_of("Each name in update", name, FREEZABLE) for name in names}


@torch.no_grad()
def adapted(model: Snapshot, given: Arguments, relevance: float, update: set[str]) -> Snapshot:
    """What is not updated is a view of the background's."""
    spec, relevance = model.spec, real("relevance", relevance, positive=True)
    if model.batch_shape or not is_gaussian(spec.family):
        kind = "a batch" if model.batch_shape else spec.family
        raise ValueError(
            f"adapt needs one Gaussian mixture with no noise as the background, but this is "
            f"{kind}. Use one model, as in model[0], or fit with init=model.distribution()."
        )
    column = given.groups if isinstance(given.groups, str) else None
    names = replace(spec.vocabulary, groups=given.keys(), group_column=column)
    data = given.read(names, spec.n_features)
    data = data.detach().to(*spec.placement(data.x))
    missing = model.check(data)
    if not data.x.numel():
        raise ValueError("x has no rows to adapt to. Pass some.")

    codes, n_groups = (None, 0) if data.groups is None else group_codes(data, None)
    batch = data.batch_shape() if codes is None else torch.Size([n_groups])
    p = model.parameters.expand([batch.numel()])
    moved = {"means"} & update if "covariances" not in update else p.components.keys()
    components = {name: p.components[name].new_empty(p.components[name].shape) for name in moved}
    count = p.logits.new_empty(p.logits.shape)
    for places, rows in _data_sets(data, codes, batch, missing, p.n_components):
        step = _by_moments if "covariances" in update or missing else _by_means
        rows = rows if data.weight is None else _as_counts(rows)
        found, own = _tree.cast(step(model, rows, relevance, update), count.dtype)
        count[places] = found
        for name, leaf in components.items():
            leaf[places] = own[name]

    p = replace(p, components=p.components | components)
    if "weights" in update:
        shares = p.weights.lerp(ratio(count, count.sum(-1, True)), count / (count + relevance))
        p = replace(p, logits=log_weights(shares))
    buffers = {name: t.expand(batch + t.shape) for name, t in model.buffers.items()}
    buffers["seen"] = (count + relevance).sum(-1).reshape(batch)
    spec = replace(spec, names=names, batch_shape=batch, given=False)
    return Snapshot(spec, p.reshape(*batch), buffers)


def _data_sets(
    data: Observations, codes: Tensor | None, batch: torch.Size, missing: bool, n_components: int
) -> Iterator[tuple[Tensor | slice, Rows]]:
    """A few at a time, with their places. Groups are of about one size, so little is padding."""
    room = block_size(data.x.device, 4) // (n_components + data.x.shape[-1])
    if codes is None:
        rows = data.rows(batch, missing)
        for some in spans(len(rows.x), room // max(rows.x.shape[-2], data.x.shape[-1])):
            yield some, rows.for_models(some)
        return
    for bucket in buckets(codes, batch[0]):
        for part in bucket.split(room, least=data.x.shape[-1]):
            weight = part.real.to(data.x.dtype)
            weight = weight if data.weight is None else weight * data.weight[part.rows]
            x = data.x.index_select(0, part.rows.flatten()).unflatten(0, part.rows.shape)
            yield part.groups, Rows(x, weight, missing=missing)


def _as_counts(rows: Rows) -> Rows:
    """Weights that are not whole are relative, as they are to `fit`."""
    sums = WeightSums.of(weight := rows.weights())
    return replace(rows, weight=weight * ratio(sums.n_rows, sums.total).to(weight).unsqueeze(-1))


def _by_means(
    model: Snapshot, rows: Rows, relevance: float, update: set[str]
) -> tuple[Tensor, Tensors]:
    """Each component's count, and its new mean. The rows of all sets are scored as one table."""
    background, x, weight = model.parameters, rows.x, rows.weights().unsqueeze(-2)
    means, origin = background.components["means"], background.mean()
    shares = score(background, x.flatten(0, 1), "posterior").unflatten(0, x.shape[:2]).mT
    with full_precision(x.device):
        count, sums = (weight @ shares.mT).mT, shares @ (x - origin).mul_(weight.mT)
    step = sums.addcmul_(count, origin - means).div_(count + relevance)
    return count.squeeze(-1), {"means": step.add_(means)}


def _by_moments(
    model: Snapshot, rows: Rows, relevance: float, update: set[str]
) -> tuple[Tensor, Tensors]:
    """One M-step on the rows together with those that the background stands for."""
    p = _tree.apply(widen, model.parameters).expand([len(rows.x)])
    scale = widen(model.buffers["scale"]).expand(len(rows.x), -1)
    estimator = p.family.estimator(p.family.origin(p.components, scale), scale * 0, rows.x.dtype)
    least = widen(model.buffers["ridge"].maximum(model.buffers["floor"])).expand_as(scale)
    estimator = estimator.with_bounds(scale * 0, least)
    found = Pass.for_step(p, rows).expect(p, rows, estimator)
    own = torch.full_like(found.count, relevance)
    held = Held(*(torch.full_like(own, name not in update).bool() for name in FREEZABLE[1:]))
    with full_precision(rows.x.device):
        both = Statistics(own, p.family.implied_moments(p.components), found.score).merge(found)
        return found.count, estimator.maximize(p.components, both.count, both.moments, held)[0]
