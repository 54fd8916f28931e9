"""A mixture for each group of a table, under the Trainer."""

from collections.abc import Mapping
from typing import Any

from pytorch_lightning import Trainer

from torchgmm import _tree
from torchgmm._distribution.mixture import Mixture
from torchgmm._inputs.loaders import unpack
from torchgmm._modules.model import MixtureModel
from torchgmm.lightning._processes import Share, by_first


def whole_table(share: Share) -> dict[str, Any]:
    """As arguments of a fit. The rows of a group may be anywhere, so it is held in memory."""
    return _tree.cat(list(share.loader.whole()))


def fit_groups(
    trainer: Trainer, share: Share, model: MixtureModel, options: dict[str, Any]
) -> MixtureModel:
    def fit() -> MixtureModel:
        model._fit(**whole_table(share), **options)
        return model.cpu()

    return by_first(trainer, fit).to(trainer.strategy.root_device)


def for_rows(model: MixtureModel, batch: Any) -> tuple[MixtureModel | Mixture, Any]:
    """The model, or the mixture of each row's group, and the batch without its groups."""
    if not isinstance(batch, Mapping) or "groups" not in batch:
        return model, unpack(batch)
    rest = {name: values for name, values in batch.items() if name != "groups"}
    return model.distribution()[batch["groups"].to(model.scale.device)], unpack(rest)


class Fitted:
    """In the place of a `Training`. Groups end at different times, so they are all one epoch."""

    def __init__(self, trainer: Trainer, model: MixtureModel) -> None:
        self.trainer, self.model, self.finished = trainer, model, False

    @property
    def objective(self) -> float | None:
        """Over all rows. Each group's L2E objective has its own units."""
        report, n_rows = self.model.report, self.model.seen
        if report is None or report.smoothing is not None:
            return None
        return float((report.log_likelihood * n_rows).nansum() / n_rows.sum())

    def observe(self, batch: Any, index: int) -> None:
        """It has seen them all."""

    def conclude(self) -> None:
        self.finished = True

    def publish(self, final: bool) -> None:
        self.trainer.should_stop |= self.finished

    def store(self) -> dict[str, Any]:
        return {"run": None}
