"""A plan bound to its data: the problem that they pose, the runs on it, and their last score."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import full_precision, is_ordinary, upload, wide
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.budget import budget, patience
from torchgmm._fit.classes import require_meaning
from torchgmm._fit.data_summary import DataSummary, summarize_data
from torchgmm._fit.determination import undetermined_after, undetermined_before
from torchgmm._fit.plan import Plan
from torchgmm._fit.result import Result
from torchgmm._fit.run import Run
from torchgmm._fit.scales import within_range
from torchgmm._math.moments import ratio
from torchgmm._methods.em import maximize
from torchgmm._methods.method import Method
from torchgmm._methods.problem import Problem
from torchgmm._methods.registry import for_search
from torchgmm._passes.kernel import Workload
from torchgmm._passes.pass_ import Pass
from torchgmm._passes.reference import REFERENCE
from torchgmm._passes.rows import Data, Rows, for_models
from torchgmm._passes.statistics import Combine, Statistics, alone, merged
from torchgmm.families._tabular import tabular


class Fit:
    """One fit to data that can be iterated again and again.

    `solve` does the rest. A caller with a loop of its own takes the start of `search`, feeds the
    `run` from it, and hands the result to `finish`.

    Args:
        combine: Merges statistics over processes that each hold a part of the data.
        rank: Which of those processes this is.
        table_rows: If these models are some groups of a table, its rows, which choose the kernel.
    """

    @torch.no_grad()
    def __init__(
        self,
        plan: Plan,
        data: Data,
        data_summary: DataSummary,
        combine: Combine = alone,
        rank: int = 0,
        table_rows: int = 0,
    ) -> None:
        self.plan, self.data, self.data_summary, self.combine = plan, data, data_summary, combine
        self.rank = rank
        self.tick: Callable[[Run, int], None] | None = None  # for each `Run`
        self.sample = sample = data_summary.sample()
        self.device, family, n_components = sample.x.device, plan.family, plan.n_components
        with full_precision(self.device):
            self.summary = summary = within_range(data_summary.summary(plan), plan)
            estimator = plan.method._estimator(family, summary, n_components, plan.reg_covar)
        row = ratio(data_summary.total, summary.n_rows).masked_fill(data_summary.total == 0, 1)
        estimator, scale, total, row = self.each(
            (estimator, summary.scale, data_summary.total, row)
        )
        if plan.floor is not None:
            bounds = estimator.bounds(scale)
            estimator = estimator.with_bounds(bounds.ridge, bounds.floor.maximum(plan.floor))
        self.n_rows, self.unseen = self.each((data_summary.n_rows, data_summary.unseen))

        extent = family.width(scale.shape[-1]) + tabular(family).extra_width(summary)
        plan.check_extent(extent, scale.shape[-1], self.device)
        on_sample = Workload.of(family, plan.n_models, n_components, sample)
        pass_ = self._choose_pass(on_sample, table_rows)
        self.budget = budget(plan, on_sample, data_summary, pass_.kernel, extent)
        observed = (data_summary.labelled or n_components == 1) and not sample.missing
        # A start of the user's own may lie so far from the rows that one pass would lose precision.
        one_step = observed and on_sample.family.closed_form and plan.searches and plan.tol != 0
        self.problem = Problem(
            estimator,
            pass_,
            scale,
            total,
            row,
            frozen=plan.frozen,
            tol=plan.tol,
            projected=plan.projected and not on_sample.labels,  # a labelled row needs a weight
            n_batches=data_summary.n_batches,
            patience=patience(plan, data_summary),
            one_step=one_step,
            combine=combine,
        )
        if plan.may_add_prior and not plan.resumed:
            few = undetermined_before(plan, self.problem)
            if few.any():
                self.problem = self.with_prior(few.unsqueeze(-1)).problem
        if isinstance(data, list):  # and not a stream, which would have to be held whole
            self.data = [pass_.prepare(rows) for rows in data]
        is_whole = data_summary.complete and combine is alone
        if is_whole and isinstance(self.data, list) and len(self.data) == 1:
            self.sample = self.data[0]
        elif self.budget.n_passes:
            self.sample = pass_.prepare(sample)

    @staticmethod
    def of(plan: Plan, data: Data, combine: Combine = alone, rank: int = 0) -> "Fit":
        """Check and summarize the data, which costs a pass."""
        fit = Fit(plan, data, summarize_data(plan, data, combine, rank), combine, rank)
        require_rows([fit])
        return fit

    def _choose_pass(self, on_sample: Workload, table_rows: int) -> Pass:
        """By the largest passes that the fit makes. It keeps to that kernel as they shrink."""
        plan = self.plan
        whole = replace(
            on_sample,
            n_models=plan.n_models * (plan.n_init or 1),
            n_rows=self.data_summary.length,
            normalize=plan.method._loss == "nll",
            n_passes=plan.n_passes,
        )
        if table_rows > whole.n_rows:
            table = Pass.choose(replace(whole, n_models=1, n_rows=table_rows))
            return min(table, Pass.choose(whole), key=Pass.preference)
        return Pass.choose(whole) if is_ordinary(self.sample.x) else Pass(REFERENCE, whole)

    @property
    def most_rows(self) -> Tensor:
        """Those that each model has, or that its weights count as if that is more."""
        return self.problem.counted.maximum(self.n_rows)

    def each(self, tree: _tree.T) -> _tree.T:
        """From one entry for each data set to one for each model."""
        return _tree.apply(lambda leaf: leaf.expand(self.plan.n_models, *leaf.shape[1:]), tree)

    def of_some(self, models: Tensor) -> "Fit":
        """The same fit for only some of the models, whose numbers are in ascending order."""
        if len(models) == self.plan.n_models:
            return self
        some = copy.copy(self)
        some.plan = replace(_tree.take(self.plan, models), n_models=len(models))
        some.data = for_models(self.data, models)
        each = self.problem, self.n_rows, self.unseen
        some.problem, some.n_rows, some.unseen = _tree.take(each, models)
        if len(self.sample.x) > 1:
            some.sample = _tree.take(self.sample, models)
        if len(self.summary.x) > 1:
            some.summary = _tree.take(self.summary, models)
        return some

    def with_sample(self, rows: Rows) -> "Fit":
        """The same fit, with these rows of each model in the place of its sample."""
        fit = copy.copy(self)
        fit.sample = self.problem.pass_.prepare(rows)
        return fit

    def with_prior(self, which: Tensor) -> "Fit":
        """The same fit, with the default prior for these components, `(M, K or 1)`."""
        summary, sizes = self.each(self.summary), self.plan.sizes
        if sizes is None:
            sizes = torch.full((len(which),), self.plan.n_components, device=self.device)
        with full_precision(self.device):
            estimator = self.problem.estimator.with_default_prior(summary, sizes, which)
        fit = copy.copy(self)
        fit.problem = replace(self.problem, estimator=estimator, with_prior=which)
        return fit

    def continuation(self, result: Result) -> "tuple[Fit, Tensor, Parameters] | None":
        """How some models go on, if the run has left components that their rows do not determine.

        Returns the fit in which those have the default prior, the models, and their starts.
        """
        if not self.plan.may_add_prior or self.plan.max_iter == 0:
            return None
        needy = undetermined_after(self.plan, result)
        if not len(models := needy.any(-1).nonzero().squeeze(-1)):
            return None
        which, p = _tree.take((needy | result.with_prior, result.parameters), models)
        fit = self.of_some(models).with_prior(which)
        # The prior would find a collapsed covariance all but impossible, so it acts on it first.
        total, moments = fit.problem.total, p.family.implied_moments(p.components)
        implied = Statistics(p.weights * total.unsqueeze(-1), moments, total)
        with full_precision(self.device):
            return fit, models, maximize(p, implied, fit.problem)[0]

    def draws(self, shape: tuple[int, ...], number: int = 0) -> Tensor:
        """The numbered set of uniform numbers that follows from the seed, `(M, *shape)`."""
        # Models with their own data get the same draws, so that none depends on its neighbours.
        n_sets = self.plan.n_models if len(self.summary.x) == 1 else 1
        generator = torch.Generator("cpu").manual_seed((self.plan.seed + number * 999_983) % 2**63)
        size = shape[0], n_sets, *shape[1:]
        draws = torch.rand(size, generator=generator, dtype=wide(self.device), device="cpu")
        return self.each(upload(draws, self.device).transpose(0, 1))

    def run(self, starts: Parameters) -> Run:
        """A run of the method on the data, from the same number of starts for each model."""
        return self._run(self.plan.method, starts, self.problem, self.plan.most_passes)

    def run_on_sample(self, starts: Parameters) -> Run:
        """A run for the search, by the method's own rule. That is looser on a mere part."""
        patience = self.problem.patience / (1 if self.data_summary.exact else 10)
        problem = replace(self.problem, tol=None, patience=patience, combine=alone)
        return self._run(for_search(self.plan.method), starts, problem, self.budget.n_passes)

    def _run(self, method: Method, starts: Parameters, problem: Problem, max_iter: int) -> Run:
        owner = None
        if (n_starts := len(starts.logits) // self.plan.n_models) > 1:
            owner = torch.arange(self.plan.n_models, device=self.device).repeat_interleave(n_starts)
            problem = _tree.take(problem, owner)
        return Run(method, starts, problem, max_iter, owner, self.tick)

    @torch.no_grad()
    def finish(self, result: Result) -> Result:
        """Score the parameters, as the data's dtype will hold them. Costs a pass."""
        p, sums = _tree.cast(result.parameters, self.problem.dtype), None
        for rows in self.data:
            log_prob = self.problem.pass_.score(p, rows, "log_prob")
            rows = rows.block(slice(None))
            if rows.weight is not None:
                log_prob = (log_prob * rows.weight).where(rows.weight > 0, 0)
            sums = merged(sums, _Sum(log_prob.sum(-1, dtype=wide(self.device))))
        enough = self.most_rows >= self.plan.n_components
        # One row has no spread, not even one that all components share.
        needs_spread = self.plan.family.is_elliptical and not self.plan.method._prior
        lone = (self.most_rows < 2) & needs_spread
        # With no more rows than features, columns depend on each other through no fault of theirs.
        telling = self.n_rows > result.scale.shape[-1] + 1
        unseen = self.unseen & (self.n_rows > 0).unsqueeze(-1)
        has_ridge = result.redundant.any(-1) & (self.plan.reg_covar is None)
        return replace(
            result,
            log_likelihood=self.combine(sums).value / result.total,
            converged=result.converged & enough,
            degenerate=result.degenerate | ~enough | lone | unseen.any(-1),
            regularized=result.regularized | has_ridge,
            redundant=result.redundant & telling.unsqueeze(-1) & ~unseen,
            unseen=unseen,
        )


@dataclass(frozen=True)
class _Sum:
    value: Tensor

    def merge(self, other: "_Sum") -> "_Sum":
        return _Sum(self.value + other.value)


def require_rows(fits: Sequence[Fit]) -> None:
    """A data set that is too small, or lacks a column, is only flagged, unless all do."""
    plan, n_rows = fits[0].plan, torch.cat([fit.most_rows for fit in fits])
    if not (n_rows >= plan.n_components).any():
        raise ValueError(
            f"n_components={plan.n_components} needs at least as many rows of positive weight, "
            f"but there are {int(n_rows.max())}. Use fewer components."
        )
    if (unseen := torch.cat([fit.unseen for fit in fits]).all(0)).any():
        raise ValueError(f"{plan.column(int(unseen.byte().argmax()))} has only NaN. Drop it.")
    if plan.searches:  # and does not go on from components that other rows have placed
        require_meaning(torch.cat([fit.data_summary.classes for fit in fits]), plan.n_classes)
