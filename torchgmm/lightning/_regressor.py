"""A backbone and a density head under the Trainer."""

import functools
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torchgmm import _tree
from torchgmm._checks import one_of, real, whole
from torchgmm._devices import moved, upload
from torchgmm._formats.migrations import upgrade
from torchgmm._passes.statistics import merged
from torchgmm._settings.regressor import family_of, needs_of
from torchgmm._tables.schema import Schema
from torchgmm.families._family import Family
from torchgmm.families._gaussian.structures import LOW_RANK, STRUCTURES
from torchgmm.lightning import _measures
from torchgmm.lightning._backbone import evaluating
from torchgmm.lightning._base import Metrics, Module
from torchgmm.lightning._best import Best
from torchgmm.lightning._callbacks import AVERAGING, RATE_TRIAL, uses
from torchgmm.lightning._data import LOG
from torchgmm.lightning._held_back import HeldBack
from torchgmm.lightning._network import BATCH, Network
from torchgmm.lightning._pairs import Pairs, fingerprints, most_rows, sample_pairs
from torchgmm.lightning._processes import Share, all_gather, together
from torchgmm.lightning._schedule import is_spent, plateau
from torchgmm.lightning._targets import dequantized

if TYPE_CHECKING:
    OneFamily = str | Family
else:  # all that the YAML parser need know
    OneFamily = str


