"""The kernels on the simulated device, where their launches and waits are counted."""

import pytest
import torch

from benchmarks.cases import CASES, Problem
from tests.simulated import device as simulator
from tests.simulated.device import DEVICE, watch
from tests.simulated.test_waits import gaussian, more_waits, steps_and_densities, waits
from tests.support import blobs, close
from tests.triton_only.interpreter import run_checked
from tests.triton_only.plugin import widen_tiles
from torchgmm import GaussianMixture
from torchgmm._passes.gpu import launch


@pytest.fixture(autouse=True)
def _on_the_simulated_device(monkeypatch, _checked):
    def run(kernel, grid, options, *arguments):
        assert all(map(simulator.is_here, filter(torch.is_tensor, arguments)))
        simulator.count("launches")
        plain = (simulator.behind(each) if torch.is_tensor(each) else each for each in arguments)
        run_checked(kernel, grid, options, *plain)

    monkeypatch.setattr(launch, "run", run)
    monkeypatch.setenv("TORCHGMM_KERNEL", "fused")


def test_no_step_or_density_waits_once_its_variant_is_checked():
    call = steps_and_densities()
    assert any("gpu.trust" in place for place in waits(call))
    assert not waits(call)


@pytest.mark.parametrize("method", ["em", "l2e"])
def test_a_fit_waits_at_most_once_in_eight_passes(method):
    x = blobs(100, gap=2)[0].to(DEVICE)
    gaussian()().fit(x, method, max_iter=1, tol=0)
    assert more_waits(gaussian(), x, method) <= 4


def test_the_default_fit_of_2000_small_mixtures_makes_under_3000_launches(monkeypatch):
    widen_tiles(monkeypatch, models=256, rows=512)
    # Shorter calls take more launches, but spare the interpreter the models that have stopped.
    monkeypatch.setattr("torchgmm._methods.fused._RECORDED", 40_000)
    x = torch.from_numpy(Problem.of(CASES["many-small"]).x)
    with watch() as ledger:  # the checks on first use included
        found = GaussianMixture(3).fit(x.to(DEVICE), seed=0)
    assert ledger.launches.total() < 3000
    monkeypatch.setenv("TORCHGMM_KERNEL", "torch")
    wanted = GaussianMixture(3).fit(x.double(), seed=0)
    assert found.report.converged.all()
    close(found.report.log_likelihood.mean(), wanted.report.log_likelihood.mean(), 1e-5)
