"""Components held as `means` and the lower Cholesky `factor` of a covariance or scale matrix."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchgmm import _tree
from torchgmm._devices import widen
from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments, ratio
from torchgmm._tree import Tensors
from torchgmm.families._correlated import Correlated
from torchgmm.families._estimator import Held
from torchgmm.families._family import Family, spread_out
from torchgmm.families._gaussian import floor, wishart
from torchgmm.families._gaussian.ellipsoids import HasEllipsoids
from torchgmm.families._gaussian.estimator import GaussianEstimator
from torchgmm.families._gaussian.missing import complete
from torchgmm.families._gaussian.normal import Normal
from torchgmm.families._gaussian.structures import Structure, structure
from torchgmm.families._prior import Prior
from torchgmm.families._summary import ColumnSummary, standardize


class Elliptical(Family, Correlated, HasEllipsoids):
    """All that does not depend on how the density falls with the distance from the mean."""

    is_elliptical = True
    constraint = constraints.real

    def __init__(self, covariance_type: str = "full") -> None:
        self.structure = structure(covariance_type)
        self.covariance_type = covariance_type

    def ellipsoids(self, components: Tensors, purpose: str) -> Normal:
        return Normal.of(components, self.structure)

    def normal(self, components: Tensors, purpose: str) -> Normal:
        """The components with the closed forms of normals, or an error that names `purpose`."""
        raise ValueError(f"{purpose} needs Gaussian components, but these are {self}.")

    def structures(self) -> list[Structure]:
        return [self.structure]

    def unrestricted(self) -> Family:
        return type(self)(**self.config() | {"covariance_type": "full"})

    def config(self) -> dict[str, Any]:
        return {"covariance_type": self.covariance_type}

    # Queries

    def means(self, components: Tensors) -> Tensor:
        return components["means"]

    def describe(self, components: Tensors) -> Tensors:
        covariances = Normal.of(components, self.structure).rounded_covariance()
        return {"means": components["means"], "covariances": self.structure.publish(covariances)}

    def guess(self, components: Tensors, x: Tensor, posterior: Tensor) -> Tensor:
        normal = _tree.apply(widen, self.ellipsoids(components, "impute"))
        residual = complete(normal.means, normal.factor, widen(x)).residual
        filled = normal.means.unsqueeze(-1) + residual
        return (filled * posterior.unsqueeze(-2)).sum(-3).mT.to(x.dtype)

    def marginal(self, components: Tensors, dims: list[int]) -> tuple[Family, Tensors]:
        return self, components | self.ellipsoids(components, "marginal").marginal(dims).components

    def condition(
        self, components: Tensors, dims: list[int], values: Tensor
    ) -> tuple[Family, Tensors, Tensor]:
        normal = self.normal(components, "condition")
        rest = [dim for dim in range(self.n_features(components)) if dim not in dims]
        normal, evidence = normal.marginal(dims + rest).condition(values)
        return self, normal.components, evidence

    def draw_given(
        self, components: Tensors, x: Tensor, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """The expected row, plus what the seen cells of a new draw leave unexplained in it."""
        normal = _tree.apply(widen, self.ellipsoids(components, "impute"))
        centred = replace(normal, means=torch.zeros_like(normal.means))

        def expected(normal: Normal, rows: Tensor) -> Tensor:
            each = complete(normal.means, normal.factor, rows).residual
            places = chosen[..., None, None, :].expand(*each.shape[:-3], 1, *each.shape[-2:])
            return each.gather(-3, places).squeeze(-3).mT

        noise = centred.draw(chosen, generator)
        noise = noise - expected(centred, noise.masked_fill(x.isnan(), torch.nan))
        noise = noise * self._tail_scale(components, x, chosen, generator)
        return (_tree.pick(normal.means, chosen) + expected(normal, widen(x)) + noise).to(x.dtype)

    def _tail_scale(
        self, components: Tensors, x: Tensor, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor | float:
        """A draw of how much wider than the normal's each row's conditional is, `(*B, N, 1)`."""
        return 1.0

    # Sizes

    def n_parameters(self, components: Tensors) -> int:
        n_components, n_features = components["means"].shape[-2:]
        return n_components * n_features + self.structure.n_parameters(n_components, n_features)

    def n_held(self, components: Tensors, held: Held) -> Tensor:
        n_components, n_features = components["means"].shape[-2:]
        spread = self.structure.n_parameters(n_components, n_features)
        return n_features * held.means.sum(-1) + spread * held.covariances.sum(-1) // n_components

    def width(self, n_features: int) -> int:
        return n_features + max(self.structure.size(n_features), n_features)

    def min_rows(self, n_features: int) -> int:
        return self.structure.min_rows(n_features)

    # Fitting

    def estimator(self, origin: Tensors, ridge: Tensor, dtype: torch.dtype) -> GaussianEstimator:
        tensors = origin["means"], origin["factor"].squeeze(-1), ridge.unsqueeze(-2)
        location, scale, ridge = map(widen, tensors)
        return GaussianEstimator(self.structure, floor.for_steps(location, scale, ridge, dtype))

    def estimator_for(
        self,
        summary: ColumnSummary,
        n_components: int,
        reg_covar: float | None,
        prior: Prior | None,
    ) -> GaussianEstimator:
        return GaussianEstimator(
            self.structure,
            floor.for_data(summary, self.structure, reg_covar),
            None
            if prior is None
            else wishart.for_mode(prior, summary, n_components, self.structure),
        )

    # Starts

    def placeholder(self, n_components: int, n_features: int) -> Tensors:
        means = torch.special.ndtri(spread_out(n_components, n_features))
        return self.upright(means, torch.ones_like(means))

    def broad(self, summary: ColumnSummary) -> Tensors:
        return self.upright(summary.mean.unsqueeze(-2), summary.scale.unsqueeze(-2))

    def convert(self, family: Family, components: Tensors, weights: Tensor) -> Tensors:
        """To the nearest covariances of this type, from those of any other."""
        if not isinstance(family, HasEllipsoids):
            return super().convert(family, components, weights)
        if not isinstance(family, Elliptical):
            components = family.ellipsoids(components, "This start").components
        covariance = mx.to_dense(mx.square(components["factor"])).expand(*weights.shape, -1, -1)
        if not self.structure.dense:
            covariance = mx.diagonal(covariance).unsqueeze(-1)
        count, old = weights[..., None, None], mx.cholesky(covariance)
        factor = mx.cholesky(self.structure.estimate(covariance, count, old))
        return {"means": components["means"], "factor": factor}

    def with_means(self, components: Tensors, means: Tensor) -> Tensors:
        return components | {"means": means}

    def upright(self, means: Tensor, scale: Tensor) -> Tensors:
        """Components with no correlation, and these standard deviations."""
        scale = scale[..., :1, :] if self.structure.shared else scale
        factor = self.structure.restrict(scale.unsqueeze(-1))
        return {"means": means, "factor": mx.to_dense(factor) if self.structure.dense else factor}

    def views(self, x: Tensor, weight: Tensor, most: int) -> list[Tensor]:
        views = [standardize(x, weight)]
        if most > 1 and self.structure.dense:
            shares = ratio(weight, weight.sum(-1, keepdim=True)).unsqueeze(-1)
            correlation = (shares * views[0]).mT @ views[0]
            correlation.diagonal(dim1=-2, dim2=-1).add_(1e-6)
            views.append(mx.times(mx.invert(mx.cholesky(correlation)), views[0].mT).mT)
        elif self.structure.size(x.shape[-1]) < x.shape[-1]:
            # One variance for all columns says that they share their units.
            views.insert(0, standardize(x, weight, common=True))
        return views[:most]

    def soften(
        self, count: Tensor, moments: tuple[Moments, ...], rows: Tensor
    ) -> tuple[Moments, ...]:
        (found,) = moments
        spread, count = found.covariance, count[..., None, None]
        pooled = ratio((count * spread).sum(-3, keepdim=True), count.sum(-3, keepdim=True))
        lacking = (2 * self.min_rows(found.mean.shape[-1]) - count).maximum(
            rows.to(count)[..., None, None]
        )
        return (Moments(found.mean, spread.lerp(pooled, ratio(lacking, lacking + count))),)

    # Unconstrained coordinates: μ = μ₀ + L₀ v and L = L₀ T, where T has a log diagonal

    def origin(self, components: Tensors, scale: Tensor | None) -> Tensors:
        if scale is None:
            return components
        variance = self.structure.restrict(widen(scale).square()[..., None, :, None])
        return {"means": components["means"], "factor": variance.sqrt().to(scale.dtype)}

    def move(self, origin: Tensors, step: Tensors) -> Tensors:
        return Normal.of(origin, self.structure).moved(step["means"], step["factor"]).components

    def step_to(self, origin: Tensors, components: Tensors) -> Tensors:
        start, end = Normal.of(origin, self.structure), Normal.of(components, self.structure)
        return dict(zip(("means", "factor"), start.step_to(end), strict=True))
