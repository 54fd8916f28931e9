"""Settings from a YAML file, or from the value of a flag."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.error import MarkedYAMLError

from torchgmm._tables.encoding import decode
from torchgmm._tables.installed import is_installed
from torchgmm._tables.opening import exists

_MOST_VALUES = 10**6


class _Constructor(SafeConstructor):
    def whole_or_text(self, node: Any) -> int | str:
        """`010` and `2020_01` may be names. Where a number is wanted, the parser makes one."""
        return int(node.value) if re.fullmatch("[-+]?(0|[1-9][0-9]*)", node.value) else node.value


_Constructor.add_constructor("tag:yaml.org,2002:int", _Constructor.whole_or_text)
_Constructor.add_constructor("tag:yaml.org,2002:timestamp", SafeConstructor.construct_yaml_str)


def read_config(name: str) -> dict[str, Any]:
    path = Path(name).expanduser()
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"There is no file {name}. Give a YAML file as --config.")
    try:
        text, _ = decode(path.read_bytes(), None)
    except ValueError:
        raise ValueError(f"{name} is not YAML text. Save it as plain text in UTF-8.") from None
    if odd := re.search(r"^ *([\t\xa0])[ \t\xa0]*[^\s#]|^[^#\"'\n]*:(\xa0)", text, re.MULTILINE):
        what = "a tab" if odd[1] == "\t" else "a no-break space"
        line = text.count("\n", 0, odd.start()) + 1
        raise ValueError(f"{name}, line {line}: YAML cannot have {what} there. Use plain spaces.")
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = _Constructor
    try:
        config = yaml.load(text)
        too_many = next(islice(_values(config), _MOST_VALUES, None), False)
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        place = f", line {mark.line + 1}" if mark else ""
        problem = (error.problem or error.context or "").partition(" with value")[0]
        remedy = "Use plain spaces for tabs" if "'\\t'" in problem else "Correct the YAML there"
        raise ValueError(f"{name}{place}: {problem}. {remedy}.") from None
    except (YAMLError, ValueError, RecursionError):
        raise ValueError(f"{name} is not YAML text. Save it as plain text in UTF-8.") from None
    if too_many:
        raise ValueError(f"{name} expands to over {_MOST_VALUES:,} values. Use fewer aliases.")
    if not isinstance(config, dict):
        raise ValueError(f"{name} holds no settings. It needs keys such as model: and data:.")
    data = config.get("data")
    if isinstance(data, dict) and isinstance(table := data.get("path"), str):
        beside = path.parent / table
        if not is_installed(table) and not exists(Path(table).expanduser()) and exists(beside):
            data["path"] = str(beside)
    return config


def _values(node: object) -> Iterator[bool]:
    """True for each, as often as aliases repeat it."""
    yield True
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _values(child)


def read_list(name: str, text: str) -> list[str]:
    """The value of a flag, as in `[a, b]`. Each item is the text that was typed."""
    if not text.startswith("["):
        if "," in text:
            raise ValueError(f"{name} takes several values in brackets, as in '[{text}]'.")
        return [text]
    try:
        items = YAML(typ="base", pure=True).load(text)
    except YAMLError:
        items = None
    if not isinstance(items, list) or not all(isinstance(item, str) for item in items):
        raise ValueError(
            f"{name} takes a list, and {text} is none. Quote the whole of it, and any item that "
            """has punctuation, as in '[a, "#b"]'."""
        )
    return items
