"""Solving with the block of a positive definite matrix whose columns each row selects."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchgmm._devices import block_size, is_ordinary, on_host, spans
from torchgmm._math import matrices as mx
from torchgmm.families._gaussian.patterns import Pieces, by_pattern

_LARGEST_GRAPH = 2**25


@dataclass(frozen=True)
class Solved:
    """With A the block of a row, and zeros outside it."""

    solution: Tensor  # (*B, K, D, N): A⁻¹ v
    log_det: Tensor  # (*B, K or 1, N): of A's Cholesky factor
    inverse: Tensor | None  # (*B, K, D, D): A⁻¹, summed over the rows by their shares


def solve(matrix: Tensor, vectors: Tensor, selected: Tensor, shares: Tensor | None) -> Solved:
    """For `selected`, `(*B, N, D)`, and arguments in the shapes of the results."""
    if on_host(selected) and on_host(vectors):
        return _gathered(matrix, vectors, selected, shares)
    if torch.compiler.is_compiling():
        return _masked(matrix, vectors, selected, shares, slice(None))
    cost, function = max(vectors.shape[:-1].numel() * matrix.shape[-1], 1), _masked
    if cost * vectors.shape[-1] > _LARGEST_GRAPH and vectors.requires_grad and is_ordinary(vectors):
        function = partial(checkpoint, function, use_reentrant=False)
    blocks = spans(vectors.shape[-1], block_size(vectors.device) // (2 * cost))
    parts = [function(matrix, vectors, selected, shares, rows) for rows in blocks]
    inverses = [part.inverse for part in parts if part.inverse is not None]
    return Solved(
        torch.cat([part.solution for part in parts], -1),
        torch.cat([part.log_det for part in parts], -1),
        sum(inverses[1:], inverses[0]) if inverses else None,
    )


def _each(blocks: Tensor, used: Tensor, right: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The solution, `log_det` and whitener of blocks of which only some lines are `used`."""
    identity = torch.eye(used.shape[-2], dtype=blocks.dtype, device=blocks.device)
    factor = mx.cholesky(blocks.where(used & used.mT, identity))
    whitener = mx.invert(factor) * used
    solution = mx.times(mx.transpose(whitener), mx.times(whitener, right))
    return solution, mx.log_det(factor), whitener


def _masked(
    matrix: Tensor, vectors: Tensor, selected: Tensor, shares: Tensor | None, rows: slice
) -> Solved:
    """Where the selection cannot be read, every row costs as much as the whole matrix."""
    used, right = selected[..., None, rows, :, None], vectors[..., rows].mT.unsqueeze(-1)
    solution, log_det, whitener = _each(matrix.unsqueeze(-3), used, right)
    inverse = None
    if shares is not None:
        weighted = whitener * shares[..., rows, None, None]
        inverse = weighted.flatten(-3, -2).mT @ whitener.flatten(-3, -2)
    return Solved(solution.squeeze(-1).mT, log_det, inverse)


def _gathered(matrix: Tensor, vectors: Tensor, selected: Tensor, shares: Tensor | None) -> Solved:
    """Each row costs by its own block, and rows that select alike share its factor."""
    batch, (k, d, n) = vectors.shape[:-3], vectors.shape[-3:]
    shared = math.prod(selected.shape[:-2]) == 1
    n_sets, n_models = (1, batch.numel()) if shared else (batch.numel(), 1)
    selected = (selected if shared else selected.expand(*batch, n, d)).reshape(n_sets, n, d)

    # As tables with a line for each cell, row or entry of each set, and its models along that line.
    def table(values: Tensor, n_axes: int) -> Tensor:
        tail = values.shape[-n_axes:]
        values = values.expand(*batch, *tail).reshape(n_sets, n_models, *tail)
        return values.permute(0, *range(n_axes + 1, 2, -1), 1, 2).flatten(0, -3).contiguous()

    def restored(values: Tensor, *axes: int) -> Tensor:
        values = values.view(n_sets, *reversed(axes), n_models, k)
        return values.permute(0, -2, -1, *range(len(axes), 0, -1)).reshape(*batch, k, *axes)

    tables = table(matrix, 3), table(vectors, 3), None if shares is None else table(shares, 2)
    sizes = [n * d, n] + ([] if shares is None else [d * d])
    sums = [vectors.new_zeros(n_sets * size, n_models, k) for size in sizes]
    room = max(block_size(vectors.device, 2), *map(Tensor.numel, sums))
    rounds = list(by_pattern(selected.numpy(), n_models * k, room))
    function = partial(_round, n_rows=n, n_columns=d)
    graph = n_models * k * sum(some.used.numel() * some.used.shape[-1] for some in rounds)
    if graph > _LARGEST_GRAPH and vectors.requires_grad:
        function = partial(checkpoint, function, use_reentrant=False)
    for some in rounds:
        for total, (places, values) in zip(sums, function(*tables, some), strict=True):
            values = values.movedim((1, 2), (-2, -1)).flatten(0, -3)
            total.index_add_(0, places.flatten(), values.expand(-1, n_models, k))
    inverse = None if shares is None else restored(sums[2], d, d)
    return Solved(restored(sums[0], d, n), restored(sums[1], n), inverse)


def _round(
    matrix: Tensor,
    vectors: Tensor,
    shares: Tensor | None,
    some: Pieces,
    n_rows: int,
    n_columns: int,
) -> list[tuple[Tensor, Tensor]]:
    """For each field of `Solved`: its lines, `(P, ...)`, and what to add, `(P, models, K, ...)`."""

    def take(values: Tensor, lines: Tensor) -> Tensor:
        taken = values.index_select(0, lines.flatten()).view(*lines.shape, *values.shape[1:])
        return taken.movedim((-2, -1), (1, 2))

    down, across = some.columns.unsqueeze(-1), some.columns.unsqueeze(-2)
    entries = (some.rows[:, :1, None] // n_rows * n_columns + down) * n_columns + across
    cells = some.rows.unsqueeze(-2) * n_columns + down
    used, real = some.used[:, None, None, :, None], some.real[:, None, None]
    right = take(vectors, cells) * real.unsqueeze(-2)
    solution, log_det, whitener = _each(take(matrix, entries), used, right)
    found = [(cells, solution), (some.rows, log_det.unsqueeze(-1) * real)]
    if shares is not None:
        share = (take(shares, some.rows) * real).sum(-1)[..., None, None]
        found.append((entries, share * mx.square(mx.transpose(whitener))))
    return found
