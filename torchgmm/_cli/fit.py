"""`torchgmm fit`, on LightningCLI."""

import logging
import re
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NoReturn

from pytorch_lightning import Trainer
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import SIGTERMException
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from torchgmm._cli import summary
from torchgmm._cli.arguments import complete, folder_of
from torchgmm._cli.complaints import explain
from torchgmm._cli.files import require_free
from torchgmm._cli.folder import RunFolder
from torchgmm._tables.rows import NoCompleteRow
from torchgmm.lightning import MixtureModule, TableDataModule
from torchgmm.lightning._base import Module

# As the parser's own default, it would hand its default family on to a regressor.
_DEFAULT_MODEL = "--model=torchgmm.lightning.MixtureModule", "--model.max_components=null"


def fit(arguments: list[str]) -> None:
    """The arguments have their configs spelled out."""
    with _quiet_lightning():
        try:
            command = _Command(arguments)
        except ValueError as error:
            raise ValueError(explain(str(error))) from error
        try:
            command.fit(keeps_gaps=not re.search(r"missing\W+raise", " ".join(arguments)))
        except SIGTERMException:  # whose own exit status would be 0
            raise SystemExit(128 + signal.SIGTERM) from None


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message) from ex

    def instantiate_classes(self, *args: Any, **options: Any) -> Any:
        """Lightning 2.6 calls it by this name, which jsonargparse 5 has dropped."""
        instantiate = getattr(super(), "instantiate", None) or super().instantiate_classes
        return instantiate(*args, **options)


class _Command(LightningCLI):
    datamodule: TableDataModule
    model: Module

    def __init__(self, arguments: list[str]) -> None:
        super().__init__(
            Module,
            TableDataModule,
            subclass_mode_model=True,
            args=[*_DEFAULT_MODEL, *arguments],
            run=False,
            parser_class=_Parser,
            parser_kwargs={"prog": "torchgmm fit", "dump_header": ["torchgmm fit, format 1"]},
            seed_everything_default=0,
            trainer_defaults={
                "accelerator": "cpu",
                "devices": 1,
                "max_epochs": -1,  # the modules stop by themselves
                "logger": False,
                "enable_model_summary": False,
            },
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,  # which would put import paths in checkpoints
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--out", type=str | None)
        parser.add_argument("--overwrite", action="store_true")
        parser.add_argument("--ckpt_path", type=str | None)

    def before_instantiate_classes(self) -> None:
        config = self.config
        complete(config.data, config.model.init_args.get("family"))
        self.out, goes_on = folder_of(config.out, config.ckpt_path)
        self.folder = RunFolder(self.out, self._settings(), goes_on, config.overwrite)
        if rank_zero_only.rank == 0:  # type: ignore[attr-defined]
            require_free(self.out, config.overwrite or goes_on)

    def _settings(self) -> str:
        kept = self.config.clone()
        kept.update(None, "ckpt_path")
        kept.update(False, "overwrite")
        return self.parser.dump(kept)

    def instantiate_trainer(self, **options: Any) -> Trainer:
        given = self.config_init.trainer
        callbacks = given.callbacks or []
        callbacks = callbacks if isinstance(callbacks, list) else [callbacks]
        bar = given.enable_progress_bar
        return super().instantiate_trainer(
            callbacks=[*callbacks, self.folder],
            enable_checkpointing=True,
            enable_progress_bar=sys.stdout.isatty() if bar is None else bar,
            default_root_dir=given.default_root_dir or self.out,
        )

    def _read_table(self, keeps_gaps: bool) -> list[str]:
        """Where complete rows would be too few, a mixture that can marginalizes the others."""
        data, model = self.datamodule, self.model
        data._source = source = data._open()
        can = isinstance(model, MixtureModule) and model.hparams["method"] in ("em", "gradient")
        can = can and keeps_gaps and self.config.ckpt_path is None
        with suppress(NoCompleteRow) if can else nullcontext():
            data._prepare(model._needs)
            if self.config.ckpt_path is None:
                data._refuse_sparse()
            if not (can and data._loses_a_third):
                return summary.of_table(data)
        self.config.model.init_args.missing = "marginalize"
        self.model = type(model)(**{**model.hparams, "missing": "marginalize"})
        self.folder.config, data._source = self._settings(), source
        data._prepare(self.model._needs)
        return [*summary.of_table(data), "Many rows have missing values, so they are all kept."]

    def fit(self, keeps_gaps: bool) -> None:
        # Before any process is started, so that a fault in the table is told once.
        rank_zero_only(print)(*self._read_table(keeps_gaps), sep="\n", flush=True)
        if isinstance(self.model, MixtureModule):
            self.model._shows_progress = True
        with self.folder.watching():
            self.trainer.fit(
                self.model, self.datamodule, ckpt_path=self.config.ckpt_path, weights_only=True
            )


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Keep its banners and its advice on speed out of the command's output."""
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    warnings.filterwarnings("ignore", "LightningCLI's args parameter")
    for category in (DeprecationWarning, FutureWarning):
        warnings.filterwarnings("ignore", category=category)
    before = logging.root.manager.disable
    logging.disable(logging.INFO)
    try:
        yield
    finally:
        logging.disable(before)
