"""What a regressor is made of, and how it takes its sizes and units from data."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchgmm import _tree
from torchgmm._distribution.mixture import Mixture
from torchgmm._fit.report import warn
from torchgmm._formats import families
from torchgmm._formats.migrations import upgrade
from torchgmm._inputs.arrays import as_tensor
from torchgmm._modules.head import MixtureDensityHead
from torchgmm._modules.links import link_for
from torchgmm._modules.links.link import shifted
from torchgmm._modules.prediction import Prediction
from torchgmm._random import generator_from
from torchgmm._settings.regressor import family_of
from torchgmm.families import Categorical
from torchgmm.families._family import Family
from torchgmm.families._gaussian.given import refuse
from torchgmm.families._tabular import tabular
from torchgmm.lightning._backbone import default_backbone, evaluating, output_shape
from torchgmm.lightning._base import Mixin
from torchgmm.lightning._encoder import Encoder
from torchgmm.lightning._pairs import Extent, Pairs, first_inputs, is_table
from torchgmm.lightning._processes import Share, together
from torchgmm.lightning._targets import choose_family, rounding_steps
from torchgmm.lightning._trend import LinearTrend

BATCH = 1024  # rows that were held back
_WIDENINGS = [0.8 * (step / 12) ** 2 for step in range(13)]  # in logs
_BULK = 0.01, 0.99
_RESOLVED = 1e5  # times its spread: a target beyond it needs more digits than float32 has
_DRAWS = 2**14  # from a linear model, of which a head takes its units
_SIZES = "levels", "missing", "heavy", "width", "n_axes", "n_targets", "family", "trend", "steps"


class Network(Mixin):
    """Inputs go through the `encoder`, the `backbone` and the `head`. The `trend` shifts that."""

    encoder: nn.Module
    head: MixtureDensityHead

    def __init__(self, backbone: nn.Module | None, **settings: Any) -> None:
        super().__init__(**settings)
        self.backbone, self._own_backbone = backbone, backbone is not None
        self.trend: LinearTrend | None = None
        self._sizes: dict[str, Any] = {}

    def forward(self, x: Any) -> Mixture:
        """A data frame goes by name. An array has the columns in order, and categories as codes."""
        if not self._sizes:
            raise ValueError("The module is not fitted. Call Trainer.fit, or load a checkpoint.")
        if self._schema is not None and not isinstance(x, Tensor):
            x = self._schema.vocabulary.encode(x, unseen=warn)
            refuse(as_tensor(x).isinf(), "An input is infinite. Correct it, or make it NaN.")
        return self._predict(x, self._features(x))

    def _predict(self, x: Any, h: Tensor) -> Prediction:
        p = self.head(h)
        return p if self.trend is None else p._shifted(self._expected(x))

    def _losses(self, pairs: Pairs, h: Tensor, loss: str) -> Tensor:
        if h.shape[:-1].numel() != pairs.y.shape[0]:
            raise ValueError(
                f"The backbone returns {tuple(h.shape)} for {pairs.y.shape[0]} rows of targets. It "
                "must return features for each, and for each step of a sequence."
            )
        h, y, seen = h.flatten(0, -2), pairs.y, pairs.seen
        if not self.head.family.is_elliptical:  # a row of no weight may be outside the support
            seen = (pairs.weight > 0).unsqueeze(-1).expand_as(y) & (True if seen is None else seen)
            if self.trend is not None:
                return -self._predict(pairs.x, h)._score(y, seen)
        y = y if self.trend is None else y - self._expected(pairs.x)
        if loss == "nll":
            return -self.head.log_prob(h, y, seen)
        return self.head.l2e_loss(h, y, normalize=True)

    def _expected(self, x: Any) -> Tensor:
        assert self.trend is not None
        return self.trend(self._linear(x))

    def _linear(self, x: Any) -> Tensor:
        """The trend's inputs. Under a log link, a heavy tail would give means of any size."""
        assert isinstance(self.encoder, Encoder)
        return self.encoder.linear(x) if self.head.family.is_elliptical else self.encoder(x)

    def _features(self, x: Any) -> Tensor:
        assert self.backbone is not None
        return self.backbone(self._inputs(x))

    def _inputs(self, x: Any) -> Any:
        x = self.encoder(x)
        return x.to(self.dtype) if isinstance(x, Tensor) and x.is_floating_point() else x

    # Building

    def _input_sizes(self) -> dict[str, Any]:
        """Those that a batch of inputs shows. A backbone of the user's own is tried on it."""
        found = together(self.trainer, lambda: first_inputs(Share(self.trainer)))
        if (x := next((x for x in found if x is not None), None)) is None:
            raise ValueError("The loader has no rows. Pass some.")
        levels, schema = None, self._schema
        if is_table(x):
            named = [len(schema.levels.get(name, ())) for name in schema.columns] if schema else []
            levels = named or [0] * x.shape[-1]
        sizes = {"levels": levels, "missing": [], "n_axes": 1}
        if self.backbone is None or not self._own_backbone:
            if levels is None:
                raise ValueError(
                    "The default backbone takes real inputs, (N, D). Give one of your own."
                )
            return sizes
        self._build_backbone(sizes)
        inputs = self._inputs(_tree.apply(Tensor.cpu, x))
        *rows, width = output_shape(self.backbone.to(self.dtype), inputs)
        return sizes | {"width": width, "n_axes": len(rows)}

    def _start(self, sizes: dict[str, Any], sample: Pairs, extent: Extent) -> None:
        if not self._own_backbone:
            numbers = sample.x[:, [j for j, count in enumerate(sizes["levels"]) if not count]]
            sizes = sizes | {"missing": numbers.isnan().any(0).nonzero().flatten().tolist()}
            sizes["width"] = self._build_backbone(sizes)
        if isinstance(self.encoder, Encoder) and sample.x is not None:
            self.encoder.init_from(sample.x)
        y, family = sample.with_missing, self._family(sample, extent)
        sizes = sizes | {
            "n_targets": y.shape[-1],
            "heavy": list(getattr(self.encoder, "heavy", ())),
            "trend": not self._own_backbone,
            "family": families.describe(family),
            "steps": rounding_steps(y, family),
        }
        self._build_head(sizes)
        self._take_units(sample)
        rounds = family.is_elliptical and (y.dtype, self.dtype) == (torch.float64, torch.float32)
        if rounds and (y.abs() > _RESOLVED * self.head.get_buffer("scale")).any():
            self.double()._take_units(sample)
        self._sizes = sizes

    def _take_units(self, sample: Pairs) -> None:
        y = sample.with_missing
        if self.trend is None:
            self.head.init_from(y)
        elif self.head.family.is_elliptical:
            # A component on the few rows that the trend misses widely would be as far off for all.
            left = self.trend.fit(self._linear(sample.x), y)
            self.head.init_from(left.clamp(*left.nanquantile(left.new_tensor(_BULK), 0)))
        else:
            self._start_as_linear(self.trend, replace(sample, x=self._linear(sample.x)))

    def _start_as_linear(self, trend: LinearTrend, sample: Pairs) -> None:
        """The head takes its units from the targets that a linear model expects of a mean row."""
        head, shape = self.head, (1, self.head.n_features, self.hparams["whiten"])
        model = trend.fit_generalized(link_for(head.family, *shape), sample)
        shift = trend(sample.x.double().mean(0, keepdim=True))
        head.init_from(model(shift)._parameters.sample(_DRAWS, generator_from(0, shift.device)))
        for name, unit in shifted(head._link, head._units(), -shift[0]).items():
            head.get_buffer(name).copy_(unit)

    @property
    def _chooses_family(self) -> bool:
        settings = self.hparams
        return settings["family"] == "auto" and settings["loss"] == "nll" and not settings["whiten"]

    def _family(self, sample: Pairs, extent: Extent) -> Family:
        """Categories have the levels that the table names, or else as many as the sample has."""
        family, y = family_of(self.hparams, self._schema), sample.with_missing
        if tabular(family).awaits_levels:
            return Categorical([max(int(code) + 1, 2) for code in sample.y.amax(0)])
        if not self._chooses_family:
            return family

        def residual() -> Tensor:
            left = y
            if not self._own_backbone and isinstance(self.encoder, Encoder):
                trend = LinearTrend(self.encoder.width, y.shape[-1])
                left = trend.double().fit(self.encoder.linear(sample.x), y)
            return (left - left.nanmean(0)).square().nanmean(0)

        return choose_family(y, residual, extent, family)

    def _build_backbone(self, sizes: dict[str, Any]) -> int:
        """Returns the width of the default one."""
        levels, hidden, self.encoder = sizes["levels"], self.hparams["hidden"], nn.Identity()
        if levels is not None:
            self.encoder = Encoder(levels, self.hparams["standardize"], sizes["missing"])
        if self._own_backbone or not isinstance(self.encoder, Encoder):
            return 0
        self.backbone = default_backbone(self.encoder.width, hidden).to(self.dtype)
        return output_shape(self.backbone, torch.zeros(1, self.encoder.width).to(self.dtype))[-1]

    def _build_head(self, sizes: dict[str, Any]) -> None:
        family = families.build(sizes["family"]) or family_of(self.hparams, self._schema)
        shape = sizes["width"], sizes["n_targets"], self.hparams["n_components"]
        head = MixtureDensityHead(*shape, family=family, whiten=self.hparams["whiten"])
        self.head, self.trend = head.to(self.dtype), None
        if sizes["trend"] and isinstance(self.encoder, Encoder):
            self.trend = LinearTrend(self.encoder.width, head._link.n_predictors).to(self.dtype)

    @torch.no_grad()
    def _widen(self, pairs: Pairs) -> None:
        """Scale all components as suits held-out rows. Training leaves them too narrow."""
        with evaluating(self):
            h = torch.cat([self._features(x) for x in pairs.x.split(BATCH)])
        bias, losses = self.head.linear.bias, []
        wider = self.head._bias_of([*torch.tensor(self.head._link.widening)]).to(bias.dtype)
        before, wider = bias.clone(), wider.to(bias.device)
        for step in _WIDENINGS:
            bias.copy_(before + step * wider)
            losses.append((self._losses(pairs, h, self.hparams["loss"]) * pairs.weight).sum())
        bias.copy_(before + _WIDENINGS[int(torch.stack(losses).argmin())] * wider)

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
        sizes = {name: shape[name] for name in _SIZES}
        if sizes != self._sizes:
            self._build_backbone(sizes)
            self._build_head(sizes)
            self.encoder.heavy, self._sizes = sizes["heavy"], sizes
