"""Finding the models of a batch, and putting the components of each in order."""

import functools
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._checks import whole
from torchgmm._fit.report import warn
from torchgmm._modules.holder import Holder
from torchgmm._modules.holdings import with_masks
from torchgmm._vocabulary import Vocabulary
from torchgmm._words import UNKNOWN, Words, some, word

T = TypeVar("T")


def places_of(model: Holder, index: Any) -> Tensor:
    """In the flattened batch, and in the shape that the index gives."""
    model._require_parameters()
    batch = model.seen.shape
    if not batch:
        raise TypeError("This is one model, not a batch, so it cannot be indexed.")
    if isinstance(index, list) and model.group_names:
        index = [_position(model, each) for each in index]
    index = index.cpu() if isinstance(index, Tensor) else _position(model, index)
    places = torch.arange(batch.numel(), device="cpu").reshape(batch)[index]
    if not places.numel():
        raise IndexError(f"The index takes none of the {batch.numel()} models. Take at least one.")
    return places


def _position(model: Holder, key: Any) -> Any:
    """A whole number is a position, unless no name could be taken for one."""
    names = model.group_names
    whole_number = isinstance(key, int | np.integer) and not isinstance(key, bool)
    if isinstance(key, str) and not names:
        raise KeyError(f"The model's groups have no names, so none is {key!r}. Give a position.")
    if not names or key is Ellipsis or key is None or isinstance(key, slice) or np.ndim(key):
        return key
    place = int(Words.of([key]).among(names)[0])
    if whole_number and -len(names) <= key < len(names):
        if place not in (key, UNKNOWN):
            warn(
                f"model[{key}] is the group in that position, {names[key]!r}. For the group of "
                f"that name, write model[{word(key)!r}]."
            )
        return key
    if whole_number and place >= 0 and any(str(at) in names for at in range(len(names))):
        raise IndexError(
            f"There are {len(names)} groups. For the one named {key}, write model['{key}']."
        )
    if place < 0:
        raise KeyError(f"There is no group {key!r}. Give one of {some(names)}, or a position.")
    return place


def names_at(model: Holder, places: Tensor) -> Vocabulary:
    names = model._vocabulary
    if names.groups is None or places.ndim != 1 or len(places.unique()) < len(places):
        return names.ungrouped()
    return replace(names, groups=[names.groups[place] for place in places.tolist()])


@torch.no_grad()
def sort_components(model: Holder, by: str | int) -> None:
    p, classes = model._current(), model.class_names
    if by == "weights":
        key = -p.logits
    else:
        place = model._vocabulary.place_of(by) if isinstance(by, str) else whole("by", by, 0)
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
        model.class_names = [classes[k] if k < len(classes) else None for k in first]
    for leaf in *model.parameters(), *model.origin.buffers():
        leaf.copy_(reordered(leaf, order))
    change = functools.partial(reordered, order=order)
    model.report, model._settings = with_masks(change, model.report, model._settings)


def reordered(tree: T, order: Tensor) -> T:
    """The components in this order, `(*B, K)`. What they share stays."""
    axis = order.ndim - 1
    return _tree.apply(lambda t: t if t.shape[axis] == 1 else _tree.pick(t, order), tree)
