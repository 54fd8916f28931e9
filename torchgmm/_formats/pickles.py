"""A pickle names the module of each class in it, so a class that moves leaves its old address."""

import pkgutil
import sys
from types import ModuleType


class Retired:
    """Stands in for a class that is gone, in a part of a pickle that its owner drops."""

    def __init__(self, *_: object) -> None:
        """An enum is unpickled by a call with its value."""


# From the old address to the new one, both within the package.
_MOVED = {
    "_methods.report.FitWarning": "FitWarning",
    "_methods.report.Report": "_fit.report.Report",
    "_modules.inputs.Table": "_inputs.observations.Observations",
    "_selection.contest.Selection": "_selection.Selection",
    "families._covariances.Diagonal": "families._gaussian.structures.Diagonal",
    "families._covariances.Full": "families._gaussian.structures.Full",
    "families._covariances.Spherical": "families._gaussian.structures.Spherical",
    "families._covariances.Tied": "families._gaussian.structures.Tied",
    "families._discrete.Bernoulli": "families.Bernoulli",
    "families._discrete.Categorical": "families.Categorical",
    "families._discrete.Poisson": "families.Poisson",
    "families._gaussian.Gaussian": "families.Gaussian",
}
# The fit under way in a `MixtureModule` that was pickled during its training.
_RETIRED = [
    *("_methods.em._State", "_methods.gradient._State", "_methods.l2e._State"),
    *("_methods.l2e._Base", "_methods.lbfgs.Memory", "_methods.method.Task"),
    *("_methods.fit.Fit", "_methods.plan.Plan", "_methods.run.Run"),
    *("_modules.fitting.Fitting", "_modules.fitting.Options", "_modules.fitting._Stream"),
    *("_statistics.rows.Rows", "_statistics.statistics.Statistics", "_statistics.survey.Survey"),
    *("_statistics.precision.Precision", "families._moments.Moments", "families._summary.Summary"),
]


def forward_old_addresses() -> None:
    """Unpickling imports the package before it looks for one of its modules, so this is in time.

    A module that is not loaded by now counts as gone. A leaf keeps its old names itself.
    """
    moved = {old: pkgutil.resolve_name(f"torchgmm.{new}") for old, new in _MOVED.items()}
    for address, kind in (moved | dict.fromkeys(_RETIRED, Retired)).items():
        module, _, name = f"torchgmm.{address}".rpartition(".")
        setattr(sys.modules.setdefault(module, ModuleType(module)), name, kind)
