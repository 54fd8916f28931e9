import os
import sys
from unittest import mock

import pytest
import torch

from tests.support import blobs, model_of, same_parameters
from torchgmm._passes import gpu as package
from torchgmm._passes.gpu import kernel
from torchgmm._passes.gpu.trust import Trust
from torchgmm._passes.kernel import Workload
from torchgmm._passes.pass_ import KERNELS, Pass
from torchgmm.families import Gaussian, Poisson


@pytest.fixture(autouse=True)
def _as_in_a_new_process(monkeypatch):
    monkeypatch.setattr(KERNELS[0], "trust", Trust())


def falls_back(device, cause):
    x, options = blobs(gap=3)[0], {"max_iter": 3, "tol": 0}
    with pytest.warns(RuntimeWarning, match=f"failed their check.*{cause}") as caught:
        found = [model_of().to(device).fit(x, **options) for _ in range(2)]
    assert len(caught) == 1
    with mock.patch.dict(os.environ, TORCHGMM_KERNEL="torch"):
        for model in found:
            same_parameters(model, model_of().fit(x, **options))


@pytest.mark.parametrize("name", ["sweep", "iterate", "score"])
@pytest.mark.parametrize("fault", ["off by", "ptxas"])
def test_a_wrong_or_broken_kernel_gives_one_warning_and_the_right_fit(
    gpu, name, fault, monkeypatch
):
    from torchgmm._passes.gpu import launch

    def run(function, grid, options, x, *rest, sound=launch.run):
        if function.__name__ == name and fault == "ptxas":
            raise RuntimeError("ptxas failed")
        sound(function, grid, options, x + 1e-3 if function.__name__ == name else x, *rest)

    monkeypatch.setattr(launch, "run", run)
    falls_back(gpu, fault)


def test_so_does_a_machine_without_triton(monkeypatch):
    monkeypatch.setenv("TORCHGMM_KERNEL", "fused")
    monkeypatch.setattr(kernel, "runs_on", lambda device: True)
    monkeypatch.delattr(package, "launch", raising=False)
    monkeypatch.delitem(sys.modules, f"{package.__name__}.launch", raising=False)
    monkeypatch.setitem(sys.modules, f"{package.__name__}.frames", None)
    monkeypatch.delattr(package, "frames", raising=False)
    falls_back("cpu", "ModuleNotFoundError")


def test_each_variant_is_checked_once(gpu, launches):
    def count(model):
        launches.clear()
        model.to(gpu).score(blobs(20, model.n_features)[0])
        return launches.count("score")

    assert [count(model_of(d=d)) for d in (2, 2, 3, 2)] == [2, 1, 2, 1]


@pytest.mark.parametrize(
    ("choice", "family", "k", "d", "wins"),
    [
        ("fused", Gaussian(), 16, 8, True),
        ("", Gaussian(), 3, 2, False),
        ("fused", Gaussian(), 17, 2, False),
        ("fused", Gaussian("diag"), 3, 9, False),
        ("fused", Poisson(), 3, 2, False),
    ],
)
def test_the_kernels_are_for_small_gaussians_and_must_be_asked_for(
    choice, family, k, d, wins, monkeypatch
):
    monkeypatch.setenv("TORCHGMM_KERNEL", choice)
    workload = Workload(family, 1, k, 1000, d, torch.float32, torch.device("cuda"))
    assert (Pass.choose(workload).kernel is KERNELS[0]) == wins