class RegressorMixin(Network):
    """Predicts a mixture over the targets: `module(x)` is a `Mixture`.

    It takes its sizes and units from the training data. Adam's rate falls when the held-out loss
    stops falling, and the run ends when that no longer helps. It logs `train_loss`, and on held-out
    rows `val_loss`, `val_nll`, `val_crps` and `val_coverage` (of the central 90%), or for
    categories `val_accuracy`. Batches are `(x, y)`, or dicts with `x`, `y` and perhaps
    `sample_weight` and `mask`, which is false where `y` was not observed.

    Args:
        n_components: K.
        backbone: Maps a batch of inputs to `(N, features)`, or for sequences `(N, T, features)`.
            By default an MLP, which learns what a ridge regression leaves over.
        loss: `"nll"`, or `"l2e"` for regression that resists outliers.
        lr: The first learning rate.
        hidden: The widths of the default MLP. By default two layers of 128.
        covariance_type: Over several targets.
        family: By name, as for `MixtureModule`. `"auto"` is Gaussian, except for a target that
            has zeros and nothing below: counts get a negative binomial, and amounts a hurdle.
        dof: The degrees of freedom of `"student_t"`. By default they are predicted.
        whiten: As for `MixtureDensityHead`.
        weight_decay: AdamW's.
        standardize: Centre, scale and softly bound inputs of shape `(N, D)` for the backbone.
        early_stopping: Go back to the weights that scored best on held-out rows, at each cut of
            the rate and at the end. With no validation data, hold back a fifth of a table.
        max_iter: The most epochs.
        rank: Of the covariance type `"lowrank"`.

    Attributes:
        head: The `MixtureDensityHead`, once there has been data.
    """

    _kind = "DensityRegressor"
    _rows: int | None = None  # the fingerprint of its table

    def __init__(
        self,
        n_components: int = 3,
        backbone: nn.Module | None = None,
        loss: str = "nll",
        lr: float = 1e-3,
        *,
        hidden: list[int] | None = None,
        covariance_type: str = "full",
        family: OneFamily = "auto",
        dof: float | None = None,
        whiten: bool | None = None,
        weight_decay: float = 0.0,
        standardize: bool = True,
        early_stopping: bool = True,
        max_iter: int = 1000,
        rank: int | None = None,
    ) -> None:
        if not isinstance(backbone, nn.Module | None):
            raise TypeError(f"backbone must be a torch.nn.Module, not {type(backbone).__name__}.")
        if backbone is not None and hidden is not None:
            raise ValueError("hidden shapes the default backbone. Give it or a backbone, not both.")
        super().__init__(
            backbone,
            n_components=whole("n_components", n_components),
            loss=one_of("loss", loss, ("nll", "l2e")),
            lr=real("lr", lr, positive=True),
            hidden=None if hidden is None else [whole("hidden", width) for width in hidden],
            covariance_type=one_of("covariance_type", covariance_type, [*STRUCTURES, LOW_RANK]),
            family=family,
            dof=dof,
            rank=rank,
            whiten=whiten,
            weight_decay=real("weight_decay", weight_decay),
            standardize=standardize,
            early_stopping=early_stopping,
            max_iter=whole("max_iter", max_iter),
        )
        kind = family_of(self.hparams)
        if loss == "l2e" and not kind.is_normal:
            raise ValueError(f'The loss "l2e" needs Gaussian components, not {kind}. Use "nll".')
        self._needs = needs_of(self.hparams, self._own_backbone)
        self._plateau: ReduceLROnPlateau | None = None
        self._best = Best() if early_stopping else None
        self._held_back: HeldBack | None = None
        self._history: list[float] = []
        self._converged = False
        self._held_out: float | None = None  # the loss of this epoch's validation

    def configure_model(self) -> None:
        if self._trainer is None or self.trainer.state.fn != "fit":
            return
        self._read_schema(may_change=not self._sizes)
        # The Trainer has made its precision and its device the defaults, which suit no statistics.
        with torch.device("cpu"), _default_dtype(torch.float32):
            self._survey()

    def _survey(self) -> None:
        """Check the training rows, hold some back, and build the network if there is none."""
        if self._schema and self._schema.groups:
            raise ValueError(
                "A head is one model for all rows. Give the column of groups as categorical."
            )
        self.trainer.fit_loop.setup_data()
        sizes = self._sizes or self._input_sizes()
        family = self.head.family if self._sizes else family_of(self.hparams, self._schema)
        survey = functools.partial(sample_pairs, n_axes=sizes["n_axes"], family=family)
        samples, counts, extents = zip(
            *together(self.trainer, lambda: survey(Share(self.trainer))), strict=True
        )
        if not (found := [sample for sample in samples if sample is not None]):
            raise ValueError("The loader has no rows of positive weight. Pass some.")
        sample = _tree.apply(Tensor.cpu, _tree.cat(found))
        assert sample.seen is not None
        if self.hparams["loss"] == "l2e" and not sample.seen.all():
            raise ValueError('The loss "l2e" takes a mask for whole rows only. Use "nll".')
        self._held_back = None
        wanted = self.hparams["early_stopping"] and not self._validates
        if wanted and sample.x is not None and sum(counts) <= most_rows(sample):
            x, y = self.trainer.precision_plugin.convert_input((sample.x, sample.y))
            table = replace(sample, x=x, y=y)  # as a step will see it
            if (held_back := HeldBack.among(table)) is not None:
                sample = _tree.take(sample, held_back.rest_of(table).weight > 0)
            self._held_back = held_back
        if self._sizes:
            return
        if (data := self._table) is not None and data.n_val:  # whose rows must be possible too
            extents += (survey(data._batches(held_out=True).whole())[2],)
        extent = functools.reduce(merged, filter(None, _tree.apply(Tensor.cpu, extents)))
        self._start(sizes, sample, extent)
        if self._chooses_family and self.trainer.is_global_zero:
            LOG.info("Chose the family %s from the training targets.", self.head.family)

    @property
    def _validates(self) -> bool:
        return self.trainer.enable_validation and (self._table is None or self._table.n_val > 0)

    def _fingerprint(self) -> int | None:
        """Of a table's training rows. A loader of the user's own may change them in each epoch."""
        if self._table is None:
            return None
        batches = self._table._batches(held_out=False).whole()
        each = (fingerprints(*(t.view(len(t), -1) for t in batch.values())) for batch in batches)
        return sum(int(prints.sum()) for prints in each) % 2**63

    # Training

    def configure_optimizers(self) -> torch.optim.Optimizer:
        lr, weight_decay = self.hparams["lr"], self.hparams["weight_decay"]
        return torch.optim.AdamW(self.parameters(), lr, weight_decay=weight_decay)

    def on_train_start(self) -> None:
        # Lightning would step a scheduler after the epoch's checkpoint, and lose that on resuming.
        self._plateau = plateau(self.trainer.optimizers[0], self.trainer.num_training_batches)
        saved, self._resumed, self._rows = self._resumed, None, self._fingerprint()
        if saved is not None:
            if None not in (saved.get("rows"), self._rows) and saved["rows"] != self._rows:
                raise ValueError(
                    "The checkpoint is of other rows than this table has. Resume with the same "
                    "data, or start a new run. To go on from its weights, fit the module that "
                    "load_from_checkpoint returns."
                )
            self._plateau.best, self._plateau.num_bad_epochs = saved["best"], saved["bad_epochs"]
            self.hparams["early_stopping"] = "kept" in saved  # a run goes on as it began
            self._best = Best(**saved.get("kept", {}))
            self._best.go_on(self)
        elif not self.current_epoch:
            self._history, self._converged, self._epochs, self._best = [], False, 0, Best()
        if not self.hparams["early_stopping"]:
            self._best = self._held_back = None
        self._held_back = _tree.apply(lambda leaf: moved(leaf, self.device), self._held_back)
        self._sums = torch.zeros(2, device=self.device)
        steps = self._sizes["steps"]
        self._rounding = upload(steps, self.device) if any(steps) else None
        self._stop_if_done()

    def training_step(self, batch: Any) -> Tensor:
        pairs = Pairs.of(batch, self._sizes["n_axes"])
        pairs = pairs if self._held_back is None else self._held_back.rest_of(pairs)
        if self._rounding is not None:
            y = dequantized(pairs, self._rounding, self.head.family, self.current_epoch)
            pairs = replace(pairs, y=y)
        losses = self._losses(pairs, self._features(pairs.x), self.hparams["loss"])
        weight = pairs.weight.to(losses.dtype)
        total = (losses * weight).sum()
        self._sums += torch.stack([total.detach(), weight.sum()]).float()
        return total / weight.sum().clamp(min=1e-30)

    def on_train_epoch_end(self) -> None:
        if uses(self.trainer, RATE_TRIAL):  # whose rates and losses say nothing of convergence
            return
        assert self._plateau is not None
        total, weight = torch.stack(all_gather(self.trainer, self._sums)).sum(0).tolist()
        self._sums.zero_()
        if not math.isfinite(loss := total / weight if weight else 0.0):
            raise ValueError(f"The loss became {loss} in epoch {self.current_epoch}. Lower lr.")
        self.log("train_loss", loss, prog_bar=True, sync_dist=True)
        self._history.append(loss)
        if self._held_back is not None:
            # Each process has them all, but perhaps running statistics of its own.
            scores = all_gather(self.trainer, self._score_held_back(quick=True))[0]
            self.log_dict({f"val_{k}": v for k, v in scores.items()}, sync_dist=True)
            self._note(scores, fingerprints(self._held_back.rows.y).sum(), self._held_back.n_rows)
        elif not self._validates or not sum(self.trainer.num_val_batches):
            self._held_out = loss
        optimizer = self.trainer.optimizers[0]
        if self._held_out is not None:
            rate = optimizer.param_groups[0]["lr"]
            self._plateau.step(self._held_out)
            if self._best is not None and optimizer.param_groups[0]["lr"] < rate:
                self._best.restore(self)
        self._held_out = None
        self._converged = is_spent(optimizer, self.hparams["lr"])
        self._count_epoch()
        self._stop_if_done()
        if self.trainer.should_stop or self._epochs == self.trainer.max_epochs:
            self._end()  # in time for the Trainer's last checkpoint

    def _note(self, scores: dict[str, float], rows: Tensor, n_rows: int) -> None:
        """Take note of the scores on held-out rows, which have this fingerprint."""
        if (loss := scores["loss"]) == math.inf:
            raise ValueError(
                f"A held-out target is impossible under {self.head.family}. Correct it, or choose "
                'another family: "gaussian" takes any number.'
            )
        self._held_out = loss
        if self._best is not None:
            self._best.offer(self, scores, [int(rows), n_rows])

    def on_train_end(self) -> None:
        self._end()
        if self._best is not None and self._best.rows and self.trainer.is_global_zero:
            scores = self._score_held_back(quick=True) if self._held_back else self._best.scores
            _measures.warn_of_coverage(scores, self._best.rows[1])

    def _end(self) -> None:
        if self._best is None or not self._best.weights or self._best.latest:
            return
        if uses(self.trainer, AVERAGING):  # whose average is the result
            return
        self._best.end(self)
        if self._held_back is not None and any(self.head._link.widening):
            self._widen(self._held_back.rows)

    def _stop_if_done(self) -> None:
        self.trainer.should_stop |= self._converged or self._epochs >= self.hparams["max_iter"]

    # Evaluation

    def _metrics(self, quick: bool = False, **options: Any) -> Metrics:
        found: Metrics = {name: _measures.Mean(**options) for name in ("nll", "loss")}
        return found | _measures.for_targets(self.head.family, self._suffixes(), quick, **options)

    def _suffixes(self) -> list[str]:
        """What tells the scores of several targets apart."""
        n_targets = self.head.n_features
        names = self._schema.targets if self._schema else range(n_targets)
        return [f"_{name}" for name in names] if n_targets > 1 else [""]

    def _measure(self, metrics: Metrics, batch: Any) -> None:
        pairs = batch if isinstance(batch, Pairs) else Pairs.of(batch, self._sizes["n_axes"])
        if not len(pairs.y):
            return
        h = self._features(pairs.x)
        losses = {loss: self._losses(pairs, h, loss) for loss in {"nll", self.hparams["loss"]}}
        metrics["nll"].update(losses["nll"], pairs.weight)
        metrics["loss"].update(losses[self.hparams["loss"]], pairs.weight)
        p = self._predict(pairs.x, h.flatten(0, -2))
        _measures.measure_targets(metrics, self._suffixes(), p, pairs)

    @torch.no_grad()
    def _score_held_back(self, quick: bool = False) -> dict[str, float]:
        assert self._held_back is not None
        metrics = self._metrics(quick, sync_on_compute=False)
        rows = _tree.apply(lambda leaf: moved(leaf, self.device), self._held_back.rows)
        with evaluating(self):
            for start in range(0, len(rows.y), BATCH):
                self._measure(metrics, _tree.take(rows, slice(start, start + BATCH)))
        return self._scores(metrics)

    def on_validation_epoch_start(self) -> None:
        super().on_validation_epoch_start()
        self._evaluated = torch.zeros(2, dtype=torch.int64, device=self.device)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """The first loader steers the run. Its rows are counted, and their fingerprints summed."""
        pairs = Pairs.of(self._unpadded(batch, batch_idx, dataloader_idx), self._sizes["n_axes"])
        self._measure(self._running[dataloader_idx], pairs)
        counted = (pairs.weight > 0) & (dataloader_idx == 0)
        self._evaluated += torch.stack([(fingerprints(pairs.y) * counted).sum(), counted.sum()])

    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        steers = self.trainer.state.fn == "fit" and not uses(self.trainer, RATE_TRIAL)
        if steers and not self.trainer.sanity_checking:
            rows, count = torch.stack(all_gather(self.trainer, self._evaluated)).sum(0)
            self._note(self._scores(self._running[0]), rows, int(count))

    def on_predict_start(self) -> None:
        self._read_schema(may_change=False)

    def predict_step(
        self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> dict[str, Tensor]:
        """The `mean` and `stddev` of each row's targets."""
        if isinstance(batch, Mapping):
            batch = batch["x"]
        elif isinstance(batch, list | tuple):
            batch = batch[0]
        p = self(batch)
        return {"mean": p.mean, "stddev": p.stddev}

    # Checkpoints

    def _fixed(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        network = "n_components", "hidden", "covariance_type", "rank", "standardize"
        names = *network, "family", "dof", "whiten", "loss", "lr", "weight_decay"
        settings = upgrade("regressor's settings", dict(settings))
        return {name: settings[name] for name in names}

    def _shape(self) -> dict[str, Any] | None:
        shape = super()._shape()
        return shape and shape | {"history": list(self._history), "converged": self._converged}

    def _restore(self, shape: dict[str, Any]) -> None:
        super()._restore(shape)
        self._history, self._converged = list(shape["history"]), shape["converged"]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        schema, settings = self._schema, checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {})
        if self.hparams["family"] == "auto":  # which takes the family that the checkpoint has
            self.hparams["family"] = upgrade("regressor's settings", dict(settings))["family"]
        super().on_load_checkpoint(checkpoint)
        if schema is not None:  # before the sizes can clash
            saved = checkpoint["state_dict"]["_extra_state"]["schema"]
            self._schema = saved and Schema(**saved)
            self._read_schema(may_change=False)

    def _progress(self) -> dict[str, Any]:
        kept = {"rows": self._rows} | (
            {} if self._best is None else {"kept": dict(vars(self._best))}
        )
        if self._plateau is None:
            return self._resumed or {"best": math.inf, "bad_epochs": 0} | kept
        return {"best": self._plateau.best, "bad_epochs": self._plateau.num_bad_epochs} | kept

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade("pickled DensityRegressor", state))


class DensityRegressor(RegressorMixin, Module):
    __doc__ = RegressorMixin.__doc__


@contextmanager
def _default_dtype(dtype: torch.dtype) -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
