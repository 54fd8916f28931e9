"""A module's fit: from its arguments to the driver, and from the result into the module.

The module changes only in `adopt`, when all else has succeeded.
"""

import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch

from torchgmm import _tree
from torchgmm._distribution.mixture import Mixture
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit import settings
from torchgmm._fit.findings import findings
from torchgmm._fit.fit import Fit
from torchgmm._fit.plan import SMALLER, Plan
from torchgmm._fit.report import Report, Warn, ignore, warn
from torchgmm._fit.result import Result
from torchgmm._fit.solve import solve, solve_groups
from torchgmm._inputs.arrays import as_tensor
from torchgmm._inputs.feed import Feed
from torchgmm._inputs.frames import Arguments
from torchgmm._inputs.groups import group_codes
from torchgmm._inputs.loaders import first_batch, is_loader, unpack
from torchgmm._inputs.mapped import in_blocks, needs_blocks
from torchgmm._inputs.rounding import warn_about_rounding
from torchgmm._inputs.seeding import seeded
from torchgmm._memory import explaining_shortage
from torchgmm._modules.holder import Holder
from torchgmm._modules.naming import names_for
from torchgmm._modules.planning import goes_on, make_plan
from torchgmm._vocabulary import Vocabulary, column_names


@torch.inference_mode(False)
@torch.no_grad()
def fit(model: Holder, x: Any, *, warn: Warn = warn, **options: Any) -> Result:
    """`options` are those of `MixtureModel.fit`."""
    if is_loader(x) and options.get("seed") is not None:
        x = seeded(x, options["seed"])
    remedy = f"{SMALLER} Or give the rows in batches, by a loader."
    with explaining_shortage("The fit", remedy), _leaving_no_mode_behind():
        plan, feed = prepare(model, x, warn=warn, **options)
        if feed.groups is None:
            result = solve(Fit.of(plan, feed.data()))
        else:
            result = solve_groups(plan, feed.buckets(), len(feed.groups))
    adopt(model, plan, feed, result, warn)
    return result


@torch.inference_mode(False)
@torch.no_grad()
def fit_sizes(
    models: Sequence[Holder], x: Any, leads: Sequence[Parameters], **options: Any
) -> Parameters:
    """Fit new models that differ in K alone, the largest last, as one batch and in silence.

    What it returns can be one of the `leads` of another covariance type.
    """
    plan, feed = prepare(models[-1], x, warn=ignore, **options)
    sizes = torch.tensor([model.n_components for model in models], device=feed.first.x.device)
    plan = replace(plan, n_models=len(models), sizes=sizes, leads=tuple(leads))
    result = solve(Fit.of(plan, feed.data()))
    for model, place in zip(models, torch.arange(len(models), device=sizes.device), strict=True):
        own = result.of_some(place[None]).first_components(model.n_components)
        adopt(model, plan, feed, own, ignore)
    return result.parameters


@contextmanager
def _leaving_no_mode_behind() -> Iterator[None]:
    """Ctrl-C can strike as a pass leaves inference mode, whose guard then lives in the traceback.

    When that is freed it turns gradients off, so it must be freed before `fit` restores them.
    """
    try:
        yield
    except KeyboardInterrupt as interrupt:
        traceback.clear_frames(interrupt.__traceback__)
        raise


