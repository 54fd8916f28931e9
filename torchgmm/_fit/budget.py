"""How much work the search may do. It follows from shapes alone, so that a seed repeats."""

import math
from dataclasses import dataclass, replace

from torchgmm._devices import block_size
from torchgmm._fit.data_summary import DataSummary
from torchgmm._fit.plan import Plan
from torchgmm._passes.kernel import Kernel, Workload

N_KMEANS = 4  # of the default starts, as a rule. The others are random
_MOST_STARTS, _MOST_TRIMMED = 96, 20
_MOST_ROWS = 2**20  # of all starts together, since making a start costs many passes
_QUORUM = 8  # of many k-means starts, which seldom all agree
_TO_CHOOSE, _MOST_OF_THE_WAY, _TO_THE_END = 10, 200, 1000  # passes
_MOVING_ROWS = 8000  # in the sample for splits and merges
_WITH_WARM_STARTS = 6  # times fewer starts
_COPIES = 8  # of a trial's parameters that are made on the way
_MOST_HELD = 2**18  # parameters of all starts


@dataclass(frozen=True)
class Budget:
    """For each model.

    Attributes:
        n_starts: How many starts are compared on the sample.
        n_passes: The most that they make there. 0: the only start is taken as it is.
        subsamples: Whether the best is estimated again from subsamples.
        n_rounds: The most rounds of splits and merges.
        n_rows: In the sample for those. 0: none is drawn, and far rows are not looked for.
        n_kmeans: How many of the starts come from k-means.
        quorum: If so many starts reach the best optimum, they agree, even if most do not.
    """

    n_starts: int = 1
    n_passes: int = 0
    subsamples: bool = False
    n_rounds: int = 0
    n_rows: int = 0
    n_kmeans: int = N_KMEANS
    quorum: float = math.inf


def budget(
    plan: Plan, sample: Workload, data_summary: DataSummary, kernel: Kernel, extent: int
) -> Budget:
    """From the workload of one start on the sample.

    Args:
        extent: The numbers that hold a component.
    """
    if not plan.searches or (data_summary.labelled and plan.is_default):
        return Budget()
    whole = sample if data_summary.exact else replace(sample, n_rows=data_summary.length)
    work = min(kernel.budget, replace(sample, n_models=1, n_rows=_MOST_ROWS).work)
    n_starts = _n_starts(plan, sample, whole, work, extent)
    if plan.kind == "trimmed" or (n_starts == 1 and not plan.is_varied):
        return Budget(n_starts)

    may_move, thin = plan.may_move and not sample.labels, whole.n_rows > 4 * sample.n_rows
    if data_summary.exact and n_starts == _MOST_STARTS and plan.is_default:
        # On so small a table, starts find more than splits and merges do in the same time.
        few = data_summary.length < 8 * plan.n_components * plan.family.min_rows(sample.n_features)
        return Budget(n_starts, _TO_THE_END, few and may_move)

    n_rows = min(max(_MOVING_ROWS, sample.n_rows), whole.n_rows)
    # A round holds several copies of the sample's responsibilities, and of eight trials.
    may_move &= plan.n_components * max(n_rows, 8 * _COPIES * extent) <= _room(sample)
    n_rounds = _n_rounds(replace(sample, n_rows=n_rows), whole, work, extent) if may_move else 0
    if n_rounds and not data_summary.exact:
        if kernel.batches_kmeans and (n_kmeans := 3 * n_starts // 4) > N_KMEANS:
            return Budget(n_starts, _TO_CHOOSE, False, n_rounds, n_rows, n_kmeans, _QUORUM)
        n_starts = max(n_starts // 3, min(n_starts, 8))
        return Budget(n_starts, _TO_CHOOSE, n_rounds=n_rounds, n_rows=n_rows)
    # A lone start runs on the sample only if that is the fit itself, or saves it many passes.
    saves = (
        plan.ends_with_search if data_summary.complete else 4 * sample.n_rows < data_summary.length
    )
    if n_starts == 1 and not n_rounds and not (saves and plan.max_iter != 0):
        return Budget()
    n_passes = _TO_THE_END if data_summary.exact else _MOST_OF_THE_WAY if thin else _TO_CHOOSE
    return Budget(n_starts, n_passes, n_rounds=n_rounds, n_rows=n_rows * (thin and may_move))


def _room(sample: Workload) -> int:
    """The elements of a temporary that keep the search within the memory budget."""
    return block_size(sample.device, 512)


def _n_starts(plan: Plan, sample: Workload, whole: Workload, work: float, extent: int) -> int:
    cost = replace(sample, n_rows=sample.n_rows + 64).work  # an M-step costs as much as 64 rows
    affordable = int(max(work, whole.work / 16) // cost)
    if plan.kind == "trimmed":  # which is useless from only a few tries
        usual = _MOST_TRIMMED if affordable or plan.n_models == 1 else _MOST_TRIMMED // 2
        return max(usual, plan.n_init or 0)
    most = _MOST_STARTS if plan.n_components > 1 else 1
    # Categories with many levels cost a pass little, but a run keeps several copies of each start.
    if extent > plan.family.width(sample.n_features):
        affordable = min(affordable, _MOST_HELD // (plan.n_models * plan.n_components * extent))
    held = _COPIES * plan.n_models * plan.n_components * extent
    affordable = min(affordable, _room(sample) // held)
    if plan.warm_starts:
        most, affordable = -(-most // _WITH_WARM_STARTS), affordable // _WITH_WARM_STARTS
    return plan.n_init or min(most, max(affordable, 2 if plan.n_models == 1 else 1))


def _n_rounds(sample: Workload, whole: Workload, work: float, extent: int) -> int:
    """As many as take about as long as the fit's own passes, or a hundred of the starts'."""
    one = sample.work + 20 * sample.n_models * sample.n_components * extent  # with its M-step
    cost = one * (90 + 250 / sample.n_components)  # of the trials, and of the splits
    affordable = int(max(100 * work, 50 * whole.work) // cost)
    return min(affordable, 3 if whole.work > 1e7 * whole.n_models else 2)


def patience(plan: Plan, data_summary: DataSummary) -> float:
    """How much stricter than usual EM's own stopping rule is."""
    n_features = data_summary.low.shape[-1]
    n_parameters = plan.n_components * plan.family.width(n_features)
    work = n_parameters * data_summary.length
    if all(plan.family.discrete_columns(n_features)) and (work < 1e8 or data_summary.exact):
        # Latent classes are barely identified, and climb long ridges by very little a row.
        return float((data_summary.total.max() / 100).clamp(1, 100).cpu().numpy())
    # Where passes are costly, gains far below what the parameters fit of noise are let go.
    if work < 1e6:
        return 1.0
    return 1 / min(max(1e4 * n_parameters / data_summary.length, 1), 3000)
