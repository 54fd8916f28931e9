import pytest

from tests.simulated import device as simulator
from torchgmm import _devices
from torchgmm._distribution import tails


@pytest.fixture(autouse=True)
def _no_generator(monkeypatch):
    """A device that is written in Python can have only the global one."""
    monkeypatch.setattr(tails, "generator_from", lambda seed, device: None)


@pytest.fixture
def like_mps(monkeypatch):
    monkeypatch.setattr(simulator, "like_mps", True)
    monkeypatch.setattr(_devices, "_LIMITED", (simulator.DEVICE_TYPE,))
