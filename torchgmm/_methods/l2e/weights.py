"""The weights that minimize `g'Rg − 2g'b`, by an active set."""

import torch
from torch import Tensor

from torchgmm._devices import any_or_unknown


def best_weights(
    overlap: Tensor, density: Tensor, weights: Tensor, partial: bool, rounds: int
) -> tuple[Tensor, Tensor]:
    """Improve feasible `weights`, `(M, K)`. Also returns whether they are now the best.

    Each round solves on the active set in closed form, steps toward that solution until a weight
    reaches 0, and on arrival lets back in the weight that would help most. None raises the loss.
    The weights sum to 1, or if `partial` to at most 1.
    """
    unit = overlap.diagonal(dim1=-2, dim2=-1).rsqrt()
    identity = torch.eye(weights.shape[-1], dtype=weights.dtype, device=weights.device)
    jitter = max(1e-12, 8 * torch.finfo(weights.dtype).eps)
    scaled = overlap * unit.unsqueeze(-1) * unit.unsqueeze(-2) + jitter * identity
    sides = torch.stack([density * unit, unit], -1)
    active = weights > 0
    for _ in range(rounds):
        system = scaled.where(active.unsqueeze(-1) & active.unsqueeze(-2), identity)
        solved = torch.linalg.solve_ex(system, sides * active.unsqueeze(-1)).result
        free, uniform = (solved * unit.unsqueeze(-1)).unbind(-1)
        multiplier = (1 - free.sum(-1, keepdim=True)) / uniform.sum(-1, keepdim=True)
        multiplier = multiplier.clamp(max=0).nan_to_num(0) if partial else multiplier
        target = free + multiplier * uniform

        reach = torch.where(target < 0, weights / (weights - target), 2)
        length = reach.amin(-1, keepdim=True)
        arrived = length > 1
        weights = target.where(arrived, weights.lerp(target, length) * (reach > length))
        weights = weights.clamp(min=0)
        pressure = (overlap @ weights.unsqueeze(-1)).squeeze(-1)
        want = (density + multiplier - pressure) / (density + pressure).clamp(min=1e-300)
        most, entrant = want.masked_fill(weights > 0, 0).max(-1, keepdim=True)
        enters = arrived & (most > 1e-8)
        active = (weights > 0) | (identity[entrant.squeeze(-1)].bool() & enters)
        settled = (arrived & ~enters).squeeze(-1)
        if not any_or_unknown(~settled):
            break
    return weights, settled
