"""The host's side of the kernels: tables of records in, grids of programs, tensors out."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgmm._devices import upload
from torchgmm._distribution.parameters import Parameters
from torchgmm._math import matrices as mx
from torchgmm._math.moments import Moments
from torchgmm._passes.gpu import frames, iterations, sweeps
from torchgmm._passes.gpu.state import FusedState
from torchgmm._passes.gpu.variant import GpuVariant
from torchgmm._passes.kernel import Want
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm.families._gaussian.floor import Floor
from torchgmm.families._gaussian.structures import Spherical

# A span is so many tiles of rows. That bounds the terms that a thread adds up in their dtype.
_FEWEST_TILES, _MOST_TILES = 32, 1024
_WHOLE = 256  # up to so many, more programs would save less than their launches cost
_PROGRAMS = 2048  # that keep a large GPU busy
_MOST_SPANS = 65_535  # on a grid's second axis
_BLIND = 32  # iterations that the host launches before it looks whether all have stopped


def run(kernel: Any, grid: tuple[int, int], options: dict[str, int], *arguments: Any) -> None:
    device = arguments[0].device
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[grid](*arguments, **options)


@dataclass(frozen=True)
class _Job:
    """Some models with their rows, as the kernels read them."""

    variant: GpuVariant
    x: Tensor
    weight: Tensor
    weighted: int  # 0: `weight` is a single 1
    source: Tensor
    parameters: Tensor
    frames: Tensor

    @staticmethod
    def of(variant: GpuVariant, p: Parameters, rows: Rows) -> "_Job":
        x, parameters, source = rows.x, _table(p), rows.source
        if source is None:
            source = torch.arange(len(x), device=x.device).expand(len(parameters))
        weight = x.new_ones(1) if rows.weight is None else rows.weight.expand(x.shape[:2]).to(x)
        job = _Job(
            variant,
            x.contiguous(),
            weight.contiguous(),
            int(rows.weight is not None),
            source.contiguous(),
            parameters,
            torch.empty_like(parameters),
        )
        job.run(frames.enter, parameters, job.frames, *job.sizes, variant)
        return job

    @property
    def sizes(self) -> torch.Size:
        return self.parameters.shape[:2]

    @property
    def n_rows(self) -> int:
        return self.x.shape[1]

    @property
    def span(self) -> int:
        """The rows of one program."""
        n_tiles = -(-self.n_rows // self.variant.rows)
        if n_tiles > _WHOLE:
            even = min(max(self.sizes[0] * n_tiles // _PROGRAMS, _FEWEST_TILES), _MOST_TILES)
            n_tiles = max(even, -(-n_tiles // _MOST_SPANS))
        return n_tiles * self.variant.rows

    @property
    def n_spans(self) -> int:
        return -(-self.n_rows // self.span)

    def run(self, kernel: Any, *arguments: Any, n_spans: int = 1) -> None:
        # Unless told that it may have all registers, the assembler spills to fit more programs.
        options = {"num_warps": self.variant.warps, "num_stages": 1, "maxnreg": 255}
        grid = -(-self.sizes[0] // self.variant.models), n_spans
        run(kernel, grid, options, *arguments)

    def room_for_sums(self) -> Tensor:
        return self.parameters.new_zeros(self.n_spans, *self.parameters.shape)

    def sweep(self, sums: Tensor, going: Tensor, normalize: bool) -> Tensor:
        """The sums over all rows. For the models that are not `going`, those of the last sweep."""
        tensors = self.x, self.weight, self.source, self.frames, sums, going
        sizes = *self.sizes, self.n_rows, self.span, self.weighted
        self.run(sweeps.sweep, *tensors, *sizes, self.variant, normalize, n_spans=len(sums))
        return sums.sum(0) if len(sums) > 1 else sums[0]


def expect(variant: GpuVariant, p: Parameters, rows: Rows, normalize: bool) -> Statistics:
    job = _Job.of(variant, p, rows)
    sums, moments = job.room_for_sums(), torch.empty_like(job.parameters)
    going = moments.new_ones(len(moments))
    for _ in range(2):  # the second is only for the models whose means lay far from their rows
        tables = job.parameters, job.frames, job.sweep(sums, going, normalize), moments
        job.run(frames.leave, *tables, going, *job.sizes, variant)
    count, mean, extra, covariance = _fields(moments, variant)
    score = extra[..., 0].sum(-1) if normalize else extra[..., 0]
    return Statistics(count, (Moments(mean, covariance),), score)


def score(variant: GpuVariant, p: Parameters, rows: Rows, want: Want) -> Tensor:
    job = _Job.of(variant, p, rows)
    shape = job.sizes[0], job.n_rows, *job.sizes[1:] * (want in ("joint", "posterior"))
    answers = job.x.new_empty(shape, dtype=torch.int64 if want == "label" else job.x.dtype)
    arguments = job.x, job.source, job.frames, answers, *job.sizes, job.n_rows, job.span
    job.run(sweeps.score, *arguments, variant, want, n_spans=job.n_spans)
    return answers


def iterate(
    variant: GpuVariant,
    state: FusedState,
    rows: Rows,
    floor: Floor,
    thresholds: tuple[float, float, float, bool],
    most: int,
) -> tuple[FusedState, Tensor, Tensor]:
    """At `most` so many iterations of EM.

    Also returns their objectives, `(most, M)`, and how many each model made. One that nears the
    variance floor stops before that iteration.
    """
    job, results = _Job.of(variant, state.parameters, rows), _table(state.result)
    structure, whole = state.parameters.normal().structure, variant.whole and job.n_spans == 1
    most = most if whole else min(most, _BLIND)
    none = torch.zeros_like(state.objective)
    trend = state.objective, state.change, state.streak, state.t, state.enabled
    statuses = torch.stack([none + 1, none + most, none, state.converged, *trend])
    rounding = torch.zeros_like(floor.ridge) if floor.variance is None else floor.variance
    bounds = torch.stack(
        torch.broadcast_tensors(floor.ridge, floor.eps, floor.least, floor.near, rounding), -1
    )
    settings = *thresholds, structure.shared, isinstance(structure, Spherical)
    settings_there = upload(torch.tensor(settings, dtype=torch.float64, device="cpu"), none.device)
    objectives, sums = none.new_zeros(most, len(none)), job.room_for_sums()

    def run_for(n_iterations: int, totals: Tensor) -> None:
        tables = job.parameters, results, job.frames, totals, bounds, settings_there, statuses
        sizes = *job.sizes, job.n_rows, job.weighted, n_iterations, int(whole)
        data = job.x, job.weight, job.source
        job.run(iterations.iterate, *data, *tables, objectives, *sizes, variant)

    if whole:
        run_for(most, sums)
    else:
        for _ in range(most):
            run_for(1, job.sweep(sums, statuses[0], normalize=True))

    _, _, taken, converged, objective, change, streak, t, _ = statuses
    p, result = (_parameters(t, state.parameters, variant) for t in (job.parameters, results))
    state = FusedState(p, objective, converged > 0, change, streak.long(), result, t, state.enabled)
    return state, objectives, taken


def _table(p: Parameters) -> Tensor:
    """`(M, K, width)`."""
    normal = p.normal()
    means, factor = normal.means.unsqueeze(-1), normal.scale_tril().expand(*p.logits.shape, -1, -1)
    lines = torch.cat([means, means, factor], -1).flatten(-2)
    return torch.cat([p.logits.unsqueeze(-1), lines], -1).double()


def _fields(table: Tensor, variant: GpuVariant) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    lines = table[..., 1:].unflatten(-1, (variant.features, -1))
    matrix = mx.diagonal(lines[..., 2:]).unsqueeze(-1) if variant.diagonal else lines[..., 2:]
    return table[..., 0], lines[..., 0], lines[..., 1], matrix


def _parameters(table: Tensor, like: Parameters, variant: GpuVariant) -> Parameters:
    logits, means, _, factor = _fields(table, variant)
    factor = factor[:, :1] if like.normal().structure.shared else factor
    return Parameters(like.family, logits, {"means": means, "factor": factor})
