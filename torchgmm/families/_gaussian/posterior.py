"""The normal-Wishart posterior of variational Bayes.

A dense precision has a Wishart distribution, and a diagonal one a gamma for each entry. A structure
that is not linear restricts the posterior, and leaves the prior as it is.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm._math import matrices as mx
from torchgmm.families._estimator import Estimator
from torchgmm.families._gaussian import wishart
from torchgmm.families._gaussian.estimator import GaussianEstimator
from torchgmm.families._gaussian.normal import Normal
from torchgmm.families._gaussian.wishart import Wishart
from torchgmm.families._prior import Prior
from torchgmm.families._summary import ColumnSummary


def with_prior(
    estimator: Estimator, prior: Prior | None, summary: ColumnSummary, size: int
) -> Estimator:
    assert isinstance(estimator, GaussianEstimator)
    found = wishart.for_mean(prior, summary, size, estimator.structure, estimator.floor.near)
    return replace(estimator, prior=found)


def with_scale(estimator: Estimator, scale: Tensor, copies: int) -> Estimator:
    """With so many copies of its prior at once, each of this `scale`, which may be singular."""
    assert isinstance(estimator, GaussianEstimator)
    prior = estimator.prior
    assert isinstance(prior, Wishart)
    scale = scale if scale.ndim == 2 else scale.reshape(-1, 1)
    scale = scale.to(prior.scale).expand_as(prior.scale)
    return replace(estimator, prior=replace(prior, scale=copies * scale, rows=copies * prior.rows))


@dataclass(frozen=True)
class Posterior:
    """Of `M` models, whose components have seen `count` rows, `(M, K)`.

    Attributes:
        ridge: Which stands in for the prior's scale in a column that has none.
        joint: The features that have one Wishart between them.
        copies: Of the prior, which share the rows evenly.
    """

    prior: Wishart
    normal: Normal
    count: Tensor
    ridge: Tensor
    joint: int
    copies: int = 1

    @staticmethod
    def of(estimator: Estimator, normal: Normal, count: Tensor) -> "Posterior":
        assert isinstance(estimator, GaussianEstimator)
        assert isinstance(estimator.prior, Wishart)
        joint = normal.means.shape[-1] if normal.structure.dense else 1
        ridge = estimator.floor.ridge * estimator.floor.redundant
        return Posterior(estimator.prior, normal, count, ridge, joint)

    @property
    def dof(self) -> Tensor:
        """`(M, K)`, or `(M, 1)` if they share it."""
        seen = self.normal.structure.share(self.count[..., None, None])
        return (self.prior.rows + seen)[..., 0, 0] / self.copies

    @property
    def mean_precision(self) -> Tensor:
        return self.prior.precision + self.count

    def halves(self, dof: Tensor) -> Tensor:
        """The arguments of the gamma function in a Wishart's normalizer, on a new last axis."""
        features = torch.arange(self.normal.means.shape[-1], device=dof.device)
        return (dof.unsqueeze(-1) - features % self.joint) / 2

    @property
    def discount(self) -> Tensor:
        """What the expected log-density of any row lacks of the normal's."""
        dof, d = self.dof, self.normal.means.shape[-1]
        log_det = self.halves(dof).digamma().sum(-1) - d * (dof / 2).log()
        return (log_det - d / self.mean_precision) / 2

    @property
    def divergence(self) -> Tensor:
        """From the prior, `(M,)`."""
        dof, before, d = self.dof, self.prior.rows[..., 0, 0], self.normal.means.shape[-1]
        shrunk, scale = self.prior.precision / self.mean_precision, self.prior.scale
        log_scale = mx.log_det(mx.cholesky(scale + mx.from_diagonal(self.ridge, scale)))
        precisions = (
            d / 2 * (before * dof.log() - dof)
            + (dof - before) / 2 * self.halves(dof).digamma().sum(-1)
            + (self.halves(before).lgamma() - self.halves(dof).lgamma()).sum(-1)
            - before * log_scale.nan_to_num(0, 0, 0)
        )
        means = d / 2 * (shrunk - 1 - shrunk.log())
        return means.sum(-1) + precisions.sum(-1) - self.prior.log_density(self.normal)
