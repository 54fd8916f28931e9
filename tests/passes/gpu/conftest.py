import pytest
import torch

from torchgmm._passes.gpu.kernel import interpreted


@pytest.fixture
def gpu(monkeypatch):
    """The device on which the kernels run, which are asked for."""
    if not (interpreted() or torch.cuda.is_available()):
        pytest.skip("scripts/test-kernels runs this in Triton's interpreter")
    monkeypatch.setenv("TORCHGMM_KERNEL", "fused")
    return torch.device("cpu" if interpreted() else "cuda")


@pytest.fixture
def launches(gpu, monkeypatch):
    """The names of the kernels as they are launched."""
    from torchgmm._passes.gpu import launch

    names, run = [], launch.run
    monkeypatch.setattr(launch, "run", lambda k, *rest: (names.append(k.__name__), run(k, *rest)))
    return names
