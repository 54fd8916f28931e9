"""The means and covariances that the moments of a pass give, with a prior, before any floor."""

import triton
import triton.language as tl

from torchgmm._passes.gpu import tables, tiles
from torchgmm._passes.gpu.tables import Workspace


@triton.jit
def column(
    w: Workspace, model: tl.tensor, NAME: tl.constexpr, first: tl.tensor, V: tl.constexpr
) -> tl.tensor:
    return tiles.vector(w.given.columns, model * tables.N_COLUMNS + NAME, first, V)


@triton.jit
def new_mean(
    w: Workspace, model: tl.tensor, record: tl.tensor, first: tl.tensor, V: tl.constexpr
) -> tl.tensor:
    count = tiles.get(w.found.scalars, record, tables.COUNT)
    precision, own = (
        tl.load(w.given.precision + model),
        tiles.vector(w.found.mean, record, first, V),
    )
    share = tl.where(count == 0, 0.0, precision / (count + precision))
    return own + share * (column(w, model, tables.PRIOR_MEAN, first, V) - own)


@triton.jit
def _covariance(
    w: Workspace, record: tl.tensor, K: tl.tensor, first: tl.tensor, V: tl.constexpr
) -> tl.tensor:
    """Of the real and the imagined rows about the new means, with the ridge."""
    found, given, model = w.found, w.given, record // K
    rows, root = tl.load(given.rows + record), tl.sqrt(tl.load(given.precision + model))
    total = rows * tiles.matrix(given.covariance, model, first, V)
    for k in range(K if V.shared else 1):
        count = tiles.get(found.scalars, record + k, tables.COUNT)
        mean = new_mean(w, model, record + k, first, V)
        between = tiles.outer(tiles.vector(found.mean, record + k, first, V) - mean, V)
        total += count * (tiles.matrix(found.covariance, record + k, first, V) + between)
        total += tiles.outer(root * (column(w, model, tables.PRIOR_MEAN, first, V) - mean), V)
        rows += count + tl.load(given.settings + tables.MEANS_COUNT)
    ridge = tiles.from_diagonal(column(w, model, tables.RIDGE, first, V), V)
    return total / tl.where(rows == 0, 1.0, rows) + ridge


@triton.jit
def write_covariances(
    w: Workspace, record: tl.tensor, wanted: tl.tensor, K: tl.tensor, V: tl.constexpr
) -> None:
    """In the place of the moments. A tied one is that of a model's first record."""
    trace = tl.zeros(record.shape, tl.float64)
    if V.spherical:
        for first in range(0, V.features, V.update.features):
            trace += tiles.total(_covariance(w, record, K, first, V), first, V)
    for first in range(0, V.features, V.update.features):
        covariance = _covariance(w, record, K, first, V)
        if V.spherical:
            covariance = tl.zeros_like(covariance) + trace / V.features
        tl.debug_barrier()  # every thread has read what is now overwritten
        tiles.write(w.found.covariance, record, first, covariance, wanted, V)


@triton.jit
def log_prior(w: Workspace, record: tl.tensor, K: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """Each component's term, with that of its weight. The first has that of a tied covariance."""
    given, model = w.given, record // K
    rows, precision = tl.load(given.rows + record), tl.load(given.precision + model)
    if V.shared:
        rows = tl.where(record % K == 0, rows, 0.0)
    counted, misfit = rows + tl.load(given.settings + tables.MEANS_COUNT), tl.zeros_like(rows)
    if tiles.some(counted > 0):
        for first in range(0, V.features, V.update.features):
            whitener = tiles.matrix(w.frames.whitener, record, first, V)
            gap = tiles.vector(w.p.mean, record, first, V)
            gap = tiles.apply(whitener, gap - column(w, model, tables.PRIOR_MEAN, first, V), V)
            unit, inverse = (
                column(w, model, tables.PRIOR_UNIT, first, V),
                tiles.diagonal(whitener, V),
            )
            logs = tl.where(unit > 0, -tl.log(inverse * inverse * unit), 0.0)
            misfit += tiles.total(counted * logs + precision * gap * gap, first, V)
            imagined = tiles.matrix(given.covariance, model, first, V)
            misfit += rows * tiles.trace_of_sandwich(whitener, imagined, first, V)
    pseudo_count = tl.load(given.settings + tables.PSEUDO_COUNT) + tl.zeros_like(rows)
    dirichlet = tl.maximum(pseudo_count * tl.load(w.p.logit + record), -1e30)
    return tl.where(pseudo_count > 0, dirichlet, 0.0) - tl.where(counted > 0, misfit, 0.0) / 2
