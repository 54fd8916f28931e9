"""The kernels as the compiler makes them for real cards, which needs no card.

`TORCHGMM_ALL_VARIANTS=1` compiles every variant, which takes an hour.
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

from torchgmm._passes.gpu import launch, trust
from torchgmm._passes.gpu.variant import GpuVariant
from torchgmm.families import Gaussian

SINGLE, DOUBLE = torch.float32, torch.float64
# The commonest, the smallest, and the largest of each kind: whole or not, four warps or eight.
SHAPES = [
    ("full", 3, 2, SINGLE),
    ("diag", 2, 1, SINGLE),
    ("full", 4, 8, SINGLE),
    ("full", 8, 8, SINGLE),
    ("full", 16, 4, DOUBLE),
    ("full", 16, 8, DOUBLE),
    ("diag", 8, 8, DOUBLE),
]
if os.environ.get("TORCHGMM_ALL_VARIANTS"):
    SHAPES = list(itertools.product(("full", "diag"), (2, 4, 8, 16), range(1, 9), (SINGLE, DOUBLE)))
TRIALS = [
    (trust.of_expect, True),
    (trust.of_expect, False),
    (trust.of_iterate,),
    *((trust.of_score, want) for want in ("log_prob", "joint", "posterior")),
]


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


@pytest.mark.parametrize("capability", [80, 89, 90])
@pytest.mark.parametrize(("covariance_type", "k", "d", "dtype"), SHAPES, ids=str)
def test_no_spills_atomics_or_tf32(covariance_type, k, d, dtype, capability, monkeypatch, tmp_path):
    built = {}

    def compile_only(kernel, grid, options, *arguments):
        found = kernel.warmup(*arguments, grid=grid, **options)
        built[found.hash] = found

    triton.runtime.driver.set_active(Card(capability))
    monkeypatch.setattr(launch, "run", compile_only)
    family = Gaussian(covariance_type)
    variant = GpuVariant.of(k, d, family.structure.dense, dtype)
    p, rows = trust.example(variant, family)
    for trial, *options in TRIALS:
        trial(variant, p, rows, torch.device("cpu"), *options)
    launch.score(variant, p, trust.placed(variant, rows, p, torch.device("cpu"))[0], "label")

    assert len(built) == 9
    for kernel in built.values():
        (tmp_path / "kernel.cubin").write_bytes(kernel.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", tmp_path / "kernel.cubin"]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        assert set(re.findall(r"(?:STACK|LOCAL):(\d+)", usage)) == {"0"}, (kernel.name, usage)
        assert f".target sm_{capability}" in kernel.asm["ptx"]
        assert not re.findall(
            r"^\s*(?:@\S+\s+)?(?:atom|red|w?g?mma)\.|\.tf32", kernel.asm["ptx"], re.M
        )
        assert kernel.metadata.shared <= 48 * 1024
