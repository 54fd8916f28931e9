"""Mixtures and density heads under a Lightning `Trainer`. The arguments are the YAML keys."""

from torchgmm.lightning._data import TableDataModule
from torchgmm.lightning._mixture import MixtureModule
from torchgmm.lightning._regressor import DensityRegressor

__all__ = ["DensityRegressor", "MixtureModule", "TableDataModule"]
