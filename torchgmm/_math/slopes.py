"""An elementwise formula that gives its own derivatives, and so needs no graph."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchgmm._devices import is_ordinary

Formula = Callable[..., tuple[Tensor, Tensor, Tensor]]


def with_slopes(formula: Formula, first: Tensor, second: Tensor, *others: Tensor) -> Tensor:
    """The value of a `formula` that also returns its derivatives in the `first` and `second`."""
    usual = is_ordinary(first) and forward_ad._current_level < 0
    if usual and not any(other.requires_grad for other in others):
        return _WithSlopes.apply(formula, first, second, *others)
    return formula(first, second, *others)[0]


class _WithSlopes(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, formula: Formula, *arguments: Tensor) -> Tensor:
        value, *slopes = formula(*arguments)
        ctx.formula = formula
        ctx.save_for_backward(*slopes, *arguments)
        return value

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        first, second, *arguments = ctx.saved_tensors
        if torch.is_grad_enabled():  # for a second derivative
            _, first, second = ctx.formula(*arguments)
        return None, gradient * first, gradient * second, *[None] * (len(arguments) - 2)
