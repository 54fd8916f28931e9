"""A pytest plugin under which `TORCHGMM_KERNEL=fused` means Triton, in the checked interpreter."""

import os
from dataclasses import replace

import pytest
import torch

os.environ["TRITON_INTERPRET"] = "1"  # before Triton is imported

from tests.triton_only.interpreter import run_checked
from torchgmm._passes.gpu import launch
from torchgmm._passes.gpu.variant import GpuVariant


@pytest.fixture(autouse=True)
def _checked(monkeypatch):
    monkeypatch.setattr(launch, "run", run_checked)


@pytest.fixture(autouse=True)
def _wide_tiles(request, monkeypatch):
    """The interpreter takes as long for a small tile as for a large one."""
    if request.module.__name__.endswith("test_hard_numbers"):
        widen_tiles(monkeypatch, models=4, rows=512)


def widen_tiles(monkeypatch, **sizes):
    of = GpuVariant.of
    monkeypatch.setattr(GpuVariant, "of", lambda *shape: replace(of(*shape), **sizes))


@pytest.fixture(autouse=True)
def _fresh_memory_is_nan():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)
