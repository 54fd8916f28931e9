"""A pytest plugin under which `TORCHGMM_KERNEL=fused` means Triton, in the checked interpreter."""

import os
from dataclasses import replace

import pytest
import torch

os.environ["TRITON_INTERPRET"] = "1"  # before Triton is imported

import triton

from tests.triton_only.interpreter import run_checked
from torchgmm._passes.gpu import launch
from torchgmm._passes.gpu.trust import Trust
from torchgmm._passes.gpu.variant import GpuVariant, Tile


@pytest.fixture(autouse=True)
def _checked(monkeypatch):
    monkeypatch.setattr(launch, "run", run_checked)


@pytest.fixture(autouse=True)
def _wide_tiles(request, monkeypatch):
    if not request.node.get_closest_marker("real_tiles"):
        widen_tiles(monkeypatch)


def widen_tiles(monkeypatch, rows=256, models=8):
    """The interpreter takes as long for a small tile as for a large one."""
    of, in_one_program = GpuVariant.of, GpuVariant.in_one_program

    def wide(structure, k, d, dtype):
        variant = of(structure, k, d, dtype)
        side, k = variant.update.features, triton.next_power_of_2(k)
        centred = Tile(rows, max(min(k, 256 // side), 16 // side), side, 1)
        products = Tile(rows, max(min(k, 256), 16), max(side, 16), 1)
        records = min(k, 2**15 // (side**2 if variant.dense else side))
        update = Tile(1, records, side, max(k // 32, 1), models if side < 16 else 1)
        tiles = {"update": update, "centred": (centred,) * 2, "products": (products,) * 2}
        return replace(variant, kmeans=Tile(rows, 4, side, 1), **tiles)

    def small(variant, k, n_rows):
        if (found := in_one_program(variant, k, n_rows)).small is None:
            return variant
        update = replace(found.small, rows=1, warps=1, models=models)
        return replace(found, update=update, small=replace(found.small, rows=rows))

    monkeypatch.setattr(GpuVariant, "of", wide)
    monkeypatch.setattr(GpuVariant, "in_one_program", small)


@pytest.fixture(autouse=True)
def _trusted(request, monkeypatch):
    """The check on first use has tests of its own, and would double the time of the others."""
    if not request.node.get_closest_marker("first_use"):
        monkeypatch.setattr(Trust, "allows", lambda *_: True)


@pytest.fixture(autouse=True)
def _fresh_memory_is_nan():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)
