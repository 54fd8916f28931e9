"""The Gaussian mixture."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch

from torchgmm import _tree
from torchgmm._distribution.arguments import Spread, gaussian_parameters, require_distribution
from torchgmm._modules.model import MixtureModel
from torchgmm.families import Gaussian, LowRank
from torchgmm.families._any_gaussian import gaussians, is_gaussian
from torchgmm.families._family import Family
from torchgmm.families._gaussian import given
from torchgmm.families._noisy import without_noise


class GaussianMixture(MixtureModel):
    """`p(x) = Σ_k w_k N(x | μ_k, Σ_k)`: a `MixtureModel` of `Gaussian(covariance_type)`.

    `covariance_type` gives `covariances` their shape: `"full"` `(*B, K, D, D)`, `"tied"`
    `(*B, D, D)`, `"diag"` `(*B, K, D)` or `"spherical"` `(*B, K)`. It can also be one of mclust's
    14 codes, such as `"VEV"`. With `"lowrank"` and a `rank`, each covariance is `W Wᵀ + diag`, and
    `components` has its `loadings` and `variances`. The other arguments are `MixtureModel`'s.

    >>> x = torch.cat([torch.randn(200, 2), torch.randn(200, 2) + 10])
    >>> GaussianMixture(2).fit(x).predict(x).bincount()
    tensor([200, 200])
    """

    family: Gaussian | LowRank
    _stored_class = "GaussianMixture"

    def __init__(
        self,
        n_components: int,
        n_features: int | None = None,
        *,
        covariance_type: str = "full",
        batch_shape: Sequence[int] | int | None = None,
        weight_mode: str = "softmax",
        reg_covar: float | None = None,
        missing: str = "raise",
        noise: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        rank: int | None = None,
    ) -> None:
        super().__init__(
            gaussians(covariance_type, rank),
            n_components,
            n_features,
            batch_shape=batch_shape,
            weight_mode=weight_mode,
            reg_covar=reg_covar,
            missing=missing,
            noise=noise,
            device=device,
            dtype=dtype,
        )

    @classmethod
    def from_parameters(cls, weights: Any, means: Any, covariances: Any, **options: Any) -> Self:
        """A model with these parameters, from which `fit` goes on. `options` as in __init__."""
        spread = Spread(options.get("covariance_type", "full"), covariances)
        p = gaussian_parameters(weights, None, means, spread, options.get("dtype"))
        if not p.is_finite().all():
            raise ValueError(
                "The weights, means and covariances must be finite, the weights at least 0, and "
                "the covariances positive definite."
            )
        require_distribution(
            torch.as_tensor(weights if torch.is_tensor(weights) else np.array(weights))
        )
        given.require_structure(p.normal(), p.weights)
        model = cls(p.n_components, **options)
        if model.noise:
            raise ValueError(
                "The noise takes its range from data. Pass the parameters as fit's init."
            )
        dtype, device = model._spec.placement(p.logits)
        p = _tree.apply(lambda leaf: leaf.to(device, dtype), p.detach())
        p = p.expand(p.batch_shape if model.batch_shape is None else model.batch_shape)
        scale = p.variance().sqrt()
        # For partial_fit, given parameters are worth a few rows for each component.
        seen = torch.full_like(scale[..., 0], 4 * p.n_components * p.family.min_rows(p.n_features))
        ridge = torch.full_like(scale, model.reg_covar or 0)
        model._hold(p, {"scale": scale, "ridge": ridge, "seen": seen, "floor": scale * 0})
        model._given = True
        return model

    @property
    def covariance_type(self) -> str:
        return self.family.covariance_type

    def _family_repr(self) -> str:
        settings = {"covariance_type": self.covariance_type} | self.family.config()
        return ", ".join(f"{name}={value!r}" for name, value in settings.items())


def class_for(family: Family) -> type[MixtureModel]:
    """`GaussianMixture` where the family allows it."""
    return GaussianMixture if is_gaussian(without_noise(family)) else MixtureModel


def model_for(family: Family, n_components: int, **options: Any) -> MixtureModel:
    return class_for(family)._of(family, n_components, **options)
