"""A mixture under the Trainer: each epoch is one pass of the library's own driver."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchgmm import _tree, metrics
from torchgmm._distribution.mixture import Mixture
from torchgmm._fit.plan import INITS
from torchgmm._fit.report import Report
from torchgmm._fit.settings import given
from torchgmm._formats import settings as fit_settings
from torchgmm._formats.migrations import upgrade
from torchgmm._formats.pickles import Retired
from torchgmm._formats.plain import plain
from torchgmm._loading import load
from torchgmm._methods.method import Method, Stochastic
from torchgmm._methods.monotone import Monotone
from torchgmm._modules.gaussian_mixture import model_for
from torchgmm._modules.model import MixtureModel
from torchgmm._modules.planning import goes_on
from torchgmm._modules.scoring import likeliest
from torchgmm._selection import Selection
from torchgmm._settings.families import FamilySetting, family_from, lists_columns
from torchgmm._settings.methods import method_from, options_of, spell_out, with_method_options
from torchgmm._settings.mixture import kinds_of, model_options_of, needs_of
from torchgmm._vocabulary import Vocabulary
from torchgmm.families._family import Family
from torchgmm.families._gaussian.structures import named_types
from torchgmm.lightning._auto import choose_model
from torchgmm.lightning._base import Metrics, Mixin, Module, l2e_unit
from torchgmm.lightning._callbacks import AVERAGING, RATE_FINDER, uses
from torchgmm.lightning._groups import Fitted, fit_groups, for_rows
from torchgmm.lightning._loaders import require_whole
from torchgmm.lightning._processes import Share
from torchgmm.lightning._training import Training

# Python may pass objects. The YAML parser is shown plain types, so no value can name an import.
if TYPE_CHECKING:
    AnyMethod = str | Method
    AnyFamily = FamilySetting | Family
    AnyInit = str | list[list[float]] | Tensor | Mixture
else:
    AnyMethod, AnyFamily = str, FamilySetting
    AnyInit = str | list[list[float]]

_Training = Retired  # which pickles of format 1 can name


class MixtureMixin(Mixin):
    """Fits a mixture by EM, L2E or gradient ascent, and stops the Trainer when it has converged.

    An epoch is one iteration and one `global_step`. It logs `train_loss`, and on held-out rows
    `val_loss` and `val_nll`. Batches are those of `MixtureModel.fit`. The groups of a table are
    fitted in memory, as one epoch.

    Args:
        n_components: K, or `"auto"` to have `select` choose it.
        method: `"em"`, `"l2e"`, `"gradient"` or `"variational"`.
        covariance_type: As for `GaussianMixture`, or to choose: `"auto"` among the usual four, and
            `"all"` among mclust's 14.
        family: `"gaussian"`, `"student_t"`, `"bernoulli"`, `"categorical"`, `"poisson"`,
            `"negative_binomial"`, `"log_normal"`, `"gamma"`, `"beta"`, a hurdle as in
            `"hurdle_gamma"`, or for a product a dict from these to their columns.
        dof: The degrees of freedom of `"student_t"`. By default they are fitted.
        noise: Add a uniform background, which takes the outliers.
        missing: `"raise"`, or `"marginalize"` to keep the rows with missing values.
        reg_covar: A number to add to the variances.
        weight_mode: `"softmax"` or `"projected"`.
        max_iter: The most epochs. By default 1000, or 2000 for gradient ascent.
        tol: As for `fit`. 0 runs exactly `max_iter` epochs.
        n_init: Starts to try on a sample of the rows.
        init: A kind of start, means, or a saved model's `.safetensors` file.
        warm_start: Go on from the parameters that `model` has.
        frozen: Which of `"weights"`, `"means"` and `"covariances"` keep their starting values.
        seed: Of the start. By default from the global generator.
        max_components: The largest K that `"auto"` tries. None: it goes on until the criterion
            turns, as the command does by default.
        criterion: By which `"auto"` chooses: `"bic"`, `"aic"`, `"icl"` or `"heldout"`.
        rank: Of the covariance type `"lowrank"`.

    It also takes the arguments of its method: `EM`, `L2E`, `Gradient` or `Variational`. `prior` can
    be a dict of the arguments of `Prior`.

    Attributes:
        model: The `GaussianMixture` or `MixtureModel`, up to date after each epoch. It has its
            `report` once training has ended. None while it awaits `"auto"` or a table's names.
    """

    _kind = "MixtureModule"
    model: MixtureModel
    _shows_progress: bool | None = None  # of "auto". By default on a terminal

    @with_method_options(before="max_components")
    def __init__(
        self,
        n_components: int | str,
        method: AnyMethod = "em",
        covariance_type: str = "full",
        family: AnyFamily = "gaussian",
        *,
        dof: float | None = None,
        noise: bool = False,
        missing: str = "raise",
        reg_covar: float | None = None,
        weight_mode: str = "softmax",
        max_iter: int | None = None,
        tol: float | None = None,
        n_init: int | None = None,
        init: AnyInit | None = None,
        warm_start: bool | None = None,
        frozen: list[str] | dict[str, list[bool]] | None = None,
        seed: int | None = None,
        max_components: int | None = 9,
        criterion: str = "bic",
        rank: int | None = None,
        **options: Any,
    ) -> None:
        settings = {k: v for k, v in locals().items() if k not in ("self", "__class__", "options")}
        settings["init"] = None if isinstance(init, Mixture) else init
        super().__init__(**settings | spell_out(method, options))
        self._needs = needs_of(self.hparams)
        self._method, self._family, self._init = method_from(self.hparams), family, init
        self._chooses = n_components == "auto" or len(named_types(covariance_type)) > 1
        self._training: Training | Fitted | None = None
        self._selection: Selection | None = None
        self._kept: dict[str, Any] = {"run": None}  # the progress of a fit that has ended
        self._unfit()
        self.automatic_optimization = False
        # DDP wants a parameter, and Lightning saves no checkpoint until an optimizer has stepped.
        self._clock = nn.Parameter(torch.zeros(()))

    def forward(self, x: Any) -> Tensor:
        """The log-density of each row."""
        return self.model(x)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self._clock], lr=0)

    # The model

    def _unfit(self) -> None:
        waits = self._chooses or lists_columns(self._family)
        self.model = None if waits else self._new(self._kinds()[0], self.hparams["n_components"])  # type: ignore[assignment]

    def _kinds(self) -> list[Family]:
        return kinds_of(self._family, self.hparams, self._schema)

    def _model_options(self) -> dict[str, Any]:
        options = model_options_of(self.hparams)
        if self._trainer is not None:
            options["device"] = self.device
        return options | {"dtype": torch.float64 if self.dtype == torch.float64 else None}

    def _new(self, family: Family, n_components: Any) -> MixtureModel:
        return model_for(family, n_components, **self._model_options())

    def _fit_options(self) -> dict[str, Any]:
        names = ("frozen", "max_iter", "tol", "n_init", "warm_start", "seed")
        options = {"method": self._method, "init": self._init} | {k: self.hparams[k] for k in names}
        if self._schema is not None:
            table = self.trainer.datamodule  # type: ignore[attr-defined]
            roles = "weight", "labels", "groups", "error_covariance"
            options["given"] = given(*(getattr(table, name, None) for name in roles))
        return options | {"names": self._schema and self._schema.vocabulary}

    @property
    def _grouped(self) -> bool:
        return bool(self._schema and self._schema.groups)

    def _fresh_start(self, share: Share) -> dict[str, Any]:
        """Make the model for a new fit, and return the options of that."""
        options, init = self._fit_options(), self._init
        if isinstance(init, str) and init not in INITS:
            self.model = self._loaded(init)
            return options | {"init": None, "warm_start": True}
        if self._chooses:
            self._selection = choose_model(
                self.trainer,
                share,
                self.hparams,
                self._kinds(),
                self._model_options(),
                options,
                self._shows_progress,
            )
            best = self._selection.best
            self.model = self._new(best.family, best.n_components)
            if self._grouped:  # whose choices are no one model's to go on from
                self.model = best.to(self.device)
            elif isinstance(self._method, Monotone):  # so it has made that very fit
                return options | {"init": best.distribution(), "n_init": None}
        elif self.model is None or self.model.n_features is None:
            self.model = self._new(self._kinds()[0], self.hparams["n_components"])
        return options

    def _loaded(self, path: str) -> MixtureModel:
        if not path.endswith(".safetensors"):
            raise ValueError(f"init must be one of {INITS} or a .safetensors file, not {path!r}.")
        saved, model = load(path), self._new(self._kinds()[0], self.hparams["n_components"])
        if (repr(saved._family), saved.n_components) != (repr(model._family), model.n_components):
            raise ValueError(f"init holds {saved}, but this is {model}. Make the settings agree.")
        model.load_state_dict(saved.state_dict())
        model._name(saved._spec.vocabulary)
        return model

    # Training

    def setup(self, stage: str) -> None:
        if stage == "fit" and self.trainer.precision not in ("32-true", "64-true"):
            raise ValueError(
                f"A mixture cannot be fitted at precision {self.trainer.precision}. Leave it out."
            )
        if stage == "fit" and uses(self.trainer, AVERAGING + RATE_FINDER):
            raise ValueError(
                "A mixture is fitted by its own method, and not by the Trainer's optimizer. So it "
                "has no weights to average and no rate to find. Leave that callback out."
            )

    @torch.no_grad()
    def on_train_start(self) -> None:
        saved, self._resumed = self._resumed, None
        if saved is None and self.current_epoch:  # the same Trainer, given more epochs
            saved = self._progress()
        resumes = bool(saved and saved["run"])
        self._read_schema(may_change=not resumes)
        self._training = self._begin(saved if resumes else None)
        if not resumes:
            self._epochs, self._steps = self.current_epoch, self.global_step
        self._training.publish(final=self._training.finished)

    def _begin(self, saved: dict[str, Any] | None) -> Training | Fitted:
        share, schema = Share(self.trainer), self._schema
        if schema is not None and schema.targets:
            raise ValueError(
                "A mixture has no target. Give the column as labels, or use DensityRegressor."
            )
        if not isinstance(self._method, Stochastic):
            require_whole(share)
        if saved is None:
            options = self._fresh_start(share)
        else:
            options = self._fit_options() | {"init": None, "n_init": None, "warm_start": True}
            if saved["selection"]:
                criterion = self.hparams["criterion"]
                self._selection = Selection(self.model, saved["selection"], criterion)
        if schema is not None:
            self._require_same_names(
                schema.vocabulary, goes_on(self.model._snapshot_if_any(), **options)
            )
        if not self._grouped:
            return Training(self.trainer, share, self.model, options, saved)
        if not self._chooses:
            self.model = fit_groups(self.trainer, share, self.model, options)
        return Fitted(self.trainer, self.model)

    def _require_same_names(self, names: Vocabulary, warm: bool) -> None:
        own = self.model._spec.names
        pairs: dict[str, Any] = {"columns": (self.model.feature_names, names.features)}
        if warm:  # codes would change their meaning
            pairs |= {"levels": (own.levels, names.levels), "groups": (own.groups, names.groups)}
        for what, (mine, theirs) in pairs.items():
            if mine and theirs and mine != theirs:
                raise ValueError(
                    f"The model has the {what} {mine}, but the table has {theirs}. Use the same "
                    "ones, or make a new module."
                )

    @torch.no_grad()
    def training_step(self, batch: Any, batch_idx: int) -> None:
        training, trainer = self._training, self.trainer
        assert training is not None
        if not training.finished:  # min_epochs can keep the Trainer going
            training.observe(batch, batch_idx)
        if not (trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches):
            return
        self.optimizers().step()  # type: ignore[union-attr]
        self._count_epoch()
        if not training.finished:
            training.conclude()
            spent = self._epochs == trainer.max_epochs or self._steps == trainer.max_steps
            training.publish(final=training.finished or spent)

    def on_train_epoch_end(self) -> None:
        if self._training is not None and (objective := self._training.objective) is not None:
            loss = objective / l2e_unit(self.model.scale) if self._is_l2e else -objective
            self.log("train_loss", loss, prog_bar=True, sync_dist=True)

    def on_train_end(self) -> None:
        assert self._training is not None
        if self.model.report is None:
            self._training.publish(final=True)
        self._training, self._kept = None, self._progress()

    # Evaluation

    @property
    def _is_l2e(self) -> bool:
        """Whether its loss is that. Those of groups are in units of their own, and have no sum."""
        return self._method._loss == "l2e" and not self._grouped

    def _metrics(self, **options: Any) -> Metrics:
        found: Metrics = {"nll": metrics.NegativeLogLikelihood(**options)}
        return found | {"loss": metrics.L2ELoss(**options)} if self._is_l2e else found

    def _measure(self, metrics: Metrics, batch: Any) -> None:
        if (log_prob := self._with_errors(self.model.log_prob, batch)) is not None:
            weight = batch.get("sample_weight", torch.ones_like(log_prob))
            metrics["nll"]._add(-log_prob, weight)  # type: ignore[operator]
            return
        p, batch = for_rows(self.model, batch)
        for metric in metrics.values():
            metric.update(p, batch["x"], batch.get("sample_weight"))

    @staticmethod
    def _with_errors(query: Callable[..., Tensor], batch: Any) -> Tensor | None:
        """The model's answer, if the batch has measurement errors."""
        if not isinstance(batch, Mapping) or "error_covariance" not in batch:
            return None
        return query(
            batch["x"], groups=batch.get("groups"), error_covariance=batch["error_covariance"]
        )

    def _scores(self, metrics: Metrics) -> dict[str, float]:
        scores = super()._scores(metrics)
        loss = scores["loss"] / l2e_unit(self.model.scale) if self._is_l2e else scores["nll"]
        return scores | {"loss": loss}

    def predict_step(
        self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> dict[str, Tensor]:
        """Each row's `log_density`, `component` (−1 for noise) and `probabilities`."""
        log_density = self._with_errors(self.model.log_prob, batch)
        probabilities = self._with_errors(self.model.predict_proba, batch)
        if log_density is None or probabilities is None:
            p, batch = for_rows(self.model, batch)
            log_density = p.log_prob(x := batch["x"])
            probabilities = p.posterior(x) if isinstance(p, Mixture) else p.predict_proba(x)
        return {
            "log_density": log_density,
            "component": likeliest(probabilities),
            "probabilities": probabilities,
        }

    # Checkpoints

    def __getstate__(self) -> dict[str, Any]:
        """A fit under way belongs to its Trainer, which a pickle leaves behind."""
        return super().__getstate__() | {"_training": None, "_kept": self._progress()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade("pickled MixtureModule", state))

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        if state["shape"] is None and self._shape() is not None:  # as the Tuner undoes its trials
            self._unfit()

    def _fixed(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        model = "n_components", "covariance_type", "family", "missing", "reg_covar", "weight_mode"
        settings = upgrade("mixture's settings", dict(settings))
        names = "method", *model, "dof", "rank", "noise", "tol", "frozen"
        fixed = {name: settings[name] for name in names}
        return fixed | options_of(self._method, settings)

    def _shape(self) -> dict[str, Any] | None:
        model = self.model
        if model is None or model.n_features is None:
            return None
        return {
            "family": plain(model.family),
            "n_components": model.n_components,
            "weight_mode": model.weight_mode,
            "feature_names": model.feature_names,
            "names": plain(model._spec.vocabulary),
            "report": _tree.flatten(model.report),
            "fit": fit_settings.store(model._settings),
        }

    def _restore(self, shape: dict[str, Any]) -> None:
        shape = upgrade("mixture's shape", shape)
        spec = self._family if isinstance(self._family, Family) else None
        family = spec or family_from(shape["family"], "full", None)
        options = self._model_options() | {"weight_mode": shape["weight_mode"]}
        self.model = model_for(family, shape["n_components"], **options)
        self.model._name(Vocabulary(**shape["names"]))
        self.model.report = Report(**shape["report"]) if shape["report"] else None
        self.model._settings = fit_settings.restore(*shape["fit"])

    def _progress(self) -> dict[str, Any]:
        if self._training is None:
            return self._kept
        return self._training.store() | {"selection": self._selection and self._selection.table}


class MixtureModule(MixtureMixin, Module):
    __doc__ = MixtureMixin.__doc__
