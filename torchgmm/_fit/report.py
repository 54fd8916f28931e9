"""What a fit says about itself."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchgmm._messages import some

# A warning that pointed at one of these would be lost to whoever has silenced that package.
_LIBRARIES = "torchgmm", "contextlib", "torch", "pytorch_lightning"

# Takes a fit's findings, in the place of `warn`: a caller may keep them, to give only some.
Warn = Callable[[str], object]


class FitWarning(UserWarning):
    """A fit gave a valid model, but one that you should look at."""


@dataclass(frozen=True)
class Report:
    """How the last fit went. Each tensor has the model's batch shape `B`.

    Attributes:
        converged: Whether it met its tolerance.
        n_iter: Passes over the data.
        degenerate: Whether a live component has too few rows for its type or a singular
            covariance, and is not regularized. Also if the model saw no value in some column.
        log_likelihood: Mean per row, of the parameters that the fit left in the model.
            NaN for a data set with no rows.
        history: `(iterations, *B)`: the method's objective at each pass. A model that stopped
            early repeats its last value.
        inlier_fraction: After L2E, the estimated share of the rows that are not outliers.
        smoothing: After L2E, the smoothing that it ended with.
        point_masses: `(*B, K)`: whether a component rests on a value that a column takes far more
            often than its neighbours, as the zeros of an amount. That is not degenerate.
        regularized: Whether the default regularization acted, because the data did not determine
            the maximum-likelihood fit.
    """

    converged: Tensor
    n_iter: Tensor
    degenerate: Tensor
    log_likelihood: Tensor
    history: Tensor
    inlier_fraction: Tensor | None = None
    smoothing: Tensor | None = None
    point_masses: Tensor | None = None
    regularized: Tensor | None = None


def named(flags: Tensor, names: list[str] | None) -> str:
    """The start of a sentence about the columns that are flagged in `(*B, D)`."""
    columns = flags.reshape(-1, flags.shape[-1]).any(0).nonzero().squeeze(-1).tolist()
    listed = some([names[j] if names else j for j in columns], 10)
    return f"Columns {listed} are" if columns[1:] else f"Column {listed} is"


def among(flags: Tensor, groups: list[str] | None = None) -> str:
    if flags.ndim == 0:
        return ""
    first = flags.nonzero()[0].tolist()
    what, which = ("groups", groups[first[0]]) if groups else ("models", first)
    return f" for {int(flags.sum())} of {flags.numel()} {what} (the first is {which!r})"


def ignore(message: str) -> None:
    """The `Warn` of a fit that the user does not see."""


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Point at the caller's line, however deep in the library the fit was."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
