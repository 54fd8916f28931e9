import gc

import pytest
import torch

from tests.support import DEVICES, TYPES


def pytest_collection_finish():
    gc.freeze()  # or each full collection would go through all that has been imported


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=TYPES)
def covariance_type(request):
    return request.param


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["torch", "fused"])
def kernel(request, monkeypatch):
    """Runs a test once with each pass."""
    if request.param == "fused":
        pytest.importorskip("numba")
    monkeypatch.setenv("TORCHGMM_KERNEL", request.param)
