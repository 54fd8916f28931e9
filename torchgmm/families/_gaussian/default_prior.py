"""The default prior, for the covariance of a component that has too few rows.

It is a few imagined rows about the component's own mean, with the spread that clusters have in
this data. It leaves the means, and all other components, to maximum likelihood.
"""

from dataclasses import dataclass

from torch import Tensor

from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments, ratio
from torchgmm.families._gaussian.normal import Normal
from torchgmm.families._gaussian.structures import Structure
from torchgmm.families._gaussian.within import Within
from torchgmm.families._summary import ColumnSummary


@dataclass(frozen=True)
class DefaultPrior:
    """Of `M` models. It stands where a `Wishart` does."""

    covariance: Tensor  # (M, 1, D, D or 1)
    rows: Tensor  # (M, K or 1, 1, 1): their weight, which is 0 for a component that needs none

    @staticmethod
    def of(
        summary: ColumnSummary, sizes: Tensor, which: Tensor, structure: Structure, least: Tensor
    ) -> "DefaultPrior":
        """For the components `which`, `(M, K or 1)`. The other arguments are those of `Within`."""
        within = Within.of(summary, sizes, structure, least)
        # A model's only covariance needs just the diagonal. Several borrow from each other.
        covariance, rows = within.diagonal, within.rows
        if structure.shared:
            which = which.any(-1, keepdim=True)
        elif structure.dense:
            only = (sizes == 1)[:, None, None, None]
            covariance = mx.to_dense(covariance).where(only, within.shrunk)
            rows = rows.where(only, covariance.shape[-1] + 2)
        return DefaultPrior(covariance, rows * (which * summary.row.unsqueeze(-1))[..., None, None])

    def with_mean(self, moments: Moments, count: Tensor) -> tuple[Moments, Tensor]:
        return moments, moments.weight(count)

    def with_scale(
        self, scatter: Tensor, weight: Tensor, count: Tensor, structure: Structure
    ) -> tuple[Tensor, Tensor]:
        own = mx.to_dense(self.covariance) if structure.dense else self.covariance
        total = structure.share(weight[..., None, None] * scatter) + self.rows * own
        rows = structure.share(count[..., None, None]) + self.rows
        return ratio(total, rows), rows

    def log_density(self, normal: Normal) -> Tensor:
        """Of the imagined rows, less what it would be under their own variances."""
        whitener, variance = normal.whitener, mx.diagonal(self.covariance)
        if mx.is_dense(self.covariance):
            trace = ((whitener @ self.covariance) * whitener).sum((-1, -2))
        else:
            trace = (mx.row_squares(mx.transpose(whitener)) * variance).sum(-1)
        relative = (ratio(normal.conditional_sd.square(), variance).log() - 1) * (variance > 0)
        misfit = relative.sum(-1) + trace
        return -(self.rows[..., 0, 0] * misfit).where(self.rows[..., 0, 0] > 0, 0).sum(-1) / 2
