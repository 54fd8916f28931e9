"""Gaussian components."""

import torch
from torch import Tensor

from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments
from torchgmm._tree import Tensors
from torchgmm.families._gaussian.elliptical import Elliptical
from torchgmm.families._gaussian.missing import complete, distances
from torchgmm.families._gaussian.normal import Normal
from torchgmm.families._marginals import HasMarginals, NormalMarginals


class Gaussian(Elliptical, HasMarginals):
    """Normal components.

    Args:
        covariance_type: `"full"`, `"tied"`, `"diag"`, `"spherical"`, or one of mclust's codes.
    """

    @property
    def is_normal(self) -> bool:  # type: ignore[override]
        """The kernels call neither of these, so they would ignore a subclass's own."""
        return type(self).log_prob is Gaussian.log_prob and type(self).moments is Gaussian.moments

    @property
    def is_elliptical(self) -> bool:  # type: ignore[override]
        return self.is_normal

    @property
    def closed_form(self) -> bool:  # type: ignore[override]
        return self.structure.is_linear

    def normal(self, components: Tensors, purpose: str) -> Normal:
        if not self.is_normal:
            raise ValueError(
                f"{purpose} needs Gaussian components, but {type(self).__name__} has a density of "
                "its own. For a family of your own, subclass ExponentialFamily."
            )
        return Normal.of(components, self.structure)

    def ellipsoids(self, components: Tensors, purpose: str) -> Normal:
        return self.normal(components, purpose)

    def marginals(self, components: Tensors) -> NormalMarginals:
        normal = self.normal(components, "A marginal")
        return NormalMarginals(normal.means, normal.variance.sqrt())

    def log_prob(self, components: Tensors, x: Tensor, missing: bool = False) -> Tensor:
        squared, log_peak = distances(Normal.of(components, self.structure), x, missing)
        return torch.sub(log_peak, squared, alpha=0.5).to(x.dtype if missing else squared.dtype)

    def draw(
        self, components: Tensors, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        return self.normal(components, "sample").draw(chosen, generator)

    def broadcasts(self, name: str) -> bool:
        return self.is_normal and name == "factor"

    def variances(self, components: Tensors) -> Tensor:
        normal = self.normal(components, "variance")
        return normal.variance.expand_as(normal.means)

    def moments(
        self, components: Tensors, x: Tensor, shares: Tensor, missing: bool = False
    ) -> tuple[Moments, ...]:
        if not missing:
            return (Moments.of(x.mT.contiguous().unsqueeze(-3), shares, self.structure.dense),)
        filled = complete(components["means"], components["factor"], x, shares)
        moments = Moments.of(filled.residual, shares, self.structure.dense)
        assert filled.uncertainty is not None
        spread = filled.uncertainty + moments.covariance
        return (Moments(components["means"] + moments.mean, spread),)

    def implied_moments(self, components: Tensors) -> tuple[Moments, ...]:
        return (Moments(components["means"], mx.square(components["factor"])),)