def prepare(
    model: Holder,
    x: Any,
    *,
    sample_weight: Any = None,
    labels: Any = None,
    groups: Any = None,
    names: Vocabulary | None = None,
    given: dict[str, str | None] | None = None,
    warn: Warn = warn,
    **options: Any,
) -> tuple[Plan, Feed]:
    """Check the options and the shapes, though not yet the values.

    Args:
        names: Those of data that has been read before. Its labels and groups are then codes.
        given: For such data, the `Settings.given` of the arguments that it was read from.
    """
    if groups is None and needs_blocks(x, sample_weight, model._placement):
        x, sample_weight, labels = in_blocks(x, sample_weight, labels), None, None
    loader = x if is_loader(x) else None
    if loader is not None:
        x, sample_weight, labels = unpack(first_batch(loader, sample_weight, labels, groups))
        ambiguous = model.n_features != 1 and getattr(loader, "batch_size", None) is None
        if ambiguous and not column_names(x) and as_tensor(x).ndim < 2:
            raise ValueError(
                "The loader yields vectors, which could be single rows or batches of one "
                "feature. Yield batches of shape (N, D), or give the DataLoader a batch_size."
            )
    arguments, init = Arguments(x, sample_weight, labels, groups), options.get("init")
    given = settings.given(sample_weight, labels, groups) | (given or {})
    if names is None:
        names = names_for(
            model, arguments, goes_on=goes_on(model, **options), init=init, loader=loader
        )
        first = arguments.read(names, model.n_features)
    else:
        first = arguments.read(names.with_group_codes(), model.n_features)
    model = model._named(names)
    dtype, device = model._placement(first.x)
    warn_about_rounding(first, dtype, names.features, warn)
    first = first.detach().to(dtype, device)
    batch = first.batch_shape() if model.batch_shape is None else model.batch_shape
    if groups is not None:
        groups, n_groups = group_codes(first, model.batch_shape)
        batch = torch.Size([n_groups])
        if model.batch_shape is None and 2 * (n_used := len(groups.unique())) < n_groups:
            warn(
                f"groups has {n_used} different codes, up to {n_groups - 1}, and each number below "
                "that gets a model too. If they are keys, give their column's name, or text."
            )
    elif model.batch_shape is None and isinstance(init, Mixture):
        batch = first.batch_shape(init.batch_shape)
    if loader is None and not first.x.numel():
        raise ValueError(f"x has no rows: its shape is {tuple(first.x.shape)}. Pass some.")
    plan = make_plan(model, first.x, batch, warn, **options)
    # A start that is given settles the support, such as the levels of a category.
    return plan, Feed(first, names, batch, model._support(plan.given), given, loader, groups)


def adopt(model: Holder, plan: Plan, feed: Feed, result: Result, warn: Warn = warn) -> None:
    """Put the result in the model. A warning that is raised as an error leaves it as it was."""
    batch, dtype = feed.batch_shape, feed.first.x.dtype
    shaped = _tree.apply(lambda leaf: leaf.reshape((*batch, *leaf.shape[1:])), result)
    kept = _tree.cast(shaped, dtype)
    p = kept.parameters
    if not p.is_finite().all():
        raise ValueError(
            f"The fitted parameters overflow {dtype}. Rescale the data, drop its wildest rows, "
            "or use float64."
        )
    if plan.given is not None and "weights" in plan.frozen and plan.frozen["weights"].all():
        p = replace(p, logits=plan.given.logits.to(dtype).reshape_as(p.logits))
    # An objective that is not a logarithm can be too small for float32.
    history = (kept if plan.method._loss == "nll" else shaped).history.movedim(-1, 0)
    facts = kept.converged, kept.n_iter, kept.degenerate, kept.log_likelihood, history
    report = Report(
        *facts, point_masses=kept.point_masses, regularized=kept.regularized, **kept.extras
    )
    for message in findings(plan, shaped, feed.names):
        warn(message)
    buffers = {"ridge": kept.ridge, "floor": kept.floor, "seen": kept.total}
    # Units last as long as the parameters in them, once data has given them.
    if plan.present is None or not model.seen.any():
        buffers["scale"] = kept.scale
    n_frozen = None
    if plan.frozen or plan.method._empties:
        n_frozen = plan.n_frozen(result.parameters, result.unused).reshape(batch)
    frozen = _tree.apply(lambda mask: mask.reshape_as(kept.unused).clone(), plan.frozen)
    options = plan.method, plan.max_iter, plan.tol, feed.given
    model._vocabulary = feed.names
    model._hold(p, **buffers)
    model._n_frozen = n_frozen
    model._settings = settings.Settings(*options, kept.counted, frozen, kept.unused)
    model.report, model._early = report, None
