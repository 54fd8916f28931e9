"""The time of an iteration beside its floor, and the tile sizes on which a pass is fastest."""

import itertools
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import torch

from benchmarks import contenders
from benchmarks.cases import CASES, Case
from benchmarks.gpu.checks import problem_of, using
from torchgmm._passes.gpu.kernel import variant_for
from torchgmm._passes.gpu.variant import GpuVariant, Tile
from torchgmm._passes.reference import REFERENCE
from torchgmm._passes.rows import Rows

LARGE = {
    **{name: CASES[name] for name in ("medium", "wide", "codebook")},
    "speakers": Case(1_000_000, 32, 128, "diag"),
    "narrow": Case(1_000_000, 8, 32),
}
SMALL = {name: CASES[name] for name in ("tall", "many-small", "many-medium")}


def _seconds(call: Callable[[], object], device: str, repeats: int) -> float:
    """The median, after a call that compiles."""
    clock = []
    for _ in range(1 + repeats):
        call()
        torch.get_device_module(device).synchronize()
        clock.append(time.perf_counter())
    return statistics.median(b - a for a, b in itertools.pairwise(clock))


def iteration(case: Case, device: str, kernel: str, n_iter: int, repeats: int) -> float:
    """Seconds, from the difference between a fit and one that is three times as long."""
    fit = contenders.torchgmm(problem_of(case), device)
    with using(kernel):
        short, long = (_seconds(partial(fit, n), device, repeats) for n in (n_iter, 3 * n_iter))
    return (long - short) / (2 * n_iter)


def whole_fit(case: Case, device: str, kernel: str, repeats: int, **options: Any) -> float:
    """Seconds, with the search for a start."""
    x, _ = contenders.on_device(problem_of(case), device)
    fit = contenders.from_scratch(
        "torchgmm", case.n_components, covariance_type=case.covariance_type
    )
    with using(kernel):
        return _seconds(partial(fit, x, 0, **options), device, repeats)


def floor(case: Case, device: str) -> float:
    """Seconds for an iteration's two matrix products, at the card's best rate in float32."""
    return 2 * case.flops / _rate(device)


@cache
def _rate(device: str) -> float:
    n = 256 if device == "cpu" else 8192
    a = torch.randn(n, n, device=device)
    return 2 * n**3 / _seconds(lambda: a @ a, device, 5)


def best_tiles(case: Case, device: str, factors: list[float], repeats: int) -> Iterator[list[str]]:
    """For each of a pass's two kernels: its tile and the best one, each with the pass's time."""
    from triton.runtime.errors import OutOfResources

    from torchgmm._passes.gpu import frames, launch

    x, start = contenders.on_device(problem_of(case), device)
    p, rows = start._parameters.flat(), Rows(x.unsqueeze(0))
    origin, usual = REFERENCE.origin(p, rows, normalize=True), variant_for(p, rows)
    way = "centred" if usual.dense else "products"

    def seconds(variant: GpuVariant) -> float:
        sweep = launch.Sweep.of(variant, p, rows, origin, "posterior")
        own = launch.components_of(p, variant)
        sweep.on_components(frames.enter, own, sweep.frames, *sweep.sizes, variant)
        try:
            return _seconds(sweep.sums, device, repeats)
        except OutOfResources:
            return torch.inf

    for place, name in enumerate(["densities", "accumulate"]):
        tiles, found = list(getattr(usual, way)), {}
        own = tiles[place]
        for more_rows, more_warps in itertools.product(factors, factors):
            sizes = max(int(own.rows * more_rows), 16), max(int(own.warps * more_warps), 1)
            tiles[place] = replace(own, rows=sizes[0], warps=sizes[1])
            found[tiles[place]] = seconds(replace(usual, **{way: tuple(tiles)}))
        best = min(found, key=found.get)
        yield [f"{way}.{name}", *(_described(tile, found[tile]) for tile in (own, best))]


def _described(tile: Tile, seconds: float) -> str:
    return f"{tile.rows} rows, {tile.warps} warps: {1e3 * seconds:.3g} ms"
