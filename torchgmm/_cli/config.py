"""Settings from a YAML file, however it was saved, and from a checkpoint."""

import pickle
import re
from pathlib import Path
from typing import Any

import torch
import yaml

from torchgmm._cli.signatures import MODELS, settings_of
from torchgmm._formats.names import LIMITS_KEY
from torchgmm._tables.encoding import decode
from torchgmm._tables.installed import is_installed
from torchgmm._tables.opening import exists

_TAG = "tag:yaml.org,2002:"


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, and leaves as text what YAML 1.1 alone takes for something else.

    So `no` can be a column, `010` is not eight, and `00:01:00:00` is not a number in base 60.
    """

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        tag = super().resolve(kind, value, implicit)
        surprises = {
            "bool": r"(?i)yes|no|on|off",
            "int": r".*:.*|[-+]?0[0-9_]+",
            "float": r".*:.*",
            "timestamp": r".*",
            "value": r".*",
        }
        pattern = surprises.get(tag.removeprefix(_TAG))
        return f"{_TAG}str" if pattern and re.fullmatch(pattern, value) else tag

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if (name := str(key.value)) in seen:
                raise yaml.MarkedYAMLError(None, None, f"{name} is given twice", key.start_mark)
            seen.add(name)
        return super().construct_mapping(node, deep)


def read_config(name: str) -> dict[str, Any]:
    path = Path(name).expanduser()
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"There is no file {name}. Give a YAML file as --config.")
    try:
        text = _plain_indents(decode(path.read_bytes(), None)[0])
        config = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        place = f", line {mark.line + 1}" if mark else ""
        problem = ", ".join(filter(None, [error.context, error.problem]))
        raise ValueError(f"{name}{place}: {problem}. Correct the YAML there.") from None
    except (yaml.YAMLError, ValueError, RecursionError):
        raise ValueError(f"{name} is not YAML text. Save it as plain text in UTF-8.") from None
    if not isinstance(config, dict):
        raise ValueError(f"{name} holds no settings. It needs keys such as model: and data:.")
    data = config.get("data")
    if isinstance(data, dict) and isinstance(table := data.get("path"), str):
        beside = path.parent / table
        if not is_installed(table) and not exists(Path(table).expanduser()) and exists(beside):
            data["path"] = str(beside)
    return config


def read_list(name: str, text: str) -> list[str]:
    """The value of a flag, as in `[a, b]`. Each item is the text that was typed."""
    if not text.startswith("["):
        if "," in text:
            raise ValueError(f"{name} takes several values in brackets, as in '[{text}]'.")
        return [text]
    try:
        items = yaml.load(text, yaml.BaseLoader)
    except yaml.YAMLError:
        items = None
    if not isinstance(items, list) or not all(isinstance(item, str) for item in items):
        raise ValueError(
            f"{name} takes a list, and {text} is none. Quote the whole of it, and any item that "
            """has punctuation, as in '[a, "#b"]'."""
        )
    return items


def _plain_indents(text: str) -> str:
    """Editors indent with tabs, and web pages with no-break spaces. YAML takes neither."""
    text = text.replace("\xa0", " ")
    indents = re.findall(r"^[ \t]+(?=[^\s#])", text, flags=re.MULTILINE)
    if " " not in "".join(indents):  # mixed with spaces, a tab has no one width
        text = re.sub(r"^\t+", lambda tabs: "  " * len(tabs[0]), text, flags=re.MULTILINE)
    return re.sub(r"(?<=:)\t+|[ \t]+$|[ \t]*\t(?=#)", " ", text, flags=re.MULTILINE)


def read_checkpoint(name: str) -> dict[str, Any]:
    """The settings of the run that wrote it. They are plain values: none can name an import."""
    if not Path(name).is_file():
        raise FileNotFoundError(f"There is no checkpoint {name}. Give a run's last.ckpt.")
    try:
        checkpoint = torch.load(name, map_location="cpu", weights_only=True)
        state = checkpoint["state_dict"]["_extra_state"]
        kind = MODELS[MODELS.index(state["module"])]
        model = _arguments(kind, checkpoint["hyper_parameters"])
        data = _arguments("TableDataModule", checkpoint.get("datamodule_hyper_parameters"))
        if model.get("family") == "categorical" and data.get("categorical") and not data["target"]:
            data["columns"] = state["schema"]["columns"]  # format 1 took the numeric ones too
        limits = checkpoint.get(LIMITS_KEY, {})
        trainer = {key: int(limits[key]) for key in ("max_epochs", "max_steps") if key in limits}
    except (pickle.UnpicklingError, RuntimeError, LookupError, TypeError, EOFError, ValueError):
        raise ValueError(
            f"{name} is damaged, or is not a torchgmm checkpoint. Give a run's last.ckpt."
        ) from None
    model = {"class_path": f"torchgmm.lightning.{kind}", "init_args": model}
    return {"model": model, "data": data, "trainer": trainer}


def _arguments(kind: str, settings: dict[str, Any] | None) -> dict[str, Any]:
    names = settings_of(kind).keys() - {"backbone"}
    return {name: value for name, value in dict(settings or {}).items() if name in names}
