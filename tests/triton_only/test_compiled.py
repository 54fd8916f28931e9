"""The kernels as the compiler makes them for real cards, which needs no card.

Each shape is compiled for one of the cards. `TORCHGMM_ALL_VARIANTS=1` compiles many more shapes
for all three, which takes hours.
"""

import itertools
import os
import re
import subprocess
from dataclasses import dataclass

import pytest
import torch
import triton
from triton.backends.compiler import GPUTarget

from tests.support import TYPES
from torchgmm._methods import fused
from torchgmm._passes.gpu import launch, trust
from torchgmm._passes.gpu.variant import GpuVariant
from torchgmm.families import Gaussian

SINGLE, DOUBLE = torch.float32, torch.float64
SHARED_MEMORY = {80: 163 * 1024, 89: 99 * 1024, 90: 227 * 1024}  # that one program may have
# The largest tiles of each kind, with loads that are aligned and that are not, and a small one.
SHAPES = [
    ("full", 32, 64, SINGLE, 90),
    ("tied", 32, 63, SINGLE, 89),
    ("full", 3, 2, SINGLE, 80),
    ("diag", 256, 64, SINGLE, 89),
    ("spherical", 256, 385, DOUBLE, 80),
]
if os.environ.get("TORCHGMM_ALL_VARIANTS"):
    sizes = [1, 2, 3, 4, 5, 8, 9, 16, 17, 32, 35, 64]
    SHAPES = list(
        itertools.product(TYPES, (2, 8, 16, 32, 64), sizes, (SINGLE, DOUBLE), SHARED_MEMORY)
    )
elif triton.__version__.startswith("3.6."):
    SHAPES = SHAPES[::3]  # one of each kind of pass


@dataclass
class Card:
    """As much of a driver as the compiler asks."""

    capability: int

    def get_current_target(self):
        return GPUTarget("cuda", self.capability, 32)

    def get_current_device(self):
        return self.capability  # under which compiled kernels are kept

    def get_current_stream(self, device):
        return 0


def compiled(covariance_type, k, d, dtype, capability, monkeypatch):
    """Every kernel that such a model may launch."""
    built, cpu = {}, torch.device("cpu")

    def compile_only(kernel, n_programs, tile, *arguments):
        found = kernel.warmup(*arguments, grid=(n_programs,), **launch.options(tile))
        built[found.hash] = found

    triton.runtime.driver.set_active(Card(capability))
    monkeypatch.setattr(launch, "run", compile_only)
    variant = GpuVariant.of(Gaussian(covariance_type).structure, k, d, dtype)
    for normalize in True, False:
        trust.of_expect(variant, cpu, normalize)
    p, rows, origin = trust.example(variant)
    for want in "log_prob", "label":
        launch.score(variant, p, trust.placed(variant, rows, (), cpu)[0], origin, want)
    for each in {variant, variant.in_one_program(k, 100)}:
        fused.trial(each, cpu)
    if not variant.dense:
        trust.of_kmeans(variant, cpu)
    return built.values()


@pytest.mark.parametrize(("covariance_type", "k", "d", "dtype", "capability"), SHAPES, ids=str)
def test_no_spills_atomics_or_plain_tf32(
    covariance_type, k, d, dtype, capability, monkeypatch, tmp_path
):
    kernels = compiled(covariance_type, k, d, dtype, capability, monkeypatch)
    assert {"enter", "densities", "accumulate", "leave", "update"} <= {
        each.name for each in kernels
    }
    for kernel in kernels:
        (tmp_path / "kernel.cubin").write_bytes(kernel.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", tmp_path / "kernel.cubin"]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        assert set(re.findall(r"(?:STACK|LOCAL):(\d+)", usage)) == {"0"}, (kernel.name, usage)
        assert f".target sm_{capability}" in kernel.asm["ptx"]
        assert not re.findall(r"^\s*(?:@\S+\s+)?(?:atom|red)\.", kernel.asm["ptx"], re.M)
        assert "tf32" not in re.findall(r"inputPrecision = (\w+)", kernel.asm["ttir"])
        assert kernel.metadata.shared <= SHARED_MEMORY[capability]
