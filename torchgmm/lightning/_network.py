"""What a regressor is made of, and how it takes its sizes and units from data."""

from typing import Any

import torch
from torch import Tensor, nn

from torchgmm import _tree
from torchgmm._distribution.mixture import Mixture
from torchgmm._formats import families
from torchgmm._formats.migrations import upgrade
from torchgmm._modules.head import MixtureDensityHead
from torchgmm._settings.families import family_from
from torchgmm._tables.schema import Schema
from torchgmm.families import Categorical
from torchgmm.families._family import Family
from torchgmm.families._tabular import tabular
from torchgmm.lightning._backbone import default_backbone, evaluating, output_shape
from torchgmm.lightning._base import Module
from torchgmm.lightning._encoder import Encoder, encoded_width
from torchgmm.lightning._pairs import Pairs, first_inputs, is_table
from torchgmm.lightning._processes import Share, together
from torchgmm.lightning._trend import LinearTrend

BATCH = 1024  # rows that were held back
_WIDENINGS = [0.8 * (step / 12) ** 2 for step in range(13)]  # in logs


class Network(Module):
    """Inputs go through the `encoder`, the `backbone` and the `head`. The `trend` shifts that."""

    encoder: nn.Module
    head: MixtureDensityHead

    def __init__(self, backbone: nn.Module | None, **settings: Any) -> None:
        super().__init__(**settings)
        self.backbone, self._own_backbone = backbone, backbone is not None
        self.trend: LinearTrend | None = None
        self._sizes: dict[str, Any] = {}

    def forward(self, x: Any) -> Mixture:
        """For a table, `x` has its columns in order, with each category as its code."""
        if not self._sizes:
            raise ValueError("The module is not fitted. Call Trainer.fit, or load a checkpoint.")
        return self._predict(x, self._features(x))

    def _predict(self, x: Any, h: Tensor) -> Mixture:
        p = self.head(h)
        return p if self.trend is None else p._shifted(self._expected(x))

    def _losses(self, pairs: Pairs, h: Tensor, loss: str) -> Tensor:
        y = pairs.y if self.trend is None else pairs.y - self._expected(pairs.x)
        if h.shape[:-1].numel() != y.shape[0]:
            raise ValueError(
                f"The backbone returns {tuple(h.shape)} for {y.shape[0]} rows of targets. It must "
                "return features for each, and for each step of a sequence."
            )
        if loss == "nll":
            return -self.head.log_prob(h.flatten(0, -2), y, pairs.seen)
        return self.head.l2e_loss(h.flatten(0, -2), y, normalize=True)

    def _expected(self, x: Any) -> Tensor:
        assert self.trend is not None
        assert isinstance(self.encoder, Encoder)
        return self.trend(self.encoder.linear(x))

    def _features(self, x: Any) -> Tensor:
        assert self.backbone is not None
        return self.backbone(self._inputs(x))

    def _inputs(self, x: Any) -> Any:
        x = self.encoder(x)
        return x.to(self.dtype) if isinstance(x, Tensor) and x.is_floating_point() else x

    # Building

    def _try_backbone(self) -> dict[str, Any]:
        """Build it, and return the sizes that a batch of inputs shows."""
        found = together(self.trainer, lambda: first_inputs(Share(self.trainer)))
        if (x := next((x for x in found if x is not None), None)) is None:
            raise ValueError("The loader has no rows. Pass some.")
        levels, schema = None, self._schema
        if is_table(x):
            named = [len(schema.levels.get(name, ())) for name in schema.columns] if schema else []
            levels = named or [0] * x.shape[-1]
        self._build_backbone(levels)
        assert self.backbone is not None
        inputs = self._inputs(_tree.apply(Tensor.cpu, x))
        *rows, width = output_shape(self.backbone.to(self.dtype), inputs)
        return {"levels": levels, "width": width, "n_axes": len(rows)}

    def _start(self, sizes: dict[str, Any], sample: Pairs) -> None:
        y, family = sample.with_missing, self._family(sample.y)
        if isinstance(self.encoder, Encoder):
            self.encoder.init_from(sample.x)
        sizes = sizes | {
            "n_targets": y.shape[-1],
            "heavy": list(getattr(self.encoder, "heavy", ())),
            "trend": family.is_elliptical and not self._own_backbone,
            "family": families.describe(family),
        }
        self._build_head(sizes)
        if self.trend is not None:
            y = self.trend.fit(self.encoder.linear(sample.x), y)  # type: ignore[operator]
        self.head.init_from(y)
        self._sizes = sizes

    def _family(self, y: Tensor | None = None) -> Family:
        """Categories have the levels that the table names, or else as many as `y` calls for."""
        schema = self._schema and Schema(self._schema.targets, levels=self._schema.levels)
        settings = self.hparams
        family = family_from(
            settings["family"], settings["covariance_type"], schema, settings["dof"]
        )
        if y is not None and tabular(family).awaits_levels:
            return Categorical([max(int(code) + 1, 2) for code in y.amax(0)])
        return family

    def _build_backbone(self, levels: list[int] | None) -> None:
        standardize = self.hparams["standardize"]
        self.encoder = nn.Identity() if levels is None else Encoder(levels, standardize)
        if not self._own_backbone:
            self.backbone = default_backbone(levels, self.hparams["hidden"]).to(self.dtype)

    def _build_head(self, sizes: dict[str, Any]) -> None:
        family = families.build(sizes["family"]) or self._family()
        shape = sizes["width"], sizes["n_targets"], self.hparams["n_components"]
        head = MixtureDensityHead(*shape, family=family, whiten=self.hparams["whiten"])
        self.head, self.trend = head.to(self.dtype), None
        if sizes["trend"]:
            n_inputs = encoded_width(sizes["levels"])
            self.trend = LinearTrend(n_inputs, sizes["n_targets"]).to(self.dtype)

    @torch.no_grad()
    def _widen(self, pairs: Pairs) -> None:
        """Scale all components as suits held-out rows. Training leaves them too narrow."""
        with evaluating(self):
            h = torch.cat([self._features(x) for x in pairs.x.split(BATCH)])
        log_scales = self.head._log_scale_biases()
        before, losses = log_scales.clone(), []
        for step in _WIDENINGS:
            log_scales.copy_(before + step)
            losses.append((self._losses(pairs, h, self.hparams["loss"]) * pairs.weight).sum())
        log_scales.copy_(before + _WIDENINGS[int(torch.stack(losses).argmin())])

    # Checkpoints

    def _shape(self) -> dict[str, Any] | None:
        if not self._sizes:
            return None
        double = next(self.head.buffers()).dtype == torch.float64
        return self._sizes | {"own_backbone": self._own_backbone, "double": double}

    def _restore(self, shape: dict[str, Any]) -> None:
        if shape["own_backbone"] and not self._own_backbone:
            raise ValueError(
                "The checkpoint has a backbone of your own, and holds no code. Give it again: "
                "load_from_checkpoint(path, backbone=...), or the run's config.yaml as --config."
            )
        if shape["double"]:
            self.double()
        shape = upgrade("regressor's sizes", shape)
        names = "levels", "width", "n_targets", "heavy", "trend", "n_axes", "family"
        sizes = {name: shape[name] for name in names}
        if sizes != self._sizes:
            self._build_backbone(sizes["levels"])
            self._build_head(sizes)
            self.encoder.heavy, self._sizes = sizes["heavy"], sizes
