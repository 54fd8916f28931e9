"""Trees of tensors under their stored names, and back."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import moved
from torchgmm._formats.names import ADDED_COMPONENTS, FIELDS, Added
from torchgmm._tree import T, Tensors
from torchgmm.families._family import Family

_Visit = Callable[[Tensor, str, Added | None], Tensor]


def store(tree: object) -> Tensors:
    stored: Tensors = {}

    def write(leaf: Tensor, name: str, added: Added | None) -> Tensor:
        if name in stored:
            raise LookupError(f"Two fields are stored as {name}. Change one in names.FIELDS.")
        return stored.setdefault(name, leaf)

    _walk(write, tree)
    return stored


def restore(fresh: T, stored: Tensors) -> T:
    """The inverse of `store`, on the devices of a tree of the same form."""

    def read(leaf: Tensor, name: str, added: Added | None) -> Tensor:
        if name in stored:
            return moved(stored[name], leaf.device)
        if added is None:
            raise ValueError(f"The checkpoint is damaged: it lacks {name}. Resume from another.")
        return torch.full_like(leaf, added.otherwise)

    return _walk(read, fresh)


def _walk(visit: _Visit, node: Any, path: str = "", added: Added | None = None) -> Any:
    if isinstance(node, Tensor):
        return visit(node, path, added)
    if isinstance(node, dict):
        return {
            key: _walk(visit, item, path + key, ADDED_COMPONENTS.get(key, added))
            for key, item in node.items()
        }
    if isinstance(node, tuple):
        return tuple(_walk(visit, item, f"{path}{i}_", added) for i, item in enumerate(node))
    fields = {}
    for field, value in vars(node).items():
        if _tree.leaves(value) and not isinstance(value, Family):
            name = _stored_name(type(node), field)
            name, since = (name.name, name) if isinstance(name, Added) else (name, added)
            fields[field] = _walk(visit, value, path + name, since)
    return dataclasses.replace(node, **fields)


def _stored_name(kind: type, field: str) -> str | Added:
    for base in kind.__mro__:
        if field in FIELDS.get(base, ()):
            return FIELDS[base][field]
    raise LookupError(f"{kind.__name__}.{field} has no stored name. Give it one in names.FIELDS.")
