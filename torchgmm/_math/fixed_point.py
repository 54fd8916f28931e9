"""The gradient through the fixed point of an iteration, at the memory of one step."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgmm import _tree


def through(point: _tree.T, step: Callable[[_tree.T], _tree.T], n_iter: int) -> _tree.T:
    """The `point`, which one step made from a constant, as if that had been the point itself.

    Its gradient g becomes the solution of `u = g + J'u`, for the Jacobian J of `step`. So many
    rounds find that about as well as so many steps find the point.
    """
    leaves = iter(_Adjoint.apply(point, step, n_iter, *_tree.leaves(point)))
    return _tree.apply(lambda _: next(leaves), point)


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, point: Any, step: Any, n_iter: int, *leaves: Tensor) -> Any:
        ctx.point, ctx.step, ctx.n_iter = _tree.apply(Tensor.detach, point), step, n_iter
        return tuple(leaf.clone() for leaf in leaves)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        with torch.enable_grad():
            start = _tree.apply(lambda leaf: leaf.clone().requires_grad_(), ctx.point)
            inputs, outputs = _tree.leaves(start), _tree.leaves(ctx.step(start))
        found = gradients
        for _ in range(ctx.n_iter):
            through = torch.autograd.grad(outputs, inputs, found, retain_graph=True)
            found = _tree.apply(torch.add, gradients, through)
        return None, None, None, *found
