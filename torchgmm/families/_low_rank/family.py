"""The family of low-rank Gaussians."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad

from torchgmm import _tree
from torchgmm._checks import whole
from torchgmm._devices import upload, widen
from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments, ratio
from torchgmm._tree import Tensors
from torchgmm.families._estimator import Held
from torchgmm.families._family import Family
from torchgmm.families._gaussian.ellipsoids import HasEllipsoids
from torchgmm.families._gaussian.family import Gaussian
from torchgmm.families._gaussian.normal import Normal
from torchgmm.families._gaussian.resolution import NARROW
from torchgmm.families._gaussian.structures import LOW_RANK
from torchgmm.families._low_rank.estimator import LowRankEstimator
from torchgmm.families._low_rank.moments import FactorMoments, expected_moments
from torchgmm.families._low_rank.normal import LowRankNormal
from torchgmm.families._low_rank.projection import fixed_normals, principal_scores
from torchgmm.families._marginals import HasMarginals, NormalMarginals
from torchgmm.families._prior import Prior
from torchgmm.families._summary import ColumnSummary, standardize
from torchgmm.families._wrapper import Wrapper

_CELLS, _VIEW = 2**22, 64  # a larger sample is reduced to so many coordinates for its starts


class LowRank(Wrapper, HasMarginals, HasEllipsoids):
    """Normal components with covariances `W Wᵀ + diag`, whose cost is linear in D.

    It is what `covariance_type="lowrank"` stands for. Its `components` are the `means`, the
    `loadings` W, `(*B, K, D, rank)`, and the `variances` on the diagonal.
    """

    covariance_type = LOW_RANK
    constraint = constraints.real
    family: Gaussian

    def __init__(self, rank: int) -> None:
        self.rank, self.family = whole("rank", rank), Gaussian("diag")

    @staticmethod
    def inner(tensors: Tensors) -> Tensors:
        return {name: tensors[name] for name in ("means", "factor")}

    def config(self) -> dict[str, Any]:
        return {"rank": self.rank}

    # Densities

    def log_prob(self, components: Tensors, x: Tensor, missing: bool = False) -> Tensor:
        normal, rows = _working(components, x)
        return normal.infer(rows, missing).log_density.to(x.dtype)

    def distances(self, components: Tensors, x: Tensor, missing: bool) -> Tensor:
        normal, rows = _working(components, x)
        return normal.infer(rows, missing).squared

    def moments(
        self, components: Tensors, x: Tensor, shares: Tensor, missing: bool = False
    ) -> tuple[Moments, ...]:
        return (expected_moments(LowRankNormal.of(components), x, shares, missing),)

    def implied_moments(self, components: Tensors) -> tuple[Moments, ...]:
        normal = LowRankNormal.of(components)
        zero = torch.zeros_like(normal.loadings[..., 0, :])
        cross = torch.cat([normal.loadings, (zero + 1).diag_embed()], -2)
        return (FactorMoments(normal.means, normal.variance.unsqueeze(-1), zero, cross=cross),)

    # Queries

    def means(self, components: Tensors) -> Tensor:
        return components["means"]

    def variances(self, components: Tensors) -> Tensor:
        return LowRankNormal.of(components).variance.expand_as(components["means"])

    def marginals(self, components: Tensors) -> NormalMarginals:
        return NormalMarginals(components["means"], LowRankNormal.of(components).variance.sqrt())

    def describe(self, components: Tensors) -> Tensors:
        variances = components["factor"].squeeze(-1).square()
        return {name: components[name] for name in ("means", "loadings")} | {"variances": variances}

    def shapes(self, components: Tensors, purpose: str) -> LowRankNormal:
        return LowRankNormal.of(components)

    def ellipsoids(self, components: Tensors, purpose: str) -> Normal:
        return LowRankNormal.of(components).dense(purpose)

    def unrestricted(self) -> Family:
        return Gaussian()

    def broadcasts(self, name: str) -> bool:
        return name != "means"

    def draw(
        self, components: Tensors, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        return LowRankNormal.of(components).draw(chosen, generator)

    def guess(self, components: Tensors, x: Tensor, posterior: Tensor) -> Tensor:
        normal, rows = _working(components, x)
        each = normal.means.unsqueeze(-1) + normal.expected(normal.infer(rows, missing=True))
        return (each * posterior.unsqueeze(-2)).sum(-3).mT.to(x.dtype)

    def draw_given(
        self, components: Tensors, x: Tensor, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """A new draw, moved by what its difference from the row's own cells says of the factors."""
        normal, rows = _working(components, x)
        drawn = normal.draw(chosen, generator)
        centred = replace(normal, means=torch.zeros_like(normal.means))
        each = centred.expected(centred.infer(rows - drawn, missing=True))
        places = chosen[..., None, None, :].expand(*each.shape[:-3], 1, *each.shape[-2:])
        return (drawn + each.gather(-3, places).squeeze(-3).mT).to(x.dtype)

    def marginal(self, components: Tensors, dims: list[int]) -> tuple[Family, Tensors]:
        return self, LowRankNormal.of(components).marginal(dims).components

    def condition(
        self, components: Tensors, dims: list[int], values: Tensor
    ) -> tuple[Family, Tensors, Tensor]:
        normal = LowRankNormal.of(components)
        factors = normal.marginal(dims).infer(values.unsqueeze(-2), missing=False)
        rest = normal.marginal(sorted({*range(normal.means.shape[-1])} - {*dims}))
        return self, rest.given(factors).components, factors.log_density.squeeze(-1)

    # Sizes

    def _size(self, n_features: int) -> int:
        """Free parameters of a covariance. A rotation of the loadings leaves it as it is."""
        rank = min(self.rank, n_features)
        size = n_features * (1 + rank) - rank * (rank - 1) // 2
        return min(size, n_features * (n_features + 1) // 2)

    def n_parameters(self, components: Tensors) -> int:
        n_components, n_features = components["means"].shape[-2:]
        return n_components * (n_features + self._size(n_features))

    def n_held(self, components: Tensors, held: Held) -> Tensor:
        n_features = self.n_features(components)
        return n_features * held.means.sum(-1) + self._size(n_features) * held.covariances.sum(-1)

    def width(self, n_features: int) -> int:
        return n_features * (2 + self.rank)

    def row_cost(self, components: Tensors, n_components: int, missing: bool) -> int:
        normal, _ = _working(components, components["means"])
        each = self.rank * (1 + self.rank * missing)
        if missing or normal.common_origin() is None:
            each += self.n_features(components)
        return self.n_features(components) + n_components * each

    def min_rows(self, n_features: int) -> int:
        return min(self.rank + 2, n_features + 1)

    # Fitting

    def determining_share(self, components: Tensors) -> float:
        """Among many more columns than factors, those find directions that are there by chance."""
        return 1 / 3 if self.n_features(components) > 10 * self.rank else 1.0

    def estimator(self, origin: Tensors, ridge: Tensor, dtype: torch.dtype) -> LowRankEstimator:
        return LowRankEstimator(self, self.family.estimator(self.inner(origin), ridge, dtype))

    def estimator_for(
        self,
        summary: ColumnSummary,
        n_components: int,
        reg_covar: float | None,
        prior: Prior | None,
    ) -> LowRankEstimator:
        if prior is not None:
            raise ValueError("Low-rank covariances take no prior. Leave it out, or give reg_covar.")
        noise = self.family.estimator_for(summary, n_components, reg_covar, None)
        return LowRankEstimator(self, noise)

    # Starts

    def _with_loadings(self, upright: Tensors) -> Tensors:
        """At random, since EM cannot leave 0. Its first step then sketches each covariance."""
        sd = upright["factor"]
        normals = upload(fixed_normals(sd.shape[-2], self.rank), sd.device).to(sd.dtype)
        directions = normals / normals.norm(dim=-1, keepdim=True)
        return LowRankNormal(upright["means"], sd, sd * directions).stretched(0.5**0.5).components

    def placeholder(self, n_components: int, n_features: int) -> Tensors:
        return self._with_loadings(self.family.placeholder(n_components, n_features))

    def broad(self, summary: ColumnSummary) -> Tensors:
        return self._with_loadings(self.family.broad(summary))

    def convert(self, family: Family, components: Tensors, weights: Tensor) -> Tensors:
        """The leading axes of each correlation matrix. The variances stay as they are."""
        if not isinstance(family, HasEllipsoids):
            return super().convert(family, components, weights)
        normal = family.ellipsoids(components, "This start")
        sd = normal.variance.sqrt().unsqueeze(-1).expand(*weights.shape, -1, 1)
        values, vectors = mx.eigen(mx.square(mx.to_dense(normal.factor) / sd))
        rank = min(self.rank, values.shape[-1])
        # At half strength, which leaves each column some noise, and never 0, which EM cannot leave.
        lengths = (values[..., -rank:] - values[..., :1]).maximum(values[..., :1] / 100) / 2
        loadings = pad(vectors[..., -rank:] * lengths.sqrt().unsqueeze(-2), (0, self.rank - rank))
        noise = (1 - loadings.square().sum(-1, keepdim=True)).sqrt()
        return LowRankNormal(normal.means, noise, loadings).stretched(sd).components

    def with_means(self, components: Tensors, means: Tensor) -> Tensors:
        return components | {"means": means}

    def views(self, x: Tensor, weight: Tensor, most: int) -> list[Tensor]:
        if x.shape[-1] <= NARROW:
            return [*Gaussian().views(x, weight, most), standardize(x, weight, common=True)][:most]
        large = x.shape[-1] > _VIEW and x.shape[-2:].numel() > _CELLS
        z = principal_scores(x, weight, _VIEW) if large else standardize(x, weight)
        # By their directions first, or k-means would spend clusters on the ends of long axes.
        return [ratio(z, z.norm(dim=-1, keepdim=True)), z][:most]

    def soften(
        self, count: Tensor, moments: tuple[Moments, ...], rows: Tensor
    ) -> tuple[Moments, ...]:
        (found,) = moments
        assert isinstance(found, FactorMoments)
        lacking = (2 * self.min_rows(found.mean.shape[-1]) - count).maximum(rows.to(count))
        each = ratio(count, count.sum(-1, keepdim=True)), ratio(lacking, lacking + count)
        shares, share = (part[..., None, None] for part in each)
        spread, cross = (
            own.lerp((shares * own).sum(-3, keepdim=True), share)
            for own in (found.covariance, found.cross)
        )
        return (replace(found, spread=spread, cross=cross),)

    # Unconstrained coordinates, in units of each column's whole spread. The noise is in logs.

    def origin(self, components: Tensors, scale: Tensor | None) -> Tensors:
        if scale is None:
            return components
        frame = self.family.origin(components, scale)
        return frame | {"loadings": torch.zeros_like(frame["factor"])}

    def move(self, origin: Tensors, step: Tensors) -> Tensors:
        unit = LowRankNormal.of(origin).variance.sqrt()
        return {
            "means": origin["means"] + unit * step["means"],
            "factor": self.family.move(origin, step)["factor"],
            "loadings": origin["loadings"] + unit.unsqueeze(-1) * step["loadings"],
        }

    def step_to(self, origin: Tensors, components: Tensors) -> Tensors:
        unit = LowRankNormal.of(origin).variance.sqrt()
        return {
            "means": (components["means"] - origin["means"]) / unit,
            "factor": self.family.step_to(origin, components)["factor"],
            "loadings": (components["loadings"] - origin["loadings"]) / unit.unsqueeze(-1),
        }


def _working(components: Tensors, x: Tensor) -> tuple[LowRankNormal, Tensor]:
    """On a CPU, float64 is the quicker, since it allows a common origin."""
    both = LowRankNormal.of(components), x
    return _tree.apply(widen, both) if x.is_cpu else both
