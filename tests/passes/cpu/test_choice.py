import subprocess
import sys

import pytest
import torch

from tests.support import blobs, quietly, same_parameters
from torchgmm import GaussianMixture
from torchgmm._passes import cpu

LARGE = [(1, 1_000_000, 2, 8, True), (2000, 500, 2, 3, True), (1, 20_000, 384, 16, False)]
SMALL = [(1, 300, 2, 2, True), (32, 5000, 20, 10, True), (1, 20_000, 2, 2, True)]


@pytest.fixture(autouse=True)
def _numba_without_a_choice(monkeypatch):
    monkeypatch.delenv("TORCHGMM_KERNEL", raising=False)
    monkeypatch.setattr(cpu, "_installed", lambda: True)


def test_only_large_passes_use_the_kernel():
    assert all(cpu.wins(*shape) for shape in LARGE)
    assert not any(cpu.wins(*shape) for shape in SMALL)


@pytest.mark.parametrize(("choice", "fused"), [("torch", False), ("fused", True)])
def test_the_environment_overrides_the_size(choice, fused, monkeypatch):
    monkeypatch.setenv("TORCHGMM_KERNEL", choice)
    assert {cpu.wins(*shape) for shape in LARGE + SMALL} == {fused}


def test_an_unknown_choice_is_refused(monkeypatch):
    monkeypatch.setenv("TORCHGMM_KERNEL", "numba")
    with pytest.raises(ValueError, match="TORCHGMM_KERNEL is 'numba'"):
        cpu.wins(*SMALL[0])


def test_without_numba_the_kernel_is_unused_and_cannot_be_forced(monkeypatch):
    monkeypatch.setattr(cpu, "_installed", lambda: False)
    assert not cpu.wins(*LARGE[0])
    monkeypatch.setenv("TORCHGMM_KERNEL", "fused")
    with pytest.raises(ImportError, match="needs numba"):
        cpu.wins(*LARGE[0])


@pytest.mark.parametrize("layout", ["batch", "stream", "groups"])
def test_a_large_fit_keeps_to_the_kernel_in_its_small_passes(layout, monkeypatch):
    pytest.importorskip("numba")
    sets = torch.stack([blobs(200, gap=gap, seed=gap)[0] for gap in (3, 5, 9, 20)])
    groups = torch.repeat_interleave(torch.tensor([450, 200, 100, 50]))
    data, options = {
        "batch": (sets, {}),
        "stream": ([{"x": rows} for rows in sets], {}),
        "groups": (blobs(800)[0], {"groups": groups}),
    }[layout]

    def fit():
        with quietly():
            return GaussianMixture(3).fit(data, seed=0, n_init=1, tol=1e-5, **options)

    expected = fit()
    monkeypatch.setattr(cpu, "wins", lambda n_models, n_rows, *_: n_models * n_rows >= 800)
    for module in "direct", "lifted":
        monkeypatch.delattr(f"torchgmm._passes.{module}.gather")
    same_parameters(fit(), expected)


def test_choosing_does_not_import_numba():
    code = f"""
import sys
from torchgmm._passes import cpu
cpu.wins{LARGE[0]}
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
