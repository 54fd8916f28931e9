"""Finding the models of a batch, and putting the components of each in order."""

import functools
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._categories import UNKNOWN, Categories, as_text
from torchgmm._checks import whole
from torchgmm._fit.report import warn
from torchgmm._messages import some
from torchgmm._modules.snapshot import Snapshot

T = TypeVar("T")


def some_models(model: Snapshot, index: Any) -> Snapshot:
    """By a group's name, or as a tensor is indexed."""
    names = model.spec.vocabulary
    places = _places(model.batch_shape, names.groups, index)
    if names.groups is None or places.ndim != 1 or len(places.unique()) < len(places):
        names = names.ungrouped()
    else:
        names = replace(names, groups=[names.groups[place] for place in places.tolist()])
    return model.flat().at(places.flatten()).reshape(places.shape, names)


def _places(batch: torch.Size, names: list[str] | None, index: Any) -> Tensor:
    """In the flattened batch, and in the shape that the index gives."""
    if not batch:
        raise TypeError("This is one model, not a batch, so it cannot be indexed.")
    if isinstance(index, list) and names:
        index = [_position(names, each) for each in index]
    index = index.cpu() if isinstance(index, Tensor) else _position(names, index)
    places = torch.arange(batch.numel(), device="cpu").reshape(batch)[index]
    if not places.numel():
        raise IndexError(f"The index takes none of the {batch.numel()} models. Take at least one.")
    return places


def _position(names: list[str] | None, key: Any) -> Any:
    """A whole number is a position, unless no name could be taken for one."""
    whole_number = isinstance(key, int | np.integer) and not isinstance(key, bool)
    if isinstance(key, str) and not names:
        raise KeyError(f"The model's groups have no names, so none is {key!r}. Give a position.")
    if not names or key is Ellipsis or key is None or isinstance(key, slice) or np.ndim(key):
        return key
    place = int(Categories.of([key]).among(names)[0])
    if whole_number and -len(names) <= key < len(names):
        if place not in (key, UNKNOWN):
            warn(
                f"model[{key}] is the group in that position, {names[key]!r}. For the group of "
                f"that name, write model[{as_text(key)!r}]."
            )
        return key
    if whole_number and place >= 0 and any(str(at) in names for at in range(len(names))):
        raise IndexError(
            f"There are {len(names)} groups. For the one named {key}, write model['{key}']."
        )
    if place < 0:
        raise KeyError(f"There is no group {key!r}. Give one of {some(names)}, or a position.")
    return place


def sorted_components(model: Snapshot, by: str | int) -> tuple[Tensor, Snapshot]:
    """The new order of each model's components, `(*B, K)`, and the models in that order."""
    p, classes = model.parameters, model.spec.names.classes
    if by == "weights":
        key = -p.logits
    else:
        place = model.spec.vocabulary.place_of(by) if isinstance(by, str) else whole("by", by, 0)
        if place >= p.n_features:
            raise ValueError(f'by must be "weights", or a column from 0 to {p.n_features - 1}.')
        key = p.family.means(p.components)[..., place].where(p.weights > 0, torch.inf)
    order = key.argsort(dim=-1, stable=True)
    if classes is not None:
        first, *others = order.reshape(-1, p.n_components).unique(dim=0).tolist()
        if others:
            raise ValueError(
                "The components are named by their classes, which this would put in another "
                "order in each model of the batch. Sort one model, as in model[0]."
            )
        classes = [classes[k] if k < len(classes) else None for k in first]
    spec = replace(model.spec, names=replace(model.spec.names, classes=classes))
    return order, replace(in_order(model, order), spec=spec)


def in_order(model: Snapshot, order: Tensor) -> Snapshot:
    masks = model.with_masks(functools.partial(reordered, order=order))
    return replace(masks, parameters=reordered(model.parameters, order))


def reordered(tree: T, order: Tensor) -> T:
    """The components in this order, `(*B, K)`. What they share stays."""
    axis = order.ndim - 1
    return _tree.apply(lambda t: t if t.shape[axis] == 1 else _tree.pick(t, order), tree)
