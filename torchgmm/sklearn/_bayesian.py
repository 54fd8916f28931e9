"""The estimator for variational Bayes."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from sklearn import mixture
from torch import Tensor

from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.result import Result
from torchgmm._math import matrices as mx
from torchgmm._methods.monotone import EMState
from torchgmm._methods.problem import Problem
from torchgmm._methods.processes import Proportions, dirichlet, sticks_in_order
from torchgmm._methods.variational import Variational
from torchgmm._modules.gaussian_mixture import GaussianMixture
from torchgmm._passes.statistics import Statistics
from torchgmm.families._estimator import Estimator
from torchgmm.families._family import Family
from torchgmm.families._gaussian.posterior import Posterior, with_scale
from torchgmm.families._prior import Prior
from torchgmm.families._summary import ColumnSummary
from torchgmm.sklearn._adapter import Adapter, Ending, doubles


class BayesianGaussianMixture(Adapter, mixture.BayesianGaussianMixture):
    """A replacement for `sklearn.mixture.BayesianGaussianMixture`, which documents its arguments.

    The start is scikit-learn's own, so a `random_state` gives the same fit in both.

    >>> x = np.random.default_rng(0).normal(size=(400, 2)) + 10 * (np.arange(400) % 2)[:, None]
    >>> model = BayesianGaussianMixture(n_components=4, max_iter=500, random_state=0).fit(x)
    >>> int((model.weights_ > 0.05).sum())
    2
    """

    def _logits(self, normals: Parameters) -> Tensor:
        at_means = self._estimate_weighted_log_prob(np.asarray(self.means_, np.float64))
        return doubles(at_means.diagonal()) - normals.normal().log_peak

    def _get_start(self) -> tuple[Parameters, Tensor]:
        return self._as_parameters(), doubles(self.mean_precision_ - self.mean_precision_prior_)

    def _run(self, X: np.ndarray, starts: list[tuple[Parameters, Tensor]], max_iter: int) -> Ending:
        method = _Textbook(
            self.weight_concentration_prior_,
            "stick" if self.weight_concentration_prior_type == "dirichlet_process" else "dirichlet",
            Prior(
                mean=doubles(self.mean_prior_),
                mean_precision=self.mean_precision_prior_,
                dof=self.degrees_of_freedom_prior_,
            ),
            doubles(self.covariance_prior_),
            self.reg_covar,
        )
        # Its tolerance is for the sum over all rows, which float32 cannot resolve.
        model = GaussianMixture(
            self.n_components,
            covariance_type=self.covariance_type,
            reg_covar=0,
            dtype=torch.float64,
        )
        shares = [replace(p, logits=(count.clamp(min=0) / len(X)).log()) for p, count in starts]
        options = {"method": method, "max_iter": max_iter, "tol": self.tol / len(X)}
        result = self._fit_together(model, X, shares, **options)
        return Ending(model, result, result.history * len(X))

    def _keep(self, model: GaussianMixture, result: Result, index: int) -> None:
        count = (result.parameters.weights[index] * result.total[index]).numpy()
        means, covariances, whitening = self._arrays(model, index)
        seen = count.mean() if self.covariance_type == "tied" else count
        self._estimate_weights(count)
        precision, dof = self.mean_precision_prior_ + count, self.degrees_of_freedom_prior_ + seen
        self._set_parameters(
            (self.weight_concentration_, precision, means, dof, covariances, whitening)
        )


@dataclass(frozen=True)
class _Textbook(Variational):
    """With scikit-learn's conventions. Its weights stay each component's share of the rows.

    The sticks keep their order, every precision has a Wishart, a tied one has a prior for each
    component, and the bound is taken after the update, without its constants.
    """

    scale: Tensor = field(default_factory=Tensor)  # of the prior, which may be singular
    reg_covar: float = 0.0  # added to each component's rows

    def _accelerates(self, family: Family, problem: Problem) -> bool:
        return False

    def _estimator(
        self, family: Family, summary: ColumnSummary, size: int, reg_covar: float | None
    ) -> Estimator:
        estimator = super()._estimator(family, summary, size, reg_covar)
        return with_scale(estimator, self.scale, _copies(family, size))

    def _proportions(self, count: Tensor) -> Proportions:
        assert self.concentration is not None
        return (sticks_in_order if self.process == "stick" else dirichlet)(
            count, self.concentration
        )

    def _posterior(self, p: Parameters, problem: Problem) -> Posterior:
        copies = _copies(p.family, p.n_components)
        return replace(super()._posterior(p, problem), joint=p.n_features, copies=copies)

    def _improve(
        self, p: Parameters, problem: Problem, statistics: Statistics
    ) -> tuple[Parameters, Tensor, Tensor]:
        (moments,), normal = statistics.moments, p.normal()
        scatter = moments.covariance + mx.outer(moments.mean - normal.means, moments.covariance)
        expected = normal.log_peak - (normal.precision * scatter).sum((-1, -2)) / 2
        joint = self._logits(self._posterior(p, problem)) + expected
        entropy = statistics.score - (statistics.count * joint).sum(-1)

        ridge = mx.from_diagonal(torch.full_like(moments.mean, self.reg_covar), scatter)
        ridged = replace(statistics, moments=(replace(moments, spread=moments.covariance + ridge),))
        new, floored, _ = super()._improve(p, problem, ridged)
        found, d = self._posterior(new, problem), p.n_features
        log_det = new.normal().log_peak + d / 2 * (4 * math.pi / found.dof).log()
        each = found.dof * log_det + found.halves(found.dof).lgamma().sum(-1)
        each = each - d / 2 * found.mean_precision.log()
        bound = entropy + each.sum(-1) + self._proportions(found.count).log_normalizer
        return new, floored, bound / problem.total

    def _estimate(self, state: EMState, problem: Problem) -> tuple[Parameters, Tensor]:
        return state.parameters, state.floored


def _copies(family: Family, n_components: int) -> int:
    return n_components if family.structures()[0].shared else 1
