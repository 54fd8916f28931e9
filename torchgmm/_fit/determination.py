"""Whether the rows determine a component, or it needs the default prior."""

import torch
from torch import Tensor

from torchgmm._devices import upload
from torchgmm._fit.plan import Plan
from torchgmm._fit.result import Result
from torchgmm._methods.problem import Problem
from torchgmm.families._family import Family, total_width
from torchgmm.families._gaussian.resolution import NARROW

_PER_FEATURE = 3  # rows that a covariance needs, or that a variance does
_SMALL = 16  # rows for each component, under which chance makes clusters that a search finds
_THIN = 0.01  # of the components' mean variance


def undetermined_before(plan: Plan, problem: Problem) -> Tensor:
    """The models, `(M,)`, whose data shows before the fit that all components need the prior."""
    sizes = [plan.n_components] if plan.sizes is None else plan.sizes.tolist()
    needed = [_rows_needed(plan.family, size, problem.scale.shape[-1]) for size in sizes]
    # Of many sparse columns, each component sees only a few values in some.
    sparse = problem.estimator.bounds(problem.scale).sparse.sum(-1) > NARROW
    return sparse | (problem.counted < upload(needed, sparse.device))


def _rows_needed(family: Family, n_components: int, n_features: int) -> float:
    """For maximum likelihood, as far as shapes can tell before a fit."""
    small = _SMALL * n_components if n_components > 1 else _PER_FEATURE
    if not any(structure.dense for structure in family.structures()):
        return small
    # With p parameters from n rows, it costs a new row at least p / 2n.
    wide = total_width(family, n_components, n_features) / 2
    return max(small, wide, n_components - 1 + _PER_FEATURE * n_features)


def undetermined_after(plan: Plan, result: Result) -> Tensor:
    """The components, `(M, K)`, that a fit has left with too few rows, or singular."""
    p = result.parameters
    rows = p.shares * result.counted.unsqueeze(-1)
    telling = rows * p.family.determining_share(p.components)
    few = (rows > 0) & (telling < _PER_FEATURE * (plan.family.min_rows(p.n_features) - 1) - 0.5)
    if plan.family.is_elliptical:  # among many rows, a few lie close together by chance
        variance = p.ellipsoids().conditional_sd.square().expand(*rows.shape, -1)
        thin = (variance < _THIN * p.weights.unsqueeze(-2) @ variance).any(-1)
        few |= (rows > 0) & (rows < _SMALL) & thin
    few &= ~result.with_prior
    # Which of them is singular is not kept. Most often it is one that has few rows.
    needy = few | (result.degenerate & ~few.any(-1)).unsqueeze(-1)
    # If all rest on point masses, some new row would suit none. The smallest can best make room.
    brittle = ((result.point_masses & ~result.with_prior) | (rows == 0)).all(-1, keepdim=True)
    needy |= brittle & (rows == rows.where(rows > 0, torch.inf).amin(-1, keepdim=True))
    needy &= ~result.with_prior & (rows > 0)
    return needy & ~plan.frozen["covariances"] if "covariances" in plan.frozen else needy
