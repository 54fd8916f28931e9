"""`families/_gaussian/floor.py` on a program's components, for the usual four covariance types."""

import triton
import triton.language as tl

from torchgmm._passes.gpu import tables, tiles
from torchgmm._passes.gpu.m_step import column, new_mean
from torchgmm._passes.gpu.tables import Workspace

_ROUNDING = tl.constexpr(8 * 2.0**-52)  # of an eigenvalue, for each feature
_TINY = tl.constexpr(2.0**-1022)


@triton.jit
def _is_under(
    covariance: tl.tensor, variance: tl.tensor, first: tl.tensor, V: tl.constexpr
) -> tl.tensor:
    rest = covariance - tiles.from_diagonal(variance, V)
    above = tiles.diagonal(tiles.cholesky(rest, V), V) > 0 if V.dense else rest >= 0
    return tiles.total(~above, first, V) > 0


@triton.jit
def _at_least(values: tl.tensor, bound: tl.tensor) -> tl.tensor:
    """Unlike `tl.maximum`, it keeps NaN."""
    return tl.where(values < bound, bound, values)


@triton.jit
def _positive_part(a: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """Of a symmetric matrix with eigenvalues in [−1, 1]: `a (1 + sign a) / 2`, by Newton–Schulz."""
    sign, steps = a, 64
    while steps > 0:
        step = sign - tiles.cross(tiles.cross(sign, sign, V), sign, V)
        step = (step + tiles.transpose(step, V)) / 4  # or the asymmetry of rounding would grow
        sign, steps = sign + step, tl.where(tiles.some(tl.abs(step) > 1e-12), steps - 1, 0)
    return 0.5 * (a + tiles.cross(a, sign, V))


@triton.jit
def write_lacking(
    w: Workspace, record: tl.tensor, wanted: tl.tensor, K: tl.tensor, V: tl.constexpr
) -> None:
    """What `raised` adds to a dense covariance. For now that has the place of its factor."""
    variance = column(w, record // K, tables.FLOOR, 0, V)
    covariance = tiles.matrix(w.found.covariance, record, 0, V)
    lacking = tl.zeros_like(covariance)
    if tiles.some(variance > 0):
        under = _is_under(covariance, variance, 0, V) & (tiles.total(variance, 0, V) > 0)
        if tiles.some(under & wanted):
            margin = _ROUNDING * V.features * (tiles.diagonal(covariance, V) + variance) + _TINY
            root = tiles.cholesky(covariance + tiles.from_diagonal(variance + margin, V), V)
            tiles.write(w.found.factor, record, 0, root, wanted, V)  # which frees its registers
            share = tiles.square(tiles.invert(root, V) * tl.sqrt(variance), V)
            excess = 2 * share - tiles.from_diagonal(tl.zeros_like(variance) + 1, V)
            excess = _positive_part(excess, V)
            tl.debug_barrier()
            lacking = tiles.sandwich(tiles.matrix(w.found.factor, record, 0, V), excess, V)
            tl.debug_barrier()
            # There is no root where the covariance and the floor are both singular.
            lacking = tl.where(under & (lacking == lacking), lacking, 0.0)
    tiles.write(w.found.factor, record, 0, lacking, wanted, V)


@triton.jit
def _least(
    w: Workspace, record: tl.tensor, K: tl.tensor, first: tl.tensor, V: tl.constexpr
) -> tl.tuple:
    """The least variances that the data's dtype holds at the new mean, and the count."""
    model, count = record // K, tl.zeros(record.shape, tl.float64)
    least = tl.full([record.shape[0], 1, V.update.features], 0, tl.float64)
    for k in range(K if V.shared else 1):
        size = tl.abs(new_mean(w, model, record + k, first, V))
        size = tl.maximum(size, column(w, model, tables.LEAST, first, V))
        spacing = size * column(w, model, tables.EPS, first, V)
        own = tiles.get(w.found.scalars, record + k, tables.COUNT)
        count += own
        least += own / tl.where(count == 0, 1.0, count) * (spacing * spacing - least)
    return least, count


@triton.jit
def write_floored(
    w: Workspace, record: tl.tensor, wanted: tl.tensor, K: tl.tensor, V: tl.constexpr
) -> None:
    """The covariance, whether the floor binds, and the lift that it needs if it is singular."""
    found, model, zero = w.found, record // K, tl.zeros(record.shape, tl.float64)
    sum_of_least, count, floored, singular = zero, zero, zero > 0, zero > 0
    if V.spherical:
        for first in range(0, V.features, V.update.features):
            sum_of_least += tiles.total(_least(w, record, K, first, V)[0], first, V)
    for first in range(0, V.features, V.update.features):
        least, count = _least(w, record, K, first, V)
        if V.spherical:
            least = tl.zeros_like(least) + sum_of_least / V.features
        covariance = tiles.matrix(found.covariance, record, first, V)
        if V.dense:
            covariance += tiles.matrix(found.factor, record, 0, V)
        else:
            covariance = _at_least(covariance, column(w, model, tables.FLOOR, first, V))
        variance = tiles.diagonal(covariance, V)
        excused = column(w, model, tables.EXCUSED, first, V) > 0
        floored |= tiles.total((variance <= least) & ~excused, first, V) > 0
        variance = _at_least(variance, least)
        i, j = tiles.axes(V)
        covariance = tl.where(i == j, variance, covariance) if V.dense else variance
        tl.debug_barrier()  # every thread has read what is now overwritten
        tiles.write(found.covariance, record, first, covariance, wanted, V)
        if V.dense:
            share = _at_least(16 * V.features * column(w, model, tables.EPS, 0, V), 1e-8)
            tiles.write(found.lift, record, 0, 16 * least + share * variance, wanted, V)
            singular = _is_under(covariance, least / 4 + _ROUNDING * V.features * variance, 0, V)
        negligible = column(w, model, tables.NEGLIGIBLE, first, V)
        if tiles.some(negligible > 0):
            floored |= _is_under(covariance, negligible, first, V)
    tiles.put(found.scalars, record, tables.AT_FLOOR, (floored | singular) & (count != 0), wanted)
    tiles.put(found.scalars, record, tables.SINGULAR, singular, wanted)
    tiles.put(found.scalars, record, tables.HELD, count == 0, wanted)


@triton.jit
def _peers(w: Workspace, model: tl.tensor, K: tl.tensor, V: tl.constexpr) -> tl.tuple:
    """The mean lift of a model's live components, and whether all are singular, or floored."""
    lift = tl.full([model.shape[0], 1, V.update.features], 0, tl.float64)
    count, scalars = tl.zeros(model.shape, tl.float64), w.found.scalars
    singular, floored = count == 0, count == 0
    for k in range(K):
        peer = model * K + k
        rows = tiles.get(scalars, peer, tables.COUNT)
        lift, count = lift + rows * tiles.vector(w.found.lift, peer, 0, V), count + rows
        singular &= (rows == 0) | (tiles.get(scalars, peer, tables.SINGULAR) > 0)
        floored &= (rows == 0) | (tiles.get(scalars, peer, tables.AT_FLOOR) > 0)
    return lift / count, singular, floored


@triton.jit
def _misfit(factor: tl.tensor, scatter: tl.tensor, V: tl.constexpr) -> tl.tensor:
    log_det = 2 * tiles.total(tl.log(tiles.diagonal(factor, V)), 0, V)
    return log_det + tiles.trace_of_sandwich(tiles.invert(factor, V), scatter, 0, V)


@triton.jit
def write_factors(
    w: Workspace, record: tl.tensor, wanted: tl.tensor, K: tl.tensor, V: tl.constexpr
) -> None:
    """The old one stays if there are no rows, or if it suits them better than a lifted one."""
    found, owner = w.found, record // K * K if V.shared else record
    for first in range(0, V.features, V.update.features):
        covariance = tiles.matrix(found.covariance, owner, first, V)
        kept = tiles.get(found.scalars, owner, tables.HELD) > 0
        if V.dense:
            floored = tiles.get(found.scalars, owner, tables.AT_FLOOR) > 0
            lift, unlike_peers = tiles.vector(found.lift, owner, 0, V), tl.zeros_like(floored)
            if not V.shared and tiles.some(floored & wanted):
                common, all_singular, all_floored = _peers(w, record // K, K, V)
                lift = tl.where(all_singular, tl.maximum(common, lift / 4), lift)
                unlike_peers = floored & wanted & ~all_floored
            lift *= tiles.get(found.scalars, owner, tables.SINGULAR)
            factor = tiles.cholesky(covariance + tiles.from_diagonal(lift, V), V)
            if tiles.some(unlike_peers):
                before = _misfit(tiles.matrix(w.p.factor, record, 0, V), covariance, V)
                kept |= unlike_peers & (before < _misfit(factor, covariance, V))
        else:
            factor = tl.sqrt(covariance)
        factor = tl.where(kept, tiles.matrix(w.p.factor, record, first, V), factor)
        tiles.write(found.factor, record, first, factor, wanted, V)


@triton.jit
def admits(
    w: Workspace,
    guess: tl.tensor,
    factor: tl.tensor,
    model: tl.tensor,
    first: tl.tensor,
    V: tl.constexpr,
) -> tl.tensor:
    """`GaussianEstimator.admits`."""
    sd, before = tiles.diagonal(guess, V), tiles.diagonal(factor, V)
    undone = column(w, model, tables.RIDGE, first, V) * (1 / (sd * sd) - 1 / (before * before))
    within = tiles.total(~((sd + sd > before) & (undone < 1e-5)), first, V) == 0
    least = column(w, model, tables.FLOOR, first, V)
    if tiles.some(least > 0):
        within &= ~_is_under(tiles.square(guess, V), least - 1e-9 * least, first, V)
    return within
