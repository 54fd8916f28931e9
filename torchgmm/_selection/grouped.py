"""The choice for each group of a table. A candidate is fitted to all groups at once."""

import warnings
from collections.abc import Callable

import torch

from torchgmm._fit.remedies import warn_about_redundant, warn_about_unseen
from torchgmm._fit.report import FitWarning, among, warn
from torchgmm._modules import fitting
from torchgmm._modules.holdings import Holdings
from torchgmm._modules.model import MixtureModel
from torchgmm._selection.contest import Contest, Row, Selection
from torchgmm._selection.folds import heldout
from torchgmm.families._family import Family


def choose_for_groups(
    contest: Contest, kinds: list[Family], sizes: list[int], tick: Callable[[], object]
) -> Selection:
    fits: list[Holdings] = []
    rows, redundant = [], []
    for kind in kinds:
        for size in sizes:
            model = contest.new(kind, size)
            with warnings.catch_warnings():
                if fits:  # the first has said what is wrong with the data itself
                    warnings.simplefilter("ignore", FitWarning)
                _, result = fitting.fit(model, warn=False, **contest.arguments)
            redundant.append(result.redundant)
            fits.append(Holdings.of(model))
            rows.append(contest.rows(model))
            if contest.criterion == "heldout":
                for row, score in zip(rows[-1], heldout(contest, kind, size), strict=True):
                    row["heldout"] = score
            tick()

    by_group = list(zip(*rows, strict=True))
    n_parameters = torch.stack([fit.n_parameters for fit in fits], -1).tolist()
    orders = [_ranked(contest, *each) for each in zip(by_group, n_parameters, strict=True)]
    winners = _gathered(fits, torch.tensor([order[0] for order in orders], device="cpu"))
    p, keys = winners.parameters, contest.names.groups or range(len(orders))
    blank = model._blank(p.family.without_noise, p.n_components)
    best = winners.restored(blank, p.batch_shape, contest.names)
    table = [
        {"group": key} | own[place]
        for key, own, order in zip(keys, by_group, orders, strict=True)
        for place in order
    ]
    warn_about_redundant(torch.stack(redundant).any(0), contest.names, best.scale.dtype)
    warn_about_unseen(result.unseen, contest.names)
    _warn_about(best, by_chance=contest.criterion != "heldout" and not contest.method._prior)
    return Selection(best, table, contest.criterion)


def _ranked(contest: Contest, rows: tuple[Row, ...], n_parameters: list[int]) -> list[int]:
    """The score of a degenerate fit means nothing, so among those the simplest comes first."""

    def rank(place: int) -> tuple[bool, float]:
        row = rows[place]
        degenerate, score = contest.rank(row)
        return (True, n_parameters[place]) if degenerate or score != score else (False, score)

    return sorted(range(len(rows)), key=rank)


def _gathered(fits: list[Holdings], chosen: torch.Tensor) -> Holdings:
    """For each group, its model in the fit that it has `chosen`."""
    used = chosen.unique().tolist()
    families = [fits[place].parameters.family for place in used]
    family = families[0] if len(set(map(repr, families))) == 1 else families[0].unrestricted()
    size = max(fits[place].parameters.n_components for place in used)
    groups = [(chosen == place).nonzero().squeeze(-1) for place in used]
    parts = [
        fits[place].at(at).padded(family, size) for place, at in zip(used, groups, strict=True)
    ]
    return Holdings.cat(parts).at(torch.cat(groups).argsort())


def _warn_about(best: MixtureModel, by_chance: bool) -> None:
    report, groups, p = best.report, best.group_names, best._current().detach()
    assert report is not None
    if report.degenerate.any():
        warn(
            f"Every candidate is degenerate{among(report.degenerate, groups)}, and those have the "
            "simplest. They have too few rows. Leave them out, or fit them with a prior."
        )
    if (short := ~(report.converged | report.degenerate)).any():
        warn(f"The best fit did not converge{among(short, groups)}. Raise max_iter or tol.")
    # Among many groups, some have a few rows in a line, and a search finds them.
    rows = p.shares * best.seen.unsqueeze(-1)
    few = (rows > 0) & (rows < p.family.min_rows(p.n_features) + 3) & ((rows > 0).sum(-1, True) > 1)
    if by_chance and few.any() and any(not structure.shared for structure in p.family.structures()):
        warn(
            f"The best fit has a component of very few rows{among(few.any(-1), groups)}, which may "
            'be chance. In small groups, choose with the prior "auto" or the criterion "heldout".'
        )
