"""What the process may not have is refused, whichever limit forbids it."""

import subprocess
import sys

import pytest
import torch

from torchgmm import GaussianMixture, _memory
from torchgmm._modules import fitting

LIMITED = """
import resource, psutil, torch, torchgmm
from torchgmm import GaussianMixture
room = psutil.Process().memory_info().vms + 10**9
resource.setrlimit(resource.RLIMIT_AS, (room, room))
model, x = GaussianMixture(500, 2), torch.zeros(10**6, 2)
for request in (
    lambda: GaussianMixture(8).fit(torch.randn(20, 2000)),
    lambda: GaussianMixture(50, 3000),
    lambda: torchgmm.MixtureModel(torchgmm.families.Categorical(), 9).fit(torch.arange(20) * 10**4),
    lambda: model.sample(10**9),
    lambda: model.predict_proba(x),
    lambda: model.distribution().condition(0, x[:, :1]),
):
    try:
        request()
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_a_request_past_the_address_space_is_refused():
    done = subprocess.run([sys.executable, "-c", LIMITED], capture_output=True, text=True)
    assert done.stdout.count("GB of memory, and this process can have") == 6, done.stderr


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/jobs/7", {"jobs/7/memory.max": "max", "jobs/memory.max": "500000000"}),
        ("0::/not/mounted", {"memory.max": "500000000"}),
        ("5:cpu:/a\n4:memory:/job\n0::/", {"memory/job/memory.limit_in_bytes": "500000000\n"}),
    ],
)
def test_a_request_past_a_cgroups_limit_is_refused(membership, files, tmp_path, monkeypatch):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "cgroup")
    with pytest.raises(ValueError, match=r"can have 0\.5 GB"):
        GaussianMixture(8).fit(torch.randn(20, 1000))


def test_what_the_estimate_lets_through_gets_the_same_advice(monkeypatch):
    monkeypatch.setattr(fitting, "solve", lambda _: torch.empty(2**60, dtype=torch.uint8))
    with pytest.raises(ValueError, match=r"more memory than this process can have\. Use cov"):
        GaussianMixture(1).fit(torch.randn(20, 2))
