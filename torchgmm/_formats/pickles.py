"""A pickle names the module of each class in it, so a class that moves leaves its old address."""

import sys
from types import ModuleType

from torchgmm._fit.report import FitWarning, Report
from torchgmm._inputs.observations import Observations
from torchgmm.families import Bernoulli, Categorical, Gaussian, Poisson
from torchgmm.families._gaussian.structures import Diagonal, Full, Spherical, Tied

_MOVED = {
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


def forward_old_addresses() -> None:
    """Unpickling imports the package before it looks for one of its modules, so this is in time."""
    for address, kind in _MOVED.items():
        module, _, name = f"torchgmm.{address}".rpartition(".")
        setattr(sys.modules.setdefault(module, ModuleType(module)), name, kind)
