"""The warnings after a fit. Each names only the remedies that suit its cause and its model."""

import math

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._fit.plan import Plan
from torchgmm._fit.report import among, named, warn
from torchgmm._fit.result import Result
from torchgmm._vocabulary import Vocabulary
from torchgmm.families._gaussian.floor import SLIGHT


def warn_about(plan: Plan, result: Result, names: Vocabulary, dtype: torch.dtype) -> None:
    """Of a result in the batch shape that the user knows."""
    warn_about_redundant(result.redundant, names, dtype)
    warn_about_unseen(result.unseen, names)
    if (degenerate := result.degenerate & ~result.unseen.any(-1)).any():
        warn(degeneracy(plan, result, degenerate, groups=names.groups))
    short, n_iter = ~(result.converged | result.degenerate), result.history.shape[-1]
    if plan.tol != 0 and n_iter and short.any():
        remedy = "Raise max_iter or tol, or go on with warm_start=True."
        if n_iter < plan.most_passes:
            remedy = "The Trainer stopped it. Raise max_epochs or its other limits, and resume."
        which = among(short, names.groups)
        warn(f"The fit did not converge in {n_iter} iterations{which}. {remedy}")


def warn_about_redundant(redundant: Tensor, names: Vocabulary, dtype: torch.dtype) -> None:
    if redundant.any():
        warn(
            f"{named(redundant, names.features)} constant or determined by other columns"
            f"{among(redundant.any(-1), names.groups)}, as far as {dtype} can tell. The fit gives "
            "such a column a small fixed variance, which inflates the likelihood. Drop it."
        )


def warn_about_unseen(unseen: Tensor, names: Vocabulary) -> None:
    if unseen.any():
        warn(
            f"{named(unseen, names.features)} all NaN{among(unseen.any(-1), names.groups)}. Such a "
            "model is degenerate, and what it says or imputes of that column means nothing. Drop "
            "the column, or leave out that model's rows."
        )


def degeneracy(
    plan: Plan, result: Result, which: Tensor, priors: bool = True, groups: list[str] | None = None
) -> str:
    """The warning for the models in the mask `which`. Not every caller can offer `priors`."""
    too_few = which & (result.counted < max(plan.n_components, 2))
    advice = [
        f"The fit is degenerate{among(which, groups)}: a component has too few rows, or a "
        "variance at the floor."
    ]
    if (rest := which & ~too_few).any():
        *first, last = _ways(plan, _tree.take(result, rest), priors) or ["use more rows"]
        advice.append(f"{', '.join(first)}{', or ' * bool(first)}{last}.")
    if too_few.any():
        advice.append("a model with fewer rows than components, or with one row, needs more rows.")
    return " ".join(sentence[0].upper() + sentence[1:] for sentence in advice)


def _ways(plan: Plan, result: Result, priors: bool) -> list[str]:
    n_features, n_rows, k = result.scale.shape[-1], float(result.counted.min()), plan.n_components
    least, structures = plan.family.min_rows(n_features), plan.family.structures()
    by_likelihood, wide = plan.method._loss == "nll", n_rows < n_features + k + 1
    rows = result.parameters.shares * result.counted.unsqueeze(-1)
    starved = bool(((rows > 0) & (rows < least + 1)).any())  # or else its rows repeat a value
    ways = []
    if k > 1 and not wide and n_rows >= (1 if by_likelihood else 3) * least:
        ways.append("use fewer components")
    if by_likelihood and plan.family.is_elliptical:
        if wide and structures[0].dense and n_rows >= 3 * k:
            ways.append('set covariance_type="diag"')
        elif starved and k > 1 and not (wide or structures[0].shared):
            ways.append('set covariance_type="tied"')
    if by_likelihood and structures and not (wide or starved) and (ridge := _ridge(result)):
        ways.append(f"set reg_covar={ridge:g}")
    if priors and plan.method._prior is None:
        ways.append(
            'fit with EM(prior="auto")' + ("" if by_likelihood else ", which is not robust")
        )
    return ways


def _ridge(result: Result) -> float | None:
    """The least that counts as meant, unless it would swamp some column."""
    if not len(variance := result.scale[~result.redundant].square()):
        return None
    ridge = 10.0 ** math.ceil(math.log10(1.1 * SLIGHT * float(variance.max())))
    return ridge if ridge < 0.1 * variance.min() else None
