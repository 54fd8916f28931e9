"""Whole iterations of EM: the sweep, the M-step, the stopping rule and the momentum.

Each is the one that `_methods/em.py` makes, wherever no floor comes near. A model for which one
does, or whose sums have cancelled, stops before that iteration.
"""

import triton
import triton.language as tl

from torchgmm._passes.gpu import frames as framing
from torchgmm._passes.gpu import sweeps, tiles

# The rows of the table of statuses, which has a column for each model
GOING, ROOM, TAKEN, CONVERGED, OBJECTIVE, CHANGE, STREAK, T, ENABLED = map(tl.constexpr, range(9))
# The vectors that bound each model's variances
RIDGE, EPS, LEAST, NEAR, FLOOR, N_BOUNDS = map(tl.constexpr, range(6))
# The settings, which as arguments would be rounded to float32
TOL, LEFT, NOISE, FIXED, SHARED, SPHERICAL = map(tl.constexpr, range(6))

_NEVER = tl.constexpr(float("-inf"))


@triton.jit
def _bound(bounds: tl.tensor, which: tl.constexpr, V: tl.constexpr) -> tl.tensor:
    i, _ = tiles.axes(V)
    return tl.load(bounds + i * N_BOUNDS + which, i < V.features, 0.0)


@triton.jit
def _restrict(
    covariance: tl.tensor,
    share: tl.tensor,
    live: tl.tensor,
    settings: tl.tensor,
    V: tl.constexpr,
) -> tl.tensor:
    pooled = tiles.total(share * covariance, live, 1, V)
    covariance = tl.where(tl.load(settings + SHARED) > 0, pooled, covariance)
    if V.diagonal:
        i, _ = tiles.axes(V)
        trace = tiles.total(tiles.diagonal(covariance, V), i < V.features, 2, V)
        sphere = tiles.from_diagonal(trace / V.features, V)
        covariance = tl.where(tl.load(settings + SPHERICAL) > 0, sphere, covariance)
    return covariance


@triton.jit
def _maximize(
    parameters: tl.tensor,
    frame: tl.tensor,
    sums: tl.tensor,
    bounds: tl.tensor,
    settings: tl.tensor,
    present: tl.tensor,
    V: tl.constexpr,
) -> tl.tuple:
    """The mean log-likelihood, the new logits, means and factors, and whether those are sound."""
    old_logit, old_mean, old_factor = tiles.read(parameters, V)
    count, score, mean, spread, squares = framing.read_moments(sums, frame, old_factor, V)
    live, total = present & (old_logit > _NEVER), tiles.total(count, present, 1, V)
    share, ridge = count / total, tiles.from_diagonal(_bound(bounds, RIDGE, V), V)
    covariance = _restrict(tiles.sandwich(old_factor, spread, V), share, live, settings, V) + ridge

    # It must keep a factor with the floor taken off, and with all that rounding may have put in.
    cancelled = tiles.sandwich(old_factor, tiles.from_diagonal(squares, V), V) / framing.REACH
    spacing = _bound(bounds, EPS, V) * tl.maximum(tl.abs(mean), _bound(bounds, LEAST, V))
    floor = spacing * spacing + _bound(bounds, NEAR, V)
    floor += V.rounding * V.rounding * tiles.diagonal(covariance, V)
    rest = covariance - _restrict(cancelled, share, live, settings, V)
    clear = tiles.diagonal(tiles.cholesky(rest - tiles.from_diagonal(floor, V), V), V) > 0
    objective = tiles.total(score, present, 1, V) / total
    sound = tiles.everywhere(clear & (count > 0), live, V) & (-tl.abs(objective) > _NEVER)

    moves = (old_logit > _NEVER) | (tl.load(settings + SHARED) > 0)
    factor = tl.where(moves, tiles.cholesky(covariance, V), old_factor)
    return objective, tl.log(share), tl.where(old_logit > _NEVER, mean, old_mean), factor, sound


@triton.jit
def _follow(
    before: tl.tensor, now: tl.tensor, last: tl.tensor, streak: tl.tensor, settings: tl.tensor
) -> tl.tuple:
    """`Trend.follow`: the change, the streak, and whether it has converged."""
    tol, fixed = tl.load(settings + TOL), tl.load(settings + FIXED) > 0
    change = tl.abs(now - before)
    little = (change * change <= tl.load(settings + LEFT) * (last - change)) | (change <= 1e-13)
    streak = tl.where(fixed, streak, tl.where((last < tol) & little, streak + 1, 0.0))
    still = tl.where(now <= before, tl.load(settings + NOISE), 1e-4 * tol)
    settled = (streak >= 3) | ((last < still) & (change < still))
    return change, streak, tl.where(fixed, change < tol, settled)


@triton.jit
def _admits(
    guess: tl.tensor, factor: tl.tensor, bounds: tl.tensor, present: tl.tensor, V: tl.constexpr
) -> tl.tensor:
    """`GaussianEstimator.admits`."""
    _, j = tiles.axes(V)
    sd, before = tiles.diagonal(guess, V), tiles.diagonal(factor, V)
    undone = _bound(bounds, RIDGE, V) * (1 / (sd * sd) - 1 / (before * before))
    least = tl.minimum(tiles.total(factor * factor, j < V.features, 3, V), _bound(bounds, FLOOR, V))
    over_floor = tiles.total(guess * guess, j < V.features, 3, V) - least >= -1e-9 * least
    return tiles.everywhere((sd > before / 2) & (undone < 1e-5) & over_floor, present, V)


