"""The choice for one data set. On a small one, the sizes of a family are fitted as one batch."""

from collections.abc import Callable
from dataclasses import dataclass

from torchgmm._distribution.parameters import Parameters
from torchgmm._methods.monotone import Monotone
from torchgmm._modules import fitting
from torchgmm._modules.model import MixtureModel
from torchgmm._selection.contest import Contest, Row, Selection
from torchgmm._selection.folds import heldout
from torchgmm.families._family import Family

_CONTENDERS, _CLOSE = 3, 10  # the most that may yet win, and by how little they are behind
# Past these, a fit's time is in its passes, which padding would only lengthen.
_SMALL_ROWS, _SMALL_WORK = 2000, 4e6


@dataclass
class _Candidate:
    model: MixtureModel
    row: Row
    findings: list[str] | None = None  # None until it has had a fit of its own


class Single:
    def __init__(self, contest: Contest) -> None:
        self.contest = contest
        self.candidates: list[_Candidate] = []  # the best first

    def add(self, kinds: list[Family], sizes: list[int], tick: Callable[[], object]) -> None:
        contest, candidates = self.contest, self.candidates
        leads: list[Parameters] = []  # the fits of the usual types, from which the others start
        for kind in sorted(kinds, key=lambda kind: not kind.is_linear):
            models = [contest.new(kind, size) for size in sizes]
            together = _suit_one_batch(contest, models)
            if together and kind.is_linear:
                leads.append(fitting.fit_sizes(models, leads=[], **contest.arguments))
            elif together:
                fitting.fit_sizes(models, leads=leads, **contest.arguments)
            for model in models:
                findings = None if together else contest.fit(model)
                (row,) = contest.rows(model)
                if contest.criterion == "heldout":
                    (row["heldout"],) = heldout(contest, kind, model.n_components)
                candidates.append(_Candidate(model, row, findings))
                tick()
        # A batch shares out its starts, so those that it leaves in contention get their own search.
        while rough := _contender(contest, candidates):
            _refit(contest, rough)
        candidates.sort(key=lambda each: contest.rank(each.row))

    def winners(self) -> list[Row]:
        best = self.candidates[0].row
        return [] if best["degenerate"] else [best]

    def selection(self) -> Selection:
        best = self.candidates[0]
        if best.row["degenerate"]:
            raise ValueError(f"Every candidate is degenerate. {' '.join(best.findings or ())}")
        for message in best.findings or ():
            self.contest.warn(message)
        return Selection(best.model, [each.row for each in self.candidates], self.contest.criterion)


def _contender(contest: Contest, candidates: list[_Candidate]) -> _Candidate | None:
    """The next that could win, and has had no fit of its own. A held-out score would not change."""
    ranked = sorted(candidates, key=lambda each: contest.rank(each.row))
    bar = contest.rank(ranked[0].row, slack=0 if contest.criterion == "heldout" else _CLOSE)
    close = (each for each in ranked[:_CONTENDERS] if contest.rank(each.row) <= bar)
    return next((each for each in close if each.findings is None), None)


def _refit(contest: Contest, rough: _Candidate) -> None:
    """From new starts, or if those end worse, on from where it is."""
    model = contest.new(rough.model.family, rough.model.n_components)
    findings, (row,) = contest.fit(model), contest.rows(model)
    if (row["degenerate"], row["bic"]) > (rough.row["degenerate"], rough.row["bic"] + 0.01):
        model = rough.model
        findings, (row,) = contest.fit(model, warm_start=True), contest.rows(model)
    rough.model, rough.row, rough.findings = model, rough.row | row, findings


def _suit_one_batch(contest: Contest, models: list[MixtureModel]) -> bool:
    """Whether the table is small, and the options allow it."""
    options, method = contest.arguments, contest.method
    given = (options.get(name) is not None for name in ("init", "n_init", "labels", "warm_start"))
    plain = isinstance(method, Monotone) and method._prior is None  # which is scaled by K
    if len(models) < 3 or contest.table is None or not plain or any(given) or options.get("frozen"):
        return False
    n_rows, n_features = contest.table.x.shape
    largest = models[-1].n_components * models[-1].family.width(n_features)
    return n_rows <= _SMALL_ROWS and n_rows * largest * len(models) <= _SMALL_WORK
