"""EM as a layer."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchgmm import _tree
from torchgmm._checks import whole
from torchgmm._devices import dtype_for, wide, working_dtype
from torchgmm._distribution.clustering import units
from torchgmm._distribution.mixture import Mixture
from torchgmm._distribution.parameters import Parameters
from torchgmm._inputs.observations import Observations
from torchgmm._methods import em
from torchgmm._methods.problem import Problem
from torchgmm._modules.gaussian_mixture import GaussianMixture

# Components as wide as the whole set would take many steps to tell its clusters apart.
_NARROW = 0.3


class EMLayer(nn.Module):
    """Fits a Gaussian mixture to each point set by `n_iter` unrolled steps of EM.

    The result is differentiable in the points, their weights and the start.

    Attributes:
        start: The learnt start, in units of each point set's own mean and standard deviations.

    >>> layer = EMLayer(3, 2)
    >>> points = torch.randn(8, 100, 2)
    >>> layer(points).log_prob_rows(points).shape
    torch.Size([8, 100])
    """

    def __init__(
        self,
        n_components: int,
        n_features: int,
        *,
        n_iter: int = 10,
        covariance_type: str = "full",
        reg_covar: float | None = None,
    ) -> None:
        super().__init__()
        self.n_iter = whole("n_iter", n_iter, 0)
        self.start = GaussianMixture(
            n_components,
            whole("n_features", n_features),
            covariance_type=covariance_type,
            reg_covar=reg_covar,
        )
        self.start.family.require_linear("EMLayer")

    def extra_repr(self) -> str:
        return f"n_iter={self.n_iter}"

    def forward(
        self, x: Tensor, sample_weight: Any = None, start: Mixture | None = None
    ) -> Mixture:
        """Point sets `(*B, N, D)` and weights `(*B, N)` to a `Mixture` of batch shape `B`."""
        data = Observations.of(x, sample_weight, None, self.start.n_features)
        if not data.x.shape[-2]:
            raise ValueError("The point sets have no rows. Pass at least one.")
        dtype = working_dtype(torch.promote_types(dtype_for(data.x), self.start.scale.dtype))
        batch = data.batch_shape(() if start is None else start.batch_shape)
        rows = data.to(wide(data.x.device), data.x.device).rows(batch, gaps=False)
        mean, sd = _tree.apply(
            lambda t: t.expand(batch.numel(), -1, -1), units(rows.x, rows.weights())
        )
        p = self._learnt(mean, sd) if start is None else self._given(start, batch, sd.dtype)

        family, scale = self.start.family, sd.detach().squeeze(-2)
        # Gradients grow as a variance shrinks, so the floor is higher here than in a fit.
        origin = family.origin({"means": sd.detach()}, scale)
        ridge = torch.full_like(scale, self.start.reg_covar or 0)
        problem = Problem.for_steps(p, rows, family.estimator(origin, ridge, dtype), scale)
        for _ in range(self.n_iter):
            p, _ = em.step(p, rows, problem)
        return Mixture._of(_tree.cast(p.reshape(*batch), dtype))

    def _learnt(self, mean: Tensor, sd: Tensor) -> Parameters:
        p = _tree.cast(self.start._current(), sd.dtype).expand([len(sd)])
        frame = self.start.family.origin({"means": mean}, sd.squeeze(-2))
        sd = self.start.family.normal(frame, "EMLayer").conditional_sd
        normal = p.normal().stretched(_NARROW * sd.unsqueeze(-1))
        return p.with_normal(replace(normal, means=mean + sd * normal.means))

    def _given(self, start: Mixture, batch: torch.Size, dtype: torch.dtype) -> Parameters:
        p, own = start._parameters, self.start
        if (p.n_components, p.n_features) != (own.n_components, own.n_features):
            raise ValueError(
                f"start is {start}, but the layer has {own.n_components} components and "
                f"{own.n_features} features."
            )
        return _tree.cast(p, dtype).recast(own.family).expand(batch).reshape(batch.numel())
