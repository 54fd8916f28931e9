"""What the user should hear of a fit: only what the library could not, or was told not to, mend."""

from collections.abc import Iterator

from torch import Tensor

from torchgmm._fit.plan import Plan
from torchgmm._fit.report import among, named
from torchgmm._fit.result import Result
from torchgmm._vocabulary import Vocabulary

UNFINISHED = "The fit did not converge"


def findings(plan: Plan, result: Result, names: Vocabulary) -> Iterator[str]:
    """Of a result in the batch shape that the user knows."""
    if plan.reg_covar == 0 and (redundant := result.redundant).any():
        yield (
            f"{named(redundant, names.features)} constant or determined by other columns"
            f"{among(redundant.any(-1), names.groups)}. With reg_covar=0 such a column gets "
            "next to no variance, which inflates the likelihood. Drop it, or leave out reg_covar."
        )
    yield from unseen_columns(result.unseen, names)
    if (degenerate := result.degenerate & ~result.unseen.any(-1)).any():
        yield f"{degeneracy(degenerate, names.groups)} {_remedy(plan, result, degenerate)}"
    short, n_iter = ~(result.converged | result.degenerate), result.history.shape[-1]
    if plan.tol != 0 and n_iter and short.any():
        remedy = "Raise max_iter or tol, or go on with warm_start=True."
        if n_iter < plan.most_passes:
            remedy = "The Trainer stopped it. Raise max_epochs or its other limits, and resume."
        yield f"{UNFINISHED} in {n_iter} iterations{among(short, names.groups)}. {remedy}"


def unseen_columns(unseen: Tensor, names: Vocabulary) -> Iterator[str]:
    if unseen.any():
        yield (
            f"{named(unseen, names.features)} all NaN{among(unseen.any(-1), names.groups)}. Such a "
            "model is degenerate, and what it says or imputes of that column means nothing. Drop "
            "the column, or leave out that model's rows."
        )


def degeneracy(which: Tensor, groups: list[str] | None = None) -> str:
    return (
        f"The fit is degenerate{among(which, groups)}: a component has too few rows, or a "
        "singular covariance."
    )


def _remedy(plan: Plan, result: Result, which: Tensor) -> str:
    if (result.counted[which] < max(plan.n_components, 2)).all():
        return "A model with fewer rows than components, or with one row, needs more rows."
    if plan.method._loss != "nll":
        return 'Use more rows, or method="em", which is regularized but not robust.'
    if plan.family.has_spread and not plan.regularize:
        return (
            "The default regularization would mend that. It is turned off by reg_covar, a prior, "
            "shrinkage, or tol=0 from a start of your own."
        )
    return "Use fewer components."
