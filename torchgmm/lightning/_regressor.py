"""A backbone and a density head under the Trainer."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torchgmm import _tree, metrics
from torchgmm._checks import one_of, real, whole
from torchgmm._distribution.mixture import Mixture
from torchgmm._modules.head import MixtureDensityHead
from torchgmm.families._gaussian.structures import STRUCTURES
from torchgmm.lightning._backbone import default_backbone, output_width
from torchgmm.lightning._base import Metrics, Module, l2e_unit
from torchgmm.lightning._data import Needs, Schema
from torchgmm.lightning._encoder import Encoder
from torchgmm.lightning._pairs import sample_pairs, unpack_pair
from torchgmm.lightning._processes import Share, all_gather, together
from torchgmm.lightning._schedule import is_spent, plateau


class DensityRegressor(Module):
    """Predicts a Gaussian mixture over the targets: `module(x)` is a `Mixture`.

    It takes its sizes and units from the training data. Adam's rate falls when the loss (the
    held-out one, if any) stops falling, and the run ends when that no longer helps. It logs
    `train_loss`, and on held-out rows `val_loss`, `val_nll`, `val_crps` and `val_coverage` (of
    the central 90%). Batches are `(x, y)`, or dicts with `x`, `y` and perhaps `sample_weight`.

    Args:
        n_components: K.
        backbone: Maps a batch of inputs to `(N, features)`. By default an MLP.
        loss: `"nll"`, or `"l2e"` for regression that outliers cannot drag.
        lr: The first learning rate.
        hidden: The widths of the default MLP. By default two layers of 128.
        covariance_type: Over several targets.
        weight_decay: AdamW's.
        standardize: Centre, scale and softly bound inputs of shape `(N, D)` for the backbone.
        max_iter: The most epochs.

    Attributes:
        head: The `MixtureDensityHead`, once there has been data.
    """

    _kind = "DensityRegressor"
    _needs = Needs(shuffle=True, batch_size=256)
    encoder: nn.Module
    head: MixtureDensityHead

    def __init__(
        self,
        n_components: int,
        backbone: nn.Module | None = None,
        loss: str = "nll",
        lr: float = 1e-3,
        *,
        hidden: list[int] | None = None,
        covariance_type: str = "full",
        weight_decay: float = 0.0,
        standardize: bool = True,
        max_iter: int = 1000,
    ) -> None:
        if not isinstance(backbone, nn.Module | None):
            raise TypeError(f"backbone must be a torch.nn.Module, not {type(backbone).__name__}.")
        if backbone is not None and hidden is not None:
            raise ValueError("hidden shapes the default backbone. Give it or a backbone, not both.")
        super().__init__(
            n_components=whole("n_components", n_components),
            loss=one_of("loss", loss, ("nll", "l2e")),
            lr=real("lr", lr, positive=True),
            hidden=None if hidden is None else [whole("hidden", width) for width in hidden],
            covariance_type=one_of("covariance_type", covariance_type, STRUCTURES),
            weight_decay=real("weight_decay", weight_decay),
            standardize=standardize,
            max_iter=whole("max_iter", max_iter),
        )
        self.backbone, self._own_backbone = backbone, backbone is not None
        self._sizes: dict[str, Any] | None = None
        self._plateau: ReduceLROnPlateau | None = None
        self._history: list[float] = []
        self._converged = False
        self._held_out: float | None = None  # the loss of this epoch's validation

    def forward(self, x: Any) -> Mixture:
        """For a table, `x` has its columns in order, with each category as its code."""
        if self._sizes is None:
            raise ValueError("The module is not fitted. Call Trainer.fit, or load a checkpoint.")
        return self.head(self._features(x))

    def _features(self, x: Any) -> Tensor:
        assert self.backbone is not None
        return self.backbone(self._inputs(x))

    def _inputs(self, x: Any) -> Any:
        x = self.encoder(x)
        return x.to(self.dtype) if isinstance(x, Tensor) and x.is_floating_point() else x

    # The network

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        self._read_schema(may_change=self._sizes is None)
        if self._sizes is not None:
            return
        self.trainer.fit_loop.setup_data()
        parts = together(self.trainer, lambda: sample_pairs(Share(self.trainer)))
        found = [part for part in parts if part is not None]
        if not found:
            raise ValueError("The loader has no rows of positive weight. Pass some.")
        example, (x, y) = found[0][0], _tree.cat([sample for _, sample in found])
        x, y = _tree.apply(Tensor.cpu, (x, y))
        levels, schema = None, self._schema
        if x is not None:
            named = [len(schema.levels.get(name, ())) for name in schema.columns] if schema else []
            levels = named or [0] * x.shape[-1]
        self._build_backbone(levels)
        if x is not None:
            self.encoder.init_from(x)  # type: ignore[operator]
        assert self.backbone is not None
        inputs = self._inputs(_tree.apply(Tensor.cpu, example))
        self._build_head(levels, output_width(self.backbone.to(self.dtype), inputs), y.shape[-1])
        self.head.init_from(y)

    def _build_backbone(self, levels: list[int] | None) -> None:
        self.encoder = (
            nn.Identity() if levels is None else Encoder(levels, self.hparams["standardize"])
        )
        if not self._own_backbone:
            self.backbone = default_backbone(levels, self.hparams["hidden"]).to(self.dtype)

    def _build_head(self, levels: list[int] | None, width: int, n_targets: int) -> None:
        size, kind = self.hparams["n_components"], self.hparams["covariance_type"]
        head = MixtureDensityHead(width, n_targets, size, covariance_type=kind)
        self.head = head.to(self.dtype)
        self._sizes = {"levels": levels, "width": width, "n_targets": n_targets}

    # Training

    def configure_optimizers(self) -> torch.optim.Optimizer:
        lr, weight_decay = self.hparams["lr"], self.hparams["weight_decay"]
        return torch.optim.AdamW(self.parameters(), lr, weight_decay=weight_decay)

    def on_train_start(self) -> None:
        # Lightning would step a scheduler after the epoch's checkpoint, and lose that on resuming.
        self._plateau = plateau(self.trainer.optimizers[0], self.trainer.num_training_batches)
        saved, self._resumed = self._resumed, None
        if saved is not None:
            self._plateau.best, self._plateau.num_bad_epochs = saved["best"], saved["bad_epochs"]
        elif not self.current_epoch:
            self._history, self._converged, self._epochs = [], False, 0
        self._sums = torch.zeros(2, device=self.device)
        self._stop_if_done()

    def training_step(self, batch: Any) -> Tensor:
        x, y, weight = unpack_pair(batch)
        h = self._features(x)
        if self.hparams["loss"] == "l2e":
            losses = self.head.l2e_loss(h, y, normalize=True)
        else:
            losses = -self.head.log_prob(h, y)
        weight = torch.ones_like(losses) if weight is None else weight.to(losses.dtype)
        total = (losses * weight).sum()
        self._sums += torch.stack([total.detach(), weight.sum()]).float()
        return total / weight.sum().clamp(min=1e-30)

    def on_train_epoch_end(self) -> None:
        assert self._plateau is not None
        total, weight = torch.stack(all_gather(self.trainer, self._sums)).sum(0).tolist()
        self._sums.zero_()
        if not math.isfinite(loss := total / weight if weight else 0.0):
            raise ValueError(f"The loss became {loss} in epoch {self.current_epoch}. Lower lr.")
        self.log("train_loss", loss, prog_bar=True, sync_dist=True)
        self._history.append(loss)
        if not self.trainer.enable_validation or not sum(self.trainer.num_val_batches):
            self._plateau.step(loss)
        elif self._held_out is not None:
            self._plateau.step(self._held_out)
        self._held_out = None
        self._converged = is_spent(self.trainer.optimizers[0], self.hparams["lr"])
        self._count_epoch()
        self._stop_if_done()

    def _stop_if_done(self) -> None:
        self.trainer.should_stop |= self._converged or self._epochs >= self.hparams["max_iter"]

    # Evaluation

    def _metrics(self, **options: Any) -> Metrics:
        found: Metrics = {"nll": metrics.NegativeLogLikelihood(**options)}
        if self.hparams["loss"] == "l2e":
            found["loss"] = metrics.L2ELoss(**options)
        for suffix in self._suffixes():
            found[f"crps{suffix}"] = metrics.CRPS(**options)
            found[f"coverage{suffix}"] = metrics.IntervalCoverage(0.9, **options)
        return found

    def _suffixes(self) -> list[str]:
        """What tells the scores of several targets apart."""
        n_targets = self.head.n_features
        names = self._schema.targets if self._schema else range(n_targets)
        return [f"_{name}" for name in names] if n_targets > 1 else [""]

    def _measure(self, metrics: Metrics, batch: Any) -> None:
        x, y, weight = unpack_pair(batch)
        if not len(y):
            return
        p, y = self(x), y.reshape(len(y), -1)
        for name in metrics.keys() & {"nll", "loss"}:
            metrics[name].update(p, y, weight)
        for j, suffix in enumerate(self._suffixes()):
            marginal = p.marginal(j) if suffix else p
            for name in ("crps", "coverage"):
                metrics[name + suffix].update(marginal, y[:, j], weight)

    def _scores(self, metrics: Metrics) -> dict[str, float]:
        scores = super()._scores(metrics)
        unit = l2e_unit(self.head._spread())
        scores["loss"] = scores["loss"] / unit if "loss" in scores else scores["nll"]
        if self._trainer is not None and self.trainer.validating:
            self._held_out = scores["loss"]
        return scores

    def predict_step(self, batch: Any) -> dict[str, Tensor]:
        """The `mean` and `stddev` of each row's targets."""
        if isinstance(batch, Mapping):
            batch = batch["x"]
        elif isinstance(batch, list | tuple):
            batch = batch[0]
        p = self(batch)
        return {"mean": p.mean, "stddev": p.stddev}

    # Checkpoints

    def _fixed(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        network = "n_components", "hidden", "covariance_type", "standardize"
        return {name: settings.get(name) for name in (*network, "loss", "lr", "weight_decay")}

    def _shape(self) -> dict[str, Any] | None:
        return self._sizes and self._sizes | {
            "own_backbone": self._own_backbone,
            "double": self.head.scale.dtype == torch.float64,
            "history": list(self._history),
            "converged": self._converged,
        }

    def _restore(self, shape: dict[str, Any]) -> None:
        if shape["own_backbone"] and not self._own_backbone:
            raise ValueError(
                "The checkpoint has a backbone of your own, and holds no code. Give it again: "
                "load_from_checkpoint(path, backbone=...), or the run's config.yaml as --config."
            )
        self._history, self._converged = list(shape["history"]), shape["converged"]
        if shape["double"]:
            self.double()
        if self._sizes is None:
            self._build_backbone(shape["levels"])
            self._build_head(shape["levels"], shape["width"], shape["n_targets"])

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        schema = self._schema
        super().on_load_checkpoint(checkpoint)
        if schema is not None:  # before the sizes can clash
            saved = checkpoint["state_dict"]["_extra_state"]["schema"]
            self._schema = saved and Schema(**saved)
            self._read_schema(may_change=False)

    def _progress(self) -> dict[str, Any]:
        if self._plateau is None:
            return self._resumed or {"best": math.inf, "bad_epochs": 0}
        return {"best": self._plateau.best, "bad_epochs": self._plateau.num_bad_epochs}
