"""A mixture under the Trainer: each epoch is one pass of the library's own driver."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial as bind
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchgmm import _tree, metrics
from torchgmm._checks import one_of, whole
from torchgmm._distribution import overlap
from torchgmm._distribution.mixture import Mixture
from torchgmm._fit.fit import Fit
from torchgmm._fit.report import FitWarning, Report
from torchgmm._fit.run import Run
from torchgmm._fit.starts import INITS
from torchgmm._formats import trees
from torchgmm._inputs.arrays import as_tensor
from torchgmm._inputs.loaders import unpack
from torchgmm._methods.em import EM
from torchgmm._methods.method import Method
from torchgmm._modules.fitting import Fitting, Options
from torchgmm._modules.loading import load
from torchgmm._modules.model import MixtureModel
from torchgmm._selection import Selection, _model, select
from torchgmm.families import Gaussian
from torchgmm.families._family import Family
from torchgmm.families._gaussian.structures import STRUCTURES, USUAL
from torchgmm.families._prior import Prior
from torchgmm.lightning._base import Metrics, Module
from torchgmm.lightning._batches import Batches
from torchgmm.lightning._data import Needs
from torchgmm.lightning._loaders import require_shared, require_whole
from torchgmm.lightning._processes import Share, all_gather, combine, together, unpadded
from torchgmm.lightning._settings import family_from, method_from, plain, spell_out

# Python may pass objects. The YAML parser is shown plain types, so no value can name an import.
MethodSetting = str
FamilySetting = str | dict[str, list[str | int]]
PriorSetting = str | dict[str, float | list[float] | list[list[float]] | None]
InitSetting = str | list[list[float]]
if TYPE_CHECKING:
    AnyMethod = MethodSetting | Method
    AnyFamily = FamilySetting | Family
    AnyPrior = PriorSetting | Prior
    AnyInit = InitSetting | Tensor | Mixture
else:
    AnyMethod, AnyFamily = MethodSetting, FamilySetting
    AnyPrior, AnyInit = PriorSetting, InitSetting


@dataclass
class _Training:
    """A fit under way."""

    fitting: Fitting
    fit: Fit
    run: Run
    rows: int = 0  # that this process has seen in this epoch


class MixtureModule(Module):
    """Fits a mixture by EM, L2E or gradient ascent, and stops the Trainer when it has converged.

    An epoch is one iteration and one `global_step`. It logs `train_loss`, and on held-out rows
    `val_loss` and `val_nll`. Batches are those of `MixtureModel.fit`.

    Args:
        n_components: K, or `"auto"` to have `select` choose it.
        method: `"em"`, `"l2e"` or `"gradient"`.
        covariance_type: `"full"`, `"tied"`, `"diag"`, `"spherical"`, or `"auto"` to choose.
        family: `"gaussian"`, `"bernoulli"`, `"categorical"`, `"poisson"`, or for a product a
            dict from these to their columns.
        missing: `"raise"`, or `"marginalize"` to keep the rows with gaps.
        reg_covar: A number to add to the variances.
        weight_mode: `"softmax"` or `"projected"`.
        max_iter: The most epochs. By default 1000, or 2000 for gradient ascent.
        tol: As for `fit`. 0 runs exactly `max_iter` epochs.
        n_init: Starts to try on a sample of the rows.
        init: A kind of start, means, or a saved model's `.safetensors` file.
        warm_start: Go on from the parameters that `model` has.
        frozen: Which of `"weights"`, `"means"` and `"covariances"` keep their starting values.
        seed: Of the start. By default from the global generator.
        prior: For EM: `"auto"`, or a dict of the arguments of `Prior`.
        partial: For L2E: let the weights sum to less than 1.
        smoothing: For L2E.
        trim: For L2E: the share of the rows that the start leaves out.
        lr: For gradient ascent.
        max_components: The largest K that `"auto"` tries.
        criterion: By which `"auto"` chooses: `"bic"`, `"aic"`, `"icl"` or `"heldout"`.

    Attributes:
        model: The `GaussianMixture` or `MixtureModel`, up to date after each epoch. It has its
            `report` once training has ended. None while it awaits `"auto"` or a table's names.
    """

    _kind = "MixtureModule"
    _fixed = (
        *("n_components", "method", "covariance_type", "family", "missing", "reg_covar"),
        *("weight_mode", "tol", "frozen", "prior", "partial", "smoothing", "trim", "lr"),
    )
    model: MixtureModel

    def __init__(
        self,
        n_components: int | str,
        method: AnyMethod = "em",
        covariance_type: str = "full",
        family: AnyFamily = "gaussian",
        *,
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
        prior: AnyPrior | None = None,
        partial: bool | None = None,
        smoothing: float | None = None,
        trim: float | None = None,
        lr: float | None = None,
        max_components: int = 9,
        criterion: str = "bic",
    ) -> None:
        settings = {k: v for k, v in locals().items() if k not in ("self", "__class__")}
        settings |= spell_out(method) | {"init": None if isinstance(init, Mixture) else init}
        super().__init__(**plain(settings))
        if n_components != "auto":
            whole('n_components, unless it is "auto",', n_components)
        one_of("covariance_type", covariance_type, (*STRUCTURES, "auto"))
        self._method, self._family, self._init = method_from(self.hparams), family, init
        self._needs = Needs(missing == "marginalize", self.hparams["method"] == "gradient")
        self._chooses = "auto" in (n_components, covariance_type)
        self._training: _Training | None = None
        self._selection: Selection | None = None
        self._kept: dict[str, Any] = {"run": None}  # the progress of a fit that has ended
        named = isinstance(family, Mapping) and "name" not in family
        waits = self._chooses or named
        self.model = None if waits else self._new(self._kinds()[0], n_components)  # type: ignore[assignment]
        self.automatic_optimization = False
        # DDP wants a parameter, and Lightning saves no checkpoint until an optimizer has stepped.
        self._clock = nn.Parameter(torch.zeros(()))

    def forward(self, x: Any) -> Tensor:
        """The log-density of each row."""
        return self.model(x)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self._clock], lr=0)

    # The model

    def _kinds(self) -> list[Family]:
        """The families to choose from."""
        if isinstance(self._family, Family):
            return [self._family]
        wanted = self.hparams["covariance_type"]
        types = USUAL if wanted == "auto" else [wanted]
        kinds = [family_from(self._family, name, self._schema) for name in types]
        return list({repr(kind): kind for kind in kinds}.values())

    def _model_options(self) -> dict[str, Any]:
        options = {name: self.hparams[name] for name in ("missing", "reg_covar", "weight_mode")}
        if self._trainer is not None:
            options["device"] = self.device
        return options | {"dtype": torch.float64 if self.dtype == torch.float64 else None}

    def _new(self, family: Family, n_components: Any) -> MixtureModel:
        return _model(family, n_components, self._model_options())

    def _options(self) -> Options:
        names = ("frozen", "max_iter", "tol", "n_init", "warm_start", "seed")
        return Options(self._method, init=self._init, **{k: self.hparams[k] for k in names})

    def _fresh_start(self, share: Share) -> Options:
        """Make the model for a new fit."""
        options, init = self._options(), self._init
        if isinstance(init, str) and init not in INITS:
            self.model = self._loaded(init)
            return replace(options, init=None, warm_start=True)
        if self._chooses:
            best = self._select(share, options)
            self.model = self._new(best.family, best.n_components)
            if isinstance(self._method, EM):
                return replace(options, init=best.distribution(), n_init=None)
        elif self.model is None or self.model.n_features is None:
            self.model = self._new(self._kinds()[0], self.hparams["n_components"])
        return options

    def _loaded(self, path: str) -> MixtureModel:
        if not path.endswith(".safetensors"):
            raise ValueError(f"init must be one of {INITS} or a .safetensors file, not {path!r}.")
        saved, model = load(path), self._new(self._kinds()[0], self.hparams["n_components"])
        if (repr(saved.family), saved.n_components) != (repr(model.family), model.n_components):
            raise ValueError(f"init holds {saved}, but this is {model}. Make the settings agree.")
        model.load_state_dict(saved.state_dict())
        model.feature_names = saved.feature_names
        return model

    def _select(self, share: Share, options: Options) -> MixtureModel:
        """The first process tries every candidate on all of the rows."""
        own = isinstance(share.loader, Batches)
        if self.trainer.world_size > 1 and not own:
            raise ValueError(
                'In several processes, "auto" needs a TableDataModule. Give K instead.'
            )
        if options.frozen or options.warm_start or not isinstance(options.init, str | None):
            raise ValueError('"auto" makes its own starts. Leave out init, warm_start and frozen.')
        data: Any = share.loader.whole() if own else share
        # Gradient ascent seeks the optimum of EM, which gets there sooner.
        method = EM() if self.hparams["method"] == "gradient" else self._method
        settings: dict[str, Any] = vars(options) | {"method": method, "progress": False}
        x, sizes = data, self.hparams["n_components"]
        if own and len(data) == 1:
            x, settings["sample_weight"], settings["labels"] = unpack(next(iter(data)))
        if sizes == "auto":
            labels = (unpack(batch)[2] for batch in data)
            named = [int(as_tensor(v).max()) + 1 for v in labels if v is not None and len(v)]
            sizes = range(
                max([1, *named]), whole("max_components", self.hparams["max_components"]) + 1
            )
        kinds = self._kinds()
        if isinstance(kinds[0], Gaussian):
            settings["covariance_types"] = [kind.config()["covariance_type"] for kind in kinds]
        elif len(kinds) > 1:
            raise ValueError('covariance_type="auto" cannot choose within a product. Give a type.')
        else:
            settings["family"] = kinds[0]

        def choose() -> Selection | None:
            if not self.trainer.is_global_zero:
                return None
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)  # the fit itself will give them
                criterion, model = self.hparams["criterion"], self._model_options()
                return select(x, sizes, criterion=criterion, model_options=model, **settings)

        self._selection = selection = together(self.trainer, choose)[0]
        assert selection is not None
        return selection.best

    # Training

    def setup(self, stage: str) -> None:
        if stage == "fit" and self.trainer.precision not in ("32-true", "64-true"):
            raise ValueError(
                f"A mixture cannot be fitted at precision {self.trainer.precision}. Leave it out."
            )

    @torch.no_grad()
    def on_train_start(self) -> None:
        saved, self._resumed = self._resumed, None
        if saved is None and self.current_epoch:  # the same Trainer, given more epochs
            saved = self._progress()
        goes_on = bool(saved and saved["run"])
        self._read_schema(may_change=not goes_on)
        try:
            self._training = self._begin(saved if goes_on else None)
        except ValueError as error:
            raise ValueError(self._naming_columns(str(error))) from None
        if not goes_on:
            self._epochs, self._steps = self.current_epoch, self.global_step
        self._publish(final=self._training.run.finished)

    def _begin(self, saved: dict[str, Any] | None) -> _Training:
        trainer, share = self.trainer, Share(self.trainer)
        if self.hparams["method"] != "gradient":
            require_whole(share)
        if saved is None:
            options = self._fresh_start(share)
        else:
            options = replace(self._options(), init=None, n_init=None, warm_start=True)
            if saved["selection"]:
                self._selection = Selection(
                    self.model, saved["selection"], self.hparams["criterion"]
                )
        if self._schema is not None:
            if self.model.feature_names not in (None, self._schema.columns):
                raise ValueError(
                    f"The model has the columns {self.model.feature_names}, but the table has "
                    f"{self._schema.columns}. Use the same ones, or make a new module."
                )
            if self._schema.targets:
                raise ValueError(
                    "A mixture has no target. Give the column as labels, or use DensityRegressor."
                )
            self.model.feature_names = self._schema.columns
        fitting = Fitting(self.model, share, options)
        if fitting.batch:
            raise ValueError(
                f"A batch must be rows, (N, D), but x has shape {tuple(fitting.table.x.shape)}. "
                "Flatten it, or fit a batch of models with fit."
            )
        if trainer.world_size > 1:
            require_shared(trainer, share, fitting)
        fit = fitting.begin(bind(combine, trainer), trainer.global_rank)
        if saved is not None:
            _resume(fit, saved)
        run = fit.run(all_gather(trainer, fit.start())[0], stretch=1)
        if saved is not None:
            run.load_state_dict(
                saved["run"]
                | {"state": trees.restore(run.state_dict()["state"], saved["run"]["state"])}
            )
        return _Training(fitting, fit, run)

    def _naming_columns(self, message: str) -> str:
        names = dict(enumerate(self._schema.columns if self._schema else ()))
        return re.sub(
            r"(?<=[Cc]olumn )\d+\b",
            lambda found: repr(names.get(int(found[0]), int(found[0]))),
            message,
        )

    @torch.no_grad()
    def training_step(self, batch: Any, batch_idx: int) -> None:
        training, trainer = self._training, self.trainer
        assert training is not None
        run, last = (
            training.run,
            trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches,
        )
        if not run.finished:  # min_epochs can keep the Trainer going
            batch = unpadded(trainer.train_dataloader, batch, batch_idx)
            n_rows = len(unpack(batch)[0])
            run.observe(training.fitting.rows_of(batch) if n_rows else None)
            training.rows += n_rows
        if not last:
            return
        self.optimizers().step()  # type: ignore[union-attr]
        self._count_epoch()
        if not run.finished:
            self._require_same_rows(training)
            run.conclude()
            spent = self._epochs == trainer.max_epochs or self._steps == trainer.max_steps
            self._publish(final=run.finished or spent)

    def _require_same_rows(self, training: _Training) -> None:
        seen, training.rows = sum(all_gather(self.trainer, training.rows)), 0
        if seen != (length := training.fit.survey.length):
            raise ValueError(
                f"The loader gave {length} rows in one epoch and {seen} in another, but a fit "
                "needs the same data in each. For data that comes only once, call partial_fit."
            )

    def on_train_epoch_end(self) -> None:
        training = self._training
        if training is not None and (n_iter := training.run.n_iter[0]):
            objective = float(training.run.history[0, n_iter - 1])
            loss = objective / self._l2e_unit() if self._is_l2e else -objective
            self.log("train_loss", loss, prog_bar=True, sync_dist=True)

    def on_train_end(self) -> None:
        if self.model.report is None:
            self._publish(final=True)
        self._training, self._kept = None, self._progress()

    def _publish(self, final: bool) -> None:
        """Put the run's parameters in the model, and at the end its report, which costs a pass."""
        assert self._training is not None
        fitting, fit, run = self._training.fitting, self._training.fit, self._training.run
        outcome = run.outcome()
        if final:
            with warnings.catch_warnings():
                if self.trainer.should_stop and not run.finished:  # as a callback was asked to
                    warnings.filterwarnings("ignore", "The fit did not converge")
                fitting.adopt(fit.finish(outcome), warn=self.trainer.is_global_zero)
        else:
            fitting.adopt(fit.unscored(outcome, outcome.objective), warn=False)
            self.model.report = None
        self.trainer.should_stop |= run.finished

    # Evaluation

    @property
    def _is_l2e(self) -> bool:
        return self.hparams["method"] == "l2e"

    def _l2e_unit(self) -> float:
        """What `l2e_loss(normalize=True)` divides by. The raw loss is too small to log."""
        return float(overlap.log_self_overlap(self.model.scale.cpu().double()).exp())

    def _metrics(self, **options: Any) -> Metrics:
        found: Metrics = {"nll": metrics.NegativeLogLikelihood(**options)}
        return found | {"loss": metrics.L2ELoss(**options)} if self._is_l2e else found

    def _measure(self, metrics: Metrics, batch: Any) -> None:
        x, weight, _ = unpack(batch)
        for metric in metrics.values():
            metric.update(self.model, x, weight)

    def _scores(self, metrics: Metrics) -> dict[str, float]:
        scores = super()._scores(metrics)
        return scores | {
            "loss": scores["loss"] / self._l2e_unit() if self._is_l2e else scores["nll"]
        }

    def predict_step(self, batch: Any) -> dict[str, Tensor]:
        """Each row's `log_density`, `component` and `probabilities`."""
        x = unpack(batch)[0]
        probabilities = self.model.predict_proba(x)
        return {
            "log_density": self.model.log_prob(x),
            "component": probabilities.argmax(-1),
            "probabilities": probabilities,
        }

    # Checkpoints

    def _shape(self) -> dict[str, Any] | None:
        model = self.model
        if model is None or model.n_features is None:
            return None
        return {
            "family": plain(model.family),
            "n_components": model.n_components,
            "weight_mode": model.weight_mode,
            "feature_names": model.feature_names,
            "report": _tree.flatten(model.report),
        }

    def _restore(self, shape: dict[str, Any]) -> None:
        spec = self._family if isinstance(self._family, Family) else None
        family = spec or family_from(shape["family"], "full", None)
        options = self._model_options() | {"weight_mode": shape["weight_mode"]}
        self.model = _model(family, shape["n_components"], options)
        self.model.feature_names = shape["feature_names"]
        self.model.report = Report(**shape["report"]) if shape["report"] else None

    def _progress(self) -> dict[str, Any]:
        if self._training is None:
            return self._kept
        fit, run = self._training.fit, self._training.run
        return {
            "run": (saved := run.state_dict()) | {"state": trees.store(saved["state"])},
            "data": _outline(fit),
            "limits": trees.store(fit.task.estimator),
            "selection": self._selection and self._selection.table,
        }


def _outline(fit: Fit) -> Tensor:
    """Enough of the data to tell it from other data, in whatever order it comes."""
    survey = fit.survey
    parts = survey.n_rows, survey.total, survey.low[0], survey.high[0]
    return torch.cat([part.cpu().double() for part in parts])


def _resume(fit: Fit, saved: dict[str, Any]) -> None:
    then, now = saved["data"].cpu(), _outline(fit)
    if then.shape != now.shape or not torch.allclose(then, now, rtol=1e-9, atol=0):
        raise ValueError(
            f"The checkpoint was fitted to other data: {int(then[0])} rows, against {int(now[0])} "
            "here, or other values. Resume on the same data, or start a new run with its "
            "model.safetensors as init."
        )
    # Floors and priors come from a sample, which a shuffling loader would draw differently.
    fit.task = replace(fit.task, estimator=trees.restore(fit.task.estimator, saved["limits"]))
