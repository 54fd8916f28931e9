"""The parser's complaints, which list every type that it tried, cut down to the cause.

Their wording changed in jsonargparse 4.48 and again in 5, and the patterns here take all three.
"""

import difflib
import inspect
import re

from pytorch_lightning import Trainer

from torchgmm.lightning import DensityRegressor, MixtureModule, TableDataModule

_OWNERS: dict[str, list[type]] = {
    "model": [MixtureModule, DensityRegressor],
    "data": [TableDataModule],
    "trainer": [Trainer],
}
_RUN = ("config", "out", "overwrite", "ckpt_path", "seed_everything", *_OWNERS)
_KINDS = {"int": "a whole number", "float": "a number", "bool": "true or false", "str": "a word"}
_KINDS |= {"list": "a list", "dict": "a mapping"}
_HELP = "See torchgmm fit --help."


def explain(message: str) -> str:
    keys = [key for key in re.findall(r'Parser key "([^"]+)"', message) if key != "config"]
    if found := re.search(r'arguments are required: ([\w.]+)|Key "([\w.]+)" is required', message):
        key = ".".join([*keys, found[1] or found[2]]).replace("init_args.", "")
        return f"Give --{key}, or a --config that sets it. {_HELP}"
    if found := re.search(
        r"(?:Option|Key) '([^']+)' is not|[Uu]nrecognized arguments: (\S+)", message
    ):
        return unknown(".".join([*keys, found[1]]) if found[1] else found[2])
    if found := re.search(
        r"Group '(\w+)' does not accept (?:nested key|option) '([^']+)'", message
    ):
        return unknown(f"{found[1]}.{found[2]}")
    if found := re.search(r"argument (--[\w.]+).*: expected one argument", message):
        return f"A {found[1]} flag has no value. {_HELP}"
    # A cause can follow the name of the type that was tried.
    lines = (
        re.sub(r"^- (\w+: (?=Parser key|Expected))?", "", line.strip())
        for line in message.splitlines()
    )
    scaffolding = ("Parser key", "Does not validate", "Subtype", "Errors", "Given value")
    causes = [line for line in lines if line and not line.startswith(scaffolding)]
    own = [cause for cause in causes if not re.search(r"^Expected a|Expected type:", cause)]
    if not keys:
        return " ".join(own) or message
    key = ".".join(keys).replace("init_args.", "")
    if own:
        return f"--{key}: {own[0].rstrip('.')}. {_HELP}"
    wanted = re.findall(r"Expected an? (?:<class ')?(?:typing\.)?(\w+)", message)
    for hint in re.findall(r"Expected type: (.*?)(?:\. Got value|$)", message, re.MULTILINE):
        wanted += re.findall(r"\w+", re.sub(r"(?<=list|dict)\[.*\]", "", hint))
    kinds = [_KINDS[kind] for kind in dict.fromkeys(wanted) if kind in _KINDS]
    value = re.search(r"(?:Given|Got) value: (.*)", message)
    given = f", not {value[1]}" if value else ""
    return f"--{key} takes {' or '.join(kinds) or 'another value'}{given}. {_HELP}"


def known_settings() -> list[str]:
    each = ((group, kind) for group, kinds in _OWNERS.items() for kind in kinds)
    return [
        *_RUN,
        *(f"{group}.{name}" for group, kind in each for name in inspect.signature(kind).parameters),
    ]


def unknown(key: str) -> str:
    key, known = key.lstrip("-").partition("=")[0].replace("init_args.", ""), known_settings()
    if key in known:
        return f"--{key} is not a setting of the --model that was chosen. {_HELP}"
    nearest = [name for name in known if name.endswith(f".{key.rpartition('.')[2]}")]
    nearest = nearest or difflib.get_close_matches(key, known, n=1, cutoff=0.8)
    return f"There is no setting {key}. " + (f"Did you mean {nearest[0]}?" if nearest else _HELP)
