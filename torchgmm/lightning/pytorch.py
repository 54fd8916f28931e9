"""The same three classes for the `lightning` package, whose Trainer takes only its own.

`lightning` and `pytorch_lightning` are separate copies of one library, perhaps of two versions, and
each checks types and overridden hooks against its own classes. So no class can be of both. All
that ours add is in mixins, and a checkpoint of one loads in the other.
"""

from lightning.pytorch import LightningDataModule, LightningModule

from torchgmm.lightning import _data, _mixture, _regressor

__all__ = ["DensityRegressor", "MixtureModule", "TableDataModule"]


class MixtureModule(_mixture.MixtureMixin, LightningModule):
    __doc__ = _mixture.MixtureMixin.__doc__


class DensityRegressor(_regressor.RegressorMixin, LightningModule):
    __doc__ = _regressor.RegressorMixin.__doc__


class TableDataModule(_data.TableMixin, LightningDataModule):
    __doc__ = _data.TableMixin.__doc__
