"""From the arguments of `fit` to a plan and its data, and from the result into the module."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._checks import one_of, whole
from torchgmm._devices import widen
from torchgmm._distribution.mixture import Mixture
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.fit import Fit, Fitted
from torchgmm._fit.plan import Plan, as_method
from torchgmm._fit.report import Report, warn_about
from torchgmm._inputs.arrays import as_tensor
from torchgmm._inputs.frames import column_names, match_columns
from torchgmm._inputs.groups import buckets, group_codes
from torchgmm._inputs.loaders import is_loader, unpack
from torchgmm._inputs.observations import Observations
from torchgmm._methods.method import FREEZABLE, Method
from torchgmm._passes import sweep
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Combine, alone
from torchgmm._tree import Tensors

if TYPE_CHECKING:
    from torchgmm._modules.model import MixtureModel


@dataclass(frozen=True)
class Options:
    """The arguments of `MixtureModel.fit` that are not data."""

    method: str | Method = "em"
    frozen: Iterable[str] | Mapping[str, Any] = ()
    max_iter: int | None = None
    tol: float | None = None
    n_init: int | None = None
    init: Any = None
    warm_start: bool | None = None
    seed: int | None = None
    progress: bool | None = None


class Fitting:
    """One call of `fit`. The model changes only in `adopt`, when all else has succeeded."""

    def __init__(
        self,
        model: "MixtureModel",
        x: Any,
        options: Options,
        sample_weight: Any = None,
        labels: Any = None,
        groups: Any = None,
    ) -> None:
        self.model, self.options = model, options
        self.loader = x if is_loader(x) else None
        if self.loader is not None:
            x, sample_weight, labels = unpack(_first_batch(x, sample_weight, labels, groups))
            ambiguous = model.n_features != 1 and getattr(self.loader, "batch_size", None) is None
            if ambiguous and as_tensor(x).ndim < 2:
                raise ValueError(
                    "The loader yields vectors, which could be single rows or batches of one "
                    "feature. Yield batches of shape (N, D), or give the DataLoader a batch_size."
                )
        self.names = model.feature_names or column_names(x)
        if extra := set(column_names(x) or ()) - set(self.names or ()):
            raise ValueError(
                f"x has columns that the model lacks, {sorted(extra)}. Make a new model."
            )
        table = Observations.of(
            match_columns(x, self.names), sample_weight, labels, model.n_features
        )
        self.n_features = table.x.shape[-1]
        self.dtype, self.device = model._placement(table.x)
        self.table = table.detach().to(self.dtype, self.device)
        self.batch = table.batch_shape() if model.batch_shape is None else model.batch_shape
        self.groups = None
        if groups is not None:
            self.groups, n_groups = group_codes(groups, self.table, model.batch_shape)
            self.batch = torch.Size([n_groups])
        elif model.batch_shape is None and isinstance(options.init, Mixture):
            self.batch = table.batch_shape(options.init.batch_shape)
        if self.loader is None and not table.x.numel():
            raise ValueError(f"x has no rows: its shape is {tuple(table.x.shape)}. Pass some.")
        self.warm = self._is_warm()
        self.plan = self._plan()

    # The plan

    def _is_warm(self) -> bool:
        options = self.options
        if options.warm_start and options.init is not None:
            raise ValueError("warm_start=True and init are two different starts. Give one.")
        if options.warm_start is not None:
            return bool(options.warm_start)
        asks_for_starts = options.init is not None or options.n_init not in (None, 1)
        # The placeholders of a model that has seen no data are no start.
        placeholder = self.model.n_features is not None and not self.model.seen.any()
        return (self.model._given or bool(options.frozen)) and not (asks_for_starts or placeholder)

    def _plan(self) -> Plan:
        model, options = self.model, self.options
        frozen = self._frozen()
        present = model._flat() if self.warm or frozen else None
        init = present if self.warm else self._init(options.init)
        if present is not None and isinstance(init, Parameters) and not self.warm:
            raise ValueError(
                "frozen keeps the model's own parameters, which a Mixture as init would replace. "
                "Make the model from that start with from_parameters instead."
            )
        seed = options.seed
        if seed is None:  # from the global generator, so that torch.manual_seed holds
            seed = int(torch.randint(2**62, (), device="cpu").numpy())
        return Plan(
            model.family,
            model.n_components,
            as_method(options.method),
            self.batch.numel(),
            model.reg_covar,
            model.weight_mode == "projected",
            options.max_iter,
            options.tol,
            options.n_init,
            init,
            present if frozen else None,
            frozen,
            whole("seed", seed, 0) % 2**63,
            options.progress,
        )

    def _frozen(self) -> Tensors:
        model, frozen = self.model, self.options.frozen or ()
        if not isinstance(frozen, Mapping):
            frozen = dict.fromkeys([frozen] if isinstance(frozen, str) else frozen, True)
        masks = {}
        for name, value in frozen.items():
            one_of("Each name in frozen", name, FREEZABLE)
            mask = as_tensor(value, f"frozen[{name!r}]").to(self.device)
            if mask.dtype != torch.bool or mask.shape not in [*self._shapes(), ()]:
                raise ValueError(
                    f"frozen[{name!r}] must be a mask of {model.n_components} booleans, one for "
                    f"each component, not {mask.dtype} of shape {tuple(mask.shape)}."
                )
            masks[name] = mask.expand(*self.batch, model.n_components).reshape(
                -1, model.n_components
            )
        if "covariances" in masks:
            structures = model.family.structures()
            mixed = (masks["covariances"].any(-1) != masks["covariances"].all(-1)).any()
            if not structures:
                raise ValueError(f'{model.family} has no covariances. Freeze "means" instead.')
            if mixed and any(structure.shared for structure in structures):
                raise ValueError("A tied covariance is frozen for all components or for none.")
        return masks

    def _shapes(self, *tail: int) -> list[tuple[int, ...]]:
        """What an argument over K may look like: shared by the batch, or one for each model."""
        return [(self.model.n_components, *tail), (*self.batch, self.model.n_components, *tail)]

    def _init(self, init: Any) -> str | Tensor | Parameters | None:
        if init is None or isinstance(init, str):
            return init
        shapes = self._shapes(self.n_features)
        if isinstance(init, Mixture):
            p = _tree.apply(lambda t: widen(t.to(self.device)), init._parameters.detach())
            if (*p.logits.shape, p.n_features) not in shapes:
                raise ValueError(f"init is {init}, but the fit needs means of shape {shapes[1]}.")
            start: Any = p.recast(self.model.family).expand(self.batch).reshape(self.batch.numel())
            finite = start.is_finite()
        else:
            if isinstance(init, torch.nn.Module):
                raise TypeError("init is a module. Pass its distribution() instead.")
            means = widen(as_tensor(init, "init").detach().to(self.device))
            means = means.unsqueeze(-1) if means.ndim == self.n_features == 1 else means
            if means.shape not in shapes:
                raise ValueError(
                    f"init must be means of shape {shapes[1]}, not {tuple(means.shape)}."
                )
            start = means.expand(shapes[1]).reshape(-1, *shapes[0])
            finite = start.isfinite()
        if not finite.all():
            raise ValueError("init has NaN or infinity. Give a finite start.")
        return start

    # The data

    def _check(self, table: Observations, first_row: int = 0) -> bool:
        model = self.model
        # A start that is given settles the support, such as the levels of a category.
        given = self.plan.init if isinstance(self.plan.init, Parameters) else self.plan.present
        components = None if given is None else _tree.take(given.components, 0)
        allowed = model.missing == "marginalize"
        return table.check(model.family, components, model.n_components, allowed, first_row)

    def _lay_out(self, table: Observations, gaps: bool) -> Rows:
        if table.batch_shape(self.batch) != self.batch:
            raise ValueError(
                f"The data has batch shape {tuple(table.batch_shape())}, but the model has "
                f"{tuple(self.batch)}. Make one with that batch_shape, or with no n_features."
            )
        return table.rows(self.batch, gaps)

    def rows_of(self, batch: Any, check: bool = False, first_row: int = 0) -> Rows:
        """One batch of the loader."""
        x, weight, labels = unpack(batch)
        table = Observations.of(match_columns(x, self.names), weight, labels, self.n_features)
        table = table.detach().to(self.dtype, self.device)
        if check:
            return self._lay_out(table, self._check(table, first_row))
        return self._lay_out(table, self.model.missing != "raise" and bool(table.x.isnan().any()))

    def begin(self, combine: Combine = alone, rank: int = 0) -> Fit:
        """Check and survey the data."""
        if self.loader is None:
            fit = Fit(
                self.plan, [self._lay_out(self.table, self._check(self.table))], combine, rank
            )
        else:
            fit = Fit(self.plan, _Stream(self, self.loader), combine, rank)
        self._require_rows(fit.enough, fit.survey.total / fit.task.row[: len(fit.survey.total)])
        unseen = (fit.survey.low > fit.survey.high).all(0)
        if unseen.any():
            raise ValueError(f"Column {int(unseen.byte().argmax())} has only NaN. Drop it.")
        return fit

    def _require_rows(self, enough: Tensor, rows: Tensor) -> None:
        """A data set that is too small is only flagged, unless all are."""
        if not enough.any():
            raise ValueError(
                f"n_components={self.model.n_components} needs at least as many rows of positive "
                f"weight, but there are {round(float(rows.max()))}. Use fewer components."
            )

    # The result

    def complete(self) -> Fitted:
        if self.groups is None:
            return self.begin().complete()
        gaps = self._check(self.table)
        found = buckets(self.groups, self.batch[0])
        fits = []
        for bucket in found:
            plan = replace(_tree.take(self.plan, bucket.groups), n_models=len(bucket.groups))
            fits.append(Fit(plan, [bucket.take(self.table).rows([plan.n_models], gaps)]))
        highest = torch.cat([fit.survey.high for fit in fits]).amax(0)
        shape = 1, self.plan.n_components, len(self.groups)
        fused = sweep.fuses(self.plan.family, *shape, fits[0].sample)
        for fit in fits:
            fit.fused |= fused
            fit.summary = replace(
                fit.summary, maximum=highest.to(fit.summary.maximum).expand_as(fit.summary.maximum)
            )
        self._require_rows(
            torch.cat([fit.enough for fit in fits]), torch.cat([fit.survey.n_rows for fit in fits])
        )
        return _join([fit.complete() for fit in fits], [bucket.groups for bucket in found])

    def adopt(self, fitted: Fitted, warn: bool = True) -> None:
        """Put the result in the model."""
        model, outcome = self.model, fitted.outcome
        shaped = _tree.apply(lambda leaf: leaf.reshape((*self.batch, *leaf.shape[1:])), fitted)
        kept = _tree.cast(shaped, self.dtype)
        p, result = kept.outcome.result.parameters, kept.outcome.result
        if not p.is_finite().all():
            raise ValueError(
                f"The fitted parameters overflow {self.dtype}. Rescale the data, drop its wildest "
                "rows, or use float64."
            )
        if "weights" in self.plan.frozen and self.plan.frozen["weights"].all():
            p = replace(p, logits=model._current().logits.detach())
        # L2E's objective can be too small for float32.
        history = (shaped if result.extras else kept).outcome.history.movedim(-1, 0)
        report = Report(
            kept.outcome.converged,
            kept.outcome.n_iter,
            result.degenerate,
            kept.log_likelihood,
            history,
            **result.extras,
        )
        if warn:
            to_converge = self.plan.tol != 0 and bool(outcome.history.numel())
            warn_about(report, kept.redundant, self.names, to_converge)
        buffers = {"ridge": kept.ridge, "seen": kept.total}
        # Units last as long as the parameters in them, once data has given them.
        if not (self.plan.present or self.warm) or not model.seen.any():
            buffers["scale"] = kept.scale
        model._hold(p, **buffers)
        model.report, model.feature_names, model._early = report, self.names, None


class _Stream:
    """A loader as data for a fit. Its values are checked in the first pass."""

    def __init__(self, fitting: Fitting, loader: Iterable[Any]) -> None:
        self.fitting, self.loader = fitting, loader
        self.length: int | None = None

    def __iter__(self) -> Iterator[Rows]:
        length = 0
        for batch in self.loader:
            rows = self.fitting.rows_of(batch, check=self.length is None, first_row=length)
            length += rows.x.shape[-2]
            if rows.x.shape[-2]:
                yield rows
        if self.length not in (None, length):
            raise ValueError(
                f"The loader gave {self.length} rows in one pass and {length} in the next, but fit "
                "needs the same data in each. For data that comes only once, call partial_fit."
            )
        self.length = length


def _first_batch(loader: Iterable[Any], *per_row: Any) -> Any:
    if isinstance(loader, Iterator):
        raise ValueError(
            "x is an iterator, which can be read only once, and fit makes many passes. Pass "
            "something that can be iterated again, such as a DataLoader, or call partial_fit on "
            "each batch."
        )
    if any(value is not None for value in per_row):
        raise ValueError(
            'With a loader, "sample_weight" and "labels" go in each batch, as a dict beside "x". '
            "groups needs the table in memory."
        )
    for batch in loader:
        return batch
    raise ValueError("The loader has no rows. Pass some.")


def _join(parts: list[Fitted], places: list[Tensor]) -> Fitted:
    """The fits of several buckets as one batch."""
    longest = max(part.outcome.history.shape[-1] for part in parts)

    def padded(part: Fitted) -> Fitted:
        history = part.outcome.history
        if not history.shape[-1]:
            history = part.log_likelihood.unsqueeze(-1)
        steps = torch.arange(longest, device=history.device).clamp(max=history.shape[-1] - 1)
        return replace(part, outcome=replace(part.outcome, history=history[:, steps]))

    return _tree.join([padded(part) for part in parts], places)
