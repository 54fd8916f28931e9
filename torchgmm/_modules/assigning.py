"""Setting one kind of a module's parameters by value, as under torch's `parametrize`."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import wide
from torchgmm._distribution.arguments import require_distribution
from torchgmm._distribution.parameters import Parameters, log_weights
from torchgmm._inputs.arrays import as_tensor
from torchgmm._modules.snapshot import Snapshot
from torchgmm.families._gaussian import given
from torchgmm.families._gaussian.normal import Normal


@torch.no_grad()
def assigned(model: Snapshot, name: str, value: Any, shape: torch.Size) -> Snapshot:
    """With `value` for the parameters of this name and shape. It is for each model or for all."""
    p = model.parameters
    dtype, batch = p.logits.dtype, p.batch_shape
    p = _tree.cast(p, wide(p.logits.device))
    value = as_tensor(value, name).to(p.logits)
    if value.shape not in (shape, shape[len(batch) :]):
        raise ValueError(f"{name} must have shape {tuple(shape)}, not {tuple(value.shape)}.")
    p = _tree.cast(_with(p, name, value.expand(shape)), dtype)
    if not (value.isfinite().all() and p.is_finite().all()):
        raise ValueError(f"{name} must be finite in {dtype}. Correct or rescale them.")
    return replace(model, parameters=p, report=None, settings=None)


def _with(p: Parameters, name: str, value: Tensor) -> Parameters:
    if name == "weights":
        if (background := p.background) is not None:  # which keeps its share
            value = value.where(value.sum(-1, True) > 0.99, value / background.log_rest.exp())
        require_distribution(value)
        return replace(p, logits=log_weights(value), zero_weights=None)
    if name == "means":
        return p.with_means(value)
    if not isinstance(old := p.shapes(name), Normal):
        raise ValueError(
            "Low-rank covariances cannot be assigned. Give a Mixture with loadings as fit's init."
        )
    normal = given.from_covariances(old.means, value, old.structure)
    given.require_structure(normal, p.weights)
    return p.with_normal(normal)
