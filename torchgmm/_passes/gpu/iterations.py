"""`Monotone._update` in Triton: EM's M-step, its stopping rule and its momentum, in place."""

import triton
import triton.language as tl

from torchgmm._passes.gpu import floor, m_step, tables, tiles
from torchgmm._passes.gpu import frames as framing
from torchgmm._passes.gpu.softmax import NEVER
from torchgmm._passes.gpu.tables import Workspace

# The stages. `DECIDE` is for each model, the three after `MOMENTS` are for each covariance, and the
# others for each component. One that reads what other programs have made begins a new launch.
MOMENTS, COVARIANCES, RAISE, FLOOR, FACTORS, PROPOSE, DECIDE, ADVANCE, END = map(
    tl.constexpr, range(9)
)


@triton.jit
def _beyond(result: tl.tensor, before: tl.tensor, t: tl.tensor) -> tl.tensor:
    return tl.where(t > 0, result + t / (t + 3) * (result - before), result)


@triton.jit
def _propose(
    w: Workspace, record: tl.tensor, wanted: tl.tensor, K: tl.tensor, V: tl.constexpr
) -> None:
    """What `_decide` needs of a component: whether momentum may go beyond it, and its prior."""
    t, admitted = tl.load(w.status + record // K * tables.N_STATUS + tables.T) + 1, wanted
    for first in range(0, V.features, V.update.features):
        factor = tiles.matrix(w.found.factor, record, first, V)
        guess = _beyond(factor, tiles.matrix(w.result.factor, record, first, V), t)
        admitted &= floor.admits(w, guess, factor, record // K, first, V)
    tiles.put(w.found.scalars, record, tables.REFUSED, ~admitted, wanted)
    tiles.put(w.found.scalars, record, tables.LOG_PRIOR, m_step.log_prior(w, record, K, V), wanted)


@triton.jit
def _components(model: tl.tensor, first: tl.tensor, K: tl.tensor, V: tl.constexpr) -> tl.tuple:
    """Some records of each model, along the last axis, and which are no padding.

    There is one for each thread. With fewer, the compiler would give each thread them all.
    """
    k = first + tl.arange(0, 32 * V.update.warps)[None, None, :]
    return model * K + tl.minimum(k, K - 1), k < K


@triton.jit
def _total(
    w: Workspace, NAME: tl.constexpr, model: tl.tensor, K: tl.tensor, V: tl.constexpr
) -> tl.tensor:
    total = tl.zeros(model.shape, tl.float64)
    for first in range(0, K, 32 * V.update.warps):
        record, real = _components(model, first, K, V)
        values = tl.where(real, tiles.get(w.found.scalars, record, NAME), 0.0)
        total += tl.sum(values, 2, keep_dims=True)
    return total


@triton.jit
def _follow(
    before: tl.tensor, now: tl.tensor, last: tl.tensor, streak: tl.tensor, settings: tl.tensor
) -> tl.tuple:
    """`Trend.follow`: the change, the streak, and whether it has converged."""
    tol, fixed = tl.load(settings + tables.TOL), tl.load(settings + tables.FIXED) > 0
    change, left = tl.abs(now - before), tl.load(settings + tables.LEFT)
    little = (change * change <= left * (last - change)) | (change <= 1e-13)
    streak = tl.where(fixed, streak, tl.where((last < tol) & little, streak + 1, 0.0))
    still = tl.where(now <= before, tl.load(settings + tables.NOISE), 1e-4 * tol)
    settled = tl.where(fixed, change < tol, (streak >= 3) | ((last < still) & (change < still)))
    return change, streak, settled | (tl.load(settings + tables.ONE_STEP) > 0)


@triton.jit
def _logits(w: Workspace, record: tl.tensor, K: tl.tensor, verdict: tl.tuple) -> tl.tuple:
    """The result's, and beyond those the next pass's, which are not yet normalized."""
    count, overshot, t = verdict
    pseudo_count = tl.load(w.given.settings + tables.PSEUDO_COUNT)
    count, last = count + K * pseudo_count, tl.load(w.result.logit + record)
    logit = tl.log((tiles.get(w.found.scalars, record, tables.COUNT) + pseudo_count) / count)
    logit = tl.where(overshot, last, tl.where(count == 0, tl.load(w.p.logit + record), logit))
    return logit, tl.where((logit > NEVER) & (last > NEVER), _beyond(logit, last, t), logit)


@triton.jit
def _write_weights(
    w: Workspace,
    model: tl.tensor,
    wanted: tl.tensor,
    K: tl.tensor,
    verdict: tl.tuple,
    V: tl.constexpr,
) -> None:
    t = verdict[2]
    mass, base = tl.zeros_like(t), tl.zeros_like(t) + NEVER
    for first in range(0, K, 32 * V.update.warps):
        record, real = _components(model, first, K, V)
        ahead = _logits(w, record, K, verdict)[1]
        mass += tl.sum(tl.where(real, tl.exp(ahead), 0.0), 2, keep_dims=True)
        base = tl.maximum(base, tl.max(tl.load(w.frames.peak + record), 2, keep_dims=True))
    for first in range(0, K, 32 * V.update.warps):
        record, real = _components(model, first, K, V)
        logit, ahead = _logits(w, record, K, verdict)
        tl.debug_barrier()  # every thread has read what is now overwritten
        tl.store(w.result.logit + record, logit, wanted & real)
        tl.store(w.p.logit + record, tl.where(t > 0, ahead - tl.log(mass), logit), wanted & real)
    tl.store(w.frames.base + model, base, wanted)


@triton.jit
def _decide(
    w: Workspace,
    model: tl.tensor,
    real: tl.tensor,
    n_models: tl.tensor,
    K: tl.tensor,
    V: tl.constexpr,
) -> None:
    """The objective, what comes of the pass, the weights, and whether the model goes on."""
    status, mode = w.status + model * tables.N_STATUS, tl.load(w.frames.mode + model)
    count, total = _total(w, tables.COUNT, model, K, V), tl.load(status + tables.TOTAL)
    objective = _total(w, tables.SCORE, model, K, V) / tl.where(count == 0, 1.0, count)
    objective += _total(w, tables.LOG_PRIOR, model, K, V) / tl.where(total == 0, 1.0, total)
    before, t = tl.load(status + tables.OBJECTIVE), tl.load(status + tables.T)
    last, streak = tl.load(status + tables.CHANGE), tl.load(status + tables.STREAK)
    settings = w.given.settings + tl.zeros_like(model)
    change, streak, converged = _follow(before, objective, last, streak, settings)

    overshot, floored = (
        (t > 0) & ~(objective >= before),
        _total(w, tables.AT_FLOOR, model, K, V) > 0,
    )
    pushes = (tl.load(status + tables.ENABLED) > 0) & ~(overshot | floored | converged)
    pushes &= _total(w, tables.REFUSED, model, K, V) == 0
    converged, t = converged & (t <= 0), tl.where(pushes, t + 1, 0.0)

    # Inaccurate moments are made once more, about the means that they have found.
    repeats = (_total(w, tables.INACCURATE, model, K, V) > 0) & ~overshot
    repeats &= tl.load(status + tables.OUTCOME) != tables.REPEATED
    outcome = tl.where(overshot, tables.OVERSHOT, tables.IMPROVED)
    outcome = tl.where(repeats, tables.REPEATED, outcome)
    going, taken = real & (mode != tables.IDLE), tl.load(status + tables.TAKEN)
    stops = converged | (taken + 1 >= tl.load(status + tables.ROOM))
    mode = tl.where(repeats, tables.CENTRED, tl.where(stops, tables.IDLE, mode))

    takes, objective = going & ~repeats, tl.where(overshot, before, objective)
    _write_weights(w, model, takes, K, (count, overshot, t), V)
    tl.store(status + tables.OUTCOME, tl.where(going, outcome, tables.NOTHING), real)
    tl.store(w.frames.mode + model, mode, going)
    tl.store(w.objectives + n_models * taken.to(tl.int64) + model, objective, takes)
    tl.store(status + tables.OBJECTIVE, objective, takes)
    tl.store(status + tables.TAKEN, taken + 1, takes)
    tl.store(status + tables.CONVERGED, converged, takes)
    tl.store(status + tables.T, t, takes)
    tl.store(status + tables.CHANGE, change, takes & ~overshot)
    tl.store(status + tables.STREAK, streak, takes & ~overshot)
    tl.store(status + tables.FLOORED, floored, takes & ~overshot)


@triton.jit
def _advance(
    w: Workspace, record: tl.tensor, real: tl.tensor, K: tl.tensor, V: tl.constexpr
) -> None:
    """The result, and the parameters and the frame of the next pass."""
    model, p, result = record // K, w.p, w.result
    status, mode = w.status + model * tables.N_STATUS, tl.load(w.frames.mode + model)
    outcome = tl.where(real, tl.load(status + tables.OUTCOME), tables.NOTHING)
    improved, t = outcome == tables.IMPROVED, tl.load(status + tables.T)
    moves = improved | (outcome == tables.OVERSHOT)
    if tiles.some(outcome != tables.NOTHING):
        for first in range(0, V.features, V.update.features):
            last_mean = tiles.vector(result.mean, record, first, V)
            last_factor = tiles.matrix(result.factor, record, first, V)
            mean = tl.where(improved, m_step.new_mean(w, model, record, first, V), last_mean)
            factor = tl.where(improved, tiles.matrix(w.found.factor, record, first, V), last_factor)
            tl.debug_barrier()  # every thread has read what is now overwritten
            tiles.write(result.mean, record, first, mean, improved, V)
            tiles.write(result.factor, record, first, factor, improved, V)
            mean = _beyond(mean, last_mean, t)
            tiles.write(p.mean, record, first, mean, moves, V)
            tiles.write(p.factor, record, first, _beyond(factor, last_factor, t), moves, V)
            pivot = tl.where(moves, mean, tiles.vector(w.found.mean, record, first, V))
            tiles.write(w.frames.pivot, record, first, pivot, real & (mode == tables.CENTRED), V)
        tl.debug_barrier()
        framing.write_frames(p, w.frames, record, real & (mode != tables.IDLE), V)


@triton.jit(noinline=True)  # so that no stage keeps registers for another
def stage(
    w: Workspace,
    sums: tl.tensor,
    records: tl.tuple,
    models: tl.tuple,
    n_models: tl.tensor,
    K: tl.tensor,
    V: tl.constexpr,
    STAGE: tl.constexpr,
) -> None:
    """For a range of `records`, or one of `models`."""
    SIZE: tl.constexpr = V.update.models * V.update.components
    record, real = tiles.own(records, SIZE)
    if STAGE == DECIDE:
        model, real = tiles.own(models, V.update.models)
        _decide(w, model, real, n_models, K, V)
    elif STAGE == ADVANCE:
        _advance(w, record, real, K, V)
    elif STAGE != RAISE or V.dense:
        if V.shared and MOMENTS < STAGE and STAGE < FACTORS:
            model, real = tiles.own(models, SIZE)
            record = model * K
        real &= tl.load(w.frames.mode + record // K) != tables.IDLE
        if tiles.some(real):
            if STAGE == MOMENTS:
                framing.write_moments(w.p, w.frames, sums, w.found, record, real, V)
            elif STAGE == COVARIANCES:
                m_step.write_covariances(w, record, real, K, V)
            elif STAGE == RAISE:
                floor.write_lacking(w, record, real, K, V)
            elif STAGE == FLOOR:
                floor.write_floored(w, record, real, K, V)
            elif STAGE == FACTORS:
                floor.write_factors(w, record, real, K, V)
            else:
                _propose(w, record, real, K, V)
    tl.debug_barrier()  # threads take over each other's results through memory


@tiles.entry
def update(
    w: Workspace,
    sums: tl.tensor,
    n_models: tl.int64,
    K: tl.int64,
    V: tl.constexpr,
    FIRST: tl.constexpr,
    STOP: tl.constexpr,
) -> None:
    records = tiles.share(n_models * K, V.update.models * V.update.components)
    models = tiles.share(n_models, V.update.models)
    for number in tl.static_range(FIRST, STOP):
        stage(w, sums, records, models, n_models, K, V, number)
