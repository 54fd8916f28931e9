"""The kernels on the simulated device, where their launches and waits are counted."""

from dataclasses import replace

import pytest
import torch

from benchmarks.gpu.times import LARGE
from tests.simulated import device as simulator
from tests.simulated.device import DEVICE, watch
from tests.simulated.test_waits import gaussian, more_waits, steps_and_densities, waits
from tests.support import blobs, close, model_of
from tests.test_devices import Allocations
from tests.triton_only.interpreter import run_checked
from tests.triton_only.plugin import widen_tiles
from torchgmm import EM, GaussianMixture
from torchgmm._methods import fused
from torchgmm._modules import steps
from torchgmm._passes.gpu import launch, trust
from torchgmm._passes.gpu.kernel import GpuKernel


def behind(argument):
    if isinstance(argument, tuple):
        return type(argument)(*map(behind, argument))
    assert simulator.is_here(argument) or not torch.is_tensor(argument)
    return simulator.behind(argument) if torch.is_tensor(argument) else argument


@pytest.fixture(autouse=True)
def _on_the_simulated_device(monkeypatch, _checked):
    def run(kernel, n_programs, tile, *arguments):
        simulator.count("launches")
        run_checked(kernel, n_programs, tile, *map(behind, arguments))

    monkeypatch.setattr(launch, "run", run)
    monkeypatch.setenv("TORCHGMM_KERNEL", "fused")


@pytest.fixture
def only_counted(monkeypatch, _on_the_simulated_device):
    """No launch depends on a value, so shapes that the interpreter is too slow for need not run."""
    monkeypatch.setattr(launch, "run", lambda *_: simulator.count("launches"))


@torch.no_grad()
def iterations(model, x):
    """A call that makes so many, under a prior and a floor."""
    p, rows, problem = steps.arguments(
        model._snapshot(), model._origin(), model._spec.read(x), False
    )
    state, problem = EM()._begin(p, problem), replace(problem, estimator=trust.estimator(p))
    assert fused.declines(EM(), state, problem, [rows]) is None
    return lambda count: fused.iterate(EM(), state, problem, [rows], count, seed=0)


@pytest.mark.first_use
def test_no_step_or_density_waits_once_its_variant_is_checked():
    call = steps_and_densities()
    assert any("gpu.trust" in place for place in waits(call))
    assert not waits(call)


@pytest.mark.parametrize("method", ["em", "l2e"])
def test_a_fit_waits_at_most_once_in_eight_passes(method):
    assert more_waits(gaussian(), blobs(100, gap=2)[0].to(DEVICE), method) <= 4


@pytest.mark.real_tiles
@pytest.mark.parametrize("case", LARGE.values(), ids=LARGE)
def test_an_iteration_is_at_most_eight_launches_and_no_wait(case, only_counted):
    model = model_of(case.covariance_type, case.n_components, case.n_features, dtype=torch.float32)
    call = iterations(model.to(DEVICE), torch.zeros(case.n_rows, case.n_features, device=DEVICE))
    with watch() as one:
        call(1)
    with watch() as eleven:
        call(11)
    assert 0 < eleven.launches.total() - one.launches.total() <= 80
    assert not eleven.waits


@pytest.mark.real_tiles
def test_ten_million_rows_keep_to_the_memory_budget(covariance_type, only_counted):
    model = GaussianMixture(1024, 64, covariance_type=covariance_type, device="meta")
    x = torch.empty(10**7, 64, device="meta")
    call = iterations(model, x)
    for job in lambda: call(1), lambda: model.em_step(x), lambda: model.log_prob(x):
        with Allocations() as allocations, torch.no_grad():
            job()
        assert 1e7 < allocations.peak < 2e9


@pytest.mark.parametrize(("shape", "budget"), [((12, 500, 2), 5e5), ((2100, 2), 3e6)], ids=str)
def test_a_default_fit_is_as_good_from_a_fraction_of_the_launches(shape, budget, monkeypatch):
    """Those do not grow with the models or the starts, so the interpreter is given few."""
    widen_tiles(monkeypatch, rows=512, models=16)
    monkeypatch.setattr(GpuKernel, "budget", budget)
    x = blobs(torch.Size(shape[:-1]).numel(), 2, 4, dtype=torch.float32)[0].view(shape).to(DEVICE)
    with watch() as ours:
        found = GaussianMixture(4).fit(x, seed=0)
    monkeypatch.setenv("TORCHGMM_KERNEL", "torch")
    with watch() as theirs:
        wanted = GaussianMixture(4).fit(x, seed=0)
    assert 4 * ours.launches.total() < theirs.launches.total()
    assert ours.waits.total() <= theirs.waits.total()
    assert found.report.converged.all()
    close(found.report.log_likelihood, wanted.report.log_likelihood, 1e-4)
