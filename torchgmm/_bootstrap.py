"""Standard errors, from refits of a model to its data under random weights."""

import math
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._checks import whole
from torchgmm._distribution.mixture import Mixture
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.report import ignore, warn
from torchgmm._fit.settings import PER_ROW
from torchgmm._inputs.groups import group_codes, reweighted_copies
from torchgmm._inputs.loaders import is_loader
from torchgmm._inputs.observations import Observations
from torchgmm._math.criteria import WeightSums
from torchgmm._math.moments import ratio
from torchgmm._memory import require_memory
from torchgmm._modules import fitting, planning, scoring
from torchgmm._modules.arranging import in_order
from torchgmm._modules.model import MixtureModel
from torchgmm._modules.snapshot import Snapshot
from torchgmm._random import gamma, generator_from

Model = TypeVar("Model", bound=MixtureModel)

_CELLS = 2**24  # of the data, counted for each refit, in one batch
_DRAWS = 32  # from each component, by which it is recognized


@torch.no_grad()
def bootstrap(
    model: Model, x: Any, n: int = 200, *, seed: int | None = None, **fit_options: Any
) -> Model:
    """A batch of `n` refits, of shape `(n, *B)`, whose components are numbered as the model's.

    The spread of anything over the first axis is its standard error. Each refit starts from the
    model, and gives each row a random weight of mean 1 (Rubin's Bayesian bootstrap).

    Args:
        x: The table that the model was fitted to.
        fit_options: In the place of that fit's own, which the model keeps. If its
            weights, labels, groups or errors were arrays, they must be given again.

    >>> from torchgmm import GaussianMixture
    >>> x = torch.cat([torch.randn(400, 1), torch.randn(400, 1) + 10])
    >>> errors = bootstrap(GaussianMixture(2).fit(x), x).means.std(0)
    >>> bool(((errors - 0.05).abs() < 0.02).all())
    True
    """
    n, fitted = whole("n", n, 2), model._snapshot()
    p = fitted.parameters
    if is_loader(x):
        raise ValueError("bootstrap needs the table in memory. Pass it as one array.")
    if starts := sorted(fit_options.keys() & {"init", "n_init", "warm_start"}):
        raise ValueError(f"Each refit starts from the model. Leave out {' and '.join(starts)}.")
    beside = fitted.as_fitted(x, **{name: fit_options.pop(name, None) for name in PER_ROW})
    data, generator = fitted.spec.read(x, **beside), generator_from(seed, p.logits.device)
    fitted.check(data)
    if data.batch_shape(p.batch_shape) != p.batch_shape:
        raise ValueError(f"x must hold one data set for each model, {tuple(p.batch_shape)}.")
    fit_options = _kept_options(fitted) | fit_options
    size = 64 * n * sum(leaf.numel() for leaf in _tree.leaves(p)) + 8000 * n * p.batch_shape.numel()
    require_memory(size, p.logits.device, f"A bootstrap of {n:,} refits", "Ask for fewer.")

    copies = p.batch_shape.numel() if data.groups is None else 1
    step = max(_CELLS // max(copies * data.x.shape[-2:].numel(), 1), 1)
    sizes = [min(step, n - done) for done in range(0, n, step)]
    refits = Snapshot.cat([_refits(fitted, data, size, generator, fit_options) for size in sizes])
    if not fit_options.get("frozen"):  # whose masks go by the model's order
        original = p.reshape(p.batch_shape.numel())
        refits = _matched(refits, original, generator, alike=data.labels is not None)
    found = model._from(refits.reshape((n, *p.batch_shape), fitted.spec.vocabulary.ungrouped()))
    _warn_about(found, model)
    return found


def _kept_options(model: Snapshot) -> dict[str, Any]:
    if (kept := model.settings) is None:  # a state dict has none
        robust = model.report is not None and model.report.smoothing is not None
        return {"method": "l2e" if robust else "em"}
    # A fixed number of iterations from the model would not carry a refit to its own optimum.
    limits = {} if kept.tol == 0 else {"max_iter": kept.max_iter, "tol": kept.tol}
    return {"method": kept.method, "frozen": kept.frozen, **limits}


def _refits(
    model: Snapshot,
    data: Observations,
    n: int,
    generator: torch.Generator | None,
    options: dict[str, Any],
) -> Snapshot:
    start, x = model.parameters, data.x
    start = start.expand((n, *start.batch_shape))
    shape = (*start.batch_shape, x.shape[-2]) if data.groups is None else (n, len(x))
    weight = _random_weights(model, data, shape, generator)
    frozen = options.get("frozen")
    masks = planning.frozen_masks(model.spec, frozen or (), model.batch_shape, x.device)
    if data.groups is None:
        data = replace(data, weight=weight)
    else:
        codes, n_groups = group_codes(data, model.batch_shape)
        data, start = reweighted_copies(data, codes, n_groups, weight), start.reshape(n * n_groups)
    frozen = {name: mask.repeat(n, 1).view_as(start.logits) for name, mask in masks.items()}
    options = options | {"frozen": frozen, "counts": True, "init": Mixture._of(start), "seed": 0}
    spec, names = replace(model.spec, batch_shape=None), model.spec.vocabulary.with_group_codes()
    refits, _ = fitting.fit(spec, None, warn=ignore, names=names, **data.arguments, **options)
    return replace(refits.flat(), settings=None)


def _random_weights(
    model: Snapshot,
    data: Observations,
    shape: tuple[int, ...],
    generator: torch.Generator | None,
) -> Tensor:
    """Scaled so that they add up to about the rows that the data's own weights count as."""
    weight = data.x.new_ones(shape[-1]) if data.weight is None else data.weight
    sums = WeightSums.of(weight, scoring.by_model(model, data))
    each = ratio(sums.n_rows, sums.total).to(weight.dtype), sums.whole
    unit, whole = (t.unsqueeze(-1) if data.groups is None else t[data.groups.long()] for t in each)
    # A count w stands for w rows, whose exponential weights sum to a gamma.
    return weight * unit * gamma(weight.where(whole & (weight > 0), 1).expand(shape), generator)


def _matched(
    refits: Snapshot, original: Parameters, generator: torch.Generator | None, alike: bool = False
) -> Snapshot:
    """Pair off the components greedily, the least divergent pair first.

    Args:
        alike: In one way for all refits, as labels number them, though the model may be sorted.
    """
    p, q, size = original.clusters, refits.parameters.clusters, original.n_components
    chosen = torch.arange(size, device=p.logits.device).repeat_interleave(_DRAWS)
    try:
        rows = p.family.draw(p.components, chosen.repeat(len(p.logits), 1), generator)
    except NotImplementedError:  # a family of the user's own, whose start must then suffice
        return refits

    def fit_to_draws(mixtures: Parameters) -> Tensor:
        """`(..., of the mixtures' components, of the original's)`."""
        log_prob = mixtures.family.log_prob(mixtures.components, rows)
        return log_prob.unflatten(-1, (size, _DRAWS)).mean(-1)

    own, q = fit_to_draws(p).diagonal(dim1=-2, dim2=-1), q.reshape(-1, len(p.logits))
    cost = (own.unsqueeze(-2) - fit_to_draws(q)).mT.nan_to_num(1e29).clamp(max=1e29)
    cost = cost.masked_fill((p.weights == 0).unsqueeze(-1) | (q.weights == 0).unsqueeze(-2), 1e30)
    cost = cost.mean(0).expand_as(cost) if alike else cost
    cost, numbers = cost.flatten(0, 1), torch.arange(size, device=cost.device)
    order = torch.zeros_like(cost[..., 0], dtype=torch.int64)
    for _ in range(size):
        best = cost.flatten(1).argmin(-1, keepdim=True)
        old, new = numbers == best // size, numbers == best % size
        order = torch.where(old, best % size, order)
        cost = cost.masked_fill(old.unsqueeze(-1) | new.unsqueeze(-2), math.inf)
    return in_order(refits, order)


def _warn_about(refits: MixtureModel, model: MixtureModel) -> None:
    assert refits.report is not None
    failed = refits.report.degenerate | ~refits.report.converged
    if failed.any():
        warn(
            f"{int(failed.sum())} of {failed.numel()} refits are degenerate or did not converge, "
            "as their report shows. Leave those out of the errors, or fit fewer components."
        )
    means, own = refits.means, model.means
    rounding = 1e-4 * model.scale.unsqueeze(-2) + 1e-5 * own.abs()
    astray = (means.mean(0) - own).abs() > 2 * means.std(0) + rounding
    if len(means) >= 20 and (astray.any(-1) & (model.weights > 0)).any():
        warn(
            "The refits agree with each other and not with the model, so their spread is not its "
            "error. Pass the data of its fit, and let that fit converge."
        )
