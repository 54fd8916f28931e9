"""Families as JSON, and back. A user's own is only named: no code goes in a file."""

import json
from typing import Any

from torchgmm._formats.names import FAMILIES
from torchgmm.families._family import Family


def describe(value: Any) -> Any:
    """A family, or one of its arguments, which may hold other families."""
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if not isinstance(value, Family):
        return value
    for name, kind in FAMILIES.items():
        if type(value) is kind:
            return {"name": name} | {key: describe(item) for key, item in value.config().items()}
    return {"name": "custom", "class": type(value).__name__}


def build(described: Any) -> Any:
    """The inverse of `describe`."""
    if isinstance(described, list):
        return [build(item) for item in described]
    if not isinstance(described, dict):
        return described
    arguments = {key: build(item) for key, item in described.items() if key != "name"}
    return FAMILIES[described["name"]](**arguments)


def is_custom(described: Any) -> bool:
    return '"name": "custom"' in json.dumps(described)
