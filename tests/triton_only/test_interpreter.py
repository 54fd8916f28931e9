"""The checks of the interpreter can fail."""

import pytest
import torch
import triton
import triton.language as tl

from tests.triton_only.interpreter import run_checked


@triton.jit
def faulty(table, FAULT: tl.constexpr):
    own = table + 4 * tl.program_id(0) + tl.arange(0, 4)
    values = tl.load(own + (FAULT == "out of bounds") * 8)
    if FAULT != "write follows a read":
        tl.debug_barrier()
    tl.store(own, values + 1)
    if FAULT != "read follows a write":
        tl.debug_barrier()
    tl.load(table if FAULT == "reads what another writes" else own)
    tl.debug_barrier()
    if FAULT == "writes what another uses":
        tl.store(table, 0.0)
    if FAULT == "two threads":
        tl.store(own - tl.arange(0, 4), values)


def test_a_sound_kernel_passes():
    run_checked(faulty, 2, None, table := torch.zeros(8), "")
    assert table.tolist() == [1] * 8


@pytest.mark.parametrize(
    "fault",
    [
        *("out of bounds", "write follows a read", "read follows a write"),
        *("reads what another writes", "writes what another uses", "two threads"),
    ],
)
def test_a_planted_fault_is_found(fault):
    with pytest.raises(triton.TritonError, match=fault):
        run_checked(faulty, 2, None, torch.zeros(8), fault)
