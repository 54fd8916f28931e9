"""Variational Bayes for Gaussian components (Attias 2000).

The posterior follows from a mixture whose weights are each component's share of the rows, and
whose covariances invert the expected precisions. So an iteration is EM's: the same pass with other
logits, and the same M-step with another prior.
"""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torchgmm._checks import one_of, real
from torchgmm._distribution.parameters import Parameters, log_weights
from torchgmm._math.moments import ratio
from torchgmm._methods.monotone import EMState, Monotone
from torchgmm._methods.problem import Problem
from torchgmm._methods.processes import PROCESSES, Proportions
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm._tree import Tensors
from torchgmm.families._estimator import Estimator
from torchgmm.families._family import Family
from torchgmm.families._gaussian import posterior
from torchgmm.families._gaussian.posterior import Posterior
from torchgmm.families._prior import Prior, check_prior
from torchgmm.families._summary import ColumnSummary

_EMPTY = 1e-15  # of a row: a component with less keeps this much, and so a finite logit


@dataclass(frozen=True)
class Variational(Monotone):
    """Variational Bayes, which empties the components that the data does not need.

    The model gets the posterior means of the weights and the means, and the inverses of the
    expected precisions. The objective is the lower bound on the evidence.

    Args:
        concentration: The smaller, the fewer components keep rows. By default `1 / K`.
        process: `"stick"` for a Dirichlet process that is cut off at K, or `"dirichlet"`.
        prior: Of the means and covariances. By default one that is scaled from the data.
    """

    concentration: float | None = None
    process: Literal["stick", "dirichlet"] = "stick"
    prior: Prior | Literal["auto"] | None = None

    _name = "variational"
    _empties = True

    def __post_init__(self) -> None:
        if self.concentration is not None:
            real("concentration", self.concentration, positive=True)
        one_of("process", self.process, PROCESSES)
        check_prior(self.prior)
        if self._prior.concentration != 1:
            raise ValueError("Give the concentration to Variational itself, and not to its prior.")
        real("The prior's mean_precision", self._prior.mean_precision, positive=True)

    @property
    def _prior(self) -> Prior:
        return self.prior if isinstance(self.prior, Prior) else Prior()

    @property
    def _regularizes(self) -> bool:
        return self.prior is not None

    def _check(self, family: Family, frozen: Tensors, rows: Rows | None = None) -> None:
        if not family.is_normal:
            raise ValueError(
                f"Variational Bayes needs Gaussian components and no noise, but these are "
                f"{family}. Fit by EM, and choose K with select."
            )
        if frozen:
            raise ValueError("Variational Bayes cannot keep parameters frozen. Use EM for that.")

    def _estimator(
        self, family: Family, summary: ColumnSummary, size: int, reg_covar: float | None
    ) -> Estimator:
        plain = family.estimator_for(summary, size, reg_covar, None)
        given = self.prior if isinstance(self.prior, Prior) else None
        return posterior.with_prior(plain, given, summary, size)

    def _proportions(self, count: Tensor) -> Proportions:
        return PROCESSES[self.process](count, self.concentration or 1 / count.shape[-1])

    def _posterior(self, p: Parameters, problem: Problem) -> Posterior:
        return Posterior.of(problem.estimator, p.normal(), p.weights * problem.counted[:, None])

    def _logits(self, found: Posterior) -> Tensor:
        """With which the normals have the expected log joint density. They are not normalized."""
        return self._proportions(found.count).expected_log + found.discount

    def _expect(self, state: EMState, problem: Problem, rows: Rows) -> Statistics:
        logits = self._logits(self._posterior(state.parameters, problem))
        found = problem.expect(replace(state.parameters, logits=logits.log_softmax(-1)), rows)
        return replace(found, score=found.score + logits.logsumexp(-1) * found.count.sum(-1))

    def _improve(
        self, p: Parameters, problem: Problem, statistics: Statistics
    ) -> tuple[Parameters, Tensor, Tensor]:
        shares = ratio(statistics.count, statistics.count.sum(-1, keepdim=True))
        count = (shares * problem.counted.unsqueeze(-1)).clamp(min=_EMPTY)
        components, floored = problem.estimator.maximize(
            p.components, count, statistics.moments, problem.only_frozen(count)
        )
        cost = ratio(self._divergence(self._posterior(p, problem)), problem.counted)
        new = Parameters(p.family, log_weights(count), components)
        return new, floored.any(-1), statistics.log_likelihood - cost

    def _divergence(self, found: Posterior) -> Tensor:
        """Of the posterior from the prior."""
        both = self._proportions(torch.stack([found.count, torch.zeros_like(found.count)]))
        (after, before), expected_log = both.log_normalizer, both.expected_log[0]
        return (found.count * expected_log).sum(-1) - (after - before) + found.divergence

    def _estimate(self, state: EMState, problem: Problem) -> tuple[Parameters, Tensor]:
        p = self._reached(state)
        weights = self._proportions(self._posterior(p, problem).count).mean
        return replace(p, logits=weights.log()), state.floored
