"""The choice for one data set. On a small one, the sizes of a family are fitted as one batch."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from torchgmm._distribution.parameters import Parameters
from torchgmm._methods.monotone import Monotone
from torchgmm._modules import fitting
from torchgmm._modules.gaussian_mixture import class_for
from torchgmm._modules.snapshot import Snapshot
from torchgmm._selection.comparison import Comparison, Row, Selection
from torchgmm._selection.folds import heldout
from torchgmm.families._family import Family, is_linear

_CONTENDERS = 2  # the runner-up may win once it has a search of its own
# Past these, a fit's time is in its passes, which padding would only lengthen.
_SMALL_ROWS, _SMALL_WORK = 2000, 4e6


@dataclass
class _Candidate:
    model: Snapshot
    row: Row
    findings: list[str] | None = None  # None until it has had a fit of its own


class Single:
    def __init__(self, comparison: Comparison) -> None:
        self.comparison = comparison
        self.candidates: list[_Candidate] = []  # the best first

    def add(self, kinds: list[Family], sizes: list[int], tick: Callable[[], object]) -> None:
        comparison, candidates = self.comparison, self.candidates
        warm_starts: list[Parameters] = []  # the usual types, from which the others start
        for kind in sorted(kinds, key=lambda kind: not is_linear(kind)):
            fits: Iterable[tuple[Snapshot, list[str] | None]]
            if _suit_one_batch(comparison, kind, sizes):
                models, batch = fitting.fit_sizes(
                    comparison.candidate(kind, sizes[-1]),
                    sizes,
                    warm_starts=[] if is_linear(kind) else warm_starts,
                    **comparison.arguments,
                )
                warm_starts += [batch] * is_linear(kind)
                fits = ((model, None) for model in models)
            else:
                fits = (comparison.fit(comparison.candidate(kind, size)) for size in sizes)
            for model, findings in fits:
                (row,) = comparison.rows(model)
                if comparison.criterion == "heldout":
                    (row["heldout"],) = heldout(comparison, kind, model.spec.n_components)
                candidates.append(_Candidate(model, row, findings))
                tick()
        # A batch has few starts for each size, so the best of it get a search of their own.
        n_contenders = 1 if comparison.criterion == "heldout" else _CONTENDERS
        for rough in sorted(candidates, key=self._rank)[:n_contenders]:
            if rough.findings is None:
                _refit(comparison, rough)
        while (best := min(candidates, key=self._rank)).findings is None:
            _refit(comparison, best)
        candidates.sort(key=self._rank)

    def _rank(self, candidate: _Candidate) -> tuple[bool, float]:
        return self.comparison.rank(candidate.row)

    def winners(self) -> list[Row]:
        best = self.candidates[0].row
        return [] if best["degenerate"] else [best]

    def selection(self) -> Selection:
        best = self.candidates[0]
        if best.row["degenerate"]:
            raise ValueError(f"Every candidate is degenerate. {' '.join(best.findings or ())}")
        for message in best.findings or ():
            self.comparison.warn(message)
        model = class_for(best.model.spec.family)._from(best.model)
        return Selection(model, [each.row for each in self.candidates], self.comparison.criterion)


def _refit(comparison: Comparison, rough: _Candidate) -> None:
    """From new starts, or if those end worse, on from where it is."""
    model, findings = comparison.fit(rough.model.spec)
    (row,) = comparison.rows(model)
    if (row["degenerate"], row["bic"]) > (rough.row["degenerate"], rough.row["bic"] + 0.01):
        model, findings = comparison.fit(rough.model.spec, start=rough.model)
        (row,) = comparison.rows(model)
    rough.model, rough.row, rough.findings = model, rough.row | row, findings


def _suit_one_batch(comparison: Comparison, family: Family, sizes: list[int]) -> bool:
    """Whether the table is small, and the options allow it."""
    options, method = comparison.arguments, comparison.method
    names = "init", "n_init", "labels", "warm_start"
    given = [options.get("frozen"), *(options.get(name) is not None for name in names)]
    plain = isinstance(method, Monotone) and method._prior is None  # which is scaled by K
    if len(sizes) < 3 or comparison.table is None or not plain or any(given):
        return False
    n_rows, n_features = comparison.table.x.shape
    largest = sizes[-1] * family.width(n_features)
    return n_rows <= _SMALL_ROWS and n_rows * largest * len(sizes) <= _SMALL_WORK
