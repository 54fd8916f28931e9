"""The held-out likelihood of a kind of model, by cross-validation."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchgmm._fit.report import FitWarning
from torchgmm._inputs.observations import Observations
from torchgmm._math.repeatable import running_sum
from torchgmm._modules import scoring
from torchgmm._modules.gaussian_mixture import model_for
from torchgmm.families._family import Family

_FOLDS = 5


def heldout(
    family: Family, size: int, options: dict[str, Any], x: Any, fit_options: dict[str, Any]
) -> float:
    """The folds are one batch of models, told apart by their weights."""
    table = Observations.of(x, fit_options.get("sample_weight"), None, None)
    weight = torch.ones(len(table.x)) if table.weight is None else table.weight.cpu().double()
    held = _hold_out(weight)
    model = model_for(family, size, **options | {"batch_shape": (_FOLDS,)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        if ((weight - held) > 0).sum(-1).max() < size:
            return -math.inf
        fit_options = {**fit_options, "sample_weight": weight - held}
        model.fit(x, **fit_options)
    return float(scoring.totals(model, x, held)[0].sum()) / float(weight.sum())


def _hold_out(weight: Tensor) -> Tensor:
    """The weight that each fold holds out, `(folds, N)`. All candidates get the same folds."""
    generator = torch.Generator().manual_seed(0)
    order = torch.randperm(len(weight), generator=generator)
    folds = torch.arange(_FOLDS).unsqueeze(-1)
    if (weight != weight.round()).any():
        return weight * (order % _FOLDS == folds)
    # Whole weights are repeated rows, which are dealt out to the folds one by one.
    end = torch.empty_like(weight).index_copy_(0, order, running_sum(weight[order]))
    return ((end + folds) // _FOLDS) - ((end - weight + folds) // _FOLDS)
