"""The mixture model as a module, and the ways to fit it."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._checks import whole
from torchgmm._devices import seeded, widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._inputs.frames import column_names, match_columns
from torchgmm._inputs.loaders import is_loader
from torchgmm._inputs.observations import Observations
from torchgmm._methods import em
from torchgmm._methods.l2e.step import safeguarded_step
from torchgmm._methods.method import Method, Task
from torchgmm._modules import saving
from torchgmm._modules.fitting import Fitting, Options
from torchgmm._modules.online import EarlyRows
from torchgmm._modules.queries import Queries
from torchgmm._passes import sweep
from torchgmm._passes.rows import Rows


class MixtureModel(Queries):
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

    _early: EarlyRows | None = None
    _given = False  # made from parameters, which `fit` then starts from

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
        p, loss = safeguarded_step(p, rows, task)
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
        table = Observations.of(match_columns(x, names), sample_weight, None, width).detach()
        if not table.x.shape[-2]:
            return self
        table = table.to(*self._placement(table.x))
        table.check(self.family, None, self.n_components, self._gaps)
        early = (
            EarlyRows(Observations.cat([table])) if self._early is None else self._early.add(table)
        )
        enough = early.suffice(self.n_components, self.family.min_rows(table.x.shape[-1]))
        if enough or early.merit_a_start(self.n_components):
            options = Options(max_iter=None if enough else 0, warm_start=False, progress=False)
            self._start(early.table.x, early.table.weight, options)
            early = replace(early, used=early.table.x.shape[-2])
        elif early.used:
            self._online_step(table)
        self.feature_names, self._early = names, None if enough else early
        return self

    def _online_step(self, table: Observations) -> None:
        if not table.x.shape[-2]:
            return
        p, rows, task = self._step_arguments(table, self._check(table))
        p, seen = em.online_step(p, widen(self.seen).flatten(), sweep.gather(p, rows), task)
        if not _tree.cast(p, task.dtype).is_finite().all():
            raise ValueError(f"This batch overflows {task.dtype}. Drop its wildest rows.")
        self._step_to(p)
        self.seen.copy_(seen.reshape(self.seen.shape))

    def _step_arguments(self, table: Observations, gaps: bool) -> tuple[Parameters, Rows, Task]:
        p, batch = self._flat(), self.seen.shape
        if table.batch_shape(batch) != batch or not table.x.shape[-2]:
            raise ValueError(
                f"A step needs at least one row, for models of batch shape {tuple(batch)}, but x "
                f"has shape {tuple(table.x.shape)}."
            )
        rows = table.rows(batch, gaps)
        held = self._origin(), self.ridge, self.scale
        origin, ridge, scale = _tree.apply(lambda t: t.reshape(-1, *t.shape[len(batch) :]), held)
        estimator = self.family.estimator(origin, ridge, table.x.dtype)
        total = widen(rows.weights()).sum(-1).expand(len(p.logits))
        return p, rows, Task(estimator, {}, scale, total, torch.ones_like(total), table.x.dtype)
