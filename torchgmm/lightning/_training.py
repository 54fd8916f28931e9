"""A mixture's fit under way: the library's own driver, fed by the Trainer's loop."""

from dataclasses import replace
from functools import partial
from typing import Any

from pytorch_lightning import Trainer

from torchgmm._fit.findings import UNFINISHED
from torchgmm._fit.fit import Fit
from torchgmm._fit.report import ignore, warn
from torchgmm._fit.search import search
from torchgmm._formats import checkpoint
from torchgmm._inputs.feed import Stream
from torchgmm._inputs.loaders import unpack
from torchgmm._modules import fitting
from torchgmm._modules.model import MixtureModel
from torchgmm.lightning._loaders import require_shared
from torchgmm.lightning._processes import Share, all_gather, combine, unpadded


class Training:
    """Fits `model` with the `options` of `fit`, from the start or from what `store` returned."""

    def __init__(
        self,
        trainer: Trainer,
        share: Share,
        model: MixtureModel,
        options: dict[str, Any],
        stored: dict[str, Any] | None,
    ) -> None:
        self.trainer, self.model = trainer, model
        self.setup = fitting.prepare(model._spec, model._snapshot_if_any(), share, **options)
        plan, self.feed = self.setup.plan, self.setup.feed
        if self.feed.batch_shape:
            raise ValueError(
                f"A batch must be rows, (N, D), but x has shape {tuple(self.feed.first.x.shape)}. "
                "Flatten it, or fit a batch of models with fit."
            )
        if trainer.world_size > 1:
            if any(names != self.feed.names for names in all_gather(trainer, self.feed.names)):
                raise ValueError(
                    "The processes' data frames differ in their columns or categories. Declare "
                    "the same levels in each column's type, or use a TableDataModule."
                )
            require_shared(trainer, share, self.feed)
        data, plan = Stream(self.feed, share), replace(plan, resumed=stored is not None)
        self.fit = Fit.of(plan, data, partial(combine, trainer), trainer.global_rank)
        self._mark = self._fingerprint()
        if stored is not None:
            self.fit = checkpoint.restore_fit(self.fit, stored, self._mark, self._fingerprint)
        self.setup = replace(self.setup, plan=self.fit.plan)
        self.run = self.fit.run(all_gather(trainer, search(self.fit)[0])[0])
        if stored is not None:
            checkpoint.restore_run(self.run, stored)
        self._length = sum(all_gather(trainer, data.length or 0))
        self._n_rows = 0  # that this process has seen in this epoch

    def _fingerprint(self) -> float:
        return sum(all_gather(self.trainer, checkpoint.fingerprint(self.fit)))

    @property
    def finished(self) -> bool:
        return self.run.finished

    @property
    def objective(self) -> float | None:
        return self.run.objective

    def observe(self, batch: Any, index: int) -> None:
        batch = unpadded(self.trainer.train_dataloader, batch, index)
        n_rows = len(unpack(batch)["x"])
        rows = self.feed.rows_of(batch) if n_rows else None
        self.run.observe(None if rows is None or rows.count_for_nothing() else rows)
        self._n_rows += n_rows

    def conclude(self) -> None:
        """End an epoch."""
        seen, self._n_rows = sum(all_gather(self.trainer, self._n_rows)), 0
        if seen != self._length:
            raise ValueError(
                f"The loader gave {self._length} rows in one epoch and {seen} in another, but a "
                "fit needs the same data in each. For data that comes only once, call partial_fit."
            )
        self.run.conclude()
        if self.run.finished and (continuation := self.fit.continuation(self.run.result())):
            self.fit, _, starts = continuation
            self.run = self.fit.run(starts)

    def publish(self, final: bool) -> None:
        """Put the run's parameters in the model, and at the end its report, which costs a pass."""
        result = self.run.result()
        if final:
            self.model._restore(self.setup.snapshot(self.fit.finish(result), self._warn))
        else:
            self.model._restore(replace(self.setup.snapshot(result, ignore), report=None))
        self.trainer.should_stop |= self.finished

    def _warn(self, message: str) -> None:
        asked = self.trainer.should_stop and not self.finished  # as a callback was asked to
        if self.trainer.is_global_zero and not (asked and message.startswith(UNFINISHED)):
            warn(message)

    def store(self) -> dict[str, Any]:
        return checkpoint.store(self.fit, self.run, self._mark)
