"""What a head takes from its training targets, `(N, D)`, in which NaN is a missing value."""

import torch
from torch import Tensor

from torchgmm._math import matrices as mx
from torchgmm._math.kmeans import Points
from torchgmm._math.repeatable import median
from torchgmm._tree import Tensors
from torchgmm.families import Gaussian
from torchgmm.families._family import spread_out
from torchgmm.families._gaussian.normal import Normal
from torchgmm.families._gaussian.structures import Structure

ROWS = 10_000
_GAPPED_CELLS, _STEPS = 2**16, 20  # for a covariance by EM
_LEAST = 1e-6  # variance of a target, given the others. Float32 resolves its root to four digits


def units(y: Tensor, structure: Structure, whiten: bool) -> tuple[Tensors, Tensor]:
    """The `location`, the `scale` and perhaps the `whitener`, and some targets in those units."""
    tame = tamed(y)
    location = tame.nanmean(0)
    variance = (tame - location).square().nanmean(0)
    variance = structure.restrict(variance.unsqueeze(-1)).squeeze(-1)
    scale = variance.sqrt().where(variance > (1e-12 * location).square(), 1)
    y, tame = ((rows[:: 1 + len(rows) // ROWS] - location) / scale for rows in (y, tame))
    found = {"location": location, "scale": scale}
    if not whiten:
        return found, y.nan_to_num()
    normal = _overall(tame)
    if y.isnan().any():
        y = Gaussian().guess(normal.components, y, y.new_ones(1, len(y)))
    return found | {"whitener": normal.whitener[0]}, y @ normal.whitener[0].mT


def tamed(y: Tensor) -> Tensor:
    """Wild targets may get a component, but must not set the units."""
    ordered, count = y.sort(0).values, (~y.isnan()).sum(0, keepdim=True)
    low, high = ordered.gather(0, count // 10), ordered.gather(0, count - 1 - count // 10)
    reach = (3 * (high - low)).where(high > low, torch.inf)
    return y.clamp(low - reach, high + reach)


def _overall(y: Tensor) -> Normal:
    """Of standardized rows, shrunk as far as helps one half of them to predict the other."""
    family, missing = Gaussian(), bool(y.isnan().any())
    y = y[:: 1 + y.numel() // _GAPPED_CELLS] if missing else y
    identity = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)

    def shrunk(covariance: Tensor, shares: Tensor) -> Normal:
        root = mx.cholesky(covariance.lerp(identity, shares.view(-1, 1, 1)))
        return Normal(torch.zeros_like(root[..., 0]), root, family.structure)

    def covariance_of(rows: Tensor) -> Tensor:
        covariance, shares = identity, rows.new_full((1, len(rows)), 1 / len(rows))
        for _ in range(_STEPS if missing else 1):
            (found,) = family.moments(
                shrunk(covariance, tried[0]).components, rows, shares, missing
            )
            covariance = found.covariance + mx.outer(found.mean, identity)
        return covariance

    tried = _LEAST ** torch.linspace(1, 0, 13, dtype=y.dtype, device=y.device)
    if len(y) < 8:
        return shrunk(identity, tried[-1])
    scores = family.log_prob(shrunk(covariance_of(y[::2]), tried).components, y[1::2], missing)
    return shrunk(covariance_of(y), tried[scores.sum(-1).nan_to_num(-torch.inf).argmax()])


def centres(y: Tensor, n_clusters: int) -> Tensor:
    """The medians of k-means clusters of complete rows, `(K, D)`."""
    points = Points(y.unsqueeze(0), torch.ones_like(y[:, 0]).unsqueeze(0), None)
    draws = torch.rand(
        1, 2 * n_clusters, generator=torch.Generator("cpu").manual_seed(0), device="cpu"
    )
    centres, _ = points.lloyd(points.thorough(draws.to(y)), 5)
    cluster = points.nearest(centres)[0]
    members = [y[cluster == k] for k in range(n_clusters)]
    spare = torch.special.ndtri(spread_out(n_clusters, y.shape[-1])).to(y)
    return torch.stack(
        [median(m, 0)[0] if len(m) else s for m, s in zip(members, spare, strict=True)]
    )
