"""A pickle names the module of each class in it, so a class that moves leaves its old address."""

import sys
from types import ModuleType

from torchgmm._fit.report import FitWarning, Report
from torchgmm._inputs.observations import Observations
from torchgmm.families import Bernoulli, Categorical, Gaussian, Poisson
from torchgmm.families._gaussian.structures import Diagonal, Full, Spherical, Tied


class Retired:
    """Stands in for a class that is gone, in a part of a pickle that its owner drops."""

    def __init__(self, *_: object) -> None:
        """An enum is unpickled by a call with its value."""


_MOVED: dict[str, type] = {
    "_methods.report.FitWarning": FitWarning,
    "_methods.report.Report": Report,
    "_modules.inputs.Table": Observations,
    "families._covariances.Diagonal": Diagonal,
    "families._covariances.Full": Full,
    "families._covariances.Spherical": Spherical,
    "families._covariances.Tied": Tied,
    "families._discrete.Bernoulli": Bernoulli,
    "families._discrete.Categorical": Categorical,
    "families._discrete.Poisson": Poisson,
    "families._gaussian.Gaussian": Gaussian,
}
# The fit under way in a `MixtureModule` that was pickled during its training.
_RETIRED = [
    *("_methods.em._State", "_methods.gradient._State", "_methods.l2e._State"),
    *("_methods.l2e._Base", "_methods.lbfgs.Memory", "_methods.method.Task"),
    *("_methods.fit.Fit", "_methods.plan.Plan", "_methods.run.Run"),
    *("_modules.fitting.Fitting", "_modules.fitting.Options", "_modules.fitting._Stream"),
    *("_statistics.rows.Rows", "_statistics.statistics.Statistics", "_statistics.survey.Survey"),
    *("_statistics.precision.Precision", "families._moments.Moments"),
]


def forward_old_addresses() -> None:
    """Unpickling imports the package before it looks for one of its modules, so this is in time.

    A module that is not loaded by now counts as gone. A leaf keeps its old names itself.
    """
    for address, kind in (_MOVED | dict.fromkeys(_RETIRED, Retired)).items():
        module, _, name = f"torchgmm.{address}".rpartition(".")
        setattr(sys.modules.setdefault(module, ModuleType(module)), name, kind)
