"""What holds throughout a fit. Every tensor here has one entry for each of `M` models."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchgmm._devices import widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._math.moments import ratio
from torchgmm._passes.pass_ import Pass
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Combine, Statistics, alone
from torchgmm._tree import Tensors
from torchgmm.families._estimator import Estimator, Held

FREEZABLE = ("weights", "means", "covariances")


@dataclass(frozen=True)
class Problem:
    estimator: Estimator
    pass_: Pass
    scale: Tensor  # (M, D): a length in each column's units
    total: Tensor  # the sum of the weights
    row_weight: Tensor  # what counts as one row: 1, unless weights are not whole
    frozen: Tensors = field(default_factory=dict)  # masks over K, for some of FREEZABLE
    tol: float | None = None  # None: the method's own rule
    projected: bool = False  # gradient steps hold the weights on the simplex, and not as logits
    n_batches: int = 1  # in a pass
    patience: float = 1.0  # EM's own rule divides its thresholds by this
    one_step: bool = False  # there are no latent variables, and the M-step is exact
    with_prior: Tensor | None = None  # (M, K or 1): the components that have the default prior
    combine: Combine = alone  # merges statistics over processes that each hold a part of the data

    @staticmethod
    def for_steps(
        p: Parameters, rows: Rows, estimator: Estimator, scale: Tensor, normalize: bool = True
    ) -> "Problem":
        """Of steps on these rows, which need no driver."""
        total = widen(rows.weights()).sum(-1).expand(len(p.logits))
        pass_ = Pass.for_step(p, rows, normalize)
        return Problem(estimator, pass_, scale, total, torch.ones_like(total))

    def expect(self, p: Parameters, rows: Rows, normalize: bool = True) -> Statistics:
        """The E-step."""
        return self.pass_.expect(p, rows, self.estimator, normalize)

    @property
    def dtype(self) -> torch.dtype:
        """Of the data."""
        return self.pass_.workload.dtype

    @property
    def counted(self) -> Tensor:
        """The rows that each model's weights count as."""
        return (1e6 * self.total / self.row_weight).round() / 1e6

    @property
    def ridge(self) -> Tensor:
        return self.estimator.bounds(self.scale).ridge

    @property
    def redundant(self) -> Tensor:
        return self.estimator.bounds(self.scale).redundant

    def with_ridge(self, ridge: Tensor) -> "Problem":
        return replace(self, estimator=self.estimator.with_bounds(ridge))

    def only_frozen(self, like: Tensor) -> Held:
        """What is held whatever rows it has. `like` is `(M, K)`."""
        return self.held(torch.zeros_like(like, dtype=torch.bool))

    def held(self, empty: Tensor) -> Held:
        """What is frozen stays as it is, and so do the components that are `empty`."""
        return Held.of(self.frozen, empty)

    def respect_weights(self, weights: Tensor, old: Tensor) -> Tensor:
        """Keep the frozen ones of `old`, and share what is left in proportion to `weights`."""
        frozen = self.frozen.get("weights")
        if frozen is None:
            return weights
        free, spare = weights * ~frozen, (old * ~frozen).sum(-1, keepdim=True)
        return torch.where(frozen, old, spare * ratio(free, free.sum(-1, keepdim=True)))

    def has_too_few_rows(self, p: Parameters, most: float = math.inf) -> Tensor:
        """Whether a live component has too few rows to determine what is fitted of it.

        None needs more than the `most`.
        """
        rows = p.shares * (self.total / self.row_weight).unsqueeze(-1)
        few = (rows > 0) & (rows < min(p.family.min_rows(p.n_features), most) - 0.5)
        few = few if self.with_prior is None else few & ~self.with_prior
        return (few & ~self.only_frozen(few).covariances).any(-1)