@triton.jit(noinline=True)  # or its addresses would be kept in registers throughout the sweep
def _update(
    parameters: tl.tensor,
    results: tl.tensor,
    frames: tl.tensor,
    sums: tl.tensor,
    bounds: tl.tensor,
    settings: tl.tensor,
    statuses: tl.tensor,
    objectives: tl.tensor,
    n_models: tl.tensor,
    n_components: tl.tensor,
    V: tl.constexpr,
) -> None:
    """`EM._update`, in place, for the models that are going."""
    model, at, present, real, first = tiles.own_records(n_models, n_components, V)
    status, bounds = statuses + model, bounds + model * N_BOUNDS * V.features
    settings += tl.zeros_like(model)
    objective, logit, mean, factor, sound = _maximize(
        parameters + at, frames + at, sums + at, bounds, settings, present, V
    )
    before, t = tl.load(status + n_models * OBJECTIVE), tl.load(status + n_models * T)
    last, streak = tl.load(status + n_models * CHANGE), tl.load(status + n_models * STREAK)
    change, streak, converged = _follow(before, objective, last, streak, settings)

    # An iteration from too far ahead is thrown away.
    overshot = (t > 0) & ~(objective >= before)
    last_logit, last_mean, last_factor = tiles.read(results + at, V)
    logit, mean = tl.where(overshot, last_logit, logit), tl.where(overshot, last_mean, mean)
    factor = tl.where(overshot, last_factor, factor)

    pushes = (tl.load(status + n_models * ENABLED) > 0) & ~overshot & ~converged
    converged, t = converged & (t <= 0), tl.where(pushes, t + 1, 0.0)
    share = t / (t + 3)
    next_factor = factor + share * (factor - last_factor)
    t = tl.where(_admits(next_factor, factor, bounds, present, V), t, 0.0)
    next_factor = tl.where(t > 0, next_factor, factor)
    next_mean = tl.where(t > 0, mean + share * (mean - last_mean), mean)
    next_logit = tl.where(logit > _NEVER, logit + share * (logit - last_logit), logit)
    next_logit -= tl.log(tiles.total(tl.exp(next_logit), present, 1, V))
    next_logit = tl.where(t > 0, next_logit, logit)

    going, taken = tl.load(status + n_models * GOING) > 0, tl.load(status + n_models * TAKEN)
    takes = going & (sound | overshot)
    goes_on = takes & ~converged & (taken + 1 < tl.load(status + n_models * ROOM))
    tl.debug_barrier()  # every thread has read what is now overwritten

    real &= takes
    tiles.write(results + at, logit, mean, mean, factor, real, V)
    tiles.write(parameters + at, next_logit, next_mean, next_mean, next_factor, real, V)
    framing.write_frame(frames + at, next_logit, next_mean, next_factor, next_mean, real, V)
    tl.store(status + n_models * GOING, goes_on.to(tl.float64), first & going)
    first &= takes
    tl.store(status + n_models * TAKEN, taken + 1, first)
    tl.store(status + n_models * CONVERGED, converged.to(tl.float64), first)
    tl.store(status + n_models * T, t, first)
    objective = tl.where(overshot, before, objective)
    tl.store(objectives + n_models * taken.to(tl.int64) + model, objective, first)
    tl.store(status + n_models * OBJECTIVE, objective, first)
    tl.store(status + n_models * CHANGE, change, first & ~overshot)
    tl.store(status + n_models * STREAK, streak, first & ~overshot)


@tiles.entry
def iterate(
    x: tl.tensor,
    weight: tl.tensor,
    source: tl.tensor,
    parameters: tl.tensor,
    results: tl.tensor,
    frames: tl.tensor,
    sums: tl.tensor,
    bounds: tl.tensor,
    settings: tl.tensor,
    statuses: tl.tensor,
    objectives: tl.tensor,
    n_models: tl.tensor,
    n_components: tl.tensor,
    n_rows: tl.tensor,
    weighted: tl.tensor,
    n_iterations: tl.tensor,
    sweeping: tl.tensor,
    V: tl.constexpr,
) -> None:
    """At most so many iterations. Unless it is `sweeping`, other programs have made the sums."""
    model, _ = tiles.own_models(n_models, V)
    going = statuses + n_models * GOING + model
    while (n_iterations > 0) & (tl.max(tl.load(going)) > 0):
        if V.whole and sweeping > 0:
            sweeps.sweep_span(
                x, weight, source, frames, sums, n_models, n_components,
                n_rows, n_rows, weighted, V, NORMALIZE=True,
            )  # fmt: skip
        tl.debug_barrier()  # threads take over each other's results through memory
        _update(
            parameters, results, frames, sums, bounds, settings, statuses, objectives,
            n_models, n_components, V,
        )  # fmt: skip
        tl.debug_barrier()
        n_iterations -= 1
