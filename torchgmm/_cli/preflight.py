"""The mistakes in a fit's flags and table that can be found before Lightning has loaded.

Lightning's parser has the last word. Where this one is unsure what is meant, it says nothing.
"""

import json
import os
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

from jsonargparse import ArgumentParser, Namespace

from torchgmm._checks import whole
from torchgmm._cli.arguments import complete, folder_of
from torchgmm._cli.complaints import explain, known_settings, missing, unknown
from torchgmm._cli.files import require_free
from torchgmm._cli.signatures import MODELS, settings_of
from torchgmm._modules.gaussian_mixture import model_for
from torchgmm._settings import regressor
from torchgmm._settings.mixture import kinds_of, model_options_of, needs_of
from torchgmm._tables.opening import open_source
from torchgmm._tables.rows import TableRows
from torchgmm._tables.schema import Needs
from torchgmm._tables.sources import Source

_RANKS = "RANK", "LOCAL_RANK", "SLURM_PROCID", "JSM_NAMESPACE_RANK"


class Opened(NamedTuple):
    rows: TableRows
    source: Source


class _Unsure(Exception):
    pass


class _Parser(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(explain(message)) from ex


def preflight(arguments: list[str]) -> Opened | None:
    """Raise for a mistake. Otherwise return the table, if it got as far as that."""
    if any(os.environ.get(name, "0") != "0" for name in _RANKS):  # the first has told it
        return None
    try:
        kind, given = _collected(arguments)
    except _Unsure:
        return None
    for group, owner, name in ("model", kind, "n_components"), ("data", "TableDataModule", "path"):
        if given.get(f"{group}.{name}", settings_of(owner)[name].default) is None:
            raise ValueError(missing(f"{group}.{name}"))
    config = _parsed(kind, given)
    model = vars(config.model)
    folder, goes_on = folder_of(config.out, config.ckpt_path)
    require_free(folder, config.overwrite or goes_on)
    complete(config.data, model["family"])
    needs = _needs(kind, model, any(key.startswith("model.backbone") for key in given))
    rows = TableRows(**vars(config.data))
    rows._source = source = open_source(rows.path, **rows._format)
    rows._prepare(needs)
    if kind == "MixtureModule" and not rows.target:
        model_for(kinds_of(model["family"], model, rows._schema)[0], 1, **model_options_of(model))
    return Opened(rows, source)


def _needs(kind: str, model: dict[str, Any], own_backbone: bool) -> Needs:
    if kind == "MixtureModule":
        return needs_of(model)
    whole("n_components", model["n_components"])
    return regressor.needs_of(model, own_backbone)


def _collected(arguments: list[str]) -> tuple[str, dict[str, Any]]:
    """The model's class, and the last value of each setting."""
    kind, known = MODELS[0], known_settings()
    given: dict[str, Any] = {}
    for key, value in _pairs(arguments):
        key = key.replace("model.init_args.", "model.")
        if key in ("model", "model.class_path"):
            kind = str(value).removeprefix("torchgmm.lightning.")
            if kind not in MODELS:
                raise _Unsure
            given = {k: v for k, v in given.items() if _belongs(k, kind)}
        elif (key in known and "." in key) or key in ("out", "overwrite", "ckpt_path"):
            given[key] = value
        elif not key.startswith(("trainer.", "seed_everything")) or key.count(".") == 1:
            outer = ".".join(key.rstrip("+").split(".")[:2])
            # The parser takes the start of a flag for the whole, except of a model's.
            starts = (name for name in (*known, "print_config") if not name.startswith("model."))
            if (
                outer in known
                or any(name.startswith(outer) for name in starts)
                or outer.endswith((".help", ".dict_kwargs", ".init_args"))
            ):
                raise _Unsure
            raise ValueError(unknown(key))
    if stray := [key for key in given if not _belongs(key, kind)]:
        raise ValueError(unknown(stray[0]))
    return kind, given


def _belongs(key: str, kind: str) -> bool:
    return not key.startswith("model.") or key.removeprefix("model.") in settings_of(kind)


def _pairs(arguments: list[str]) -> Iterator[tuple[str, Any]]:
    """Of the flags, among which each config stands as JSON."""
    words = iter(arguments)
    for word in words:
        name, equals, value = word.partition("=")
        if not name.startswith("--") or name.startswith("--print_config"):
            raise _Unsure
        if name == "--overwrite":
            yield "overwrite", True
        elif name == "--config":
            yield from _flattened(json.loads(value))
        elif not equals and (value := next(words, "--")).startswith("--"):
            raise _Unsure
        else:
            yield name[2:], value


def _flattened(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name in sorted(settings, key=lambda name: name != "class_path"):
        key, value = prefix + name, settings[name]
        if key in ("model", "model.init_args", "data", "trainer") and isinstance(value, dict):
            yield from _flattened(value, f"{key}.")
        else:
            yield key, value


def _parsed(kind: str, given: dict[str, Any]) -> Namespace:
    parser = _Parser()
    for group, owner in ("model", kind), ("data", "TableDataModule"), ("trainer", "Trainer"):
        for name, setting in settings_of(owner).items():
            # A value of any other type could name an import, which is not this parser's to make.
            if setting.type is not Any:
                parser.add_argument(f"--{group}.{name}", type=setting.type, default=setting.default)
    parser.add_argument("--out", type=str | None)
    parser.add_argument("--ckpt_path", type=str | None)
    parser.add_argument("--overwrite", type=bool, default=False)
    typed = {action.dest for action in parser._actions}
    return parser.parse_object({key: value for key, value in given.items() if key in typed})
