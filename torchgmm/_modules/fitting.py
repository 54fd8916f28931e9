"""A model's fit: from its arguments to the driver, and from the result to a new snapshot."""

import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import upload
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
from torchgmm._modules.naming import names_for
from torchgmm._modules.planning import goes_on, make_plan
from torchgmm._modules.snapshot import Snapshot
from torchgmm._modules.spec import Spec
from torchgmm._vocabulary import Vocabulary, column_names


@dataclass(frozen=True)
class Setup:
    """A fit whose options and shapes are checked.

    Attributes:
        spec: As it will be after the fit.
        scale: The columns' units, which last as long as the parameters in them. None: the data's.
    """

    spec: Spec
    plan: Plan
    feed: Feed
    scale: Tensor | None

    def solve(self) -> Result:
        if self.feed.groups is None:
            return solve(Fit.of(self.plan, self.feed.data()))
        return solve_groups(self.plan, self.feed.buckets(), len(self.feed.groups))

    def snapshot(self, result: Result, warn: Warn = warn) -> Snapshot:
        """The fitted model. It warns first, since a warning may be raised as an error."""
        plan, batch, dtype = self.plan, self.feed.batch_shape, self.feed.first.x.dtype
        shaped = _tree.apply(lambda leaf: leaf.reshape((*batch, *leaf.shape[1:])), result)
        kept = _tree.cast(shaped, dtype)
        p = kept.parameters
        if not p.is_finite().all():
            raise ValueError(
                f"The fitted parameters overflow {dtype}. Rescale the data, drop its wildest rows, "
                "or use float64."
            )
        own = plan.own_parameters
        if own is not None and "weights" in plan.frozen and plan.frozen["weights"].all():
            p = replace(p, logits=own.logits.to(dtype).reshape_as(p.logits))
        if warn is not ignore:
            for message in findings(plan, shaped, self.feed.names):
                warn(message)

        scale = kept.scale if self.scale is None else self.scale
        buffers = {"scale": scale, "ridge": kept.ridge, "floor": kept.floor, "seen": kept.total}
        n_frozen = None
        if plan.frozen or plan.method._empties:
            n_frozen = plan.n_frozen(result.parameters, result.unused).reshape(batch)
        # An objective that is not a logarithm can be too small for float32.
        history = (kept if plan.method._loss == "nll" else shaped).history
        facts = kept.converged, kept.n_iter, kept.degenerate, kept.log_likelihood, history
        report = Report(
            *facts, point_masses=kept.point_masses, regularized=kept.regularized, **kept.extras
        )
        frozen = _tree.apply(lambda mask: mask.reshape_as(kept.unused).clone(), plan.frozen)
        options = plan.method, plan.max_iter, plan.tol, self.feed.given
        remembered = settings.Settings(*options, kept.counted, frozen, kept.unused)
        spec = replace(self.spec, n_components=p.n_components)
        return Snapshot(spec, p, buffers, n_frozen, report, remembered)


@torch.inference_mode(False)
@torch.no_grad()
def fit(
    spec: Spec, present: Snapshot | None, x: Any, *, warn: Warn = warn, **options: Any
) -> tuple[Snapshot, Result]:
    """With the `options` of `MixtureModel.fit`. `present` is the model, if it has parameters."""
    if is_loader(x) and options.get("seed") is not None:
        x = seeded(x, options["seed"])
    remedy = f"{SMALLER} Or give the rows in batches, by a loader."
    with explaining_shortage("The fit", remedy), _leaving_no_mode_behind():
        setup = prepare(spec, present, x, warn=warn, **options)
        result = setup.solve()
    return setup.snapshot(result, warn), result


