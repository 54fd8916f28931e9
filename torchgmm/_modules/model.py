"""The mixture model as a module."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._checks import whole
from torchgmm._devices import seeded, widen
from torchgmm._distribution import overlap
from torchgmm._distribution.mixture import Mixture
from torchgmm._distribution.parameters import Parameters
from torchgmm._methods import em, l2e
from torchgmm._methods.method import Method, Task
from torchgmm._modules import saving
from torchgmm._modules.fitting import Fitting, Options
from torchgmm._modules.groups import buckets, group_codes
from torchgmm._modules.holder import Holder
from torchgmm._modules.inputs import Table, column_names, is_loader, match_columns
from torchgmm._modules.online import EarlyRows
from torchgmm._statistics import sweep
from torchgmm._statistics.rows import Rows
from torchgmm.families._moments import ratio


class MixtureModel(Holder):
    """A batch, of shape `B`, of mixtures of K components from one family over D features.

    Data is `(*B, N, D)`, or `(N, D)` for all models alike: a tensor, an array or a data frame.

    Args:
        family: One of `torchgmm.families`.
        n_components: K.
        n_features: D. Without it, the model takes D, B, dtype and device from its first data.
        batch_shape: B.
        weight_mode: `"softmax"`, or `"projected"` to hold the weights on the simplex itself.
        reg_covar: A number to add to Gaussian variances. By default there is only a floor,
            which binds where the dtype cannot tell a covariance from singular.
        missing: `"raise"`, or `"marginalize"` to take NaN as not observed.

    Attributes:
        report: How the last `fit` went, or None once a step has followed it.
        feature_names: The columns of the data frame that it was fitted to. Later data frames are
            matched to them by name.

    >>> from torchgmm.families import Poisson
    >>> model = MixtureModel(Poisson(), 2).fit([0, 1, 1, 2, 30, 31, 32], seed=0)
    >>> sorted(round(rate) for rate in model.means.flatten().tolist())
    [1, 31]
    """

    feature_names: list[str] | None = None
    _early: EarlyRows | None = None
    _given = False  # made from parameters, which `fit` then starts from

    # Parameters

    @property
    def weights(self) -> Tensor:
        """`(*B, K)`."""
        return self._current().weights

    @property
    def means(self) -> Tensor:
        """Each component's expected value, `(*B, K, D)`."""
        return self.family.means(self._current().components)

    @property
    def covariances(self) -> Tensor:
        """Of Gaussian components, in the shape of their `covariance_type`."""
        p = self._current()
        return p.gaussian("covariances").describe(p.components)["covariances"]

    @property
    def scale_tril(self) -> Tensor:
        """The Cholesky factors of Gaussian components, `(*B, K, D, D)` for every type."""
        return self.distribution().scale_tril

    @property
    def components(self) -> Any:
        """The family's parameters by name, or for a `Product` a list of each part's."""
        return self.family.describe(self._current().components)

    def distribution(self) -> Mixture:
        """The model as a torch distribution, differentiable in its parameters."""
        return Mixture._of(self._current(), self._gaps)

    @property
    def _gaps(self) -> bool:
        return self.missing == "marginalize"

    def extra_repr(self) -> str:
        settings = {
            "n_components": self.n_components,
            "n_features": self.n_features,
            "batch_shape": tuple(self.batch_shape or ()) or None,
            "weight_mode": None if self.weight_mode == "softmax" else self.weight_mode,
            "reg_covar": self.reg_covar,
            "missing": self.missing if self._gaps else None,
        }
        parts = [self._family_repr(), *(f"{k}={v!r}" for k, v in settings.items() if v is not None)]
        if self.n_features is None:
            parts.append("not fitted")
        elif self.report is not None:
            converged, degenerate = self.report.converged, self.report.degenerate
            if converged.ndim:
                parts.append(
                    f"{int(converged.sum())} converged, {int(degenerate.sum())} degenerate"
                )
            else:
                status = (
                    "degenerate" if degenerate else "converged" if converged else "not converged"
                )
                parts.append(f"{status}, log_likelihood={float(self.report.log_likelihood):.4f}")
        return ", ".join(parts)

    def _family_repr(self) -> str:
        return repr(self.family)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, for `torchgmm.load`. A failure leaves the old file whole."""
        saving.save(self, path)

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
    ) -> Self:
        """Fit in place and set `report`. If it fails, the model stays as it was.

        Args:
            x: `(*B, N, D)`, `(N,)` for one feature, or a re-iterable of batches such as a
                `DataLoader`. A batch is a tensor, a sequence of one, or a dict with `x`,
                `sample_weight` and `labels`.
            method: `"em"`, `"l2e"` or `"gradient"`, or `EM(...)`, `L2E(...)` or `Gradient(...)`.
            sample_weight: `(*B, N)`: how many times each row counts. Weight 0 pads.
            labels: `(*B, N)`: each row's component, or −1 where it is unknown.
            frozen: Which of `"weights"`, `"means"` and `"covariances"` keep their values, or a
                dict from these names to boolean masks over K.
            groups: `(N,)` codes from 0 to G − 1: one model for each group of an `(N, D)` table.
            max_iter: The most passes over the data: 1000, or 2000 for gradient ascent.
            tol: Stop when the mean objective changes by less (L2E: when the step is smaller).
                0 runs exactly `max_iter` iterations.
            n_init: Starts to run to the end. By default many short ones choose a few.
            init: `"kmeans"`, `"kmeans++"`, `"trimmed"`, `"random"`, means, or a `Mixture`.
            warm_start: Go on from the present parameters. By default only for a model made by
                `from_parameters`, or with `frozen`.
            seed: Makes the result repeatable, and leaves the global generator alone.
            progress: Show a bar. By default on a terminal or in a notebook, once it takes long.
        """
        options = Options(method, frozen, max_iter, tol, n_init, init, warm_start, seed, progress)
        # A DataLoader draws from the global generator, even when it does not shuffle.
        loader_seed = whole("seed", seed, 0) % 2**63 if seed is not None and is_loader(x) else None
        with torch.inference_mode(False), torch.no_grad(), seeded(loader_seed, torch.device("cpu")):
            fitting = Fitting(self, x, options, sample_weight, labels, groups)
            fitting.adopt(fitting.complete())
        return self

    def init_from(self, x: Any, sample_weight: Any = None, seed: int | None = None) -> Self:
        """Take the data's units and a good start, before a training loop of your own."""
        return self._start(x, sample_weight, Options(max_iter=0, warm_start=False, seed=seed))

    def _start(self, x: Any, sample_weight: Any, options: Options) -> Self:
        with torch.inference_mode(False), torch.no_grad():
            fitting = Fitting(self, x, options, sample_weight)
            fit = fitting.begin()
            fitting.adopt(fit.finish(fit.run(fit.start()).advance(fit.data).outcome()), warn=False)
        self.report = None
        return self

    @torch.no_grad()
    def em_step(self, x: Any, sample_weight: Any = None) -> Tensor:
        """One EM update in place. Returns the mean log-likelihood before it, `(*B,)`."""
        p, rows, task = self._step_arguments(self._table(x, sample_weight), self._gaps)
        statistics = sweep.gather(p, rows)
        self._step_to(em.maximize(p, statistics, task)[0])
        return em.mean_score(statistics).reshape(self.seen.shape).to(task.dtype)

    @torch.no_grad()
    def l2e_step(self, x: Any, sample_weight: Any = None) -> Tensor:
        """One L2E update in place, which never raises `l2e_loss`. Returns the loss before it."""
        self._require_l2e()
        p, rows, task = self._step_arguments(self._table(x, sample_weight), gaps=False)
        p, loss = l2e.safeguarded_step(p, rows, task)
        self._step_to(p)
        return loss.reshape(self.seen.shape).to(task.dtype)

    @torch.no_grad()
    def partial_fit(self, x: Any, sample_weight: Any = None) -> Self:
        """Online EM, for data that is seen once. A batch counts by its rows.

        A model that has seen no data starts from the first rows, so they should be typical.
        """
        if self._early is None and self.n_features is not None and self.seen.any():
            self._online_step(self._table(x, sample_weight))
            return self
        names = self.feature_names or column_names(x)
        width = self.n_features if self._early is None else self._early.table.x.shape[-1]
        table = Table.of(match_columns(x, names), sample_weight, None, width).detach()
        if not table.x.shape[-2]:
            return self
        table = table.to(*self._placement(table.x))
        table.check(self.family, None, self.n_components, self._gaps)
        early = EarlyRows(Table.cat([table])) if self._early is None else self._early.add(table)
        enough = early.suffice(self.n_components, self.family.min_rows(table.x.shape[-1]))
        if enough or early.merit_a_start(self.n_components):
            options = Options(max_iter=None if enough else 0, warm_start=False, progress=False)
            self._start(early.table.x, early.table.weight, options)
            early = replace(early, used=early.table.x.shape[-2])
        elif early.used:
            self._online_step(table)
        self.feature_names, self._early = names, None if enough else early
        return self

    def _online_step(self, table: Table) -> None:
        if not table.x.shape[-2]:
            return
        p, rows, task = self._step_arguments(table, self._check(table))
        p, seen = em.online_step(p, widen(self.seen).flatten(), sweep.gather(p, rows), task)
        if not _tree.cast(p, task.dtype).is_finite().all():
            raise ValueError(f"This batch overflows {task.dtype}. Drop its wildest rows.")
        self._step_to(p)
        self.seen.copy_(seen.reshape(self.seen.shape))

    def _step_arguments(self, table: Table, gaps: bool) -> tuple[Parameters, Rows, Task]:
        p, batch = self._flat(), self.seen.shape
        if table.batch_shape(batch) != batch or not table.x.shape[-2]:
            raise ValueError(
                f"A step needs at least one row, for models of batch shape {tuple(batch)}, but x "
                f"has shape {tuple(table.x.shape)}."
            )
        rows = table.rows(batch, gaps)
        limits = self.family.step_limits(self._origin(), self.ridge)
        limits = _tree.apply(lambda leaf: leaf.reshape(-1, *leaf.shape[len(batch) :]), limits)
        total = widen(rows.weights()).sum(-1).expand(len(p.logits))
        return p, rows, Task(limits, {}, total, torch.ones_like(total), table.x.dtype)

    # Queries that check only shapes, and are differentiable

    def _table(self, x: Any, sample_weight: Any = None) -> Table:
        self._require_parameters()
        table = Table.of(match_columns(x, self.feature_names), sample_weight, None, self.n_features)
        return table.to(*self._placement(table.x))

    def _by_row(
        self, query: Callable[[Parameters, Tensor], Tensor], table: Table, groups: Any
    ) -> Tensor:
        p = self._current()
        if groups is None:
            table.batch_shape(p.batch_shape)
            return query(p, table.x)
        codes, n_groups = group_codes(groups, table, p.batch_shape)
        if not len(codes):
            return query(_tree.take(p, slice(1)), table.x)[0]
        found = buckets(codes, n_groups)
        answers = [query(_tree.take(p, b.groups), table.x[b.rows])[b.real] for b in found]
        return _tree.join(answers, [b.rows[b.real] for b in found])

    def _score(self, table: Table, want: str, gaps: bool, groups: Any = None) -> Tensor:
        return self._by_row(lambda p, x: sweep.score(p, x, want, gaps), table, groups)

    def forward(self, x: Any, *, groups: Any = None) -> Tensor:
        return self.log_prob(x, groups=groups)

    def log_prob(self, x: Any, *, groups: Any = None) -> Tensor:
        """The log-density of each row, `(*B, N)`. With `groups`, under its own group's model."""
        return self._score(self._table(x), "log_prob", self._gaps, groups)

    def elbo(self, x: Any, responsibilities: Any, *, groups: Any = None) -> Tensor:
        """`log_prob` less `KL(q ‖ posterior)`, for responsibilities `q` of shape `(*B, N, K)`."""
        joint = self._score(self._table(x), "joint", self._gaps, groups)
        q = torch.as_tensor(responsibilities).to(joint)
        if q.shape[-2:] != joint.shape[-2:]:
            raise ValueError(
                f"responsibilities must have shape {tuple(joint.shape)}, not {tuple(q.shape)}."
            )
        return (q * (joint.where(q != 0, 0) - q.where(q != 0, 1).log())).sum(-1)

    def l2e_loss(self, x: Any, sample_weight: Any = None, normalize: bool = False) -> Tensor:
        """`∫p² − 2 mean p(x)`, `(*B,)`: a loss to which a far row adds almost nothing.

        It vanishes as D or the units grow. For training, `normalize` divides it by `∫φ²` of the
        Gaussian φ that has the stored scale.
        """
        self._require_l2e()
        table, p, scale = self._table(x, sample_weight), self._current(), widen(self.scale)
        log_unit = overlap.log_self_overlap(scale) * normalize
        density = (widen(self._score(table, "log_prob", gaps=False)) - log_unit.unsqueeze(-1)).exp()
        return (overlap.inner(p, p, log_unit) - 2 * _mean(density, table.weight)).to(table.x.dtype)

    def _require_l2e(self) -> None:
        self._current().gaussian("L2E")

    # Queries that check values

    def _check(self, table: Table, gaps: bool = False) -> bool:
        p = self._flat()
        if not p.is_finite().all():
            raise ValueError(
                "The model has NaN or infinite parameters, from a bad step. Fit it again."
            )
        first = _tree.take(p.components, 0)  # the models of a batch share their support
        return table.check(self.family, first, self.n_components, gaps or self._gaps)

    def _checked(self, table: Table, want: str, groups: Any) -> Tensor:
        gaps, x = self._check(table), table.x
        # A wild value, or a new one in a column that never varied, lowers every component's
        # log-density by so much that float32 loses the differences between them.
        propped = self.reg_covar is None and want != "log_prob" and self.ridge.any()
        if not (propped or (x.numel() and x.amax().maximum(-x.amin()) > 1e15)):
            return self._score(table, want, gaps, groups)
        return self._by_row(
            lambda p, x: sweep.score(*_tree.apply(widen, (p, x)), want, gaps), table, groups
        )

    @torch.no_grad()
    def predict(self, x: Any, *, groups: Any = None) -> Tensor:
        """The likeliest component of each row, `(*B, N)`."""
        return self._checked(self._table(x), "label", groups)

    @torch.no_grad()
    def predict_proba(self, x: Any, *, groups: Any = None) -> Tensor:
        """The probability of each component for each row, `(*B, N, K)`."""
        table = self._table(x)
        return self._checked(table, "joint", groups).softmax(-1).to(table.x.dtype)

    @torch.no_grad()
    def impute(self, x: Any, *, groups: Any = None) -> Tensor:
        """`x` with each NaN replaced by its expected value, or by the likeliest category."""
        table = self._table(x)
        self._check(table, gaps=True)
        return self._by_row(Parameters.impute, table, groups)

    @torch.no_grad()
    def _totals(self, x: Any, sample_weight: Any, groups: Any) -> tuple[Tensor, Tensor]:
        """The summed log-likelihood and the summed weight of each model's rows."""
        table = self._table(x, sample_weight)
        log_prob = widen(self._checked(table, "log_prob", groups))
        weight = torch.ones_like(log_prob) if table.weight is None else widen(table.weight)
        sums = torch.stack(
            torch.broadcast_tensors((log_prob * weight).where(weight > 0, 0), weight)
        )
        if not weight.any():
            raise ValueError("x has no rows of positive weight to score. Pass some.")
        if groups is None:
            return sums[0].sum(-1), sums[1].sum(-1)
        codes, n_groups = group_codes(groups, table, self.batch_shape)
        sums = sums.new_zeros(2, n_groups).index_add_(1, codes, sums)
        return sums[0], sums[1]

    def _n_parameters(self) -> Tensor | int:
        return self.n_components - 1 + self.family.n_parameters(self._current().components)

    def score(self, x: Any, sample_weight: Any = None, *, groups: Any = None) -> Tensor:
        """The mean log-likelihood of a row, `(*B,)`. NaN for a model with no rows."""
        log_likelihood, n = self._totals(x, sample_weight, groups)
        return (log_likelihood / n).to(self.scale.dtype)

    def bic(self, x: Any, sample_weight: Any = None, *, groups: Any = None) -> Tensor:
        """The Bayesian information criterion, with N the sum of the weights. Lower is better."""
        log_likelihood, n = self._totals(x, sample_weight, groups)
        bic = self._n_parameters() * n.log() - 2 * log_likelihood
        return bic.where(n > 0, torch.nan).to(self.scale.dtype)

    def aic(self, x: Any, sample_weight: Any = None, *, groups: Any = None) -> Tensor:
        """Akaike's information criterion. Lower is better."""
        log_likelihood, n = self._totals(x, sample_weight, groups)
        aic = 2 * self._n_parameters() - 2 * log_likelihood
        return aic.where(n > 0, torch.nan).to(self.scale.dtype)

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """`(*B, n, D)`, in random order."""
        p = self._current()
        with seeded(seed, p.logits.device):
            return p.sample(whole("n", n, 0))


def _mean(values: Tensor, weight: Tensor | None) -> Tensor:
    if weight is None:
        return values.mean(-1)
    return ratio((values * weight).sum(-1), weight.to(values.dtype).sum(-1))
