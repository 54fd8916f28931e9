import os
import sys
from unittest import mock

import pytest
import torch

from tests.support import blobs, model_of, same_parameters
from torchgmm import GaussianMixture
from torchgmm._methods import fused
from torchgmm._passes import gpu as package
from torchgmm._passes.gpu import kernel
from torchgmm._passes.gpu.trust import Trust
from torchgmm._passes.gpu.variant import GpuVariant
from torchgmm._passes.kernel import Workload
from torchgmm._passes.pass_ import KERNELS, Pass
from torchgmm.families import Gaussian, Poisson

pytestmark = pytest.mark.first_use


@pytest.fixture(autouse=True)
def _as_in_a_new_process(monkeypatch):
    monkeypatch.setattr(KERNELS[0], "trust", Trust())


def falls_back(device, cause):
    x, options = blobs(60, 2, 2)[0].to(device), {"n_init": 1, "seed": 0, "max_iter": 1, "tol": 0}
    with pytest.warns(RuntimeWarning, match=f"failed their check.*{cause}") as caught:
        found = [GaussianMixture(2).fit(x, **options) for _ in range(2)]
    assert len(caught) == 1
    with mock.patch.dict(os.environ, TORCHGMM_KERNEL="torch"):
        for model in found:
            same_parameters(model, GaussianMixture(2).fit(x, **options))


@pytest.mark.parametrize(
    ("name", "fault"),
    [("accumulate", "off by"), ("iterate", "off by"), ("densities", "shared memory")],
)
def test_a_wrong_or_broken_kernel_gives_one_warning_and_the_right_fit(
    gpu, name, fault, monkeypatch
):
    from triton.runtime.errors import OutOfResources

    from torchgmm._passes.gpu import launch

    def run(function, n_programs, tile, first, *rest, sound=launch.run):
        if function.__name__ == name:
            if fault == "shared memory":
                raise OutOfResources(2**16, 2**15, fault)
            first = first._replace(x=first.x + 1e-3)
        sound(function, n_programs, tile, first, *rest)

    monkeypatch.setattr(launch, "run", run)
    falls_back(gpu, fault)


def test_so_does_a_machine_without_triton(monkeypatch):
    monkeypatch.setenv("TORCHGMM_KERNEL", "fused")
    monkeypatch.setattr(kernel, "interpreted", lambda: True)
    for name in "launch", "points", "em":
        monkeypatch.delattr(package, name, raising=False)
        monkeypatch.setitem(sys.modules, f"{package.__name__}.{name}", None)
    falls_back("cpu", "ModuleNotFoundError")


@pytest.mark.parametrize("d", [1, 9])
def test_sound_kernels_pass_their_check(gpu, covariance_type, d):
    """Whose floor binds in some directions and not in others."""
    variant = GpuVariant.of(Gaussian(covariance_type).structure, 3, d, torch.float64)
    assert KERNELS[0].trust.allows(fused.trial, variant, gpu)


@pytest.mark.real_tiles
def test_each_variant_is_checked_once(gpu, launches):
    def count(model):
        launches.clear()
        model.to(gpu).score(blobs(20, model.n_features)[0])
        return launches.count("densities")

    assert [count(model_of(d=d, k=k)) for d, k in [(2, 3), (2, 3), (3, 3), (2, 5)]] == [2, 1, 2, 1]


@pytest.mark.parametrize(
    ("choice", "family", "d", "card", "takes"),
    [
        ("fused", Gaussian(), 64, (8, 0), True),
        ("fused", Gaussian("diag"), 5000, (12, 0), True),
        ("", Gaussian(), 2, (9, 0), False),
        ("fused", Gaussian("tied"), 65, (9, 0), False),
        ("fused", Gaussian("tied"), 16, (9, 0), True),
        ("fused", Gaussian("tied"), 64, (9, 0), False),
        ("fused", Poisson(), 2, (9, 0), False),
        ("fused", Gaussian(), 2, (7, 5), False),
        ("fused", Gaussian(), 2, "ROCm", False),
    ],
)
def test_the_kernels_are_for_gaussians_on_recent_cards_and_must_be_asked_for(
    choice, family, d, card, takes, monkeypatch
):
    monkeypatch.setenv("TORCHGMM_KERNEL", choice)
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setattr(torch.version, "hip", "7.0" if card == "ROCm" else None)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: card)
    workload = Workload(family, 1, 5000, 10_000, d, torch.float32, torch.device("cuda"))
    assert (Pass.choose(workload).kernel is KERNELS[0]) == takes
