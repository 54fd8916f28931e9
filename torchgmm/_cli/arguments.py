"""What `torchgmm fit` makes of its arguments before a parser sees them, and after."""

import json
import os
from pathlib import Path
from typing import Any

from torchgmm._cli.checkpoint import read_checkpoint
from torchgmm._cli.config import read_config, read_list
from torchgmm._tables import flag
from torchgmm._tables.installed import is_installed

_LISTS = "columns", "categorical", "exclude", "target", "na_values", "error_covariance"


def with_settings(arguments: list[str]) -> list[str]:
    """Put each config's settings in the place of its name, and a checkpoint's before all."""
    words = iter(arguments)
    before, expanded = [], []
    for word in words:
        name, equals, value = word.partition("=")
        if name not in ("-c", "--config", "--ckpt_path", *map(flag, _LISTS)):
            expanded.append(word)
            continue
        value = value if equals else next(words, "")
        if name.startswith("--data"):
            expanded += _as_list(name, value)
            continue
        if not value:
            raise ValueError(f"{name} needs a file. See torchgmm fit --help.")
        if name == "--ckpt_path":
            expanded.append(f"{name}={value}")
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


def _as_list(name: str, value: str) -> list[str]:
    """The parser's own YAML would take a column `no` for false, and `010` for eight."""
    if not value or value.startswith("--"):
        return [name, value][: 1 + bool(value)]
    if value.startswith("[") or name == flag("na_values"):
        value = json.dumps(read_list(name, value), ensure_ascii=False)
    return [f"{name}={value}"]


def complete(data: Any, family: Any) -> None:
    """Fill in the parsed settings of the table, in place."""
    if not is_installed(data.path):
        data.path = os.path.abspath(os.path.expanduser(data.path))
    for key in ("columns", "categorical", "exclude", "error_covariance"):
        if isinstance(data[key], str):  # a list without its brackets
            data[key] = [name.strip() for name in data[key].split(",")]
    if isinstance(data.na_values, str):
        data.na_values = read_list(flag("na_values"), data.na_values)
    if data.target is not None:
        return
    # A family may say which columns to read, and which of them are categories.
    if family == "categorical":
        data.columns = data.columns or data.categorical
        data.categorical = data.columns if data.categorical is None else data.categorical
    elif isinstance(family, dict):
        columns = [column for part in family.values() for column in part]
        if all(isinstance(column, str) for column in columns):
            data.columns = data.columns or columns
            data.categorical = data.categorical or family.get("categorical")


def folder_of(out: str | None, checkpoint: str | None) -> tuple[Path, bool]:
    """Where the run goes, and whether it is one that goes on there."""
    resumed = None if checkpoint is None else Path(checkpoint).parent
    folder = Path(out or resumed or "run").expanduser()
    return folder, resumed is not None and resumed.resolve() == folder.resolve()
