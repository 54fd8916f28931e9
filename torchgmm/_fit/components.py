"""Trees with an axis of components, `(M, K, ...)`, which is 1 in a leaf that they all share."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchgmm import _tree


def apart(tree: _tree.T, n_components: int) -> _tree.T:
    """Each component as a model of its own, `(M K, 1, ...)`."""

    def spread(leaf: Tensor) -> Tensor:
        return leaf.expand(-1, n_components, *leaf.shape[2:]).flatten(0, 1).unsqueeze(1)

    return _tree.apply(spread, tree)


def side_by_side(tree: _tree.T, n_models: int) -> _tree.T:
    """The components of neighbouring models side by side, in `n_models`. It undoes `apart`."""
    return _tree.apply(lambda leaf: leaf.reshape(n_models, -1, *leaf.shape[2:]), tree)


def by_model(parts: Sequence[_tree.T], n_models: int) -> _tree.T:
    """Join trials that each come model by model, so that the whole does."""

    def join(*leaves: Tensor) -> Tensor:
        return torch.cat([leaf.unflatten(0, (n_models, -1)) for leaf in leaves], 1).flatten(0, 1)

    return _tree.apply(join, *parts)
