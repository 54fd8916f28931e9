"""Mixture models for PyTorch: fitted by EM or L2E, or trained by gradient as a layer."""

import importlib
from types import ModuleType

from torchgmm import families
from torchgmm._bootstrap import bootstrap
from torchgmm._classifier import MixtureClassifier
from torchgmm._distribution.mixture import Mixture
from torchgmm._fit.report import FitWarning
from torchgmm._formats import pickles as _pickles
from torchgmm._loading import load
from torchgmm._methods.em import EM
from torchgmm._methods.gradient import Gradient
from torchgmm._methods.l2e import L2E
from torchgmm._methods.variational import Variational
from torchgmm._modules.em_layer import EMLayer
from torchgmm._modules.gaussian_mixture import GaussianMixture
from torchgmm._modules.head import MixtureDensityHead
from torchgmm._modules.model import MixtureModel
from torchgmm._selection import select
from torchgmm.families._prior import Prior

__all__ = [
    "EM",
    "L2E",
    "EMLayer",
    "FitWarning",
    "GaussianMixture",
    "Gradient",
    "Mixture",
    "MixtureClassifier",
    "MixtureDensityHead",
    "MixtureModel",
    "Prior",
    "Variational",
    "bootstrap",
    "families",
    "load",
    "select",
]
__version__ = "0.2.0"

_pickles.forward_old_addresses()


def __getattr__(name: str) -> ModuleType:
    """The leaves load on first use, since what they import is slow."""
    if name in ("lightning", "metrics", "plot", "sklearn"):
        return importlib.import_module(f"torchgmm.{name}")
    raise AttributeError(f"module 'torchgmm' has no attribute {name!r}")
