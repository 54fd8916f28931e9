"""EM as a layer."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchgmm import _tree
from torchgmm._checks import one_of, whole
from torchgmm._devices import dtype_for, wide, working_dtype
from torchgmm._distribution.clustering import estimator_in, units
from torchgmm._distribution.mixture import Mixture
from torchgmm._distribution.parameters import Parameters
from torchgmm._formats.migrations import upgrade
from torchgmm._inputs.observations import Observations
from torchgmm._math import fixed_point
from torchgmm._methods import em
from torchgmm._methods.problem import Problem
from torchgmm._modules.gaussian_mixture import GaussianMixture
from torchgmm._passes.differentiable import DiagonalEStep
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm.families import Gaussian
from torchgmm.families._family import require_linear

# Components as wide as the whole set would take many steps to tell its clusters apart.
_NARROW = 0.3

_Step = Callable[[Parameters], Parameters]
_Stepper = Callable[[Parameters, Rows], _Step]  # makes the step for such models on these rows


class EMLayer(nn.Module):
    """Fits a Gaussian mixture to each point set by `n_iter` steps of EM.

    The result is differentiable in the points, their weights and the start.

    Args:
        covariance_type: As for `GaussianMixture`, like `n_components` and `n_features`.
        reg_covar: A number to add to the variances.
        gradient: `"unrolled"`, through every step; `"last"`, through only that one; or
            `"implicit"`, through the fixed point. The last two keep one step in memory, and give
            the start no gradient.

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
        gradient: str = "unrolled",
    ) -> None:
        super().__init__()
        self.n_iter = whole("n_iter", n_iter, 0)
        self._gradient = one_of("gradient", gradient, ("unrolled", "last", "implicit"))
        self.start = GaussianMixture(
            n_components,
            whole("n_features", n_features),
            covariance_type=Gaussian(covariance_type).covariance_type,  # of which lowrank is none
            reg_covar=reg_covar,
        )
        require_linear(self._family, "EMLayer")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade("pickled EMLayer", state))

    def extra_repr(self) -> str:
        return f"n_iter={self.n_iter}, gradient={self._gradient!r}"

    @property
    def _family(self) -> Gaussian:
        return cast(Gaussian, self.start.family)

    def forward(
        self, x: Tensor, sample_weight: Any = None, start: Mixture | None = None
    ) -> Mixture:
        """Point sets `(*B, N, D)` and weights `(*B, N)` to a `Mixture` of batch shape `B`.

        Args:
            start: In the place of the learnt one, in the points' own units.
        """
        data = Observations.of(x, sample_weight, None, self.start.n_features)
        if not data.x.shape[-2]:
            raise ValueError("The point sets have no rows. Pass at least one.")
        dtype = working_dtype(torch.promote_types(dtype_for(data.x), self.start.scale.dtype))
        batch = data.batch_shape(() if start is None else start.batch_shape)
        rows = data.to(wide(data.x.device), data.x.device).rows(batch, missing=False)
        mean, sd = _tree.apply(
            lambda t: t.expand(batch.numel(), -1, -1), units(rows.x, rows.weights())
        )
        p = self._learnt(mean, sd) if start is None else self._given(start, batch, sd.dtype)

        family, scale = self._family, sd.detach().squeeze(-2)
        estimator = estimator_in(family, sd, self.start.reg_covar, dtype)

        def stepper(p: Parameters, rows: Rows) -> _Step:
            problem = Problem.for_steps(p, rows, estimator, scale)
            expect: Callable[[Parameters], Statistics] = partial(problem.expect, rows=rows)
            if not family.structure.dense:
                expect = DiagonalEStep(rows, mean[: len(rows.x)], self.start.reg_covar or 0, dtype)
            return lambda p: em.maximize(p, expect(p), problem)[0]

        return Mixture._of(_tree.cast(self._iterate(p, rows, stepper).reshape(*batch), dtype))

    def _iterate(self, p: Parameters, rows: Rows, stepper: _Stepper) -> Parameters:
        tracked = self.n_iter if self._gradient == "unrolled" else min(self.n_iter, 1)
        still = _tree.apply(Tensor.detach, rows)
        if self._gradient != "unrolled" and self.n_iter:
            p = _repeat(stepper(p.detach(), still), p.detach(), self.n_iter - 1)
        p = _repeat(stepper(p, rows), p, tracked)
        if self._gradient == "implicit" and self.n_iter and p.logits.requires_grad:
            return fixed_point.through(p, lambda p: stepper(p, still)(p), self.n_iter)
        return p

    def _learnt(self, mean: Tensor, sd: Tensor) -> Parameters:
        p = _tree.cast(self.start._current(), sd.dtype).expand([len(sd)])
        frame = self._family.origin({"means": mean}, sd.squeeze(-2))
        sd = self._family.normal(frame, "EMLayer").conditional_sd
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


def _repeat(step: _Step, p: Parameters, n: int) -> Parameters:
    for _ in range(n):
        p = step(p)
    return p
