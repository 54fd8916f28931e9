"""The choice for each group of a table. A candidate is fitted to all groups at once."""

import itertools
from collections.abc import Callable, Iterator

import torch

from torchgmm._fit.findings import unseen_columns
from torchgmm._fit.report import Report, among, ignore
from torchgmm._modules import fitting
from torchgmm._modules.gaussian_mixture import class_for
from torchgmm._modules.snapshot import Snapshot
from torchgmm._selection.comparison import Comparison, Row, Selection
from torchgmm._selection.folds import heldout
from torchgmm.families._family import Family
from torchgmm.families._gaussian.ellipsoids import HasEllipsoids
from torchgmm.families._noisy import Noisy, without_noise


class Grouped:
    def __init__(self, comparison: Comparison) -> None:
        self.comparison = comparison
        self.fits: list[Snapshot] = []
        self.rows: list[list[Row]] = []  # of each fit, one for each group

    def add(self, kinds: list[Family], sizes: list[int], tick: Callable[[], object]) -> None:
        comparison = self.comparison
        for kind, size in itertools.product(kinds, sizes):
            spec = comparison.candidate(kind, size)
            if not self.fits:  # what is wrong with the data itself is said once
                fitting.prepare(spec, None, warn=comparison.warn, **comparison.arguments)
            model, result = fitting.fit(spec, None, warn=ignore, **comparison.arguments)
            self.unseen = result.unseen
            self.fits.append(model)
            self.rows.append(comparison.rows(model))
            if comparison.criterion == "heldout":
                for row, score in zip(self.rows[-1], heldout(comparison, kind, size), strict=True):
                    row["heldout"] = score
            tick()

    def _orders(self) -> list[list[int]]:
        """For each group, the places of the fits from its best to its worst."""
        n_parameters = torch.stack([fit.n_parameters for fit in self.fits], -1).tolist()
        each = zip(zip(*self.rows, strict=True), n_parameters, strict=True)
        return [_ranked(self.comparison, *group) for group in each]

    def winners(self) -> list[Row]:
        return [self.rows[order[0]][group] for group, order in enumerate(self._orders())]

    def selection(self) -> Selection:
        names, orders = self.comparison.names, self._orders()
        winners = _gathered(self.fits, torch.tensor([order[0] for order in orders], device="cpu"))
        p, keys = winners.parameters, names.groups or range(len(orders))
        best = class_for(p.family)._from(winners)
        table = [
            {"group": key} | self.rows[place][group]
            for group, key in enumerate(keys)
            for place in orders[group]
        ]
        assert best.report is not None
        for message in *unseen_columns(self.unseen, names), *_findings(best.report, names.groups):
            self.comparison.warn(message)
        return Selection(best, table, self.comparison.criterion)


def _ranked(comparison: Comparison, rows: tuple[Row, ...], n_parameters: list[int]) -> list[int]:
    """The score of a degenerate fit means nothing, so among those the simplest comes first."""

    def rank(place: int) -> tuple[bool, float]:
        row = rows[place]
        degenerate, score = comparison.rank(row)
        return (True, n_parameters[place]) if degenerate or score != score else (False, score)

    return sorted(range(len(rows)), key=rank)


def _gathered(fits: list[Snapshot], chosen: torch.Tensor) -> Snapshot:
    """For each group, its model in the fit that it has `chosen`."""
    used = chosen.unique().tolist()
    families = [fits[place].parameters.family for place in used]
    family = families[0]
    if len(set(map(repr, families))) > 1 and isinstance(
        own := without_noise(family), HasEllipsoids
    ):
        family = own.unrestricted() if own is family else Noisy(own.unrestricted())
    size = max(fits[place].parameters.n_components for place in used)
    groups = [(chosen == place).nonzero().squeeze(-1) for place in used]
    parts = [
        fits[place].at(at).padded(family, size) for place, at in zip(used, groups, strict=True)
    ]
    return Snapshot.cat(parts).at(torch.cat(groups).argsort())


def _findings(report: Report, groups: list[str] | None) -> Iterator[str]:
    if report.degenerate.any():
        yield (
            f"Every candidate is degenerate{among(report.degenerate, groups)}, and those have the "
            "simplest. They have too few rows. Leave them out."
        )
    if (short := ~(report.converged | report.degenerate)).any():
        yield f"The best fit did not converge{among(short, groups)}. Raise max_iter or tol."
