"""The tensors that kernels share, for `M` models.

All are contiguous, and in float64 unless they meet the rows. A matrix is `(D, pitch)`, whose
padding is never read, or `(D, 1)` if it is diagonal. Tied components each have a copy of theirs.
"""

from typing import Any, NamedTuple

import triton.language as tl

Table = Any  # a tensor on the host, and a pointer in a kernel

# How a model's next pass is made: not at all, by `centred.py`, or by `products.py`
IDLE, CENTRED, PRODUCTS = map(tl.constexpr, range(3))

# The entries of `Estimates.scalars`. Those after the first three are 0 or 1.
COUNT, SCORE, LOG_PRIOR, INACCURATE, SINGULAR, AT_FLOOR, HELD, REFUSED, N_SCALARS = map(
    tl.constexpr, range(9)
)

# The entries of `Regularizer.columns`. Most are fields of `Floor`.
RIDGE, EPS, LEAST, FLOOR, NEGLIGIBLE, EXCUSED, PRIOR_MEAN, PRIOR_UNIT, N_COLUMNS = map(
    tl.constexpr, range(9)
)

# The entries of `Regularizer.settings`, which as arguments would be rounded to float32
TOL, LEFT, NOISE, FIXED, ONE_STEP, PSEUDO_COUNT, MEANS_COUNT = map(tl.constexpr, range(7))

# The entries of `Workspace.status`: EM's state, and then what the kernels tell each other
OBJECTIVE, CONVERGED, FLOORED, CHANGE, STREAK, T, ENABLED, TOTAL, ROOM = map(tl.constexpr, range(9))
TAKEN, OUTCOME, N_STATUS = map(tl.constexpr, range(9, 12))

# What came of a pass: nothing, a new result, the last one again, or that it must be repeated
NOTHING, IMPROVED, OVERSHOT, REPEATED = map(tl.constexpr, range(4))


class DataSets(NamedTuple):
    x: Table  # (S, N, D)
    weight: Table  # (S, N), or a single 1
    source: Table  # (M,): each model's data set


class Components(NamedTuple):
    logit: Table  # (M, K)
    mean: Table
    factor: Table


class Frames(NamedTuple):
    """`log w_k p_k(x) = peak − ‖y − offset‖² / 2` for the whitened row `y = whitener (x − pivot)`.

    The pivot is the mean as the rows' dtype has it, or for `products.py` a point that all share.
    """

    peak: Table  # (M, K)
    pivot: Table
    offset: Table
    whitener: Table
    base: Table  # (M,): is taken off the peaks, whose size would cost float32 its last digits
    mode: Table  # (M,)


class Densities(NamedTuple):
    """Of a block of rows. Their log-density is `base + top + log total`."""

    joint: Table  # (M, K, rows)
    top: Table  # (M, rows)
    total: Table
    label: Table


class Estimates(NamedTuple):
    """A pass leaves its moments here, and the M-step turns them into new components."""

    scalars: Table  # (M, K, N_SCALARS)
    mean: Table
    covariance: Table
    lift: Table  # (M, K, D): for the diagonal of a covariance that is singular
    factor: Table


class Regularizer(NamedTuple):
    """A prior is so many imagined rows, and the lack of one is none."""

    columns: Table  # (M, N_COLUMNS, D)
    precision: Table  # (M,): the rows at the prior's mean
    rows: Table  # (M, K): the others
    covariance: Table  # of those
    settings: Table


class Workspace(NamedTuple):
    """Of whole iterations."""

    p: Components  # at which the next pass is made
    result: Components  # of the last update that was kept
    frames: Frames
    found: Estimates
    given: Regularizer
    status: Table  # (M, N_STATUS)
    objectives: Table  # (iterations, M)


class Seeding(NamedTuple):
    """Of k-means++ on `M` sets of points. Its steps use the two halves of a table in turn."""

    z: Table  # (M, n, D)
    weight: Table
    draws: Table  # (M, seeds)
    chances: Table  # (2, M, spans, rows): of each row to be drawn
    totals: Table  # (2, M, spans)
    rows: Table  # (M, seeds)


class Clusters(NamedTuple):
    centres: Table  # (M, K, D)
    weight: Table
    bound: Table  # under the cost of its cheapest merge, and infinite once it is merged away
