"""The least variance of each column, under the default regularization.

It keeps a variance from being finer than the data can show, and leaves a fit that is clear of it
exactly as it is.
"""

import math

from torch import Tensor

from torchgmm._devices import widen
from torchgmm._math.repeatable import median
from torchgmm.families._gaussian.ties import Ties, find_ties
from torchgmm.families._summary import ColumnSummary

NARROW = 16  # the most features of a table whose columns borrow nothing from each other
_SHARED = 0.03  # of a squared departure. It suited a ResNet's features and the pixels of digits


def rounding_variance(summary: ColumnSummary, ties: Ties) -> Tensor:
    """The least at which components gain next to nothing by sitting on the points of a grid.

    The normal density at those points sums to about `1 + 2 exp(−2π² σ² / step²)` steps. This
    keeps the gain of all rows together under 2.
    """
    share = summary.n_rows.log().clamp(min=math.pi) / (2 * math.pi**2)
    # One component still gets the column's own variance, as it should for a rare indicator.
    return (share.unsqueeze(-1) * ties.step.square()).minimum(summary.scale.square())


def departures(summary: ColumnSummary, ties: Ties) -> Tensor:
    """The square by which a new value may depart from the usual one, in the columns that need it.

    Those are the constant ones, and those with a point mass where there are so many that no
    component can be expected to vary in all of them.
    """
    sparse = ~ties.point_mass.isnan()
    sparse &= sparse.sum(-1, keepdim=True) > NARROW
    needy = sparse | summary.constant
    return needy * _squared_departure(summary, ties) if needy.any() else needy.to(summary.scale)


def shared_floor(x: Tensor) -> Tensor | None:
    """For models of parts of one table, `(N, D)`, whose densities are to be compared: `(1, D)`.

    Of many sparse columns, each part leaves others all but constant. Their tiny variances would
    otherwise decide between the models.
    """
    summary = ColumnSummary.of(widen(x[:: 1 + len(x) // 2000]).unsqueeze(0))
    floor = (_SHARED * departures(summary, find_ties(summary)) * ~summary.constant).nan_to_num()
    return floor if floor.any() else None


def _squared_departure(summary: ColumnSummary, ties: Ties) -> Tensor:
    """The mean square by which a value differs from the column's usual one, if it differs."""
    usual = ties.point_mass.where(~ties.point_mass.isnan(), summary.mean).unsqueeze(-2)
    squares = (widen(summary.x) - usual).nan_to_num_().square_() * ~summary.constant.unsqueeze(-2)
    count = summary.count.unsqueeze(-2)
    total, n = (count @ squares).squeeze(-2), (count @ squares.sign_()).squeeze(-2)
    own = (total / n).where(n > 0, summary.scale.square())
    if own.shape[-1] <= NARROW:
        return own
    # In a wide table a column may have shown only a few values. If the columns seem to share
    # their units, it borrows one more from the others.
    logs = (total / n).log()
    typical = median(logs, -1)
    alike = median((logs - typical).abs(), -1) < math.log(10)
    borrowed = (total + typical.exp()) / (n + 1)
    return borrowed.where((alike | (n == 0)) & borrowed.isfinite(), own)
