"""The memory of L-BFGS for `M` models at once. Unused slots hold zeros."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm import _tree

_DEPTH = 10


@dataclass(frozen=True)
class Memory:
    steps: Tensor  # (M, depth, P), oldest first
    changes: Tensor  # of the gradient over each step

    @staticmethod
    def empty(like: Tensor) -> "Memory":
        zeros = like.new_zeros(len(like), _DEPTH, like.shape[-1])
        return Memory(zeros, zeros)

    def learn(self, step: Tensor, change: Tensor, forget: Tensor) -> "Memory":
        """Add a pair if it shows positive curvature. Otherwise, or if told to, start afresh."""
        keep = ((step * change).sum(-1) > 0) & ~forget
        newest = Memory(step.unsqueeze(1), change.unsqueeze(1))
        return _tree.apply(
            lambda old, new: torch.cat([old[:, 1:], new], 1).where(keep[:, None, None], 0),
            self,
            newest,
        )

    def solve(self, gradient: Tensor, first_guess: Callable[[Tensor], Tensor]) -> Tensor:
        """The inverse Hessian times `gradient`. Each of the two loops is a triangular solve."""
        products = (self.steps @ self.changes.mT).triu()
        curvature = products.diagonal(dim1=-2, dim2=-1)
        products = products + (curvature == 0).diag_embed()
        gradient = gradient.unsqueeze(-1)
        alpha = torch.linalg.solve_triangular(products, self.steps @ gradient, upper=True)
        guess = first_guess((gradient - self.changes.mT @ alpha).squeeze(-1)).unsqueeze(-1)
        misfit = curvature.unsqueeze(-1) * alpha - self.changes @ guess
        correction = torch.linalg.solve_triangular(products.mT, misfit, upper=False)
        return (guess + self.steps.mT @ correction).squeeze(-1)
