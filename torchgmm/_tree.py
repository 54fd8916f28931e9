"""Nests of tensors that share their leading axes, indexed and combined as one."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
Tensors = dict[str, Tensor]


class Opaque:
    """Passes through whole, even as a dataclass: its tensors lack the tree's leading axes."""


def apply(function: Callable[..., Tensor], tree: T, *others: T) -> T:
    """Map over the tensors in dicts, tuples and dataclasses. Other values pass through."""
    node: Any = tree
    kind = type(node)
    # Small fits spend much of their time here, and `isinstance` is slow to say no of a tensor.
    if issubclass(kind, Tensor):
        node = function(node, *others)
    elif issubclass(kind, dict):
        node = _apply_by_key(function, node, others)
    elif issubclass(kind, tuple):
        node = tuple([apply(function, *items) for items in zip(node, *others, strict=True)])
    elif _is_record(kind):
        node = kind(**_apply_by_key(function, vars(node), [vars(other) for other in others]))
    return node


def _apply_by_key(
    function: Callable[..., Tensor], node: dict[str, Any], rest: Sequence[Any]
) -> dict[str, Any]:
    if not rest:
        return {
            key: None if child is None else apply(function, child) for key, child in node.items()
        }
    return {key: apply(function, node[key], *[other[key] for other in rest]) for key in node}


def take(tree: T, index: Tensor | slice | int) -> T:
    return apply(lambda leaf: leaf[index], tree)


def pick(leaf: Tensor, index: Tensor) -> Tensor:
    """From `(*B, K, ...)`, the entries that `index`, `(*B, n)`, names."""
    if torch.compiler.is_compiling():  # slower, but the sizes may be dynamic
        shape = *index.shape, *leaf.shape[index.ndim :]
        return leaf.gather(index.ndim - 1, along(index, leaf).expand(shape))
    batch, size = index.shape[:-1], leaf.shape[index.ndim - 1]
    first = size * torch.arange(batch.numel(), device=index.device).view(*batch, 1)
    picked = leaf.flatten(0, len(batch)).index_select(0, (first + index).flatten())
    return picked.view(*index.shape, *leaf.shape[index.ndim :])


def put(tree: T, index: Tensor, values: T) -> T:
    """The inverse of `take`, on a copy."""
    return apply(lambda leaf, value: leaf.index_put((index,), value), tree, values)


def cat(trees: Sequence[T]) -> T:
    return trees[0] if len(trees) == 1 else apply(lambda *leaves: torch.cat(leaves), *trees)


def join(parts: Sequence[T], places: Sequence[Tensor]) -> T:
    """Undo a partition: `places[i]` says where the entries of `parts[i]` came from."""
    return take(cat(parts), torch.cat(list(places)).argsort())


def lengthened(leaf: Tensor, length: int) -> Tensor:
    """Along the second axis: cut, or with the last entry repeated."""
    return leaf[:, torch.arange(length, device=leaf.device).clamp(max=leaf.shape[1] - 1)]


def along(values: Tensor, like: Tensor) -> Tensor:
    """`values`, which span the leading axes of `like`, in a shape that broadcasts with it."""
    return values.reshape(*values.shape, *[1] * (like.ndim - values.ndim))


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """Torch's imports sympy, which takes longer than a small fit, so the usual case avoids it."""
    first, *others = [torch.Size(shape) for shape in shapes if shape] or [torch.Size()]
    if not torch.compiler.is_compiling() and all(shape == first for shape in others):
        return first
    return torch.broadcast_shapes(*shapes)


def where(mask: Tensor, yes: T, no: T) -> T:
    """Choose along the leading axes, which `mask` spans."""

    def choose(a: Tensor, b: Tensor) -> Tensor:
        if a is b:
            return a
        return torch.where(along(mask, a), a, b)

    return apply(choose, yes, no)


def cast(tree: T, dtype: torch.dtype) -> T:
    return apply(lambda leaf: leaf.to(dtype) if leaf.is_floating_point() else leaf, tree)


def leaves(tree: object) -> list[Tensor]:
    if isinstance(tree, Tensor):
        return [tree]
    return [leaf for child in _children(tree).values() for leaf in leaves(child)]


def flatten(tree: object, prefix: str = "") -> dict[str, Tensor]:
    """The tensors by their dotted paths."""
    if isinstance(tree, Tensor):
        return {prefix.removesuffix("."): tree}
    return {
        path: leaf
        for key, child in _children(tree).items()
        for path, leaf in flatten(child, f"{prefix}{key}.").items()
    }


def _children(tree: object) -> dict[Any, Any]:
    if isinstance(tree, dict):
        return tree
    if isinstance(tree, tuple):
        return dict(enumerate(tree))
    return vars(tree) if _is_record(type(tree)) else {}


def _is_record(kind: type) -> bool:
    return hasattr(kind, "__dataclass_fields__") and not issubclass(kind, Opaque)
