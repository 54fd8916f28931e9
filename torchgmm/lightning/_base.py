"""What both modules share: the checkpoint format, resuming, and evaluation.

The format adds two entries to Lightning's checkpoint, of tensors and plain values only.
`state_dict["_extra_state"]` says what the tensors are: `format`, the `module`'s class, the
table's `schema`, and its `shape`. `"torchgmm"` is the training's progress as of its last epoch.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, replace
from itertools import product
from typing import TYPE_CHECKING, Any, ClassVar, Self

from pytorch_lightning import LightningModule
from torch import Tensor
from torchmetrics import Metric

from torchgmm._distribution.overlap import log_self_overlap
from torchgmm._formats.names import FORMAT, KEY
from torchgmm._tables.schema import Needs, Schema
from torchgmm.lightning._data import TableMixin, remember
from torchgmm.lightning._processes import unpadded

if TYPE_CHECKING:
    Base = LightningModule
else:
    Base = object
Metrics = dict[str, Metric]


class Mixin(Base):
    """For a `LightningModule` of either package, which takes its shape from its first data."""

    _kind: ClassVar[str]
    _needs: Needs

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        remember(self, settings)
        self._schema: Schema | None = None
        self._resumed: dict[str, Any] | None = None
        self._epochs = self._steps = 0  # as of the last whole epoch
        self._running: list[Metrics] = []  # for each loader

    # Checkpoints

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """As Lightning's, except that nothing in the file can import or run code."""
        safely: dict[str, Any] = {"weights_only": True} | kwargs | {"_instantiator": None}
        return super().load_from_checkpoint(checkpoint_path, *args, **safely)

    @abstractmethod
    def _fixed(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the settings that a resumed run cannot change."""

    @abstractmethod
    def _shape(self) -> dict[str, Any] | None:
        """Plain values from which `_restore` makes room for the state dict."""

    @abstractmethod
    def _restore(self, shape: dict[str, Any]) -> None: ...

    @abstractmethod
    def _progress(self) -> dict[str, Any]:
        """What training needs in order to go on."""

    def get_extra_state(self) -> dict[str, Any]:
        schema = self._schema and asdict(self._schema)
        return {"format": FORMAT, "module": self._kind, "schema": schema, "shape": self._shape()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._require_own(state)
        self._schema = state["schema"] and Schema(**state["schema"])
        if state["shape"] is not None:
            self._restore(state["shape"])

    def _require_own(self, state: dict[str, Any]) -> None:
        if state.get("format", 0) > FORMAT:
            raise ValueError(
                f"The checkpoint has format version {state['format']}, which is newer than this "
                f"release's {FORMAT}. Upgrade torchgmm."
            )
        if state.get("module") != self._kind:
            raise ValueError(
                f"The checkpoint is of {state.get('module', 'another module')}, not {self._kind}. "
                "Load it with the class that wrote it."
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = {"epochs": self._epochs, "steps": self._steps, **self._progress()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._require_own(checkpoint["state_dict"].get("_extra_state", {}))
        if self._trainer is None or self.trainer.state.fn != "fit":
            return
        fixed = self._fixed(checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY])
        for name, now in self._fixed(self.hparams).items():
            if (then := fixed[name]) != now:
                raise ValueError(
                    f"The checkpoint has {name}={then!r}, but this run has {now!r}. Resume with "
                    "the same settings, or start a new run."
                )
        self._resumed = progress = checkpoint[KEY]
        self._epochs, self._steps = progress["epochs"], progress["steps"]
        _rewind(checkpoint["loops"]["fit_loop"], self._epochs, self._steps)

    def _count_epoch(self) -> None:
        self._epochs, self._steps = self.current_epoch + 1, self.global_step

    @property
    def _table(self) -> TableMixin | None:
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, TableMixin) and data._serves(self.trainer) else None

    def on_fit_start(self) -> None:
        if self._table is not None and self.trainer.ckpt_path is None:
            self._table._refuse_sparse()

    def _read_schema(self, may_change: bool) -> None:
        """Take the table's names, which must be those that the parameters stand for."""
        if (data := self._table) is None:
            return
        if may_change or self._schema in (None, data._schema):
            self._schema = data._schema
            return
        data._prepare(replace(self._needs, schema=self._schema))  # it may be read that way too
        own = self._schema
        if self.trainer.state.fn == "predict" and not data.target:
            own = own.without_targets()
        if own != data._schema:
            part = next(k for k, v in vars(data._schema).items() if v != vars(own)[k])
            raise ValueError(
                f"The model was fitted to the {part} {getattr(own, part)}, but the table has "
                f"{getattr(data._schema, part)}. Use the same ones, or start a new run."
            )

    # Evaluation

    @abstractmethod
    def _metrics(self, **options: Any) -> Metrics: ...

    @abstractmethod
    def _measure(self, metrics: Metrics, batch: Any) -> None: ...

    def _scores(self, metrics: Metrics) -> dict[str, float]:
        return {name: float(metric.compute()) for name, metric in metrics.items()}

    def _begin_evaluation(self) -> None:
        self._running = []
        if self.trainer.sanity_checking and self._shape() is None:
            return
        if self._shape() is None:
            raise ValueError("The module is not fitted. Call Trainer.fit, or pass ckpt_path.")
        self._read_schema(may_change=False)
        self._running = [
            {name: metric.to(self.device) for name, metric in self._metrics().items()}
            for _ in self.trainer._evaluation_loop.max_batches
        ]

    def _unpadded(self, batch: Any, index: int, number: int) -> Any:
        loaders = self.trainer._evaluation_loop._combined_loader
        assert loaders is not None
        return unpadded(loaders.flattened[number], batch, index)

    def _evaluate(self, batch: Any, index: int, number: int) -> None:
        if self._running:
            self._measure(self._running[number], self._unpadded(batch, index, number))

    def _end_evaluation(self, stage: str) -> None:
        """Of several loaders, each has Lightning's usual suffix, and the first also has none."""
        for number, metrics in enumerate(self._running):
            suffixes = [""] * (number == 0) + [f"/dataloader_idx_{number}"] * (
                len(self._running) > 1
            )
            for (name, score), suffix in product(self._scores(metrics).items(), suffixes):
                shown = name + suffix == "loss"
                self.log(
                    f"{stage}_{name}{suffix}",
                    score,
                    shown,
                    sync_dist=True,
                    add_dataloader_idx=False,
                )

    def on_validation_epoch_start(self) -> None:
        self._begin_evaluation()

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate(batch, batch_idx, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._end_evaluation("val")

    def on_test_epoch_start(self) -> None:
        self._begin_evaluation()

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate(batch, batch_idx, dataloader_idx)

    def on_test_epoch_end(self) -> None:
        self._end_evaluation("test")


class Module(Mixin, LightningModule):
    """Those of `pytorch_lightning`, among which the command chooses."""


def l2e_unit(scale: Tensor) -> float:
    """What `l2e_loss(normalize=True)` divides by. The raw loss is too small to log."""
    return float(log_self_overlap(scale.cpu().double()).exp())


def _rewind(loop: dict[str, Any], epochs: int, steps: int) -> None:
    """Put the Trainer's counters between two epochs.

    It would otherwise finish a broken epoch with the wrong batches, as a loader starts afresh.
    """

    def set_all(counters: dict[str, int], value: int) -> None:
        counters.update(dict.fromkeys(counters, value))

    for span in ("total", "current"):
        set_all(loop["epoch_progress"][span], epochs)
    for name in ("epoch_loop.batch_progress", "epoch_loop.val_loop.batch_progress"):
        set_all(loop[name]["total"], loop[name]["total"]["completed"])
        set_all(loop[name]["current"], 0)
        loop[name]["is_last_batch"] = False
    set_all(loop["epoch_loop.manual_optimization.optim_step_progress"]["total"], steps)
