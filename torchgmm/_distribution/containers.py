"""Making a distribution's tensors visible to what wraps a module that returns it.

FSDP and DDP hook the tensors in a module's output, and silently skip what they cannot look into.
Some versions look into dataclasses, and some into torch's pytrees.
"""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from torch.utils import _pytree

from torchgmm import _tree

T = TypeVar("T", bound=type)


def holding(*names: str) -> Callable[[T], T]:
    """For a class whose tensors are in these attributes."""

    def flatten(owner: Any) -> tuple[list[Any], Any]:
        return [leaf for name in names for leaf in _tree.leaves(getattr(owner, name))], owner

    def unflatten(leaves: Any, owner: Any) -> Any:
        rest, new = iter(leaves), copy.copy(owner)
        for name in names:
            setattr(new, name, _tree.apply(lambda _: next(rest), getattr(owner, name)))
        return new

    def register(kind: T) -> T:
        fields = [(name, Any, dataclasses.field(init=False)) for name in names]
        twin = dataclasses.make_dataclass(kind.__name__, fields)
        for name in "__dataclass_fields__", "__dataclass_params__":
            setattr(kind, name, getattr(twin, name))
        _pytree.register_pytree_node(kind, flatten, unflatten)
        return kind

    return register