@torch.inference_mode(False)
@torch.no_grad()
def fit_sizes(
    spec: Spec, sizes: list[int], x: Any, warm_starts: Sequence[Parameters], **options: Any
) -> tuple[list[Snapshot], Parameters]:
    """Fit new models of each size, up to that of `spec`, as one batch and in silence.

    That batch can be one of the `warm_starts` of another covariance type.
    """
    setup = prepare(spec, None, x, warn=ignore, **options)
    each = upload(sizes, setup.feed.first.x.device)
    plan = replace(setup.plan, n_models=len(sizes), sizes=each, warm_starts=tuple(warm_starts))
    result, places = replace(setup, plan=plan).solve(), torch.arange(len(sizes), device=each.device)
    parts = (result.of_some(places[i, None]).first_components(k) for i, k in enumerate(sizes))
    return [setup.snapshot(part, ignore) for part in parts], result.parameters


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
    spec: Spec,
    present: Snapshot | None,
    x: Any,
    *,
    sample_weight: Any = None,
    labels: Any = None,
    groups: Any = None,
    error_covariance: Any = None,
    names: Vocabulary | None = None,
    given: dict[str, Any] | None = None,
    warn: Warn = warn,
    **options: Any,
) -> Setup:
    """Check the options and the shapes, though not yet the values.

    Args:
        names: Those of data that has been read before. Its labels and groups are then codes.
        given: For such data, the `Settings.given` of the arguments that it was read from.
    """
    if (
        groups is None
        and error_covariance is None
        and needs_blocks(x, sample_weight, spec.placement)
    ):
        x, sample_weight, labels = in_blocks(x, sample_weight, labels), None, None
    loader, beside = x if is_loader(x) else None, [sample_weight, labels, groups, error_covariance]
    if loader is not None:
        part = unpack(first_batch(loader, *beside))
        x, beside = part["x"], [*map(part.get, settings.PER_ROW)]
        ambiguous = spec.n_features != 1 and getattr(loader, "batch_size", None) is None
        if ambiguous and not column_names(x) and as_tensor(x).ndim < 2:
            raise ValueError(
                "The loader yields vectors, which could be single rows or batches of one "
                "feature. Yield batches of shape (N, D), or give the DataLoader a batch_size."
            )
    arguments, init = Arguments(x, *beside), options.get("init")
    given = settings.given(*beside) | (given or {})
    if names is None:
        names = names_for(
            spec, arguments, goes_on=goes_on(present, **options), init=init, loader=loader
        )
        first = arguments.read(names, spec.n_features)
    else:
        first = arguments.read(names.with_group_codes(), spec.n_features)
    spec = spec.named(names)
    dtype, device = spec.placement(first.x)
    warn_about_rounding(first, dtype, names.features, warn)
    first = first.detach().to(dtype, device)
    if loader is None and first.errors is not None and not first.errors.any():
        first = replace(first, errors=None)  # so that it is the plain fit in every bit
    batch = first.batch_shape() if spec.batch_shape is None else spec.batch_shape
    if groups is not None:
        groups, n_groups = group_codes(first, spec.batch_shape)
        batch = torch.Size([n_groups])
        if spec.batch_shape is None and 2 * (n_used := len(groups.unique())) < n_groups:
            warn(
                f"groups has {n_used} different codes, up to {n_groups - 1}, and each number below "
                "that gets a model too. If they are keys, give their column's name, or text."
            )
    elif spec.batch_shape is None and isinstance(init, Mixture):
        batch = first.batch_shape(init.batch_shape)
    if loader is None and not first.x.numel():
        raise ValueError(f"x has no rows: its shape is {tuple(first.x.shape)}. Pass some.")
    plan = make_plan(spec, present, first.x, batch, warn, **options)
    # A start that is given settles the support, such as the levels of a category.
    feed = Feed(first, names, batch, spec.support(plan.own_parameters), given, loader, groups)
    scale = None
    if present is not None and plan.present is not None and present.has_seen_data:
        scale = present.buffers["scale"]
    spec = replace(
        spec, n_features=first.x.shape[-1], batch_shape=batch, dtype=dtype, device=device
    )
    return Setup(spec, plan, feed, scale)
