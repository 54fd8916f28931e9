"""A whole fit: survey the data, search for a start, run the method, and keep the best."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import full_precision, wide
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.plan import Plan
from torchgmm._fit.progress import progress_bar
from torchgmm._fit.race import race
from torchgmm._fit.run import Outcome, Run, pace
from torchgmm._fit.starts import Starter
from torchgmm._fit.survey import Survey, survey
from torchgmm._math.moments import ratio
from torchgmm._methods.em import EM
from torchgmm._methods.l2e import L2E
from torchgmm._methods.method import Method, Task
from torchgmm._passes import sweep
from torchgmm._passes.rows import Data, Rows
from torchgmm._passes.statistics import Combine, alone, merged

# The default search races many starts, and drops most of them after a few iterations.
_MOST_STARTS, _MOST_TRIMMED = 96, 20
_REHEARSAL = 200  # the most iterations on the sample
# The multiplications that an iteration of the race may take, unless the fit's own take far more.
_SEARCH_BUDGET = 24e6


@dataclass(frozen=True)
class Fitted:
    """`M` fitted models, with what a module keeps of their data."""

    outcome: Outcome
    log_likelihood: Tensor
    scale: Tensor
    ridge: Tensor
    redundant: Tensor
    total: Tensor


@dataclass(frozen=True)
class _Sum:
    value: Tensor

    def merge(self, other: "_Sum") -> "_Sum":
        return _Sum(self.value + other.value)


class Fit:
    """One fit to data that can be iterated again and again. Making it costs a pass.

    `complete` does everything. A caller with a loop of its own takes `start`, feeds the `run`
    from it, and hands the outcome to `finish`.

    Args:
        combine: Merges tallies over processes that each hold a part of the data.
        rank: Which of those processes this is.
    """

    @torch.no_grad()
    def __init__(self, plan: Plan, data: Data, combine: Combine = alone, rank: int = 0) -> None:
        self.plan, self.data, self.combine = plan, data, combine
        found = survey(self._checked(), plan.sample_size, combine, rank)
        if found is None:
            raise ValueError("There are no rows to fit. Pass at least one.")
        self.survey, self.sample = found, found.sample()
        self.device, self.dtype = self.sample.x.device, self.sample.x.dtype
        with full_precision(self.device):
            summary = found.summary()
            _require_range(summary.scale, self.dtype)
            prior = plan.method._prior if isinstance(plan.method, EM) else None
            estimator = plan.family.estimator_for(summary, plan.n_components, plan.reg_covar, prior)
        row = ratio(found.total, found.n_rows).clamp(max=1).masked_fill(found.total == 0, 1)
        stochastic = plan.method._is_stochastic(found.n_batches)
        task = Task(
            estimator,
            {},
            summary.scale,
            found.total,
            row,
            self.dtype,
            plan.tol,
            plan.projected,
            stochastic,
        )
        self.summary = summary
        self.task = replace(self._each(task), frozen=plan.frozen, patience=_patience(plan, found))
        self.enough = self._each((found.total / row).round() >= plan.n_components)
        shape = plan.n_models, plan.n_components, found.length
        self.fused = sweep.fuses(plan.family, *shape, self.sample)

    def _checked(self) -> Iterator[Rows]:
        for rows in self.data:
            self.plan.check(rows)
            yield rows

    def _each(self, tree: _tree.T) -> _tree.T:
        """From one entry for each data set to one for each model."""
        return _tree.apply(lambda leaf: leaf.expand(self.plan.n_models, *leaf.shape[1:]), tree)

    @torch.no_grad()
    def complete(self) -> Fitted:
        plan = self.plan
        # EM can race its starts on the data itself. Other methods get the winner on the sample.
        racing = isinstance(plan.method, EM) and (self.survey.complete or plan.n_init is not None)
        with progress_bar(plan.progress, type(plan.method).__name__) as tick:
            starts = self._starts() if racing else self.start()
            run = self.run(starts)
            if len(starts.logits) == plan.n_models:
                return self.finish(run.advance(self.data, plan.seed, tick=tick).outcome())
            return self.finish(race(run, self.data, plan.n_models, plan.n_init is None, tick)[0])

    @torch.no_grad()
    def start(self) -> Parameters:
        """The best start for each model, by EM on the sample."""
        plan, starts = self.plan, self._starts()
        # Even a lone start does well to make its slow early progress on a small sample.
        n_rows, varied = self.sample.x.shape[-2], plan.init is None and plan.kind == "varied"
        rehearse = varied and plan.max_iter != 0 and self.survey.length > 4 * n_rows
        if len(starts.logits) == plan.n_models and not rehearse:
            return starts
        method = plan.method if isinstance(plan.method, EM) else EM()
        task = replace(self.task, tol=None, stochastic=False, patience=self.task.patience / 10)
        options = pace(starts, method, n_rows, self.sample.gaps, self.fused)
        run = self._run(method, starts, task, _REHEARSAL, options)
        outcome, winners = race(run, [self.sample], plan.n_models, plan.n_init is None)
        # Where the sample is the data, the end of that run would leave the method nothing to do.
        return _tree.take(starts, winners) if self.survey.complete else outcome.result.parameters

    def run(self, starts: Parameters, stretch: int | None = None) -> Run:
        """A run of the method from the same number of starts for each model."""
        plan = self.plan
        max_iter = plan.method._max_iter if plan.max_iter is None else plan.max_iter
        options = pace(starts, plan.method, self.survey.length, self.sample.gaps, self.fused)
        if stretch is not None or self.survey.n_batches > 1:
            options["stretch"] = stretch or 1  # a pass in vain would read a stream all over again
        return self._run(
            plan.method, starts, self.task, max_iter, options | {"combine": self.combine}
        )

    def _run(
        self, method: Method, starts: Parameters, task: Task, max_iter: int, options: dict
    ) -> Run:
        n_starts = len(starts.logits) // self.plan.n_models
        if n_starts == 1:
            return Run(method, starts, task, max_iter, **options)
        owner = torch.arange(self.plan.n_models, device=self.device).repeat_interleave(n_starts)
        return Run(method, starts, _tree.take(task, owner), max_iter, source=owner, **options)

    @torch.no_grad()
    def finish(self, outcome: Outcome) -> Fitted:
        """Score the parameters, as the data's dtype will hold them. Costs a pass."""
        p = _tree.cast(outcome.result.parameters, self.dtype)
        score = None
        for rows in self.data:
            log_prob = sweep.score(p, rows.x, gaps=rows.gaps)
            if rows.weight is not None:
                log_prob = (log_prob * rows.weight).where(rows.weight > 0, 0)
            score = merged(score, _Sum(log_prob.sum(-1, dtype=wide(self.device))))
        result = replace(outcome.result, degenerate=outcome.result.degenerate | ~self.enough)
        outcome = replace(outcome, result=result, converged=outcome.converged & self.enough)
        return self.unscored(outcome, self.combine(score).value / self.task.total)

    def unscored(self, outcome: Outcome, log_likelihood: Tensor) -> Fitted:
        """What `finish` returns, with a log-likelihood that the caller vouches for."""
        task, scale = self.task, self.task.scale
        # With no more rows than features, columns depend on each other through no fault of theirs.
        telling = (self._each(self.survey.n_rows) > scale.shape[-1] + 1).unsqueeze(-1)
        redundant = task.redundant & telling
        return Fitted(outcome, log_likelihood, scale, task.ridge, redundant, task.total)

    # The search for a start

    def _starts(self) -> Parameters:
        """The same number for each model."""
        plan = self.plan
        if isinstance(plan.init, Parameters):
            return plan.init
        with full_precision(self.device):
            return self._starter().starts(plan.kind, getattr(plan.method, "trim", L2E.trim))

    def _starter(self) -> Starter:
        plan, n_components = self.plan, self.plan.n_components
        broad = self._each(plan.family.broad(self.summary))
        even = torch.zeros_like(self.task.total).unsqueeze(-1).expand(-1, n_components)
        fallback = plan.present or Parameters(plan.family, even.log_softmax(-1), broad)

        # Models with their own data get the same draws, so that none depends on its neighbours.
        n_sets = plan.n_models if len(self.sample.x) == 1 else 1
        generator = torch.Generator("cpu").manual_seed(plan.seed)
        shape = self._n_starts(fallback), n_sets, 2 * n_components
        draws = torch.rand(shape, generator=generator, dtype=wide(self.device), device="cpu")
        draws = self._each(draws.transpose(0, 1).to(self.device))
        means = plan.init if isinstance(plan.init, Tensor) else None
        return Starter(self._each(self.sample), fallback, self.task, draws, means)

    def _n_starts(self, p: Parameters) -> int:
        plan = self.plan
        cost = sweep.work(p, self.sample.x.shape[-2] + 64)  # an M-step costs as much as 64 rows
        affordable = int(max(_SEARCH_BUDGET, sweep.work(p, self.survey.length) / 16) // cost)
        if not plan.searches:
            return 1
        if plan.kind == "trimmed":  # which is useless from only a few tries
            usual = _MOST_TRIMMED if affordable or plan.n_models == 1 else _MOST_TRIMMED // 2
            return max(usual, plan.n_init or 0)
        most = _MOST_STARTS if plan.n_components > 1 else 1
        return plan.n_init or min(most, max(affordable, 2 if plan.n_models == 1 else 1))


def _patience(plan: Plan, found: Survey) -> float:
    """Where passes are costly, gains far below what the parameters fit of noise are let go."""
    n_parameters = plan.n_components * plan.family.width(found.low.shape[-1])
    if n_parameters * found.length < 1e8:
        return 1.0
    return 1 / min(max(1e3 * n_parameters / found.length, 1), 200)


def _require_range(scale: Tensor, dtype: torch.dtype) -> None:
    info = torch.finfo(dtype)
    beyond = ~((scale > 1e2 * info.tiny**0.5) & (scale < 1e-2 * info.max**0.5))
    if beyond.any():
        place = tuple(beyond.nonzero()[0].tolist())
        raise ValueError(
            f"Column {place[-1]} has a scale of about {float(scale[place]):.0e}, and {dtype} "
            "cannot hold its variance. Rescale that column"
            + (", or use float64." if info.bits < 64 else ".")
        )
