"""The held-out likelihood of a kind of model, by cross-validation."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchgmm._inputs.groups import group_codes, reweighted_copies
from torchgmm._math.criteria import WeightSums
from torchgmm._math.repeatable import sums_by
from torchgmm._modules import scoring
from torchgmm._selection.comparison import Comparison
from torchgmm.families._family import Family

_FOLDS = 5


def heldout(comparison: Comparison, family: Family, size: int) -> list[float]:
    """One score, or one for each group. The folds are a batch, told apart by their weights."""
    table = comparison.table
    assert table is not None
    weight = torch.ones(len(table.x)) if table.weight is None else table.weight.cpu().double()
    codes, n_groups = torch.zeros(len(weight), dtype=torch.int64), 1
    if table.groups is not None:
        codes, n_groups = group_codes(table, None)
    held, codes = _hold_out(weight, codes.cpu()), codes.cpu()
    enough = sums_by(codes.expand_as(held), (weight > held).double(), n_groups).amax(0) >= size
    if not enough.any():
        return [-math.inf] * n_groups
    folds = replace(table, weight=weight - held)
    if table.groups is not None:
        folds, held = reweighted_copies(table, codes, n_groups, weight - held), held.flatten()
    spec = replace(comparison.candidate(family, size), batch_shape=torch.Size([_FOLDS * n_groups]))
    model, _ = replace(comparison, table=folds, names=comparison.names.with_group_codes()).fit(spec)
    tested = replace(folds, weight=held, labels=None).arguments
    scores = scoring.mean_score(model, **tested)[0].cpu().view(_FOLDS, -1)
    shares = sums_by(codes.expand(_FOLDS, -1), held.view(_FOLDS, -1), n_groups)
    totals = (scores * shares).where(shares > 0, 0).sum(0)
    return (totals / shares.sum(0)).where(enough, -math.inf).tolist()


def _hold_out(weight: Tensor, codes: Tensor) -> Tensor:
    """The weight that each fold holds out, `(folds, N)`: always the same fifth of each group."""
    generator = torch.Generator().manual_seed(0)
    order = torch.randperm(len(weight), generator=generator)
    order, folds = order[codes[order].argsort(stable=True)], torch.arange(_FOLDS).unsqueeze(-1)
    held = weight * (order.argsort() % _FOLDS == folds)
    if not WeightSums.of(weight).whole:
        return held
    # A count is repeated rows. Dealt out evenly, they would make every fold a copy of the rest.
    left, counts = weight, []
    for n_folds in range(_FOLDS, 0, -1):
        counts.append(torch.binomial(left, torch.full_like(left, 1 / n_folds), generator))
        left = left - counts[-1]
    return held.where(weight == 1, torch.stack(counts))
