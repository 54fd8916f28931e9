"""`torchgmm fit`, on LightningCLI."""

import json
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from pytorch_lightning import Trainer
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import SIGTERMException
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from torchgmm._cli import summary
from torchgmm._cli.complaints import explain
from torchgmm._cli.config import read_checkpoint, read_config
from torchgmm._cli.folder import RunFolder
from torchgmm._tables.installed import is_installed
from torchgmm.lightning import TableDataModule
from torchgmm.lightning._base import Module


def fit(arguments: list[str]) -> None:
    with _quiet_lightning():
        arguments = _with_settings(arguments)
        try:
            command = _Command(arguments)
        except ValueError as error:
            raise ValueError(explain(str(error))) from error
        try:
            command.fit()
        except SIGTERMException:  # whose own exit status would be 0
            raise SystemExit(128 + signal.SIGTERM) from None


def _with_settings(arguments: list[str]) -> list[str]:
    """Put each config's settings in the place of its name, and a checkpoint's before all."""
    words = iter(arguments)
    before, expanded = [], []
    for word in words:
        flag, equals, value = word.partition("=")
        if flag not in ("-c", "--config", "--ckpt_path"):
            expanded.append(word)
            continue
        if not (value := value if equals else next(words, "")):
            raise ValueError(f"{flag} needs a file. See torchgmm fit --help.")
        if flag == "--ckpt_path":
            expanded.append(f"{flag}={value}")
            checkpoint: Any = value
        else:
            config = read_config(value)
            expanded.append(_as_flag(config))
            checkpoint = config.get("ckpt_path")
        if isinstance(checkpoint, str):
            before = [_as_flag(read_checkpoint(checkpoint))]
    return before + expanded


def _as_flag(settings: dict[str, Any]) -> str:
    return f"--config={json.dumps(settings, ensure_ascii=False, default=str)}"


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
            args=arguments,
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
        parser.set_defaults({"model": {"class_path": "torchgmm.lightning.MixtureModule"}})

    def before_instantiate_classes(self) -> None:
        config, data = self.config, self.config.data
        if not is_installed(data.path):
            data.path = os.path.abspath(os.path.expanduser(data.path))
        for key in ("columns", "categorical"):
            if isinstance(data[key], str):  # a list without its brackets
                data[key] = [name.strip() for name in data[key].split(",")]
        if data.target is None:
            _follow_family(data, config.model.init_args.get("family"))
        resumed = None if config.ckpt_path is None else Path(config.ckpt_path).parent
        self.out = Path(config.out or resumed or "run").expanduser()
        kept = config.clone()
        kept.update(None, "ckpt_path")
        kept.update(False, "overwrite")
        goes_on = resumed is not None and resumed.resolve() == self.out.resolve()
        self.folder = RunFolder(self.out, self.parser.dump(kept), goes_on)
        if rank_zero_only.rank == 0:  # type: ignore[attr-defined]
            self.folder.require_free(config.overwrite)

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

    def fit(self) -> None:
        # Before any process is started, so that a fault in the table is told once.
        self.datamodule._prepare(self.model._needs)
        rank_zero_only(print)(summary.of_table(self.datamodule), flush=True)
        self.trainer.fit(
            self.model, self.datamodule, ckpt_path=self.config.ckpt_path, weights_only=True
        )


def _follow_family(data: Any, family: Any) -> None:
    """A family that names its columns says which to read, and which of them are categories."""
    if family == "categorical" and data.categorical is None:
        data.categorical = data.columns
    elif isinstance(family, dict):
        columns = [column for part in family.values() for column in part]
        if all(isinstance(column, str) for column in columns):
            data.columns = data.columns or columns
            data.categorical = data.categorical or family.get("categorical")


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
