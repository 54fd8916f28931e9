"""The mixture model as users see it. Functions in the files beside this one do the work."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._checks import whole
from torchgmm._devices import widen
from torchgmm._distribution import overlap, tails
from torchgmm._distribution.mixture import Mixture
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.report import Report
from torchgmm._fit.result import Result
from torchgmm._formats import model_file
from torchgmm._inputs.arrays import as_tensor
from torchgmm._inputs.frames import Arguments
from torchgmm._inputs.observations import Observations
from torchgmm._math import criteria
from torchgmm._math.moments import ratio
from torchgmm._methods.method import Method
from torchgmm._modules import adapting, arranging, fitting, partial_fit, scoring, steps
from torchgmm._modules.assigning import assigned
from torchgmm._modules.base import BaseMixture
from torchgmm._modules.snapshot import Snapshot
from torchgmm._modules.summary import ModelSummary, summarize
from torchgmm._passes.kernel import Want
from torchgmm._random import generator_from
from torchgmm.families._family import Family
from torchgmm.families._noisy import without_noise


class MixtureModel(BaseMixture):
    """A batch, of shape `B`, of mixtures of K components from one family over D features.

    Data is `(*B, N, D)`, or `(N, D)` for all models alike: a tensor, an array or a data frame.

    Args:
        family: One of `torchgmm.families`.
        n_components: K.
        n_features: D. Without it, the model takes D, B, dtype and device from its first data.
        batch_shape: B.
        weight_mode: `"softmax"`, or `"projected"` to hold the weights on the simplex itself.
        reg_covar: A number to add to Gaussian variances. By default the fit is the
            maximum-likelihood one where the data determine it, and regularized where they do not.
            A number turns that off, so 0 gives the textbook fit.
        missing: `"raise"`, or `"marginalize"` to take NaN as not observed.
        noise: Add a uniform background over the data's range, which takes the outliers.

    Attributes:
        report: How the last `fit` went, or None once a step has followed it.
        feature_names: The columns of the data frame that it was fitted to. Later data frames are
            matched to them by name.
        levels: The categories of each column that has them. A category's place is its code.
        class_names: If the labels were names, the class of each component that has one.
        group_names: If the groups were keys, the key of each model of the batch.

    >>> from torchgmm.families import Poisson
    >>> model = MixtureModel(Poisson(), 2).fit([0, 1, 1, 2, 30, 31, 32], seed=0)
    >>> sorted(round(rate) for rate in model.means.flatten().tolist())
    [1, 31]
    """

    _stored_class = "MixtureModel"

    @classmethod
    def _of(cls, family: Family, n_components: int, **options: Any) -> Self:
        """For this family, whatever the class's own constructor takes in its place."""
        model = cls.__new__(cls)
        BaseMixture.__init__(model, family, n_components, **options)
        return model

    @classmethod
    def _from(cls, snapshot: Snapshot) -> Self:
        """A new model with a copy of all that the snapshot has."""
        spec = snapshot.spec
        model = cls._of(
            without_noise(spec.family),
            spec.n_components,
            weight_mode=spec.weight_mode,
            reg_covar=spec.reg_covar,
            missing=spec.missing,
            noise=snapshot.parameters.background is not None,
        )
        model._given = spec.given
        model._restore(_tree.apply(Tensor.clone, snapshot))
        return model

    @classmethod
    def _read(cls, contents: model_file.Contents) -> Self:
        """The inverse of `save`."""
        model, tensors = cls._of(contents.family, **contents.options), contents.state_dict
        if tensors[model._weight_name].shape[-1] != model.n_components:
            raise ValueError("n_components does not match the weights")
        model.load_state_dict(tensors)
        model.to(tensors["scale"].dtype)
        if not model._current().is_finite().all():
            raise ValueError("its parameters are not finite")
        model._name(contents.names)
        model.report, model._settings, model._given = contents.report, contents.fit, contents.given
        return model

    def extra_repr(self) -> str:
        settings = {
            "n_components": self.n_components,
            "n_features": self.n_features,
            "batch_shape": tuple(self.batch_shape or ()) or None,
            "weight_mode": None if self.weight_mode == "softmax" else self.weight_mode,
            "reg_covar": self.reg_covar,
            "missing": None if self.missing == "raise" else self.missing,
            "noise": self.noise or None,
        }
        parts = [self._family_repr(), *(f"{k}={v!r}" for k, v in settings.items() if v is not None)]
        if self.n_features is None:
            parts.append("not fitted")
        elif self.report is not None:
            parts.append(_status(self.report))
        return ", ".join(parts)

    def _family_repr(self) -> str:
        return repr(self.family)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, for `torchgmm.load`. A failure leaves the old file whole."""
        model_file.write(path, self._contents())

    def _contents(self) -> model_file.Contents:
        if not self._current().is_finite().all():
            raise ValueError(
                "The model has NaN or infinite parameters. Fit it again before saving."
            )
        return model_file.Contents(
            self._stored_class,
            self.family,
            {name: getattr(self, name) for name in model_file.OPTIONS},
            self._spec.vocabulary,
            self._given,
            self.state_dict(),
            self.report,
            self._settings,
        )

    # Fitting

    def fit(
        self,
        x: Any,
        method: str | Method = "em",
        *,
        sample_weight: Any = None,
        labels: Any = None,
        frozen: Iterable[str] | Mapping[str, Any] = (),
        groups: Any = None,
        max_iter: int | None = None,
        tol: float | None = None,
        n_init: int | None = None,
        init: Any = None,
        warm_start: bool | None = None,
        seed: int | None = None,
        progress: bool | None = None,
        error_covariance: Any = None,
    ) -> Self:
        """Fit in place and set `report`. If it fails, the model stays as it was.

        Args:
            x: `(*B, N, D)`, `(N,)` for one feature, or a re-iterable of batches such as a
                `DataLoader`. A batch is a tensor, a sequence of one, or a dict with `x`,
                `sample_weight`, `labels` and `error_covariance`.
            method: `"em"`, `"l2e"`, `"gradient"` or `"variational"`, or with options, as in
                `EM(...)`.
            sample_weight: `(*B, N)`: how many times each row counts, or if they are not all whole,
                how much beside the others. Weight 0 pads. This, like `labels` and `groups`, can
                be the name of a data frame's column.
            labels: `(*B, N)`: each row's component, or −1 where it is unknown. Or `(N,)` names,
                missing where unknown.
            frozen: Which of `"weights"`, `"means"` and `"covariances"` keep their values, or a
                dict from these names to boolean masks over K.
                The values are those of `init`, or else the model's own.
            groups: One model for each group of an `(N, D)` table: `(N,)` codes from 0 to G − 1,
                or keys, which are strings or the values of a named column.
            max_iter: The most passes over the data: 1000, or 2000 for gradient ascent.
            tol: Stop when the mean objective changes by less (L2E: when the step is smaller).
                0 runs exactly `max_iter` iterations.
            n_init: Starts to run to the end. By default many short ones choose a few.
            init: `"kmeans"`, `"kmeans++"`, `"trimmed"`, `"random"`, means, or a `Mixture`.
            warm_start: Go on from the present parameters. By default only for a model made by
                `from_parameters`, or with `frozen`.
            seed: Makes the result repeatable, and leaves the global generator alone.
            progress: Show a bar. By default on a terminal or in a notebook, once it takes long.
            error_covariance: The known noise of each row, without which the density is then
                fitted: `(*B, N, D)` variances, `(*B, N, D, D)` covariances, or in the model's order
                the names of their columns. Queries that take it answer for rows with that noise.
        """
        self._fit(
            x,
            method=method,
            sample_weight=sample_weight,
            labels=labels,
            frozen=frozen,
            groups=groups,
            max_iter=max_iter,
            tol=tol,
            n_init=n_init,
            init=init,
            warm_start=warm_start,
            seed=seed,
            progress=progress,
            error_covariance=error_covariance,
        )
        return self

    def _fit(self, x: Any, **options: Any) -> Result:
        """`fit`, with the further options of `fitting.fit`."""
        fitted, result = fitting.fit(self._spec, self._snapshot_if_any(), x, **options)
        self._restore(fitted)
        return result

    def adapt(
        self,
        x: Any,
        *,
        relevance: float = 16.0,
        update: Iterable[str] = ("means",),
        groups: Any = None,
        sample_weight: Any = None,
    ) -> Self:
        """A new model, or one for each group, by one MAP step from this one toward `x`.

        A component that is responsible for `n` rows goes `n / (n + relevance)` of the way.

        Args:
            update: Which of `"weights"`, `"means"` and `"covariances"` move.
        """
        given, names = Arguments(x, sample_weight, groups=groups), adapting.names_to_update(update)
        new = adapting.adapted(own := self._snapshot(), given, relevance, names)
        if "covariances" in names:
            return self._from(new)
        model = self._from(replace(own, spec=new.spec, n_frozen=None, report=None, settings=None))
        model._hold_copies(new.parameters, new.buffers)
        return model

    def init_from(self, x: Any, sample_weight: Any = None, seed: int | None = None) -> Self:
        """Take the data's units and a good start, before a training loop of your own."""
        present = self._snapshot_if_any()
        self._restore(steps.start(self._spec, present, x, sample_weight, max_iter=0, seed=seed))
        return self

    @torch.no_grad()
    def em_step(
        self, x: Any, sample_weight: Any = None, *, labels: Any = None, sync: Any = False
    ) -> Tensor:
        """One EM update in place. Returns the mean log-likelihood before it, `(*B,)`.

        Args:
            labels: As for `fit`.
            sync: As for `partial_fit`.
        """
        p, before = steps.em_step(self._snapshot(), self._origin(), x, sample_weight, labels, sync)
        self._step_to(p)
        return before

    @torch.no_grad()
    def l2e_step(self, x: Any, sample_weight: Any = None) -> Tensor:
        """One L2E update in place, which never raises `l2e_loss`. Returns the loss before it."""
        p, before = steps.l2e_step(self._snapshot(), self._origin(), x, sample_weight)
        self._step_to(p)
        return before

    @torch.no_grad()
    def partial_fit(
        self,
        x: Any,
        sample_weight: Any = None,
        *,
        labels: Any = None,
        momentum: float | None = None,
        balance: bool = False,
        sync: Any = False,
    ) -> Self:
        """Online EM, for data that is seen once.

        A model that has seen no data starts from the first rows, so they should be typical.

        Args:
            labels: As for `fit`.
            momentum: The share of the old statistics that each call keeps, for data that drifts.
                By default a batch counts by its rows.
            balance: Share each batch about evenly among the components, so that none dies.
            sync: True, or a process group: all its processes call this, and take one step on all
                their rows. Their models must be equal before it.
        """
        present = self._snapshot_if_any()
        origin = None if present is None else self._origin()
        so_far = partial_fit.SoFar(self._spec, present, origin, self._early)
        update = partial_fit.update(
            so_far, Arguments(x, sample_weight, labels), momentum, balance, sync
        )
        if update.start is not None:
            self._restore(update.start)
        if update.step is not None:
            self._step_to(update.step.parameters)
            self.seen.copy_(update.step.seen.reshape(self.seen.shape))
        if update.names is not None:
            self._name(update.names)
        self._early = update.early
        return self

    # Parameters

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("weights", "means", "covariances"):
            self._restore(assigned(self._snapshot(), name, value, getattr(self, name).shape))
        else:
            super().__setattr__(name, value)

    @property
    def weights(self) -> Tensor:
        """`(*B, K)`. With `noise_weight`, they sum to 1."""
        return self._current().shares

    @property
    def noise_weight(self) -> Tensor:
        """The share of the background, `(*B,)`, which is 0 without `noise`."""
        p = self._current()
        share = torch.zeros_like(p.logits) if p.background is None else p.background.share
        return share[..., 0]

    @property
    def means(self) -> Tensor:
        """Each component's expected value, `(*B, K, D)`."""
        return self._family.means(self._current().components)

    @property
    def covariances(self) -> Tensor:
        """In the shape of the `covariance_type`. Of a Student-t, the scale matrices."""
        normal = self._current().ellipsoids("covariances")
        return normal.structure.publish(normal.rounded_covariance())

    @property
    def scale_tril(self) -> Tensor:
        """The Cholesky factors of `covariances`, `(*B, K, D, D)` for every type."""
        return self.distribution().scale_tril

    @property
    def components(self) -> Any:
        """The family's parameters by name, or for a `Product` a list of each part's."""
        return self._family.describe(self._current().components)

    def distribution(self) -> Mixture:
        """The model as a torch distribution, differentiable in its parameters."""
        spec = self._spec
        return Mixture._of(self._current(), spec.marginalizes, spec.vocabulary)

    def __getitem__(self, index: Any) -> Self:
        """A copy of some models of the batch: by a group's name, or as a tensor is indexed."""
        return self._from(arranging.some_models(self._snapshot(), index))

    __iter__ = None  # lest Python take it for a sequence, and the library for a loader

    @torch.no_grad()
    def sort_components(self, by: str | int = "weights") -> Self:
        """Renumber each model's components in place. Those of weight 0 come last.

        Args:
            by: `"weights"`, the heaviest first, or a column's name or position, the lowest mean
                first.
        """
        order, result = arranging.sorted_components(self._snapshot(), by)
        for leaf in *self.parameters(), *self.origin.buffers():  # so that nothing is rounded
            leaf.copy_(arranging.reordered(leaf, order))
        self.class_names, self._settings = result.spec.names.classes, result.settings
        if self.report is not None and result.report is not None:
            self.report = replace(self.report, point_masses=result.report.point_masses)
        return self

    def summary(
        self,
        x: Any = None,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        error_covariance: Any = None,
    ) -> ModelSummary:
        """Each component's size, means and spreads by name. Print it, or call `to_dict`.

        With `x`, it also counts the rows of each component, and says how sure their assignment is.
        """
        model = self._snapshot()
        if x is None:
            return summarize(model, None)
        beside = model.as_fitted(x, **_beside(sample_weight, groups, error_covariance))
        return summarize(model, scoring.tables(model.spec, x, **beside))

    # Queries that check only shapes, and are differentiable

    def _rows(self, x: Any, groups: Any, error_covariance: Any = None) -> Observations:
        return self._spec.read(x, groups=groups, error_covariance=error_covariance)

    def _unchecked(self, data: Observations, want: Want) -> Tensor:
        return scoring.unchecked(self._current(), data, want, self._spec.marginalizes)

    def forward(self, x: Any, *, groups: Any = None, error_covariance: Any = None) -> Tensor:
        """The same as `log_prob`."""
        return self.log_prob(x, groups=groups, error_covariance=error_covariance)

    def log_prob(self, x: Any, *, groups: Any = None, error_covariance: Any = None) -> Tensor:
        """The log-density of each row, `(*B, N)`. With `groups`, under its own group's model."""
        return self._unchecked(self._rows(x, groups, error_covariance), "log_prob")

    def component_log_prob(
        self, x: Any, *, groups: Any = None, error_covariance: Any = None
    ) -> Tensor:
        """The log-density of each row under each component, without the weights, `(*B, N, K)`."""
        data, p = self._rows(x, groups, error_covariance), self._current()

        def query(p: Parameters, rows: Tensor) -> Tensor:
            return p.clusters.log_components(rows, self._spec.marginalizes)

        return scoring.by_row(p, query, data, self.n_components)

    def elbo(self, x: Any, responsibilities: Any, *, groups: Any = None) -> Tensor:
        """`log_prob` less `KL(q ‖ posterior)`, for responsibilities `q` of shape `(*B, N, K)`."""
        joint = self._unchecked(self._rows(x, groups), "joint")
        q = as_tensor(responsibilities, "responsibilities").to(joint)
        if q.shape[-2:] != (shape := (*joint.shape[:-1], self.n_components))[-2:]:
            raise ValueError(f"responsibilities must have shape {shape}, not {tuple(q.shape)}.")
        if self.noise:  # which has what they leave
            q = torch.cat([q, (1 - q.sum(-1, keepdim=True)).clamp(min=0)], -1)
        return (q * (joint.where(q != 0, 0) - q.where(q != 0, 1).log())).sum(-1)

    def mahalanobis(self, x: Any, *, groups: Any = None) -> Tensor:
        """The distance of each row from each mean, in units of that covariance, `(*B, N, K)`.

        It is not squared. A row with missing values is measured in the columns that it has.
        """
        query = partial(Parameters.mahalanobis, missing=self._spec.marginalizes)
        return scoring.by_row(
            self._current(), query, self._spec.read(x, groups=groups), self.n_components
        )

    def l2e_loss(self, x: Any, sample_weight: Any = None, normalize: bool = False) -> Tensor:
        """`∫p² − 2 mean p(x)`, `(*B,)`: a loss to which a far row adds almost nothing.

        It vanishes as D or the units grow. For training, `normalize` divides it by `∫φ²` of the
        Gaussian φ that has the stored scale.
        """
        data, p, scale = self._spec.read(x, sample_weight), self._current(), widen(self.scale)
        p = p.with_matrices("L2E")
        log_unit = overlap.log_self_overlap(scale) * normalize
        log_prob = widen(scoring.unchecked(p, data, "log_prob", missing=False))
        density = (log_prob - log_unit.unsqueeze(-1)).exp()
        return (overlap.inner(p, p, log_unit) - 2 * _mean(density, data.weight)).to(data.x.dtype)

    # Queries that check values

    @torch.no_grad()
    def predict(self, x: Any, *, groups: Any = None, error_covariance: Any = None) -> Tensor:
        """The likeliest component of each row, `(*B, N)`, or −1 for noise."""
        return scoring.checked(self._snapshot(), self._rows(x, groups, error_covariance), "label")

    @torch.no_grad()
    def predict_proba(self, x: Any, *, groups: Any = None, error_covariance: Any = None) -> Tensor:
        """The probability of each component for each row, `(*B, N, K)`. The rest is noise."""
        data = self._rows(x, groups, error_covariance)
        return scoring.checked(self._snapshot(), data, "posterior").to(data.x.dtype)

    @torch.no_grad()
    def denoise(self, x: Any, error_covariance: Any, *, groups: Any = None) -> Tensor:
        """The posterior mean of each row without its noise, `(*B, N, D)`. It fills in any NaN."""
        if error_covariance is None:
            raise ValueError("denoise needs error_covariance. To fill in NaN alone, call impute.")
        model, data = self._snapshot(), self._rows(x, groups, error_covariance)
        model.check(data, missing=True)
        return scoring.by_row(model.parameters, Parameters.expected_rows, data, data.x.shape[-1])

    @torch.no_grad()
    def impute(
        self, x: Any, *, groups: Any = None, draws: int | None = None, seed: int | None = None
    ) -> Tensor:
        """`x` with each NaN replaced by its expected value, or by the likeliest category.

        Args:
            draws: Give so many tables, `(draws, *B, N, D)`, in which each NaN is drawn from the
                model given the rest of its row. These keep the spread that expected values lack.
        """
        model = self._snapshot()
        data, p = model.spec.read(x, groups=groups), model.parameters
        model.check(data, missing=True)
        if draws is None:
            return scoring.by_row(p, Parameters.impute, data, p.n_features)
        n, generator = whole("draws", draws), generator_from(seed, data.x.device)

        def drawn(p: Parameters, rows: Tensor) -> Tensor:
            filled = p.draw_missing(rows.repeat_interleave(n, -2), generator)
            return filled.unflatten(-2, (rows.shape[-2], n))

        return scoring.by_row(p, drawn, data, 2 * n * p.n_features).movedim(-2, 0)

    @torch.no_grad()
    def tail_probability(self, x: Any, *, groups: Any = None) -> Tensor:
        """The share of the model's mass whose density is no higher than each row's, `(*B, N)`.

        It is uniform for the model's own rows, near 0 for an outlier, and NaN for a row with NaN.
        It is counted among 10,000 to 100,000 draws, which are the same at each call.
        """
        model = self._snapshot()
        data = model.spec.read(x, groups=groups)
        model.check(data)
        return scoring.by_row(model.parameters, tails.tail_probability, data)

    def score(
        self, x: Any, sample_weight: Any = None, *, groups: Any = None, error_covariance: Any = None
    ) -> Tensor:
        """The mean log-likelihood of a row, `(*B,)`. NaN for a model with no rows."""
        score, _ = scoring.mean_score(
            self._snapshot(), x, **_beside(sample_weight, groups, error_covariance)
        )
        return score.to(self.scale.dtype)

    def bic(
        self, x: Any, sample_weight: Any = None, *, groups: Any = None, error_covariance: Any = None
    ) -> Tensor:
        """The Bayesian information criterion. Lower is better.

        N is the sum of the weights if they are whole, and else their effective sample size.
        If the fit had weights, groups or errors, it uses their columns, or asks for them.
        """
        return self._criterion(criteria.bic, x, _beside(sample_weight, groups, error_covariance))

    def aic(
        self, x: Any, sample_weight: Any = None, *, groups: Any = None, error_covariance: Any = None
    ) -> Tensor:
        """Akaike's information criterion, with its arguments as for `bic`."""
        return self._criterion(criteria.aic, x, _beside(sample_weight, groups, error_covariance))

    def _criterion(self, formula: Callable[..., Tensor], x: Any, beside: dict[str, Any]) -> Tensor:
        model = self._snapshot()
        score, n_rows = scoring.mean_score(model, x, **model.as_fitted(x, **beside))
        return formula(score, model.n_parameters, n_rows).to(self.scale.dtype)

    def sample(self, n: int, seed: int | None = None, *, return_components: bool = False) -> Any:
        """`(*B, n, D)`, in random order.

        Args:
            return_components: Also return each row's component, `(*B, n)`, or −1 for noise.
        """
        p = self._current()
        both = p.labelled_sample(whole("n", n, 0), generator_from(seed, p.logits.device))
        return both if return_components else both[0]


def _beside(sample_weight: Any, groups: Any, error_covariance: Any) -> dict[str, Any]:
    return {"sample_weight": sample_weight, "groups": groups, "error_covariance": error_covariance}


def _status(report: Report) -> str:
    converged, degenerate = report.converged, report.degenerate
    if converged.ndim:
        return f"{int(converged.sum())} converged, {int(degenerate.sum())} degenerate"
    status = "degenerate" if degenerate else "converged" if converged else "not converged"
    return f"{status}, log_likelihood={float(report.log_likelihood):.4f}"


def _mean(values: Tensor, weight: Tensor | None) -> Tensor:
    if weight is None:
        return values.mean(-1)
    return ratio((values * weight).sum(-1), weight.to(values.dtype).sum(-1))
