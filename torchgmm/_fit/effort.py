"""How hard a fit works. No clock decides, so that a seed repeats its result."""

from dataclasses import dataclass, replace

from torchgmm._fit.plan import Plan
from torchgmm._fit.survey import Survey
from torchgmm._passes.kernel import Workload

_MOST_STARTS, _MOST_TRIMMED = 96, 20
_TO_CHOOSE, _BEFORE_MOVES, _MOST_OF_THE_WAY, _TO_THE_END = 10, 20, 200, 1000  # passes
_MOVING_ROWS = 8000
_LED = 6  # times fewer starts, beside the leads
_MOST_HELD = 2**18  # parameters of all starts
# In multiplications, unless the fit's own passes take far more: one pass of the race, all moves.
_RACE_BUDGET, _MOVE_BUDGET = 24e6, 2.4e9


@dataclass(frozen=True)
class Effort:
    """For each model.

    Attributes:
        n_starts: That race.
        n_passes: The most that they make on the sample. 0: the race is left out.
        n_rounds: The most rounds of moves.
        n_rows: In the sample for the moves. 0: none is drawn, and far rows are not looked for.
        shakes: Whether the moves are shakes, in the place of splits and merges.
    """

    n_starts: int = 1
    n_passes: int = 0
    n_rounds: int = 0
    n_rows: int = 0
    shakes: bool = False


SECOND_TRY = Effort(n_starts=16, n_passes=_TO_THE_END)


def effort(plan: Plan, sample: Workload, survey: Survey) -> Effort:
    """From the workload of one start on the survey's sample."""
    if not plan.searches or (survey.labelled and plan.is_default):
        return Effort()
    n_rows = sample.n_rows if survey.exact else survey.length
    n_starts, n_rounds, moving = _n_starts(plan, sample, n_rows), 0, 0
    complete, thin = sample.n_rows == n_rows, n_rows > 4 * sample.n_rows
    may_move = plan.may_move and not sample.labels
    if complete and n_starts == _MOST_STARTS:
        # On so small a table, starts find more than splits and merges do in the same time.
        few = survey.length < 8 * plan.n_components * plan.family.min_rows(sample.n_features)
        if few and may_move:
            return Effort(n_starts, _TO_THE_END, n_rounds=1, n_rows=n_rows, shakes=True)
        return Effort(n_starts, _TO_THE_END)
    if may_move:
        moving = min(max(_MOVING_ROWS, sample.n_rows), n_rows)
        n_rounds = _n_rounds(replace(sample, n_rows=moving), replace(sample, n_rows=n_rows))
    if n_rounds and not complete:
        fewer = _n_starts(plan, sample, n_rows, _RACE_BUDGET / 3)
        return Effort(max(fewer, min(n_starts, 8)), _BEFORE_MOVES, n_rounds, moving)
    # Even a lone start does well to make its slow early progress on a thin sample.
    saves = 4 * sample.n_rows < survey.length and plan.is_varied and plan.max_iter != 0
    if n_starts == 1 and not n_rounds and not saves:
        return Effort()
    n_passes = _TO_THE_END if complete else _MOST_OF_THE_WAY if thin else _TO_CHOOSE
    return Effort(n_starts, n_passes, n_rounds, moving if n_rounds or thin else 0)


def patience(plan: Plan, survey: Survey) -> float:
    """How much stricter than usual EM's own stopping rule is."""
    n_features = survey.low.shape[-1]
    n_parameters = plan.n_components * plan.family.width(n_features)
    work = n_parameters * survey.length
    if all(plan.family.discrete_columns(n_features)) and (work < 1e8 or survey.exact):
        # Latent classes are barely identified, and climb long ridges by very little a row.
        return float((survey.total.max() / 100).clamp(1, 100).cpu().numpy())
    # Where passes are costly, gains far below what the parameters fit of noise are let go.
    if work < 5e6:
        return 1.0
    return 1 / min(max(1e4 * n_parameters / survey.length, 1), 3000)


def _n_starts(plan: Plan, sample: Workload, n_rows: int, budget: float = _RACE_BUDGET) -> int:
    cost = replace(sample, n_rows=sample.n_rows + 64).work  # an M-step costs as much as 64 rows
    affordable = int(max(budget, replace(sample, n_rows=n_rows).work / 16) // cost)
    if plan.kind == "trimmed":  # which is useless from only a few tries
        usual = _MOST_TRIMMED if affordable or plan.n_models == 1 else _MOST_TRIMMED // 2
        return max(usual, plan.n_init or 0)
    most = _MOST_STARTS if plan.n_components > 1 else 1
    # Categories with many levels cost a pass little, but a race keeps many copies of each start.
    if sample.extent > plan.family.width(sample.n_features):
        size = plan.n_models * plan.n_components * sample.extent
        affordable = min(affordable, _MOST_HELD // size)
    if plan.leads:
        most, affordable = -(-most // _LED), affordable // _LED
    return plan.n_init or min(most, max(affordable, 2 if plan.n_models == 1 else 1))


def _n_rounds(sample: Workload, whole: Workload) -> int:
    """As many as take about as long as the fit's own passes."""
    work = sample.work + 20 * sample.n_models * sample.n_components * sample.extent  # and M-step
    cost = work * (90 + 250 / sample.n_components)  # of the trials, and of the splits
    affordable = int(max(_MOVE_BUDGET, 50 * whole.work) // cost)
    usual = min(affordable, 3 if whole.work > 1e7 * whole.n_models else 2)
    return usual and usual + sample.n_components // 20  # more components need more moves
