import subprocess
import sys
from dataclasses import replace

import pytest
import torch

from tests.support import blobs, model_of, quietly, same_parameters
from torchgmm import GaussianMixture
from torchgmm._passes.cpu import kernel as cpu
from torchgmm._passes.kernel import Workload
from torchgmm._passes.pass_ import Pass
from torchgmm._passes.products import ProductsKernel
from torchgmm._passes.reference import ReferenceKernel
from torchgmm.families import Gaussian, Poisson


def workload(n_models, n_rows, n_features, n_components, covariance_type="full"):
    shape = n_models, n_components, n_rows, n_features
    return Workload(Gaussian(covariance_type), *shape, torch.float32, torch.device("cpu"))


LARGE = [workload(1, 10**6, 2, 8), workload(2000, 500, 2, 3), workload(1, 20_000, 384, 16, "diag")]
SMALL = [workload(1, 300, 2, 2), workload(32, 5000, 20, 10), workload(1, 20_000, 2, 2)]


def chosen(workloads):
    return {type(Pass.choose(each).kernel) for each in workloads}


@pytest.fixture(autouse=True)
def _numba_without_a_choice(monkeypatch):
    monkeypatch.delenv("TORCHGMM_KERNEL", raising=False)
    monkeypatch.setattr(cpu, "_installed", lambda: True)


def test_only_large_passes_are_compiled():
    assert chosen(LARGE) == {cpu.CpuKernel}
    assert chosen(SMALL) == {ProductsKernel}


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        ({"labels": True}, ProductsKernel),
        ({"device": torch.device("cuda"), "n_rows": 10**7}, ProductsKernel),
        ({"device": torch.device("cuda")}, ReferenceKernel),
        ({"device": torch.device("cuda"), "n_rows": 10**7, "purpose": "score"}, ReferenceKernel),
        ({"missing": True}, ReferenceKernel),
        ({"family": Poisson()}, ReferenceKernel),
    ],
)
def test_what_one_kernel_cannot_do_falls_to_the_next(change, kind):
    assert chosen(replace(each, **change) for each in LARGE) == {kind}


@pytest.mark.parametrize(("choice", "kind"), [("torch", ProductsKernel), ("fused", cpu.CpuKernel)])
def test_the_environment_overrides_the_size(choice, kind, monkeypatch):
    monkeypatch.setenv("TORCHGMM_KERNEL", choice)
    assert chosen(LARGE + SMALL) == {kind}


def test_the_debug_log_says_why_each_kernel_declines(caplog):
    with caplog.at_level("DEBUG", "torchgmm"):
        GaussianMixture(2).fit(blobs()[0], n_init=1)
    assert "CpuKernel declines: the job is too small" in caplog.text
    assert "ProductsKernel takes" in caplog.text


def test_an_unknown_choice_is_refused(monkeypatch):
    monkeypatch.setenv("TORCHGMM_KERNEL", "numba")
    with pytest.raises(ValueError, match="TORCHGMM_KERNEL is 'numba'"):
        chosen(SMALL)


def test_without_numba_the_kernel_is_unused_and_cannot_be_forced(monkeypatch):
    monkeypatch.setattr(cpu, "_installed", lambda: False)
    assert chosen(LARGE) == {ProductsKernel}
    monkeypatch.setenv("TORCHGMM_KERNEL", "fused")
    with pytest.raises(ImportError, match="needs numba"):
        chosen(LARGE)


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
    monkeypatch.setattr(
        cpu.CpuKernel, "declines", lambda _, w: None if w.n_models * w.n_rows >= 800 else "small"
    )
    for kind in ReferenceKernel, ProductsKernel:
        monkeypatch.setattr(kind, "expect", None)
    same_parameters(fit(), expected)


def test_labels_that_the_first_pass_did_not_see_still_count(kernel):
    x, labels = blobs(gap=2)

    class LateLabels:
        passes = 0

        def __iter__(self):
            self.passes += 1  # the first two are a glance and the survey
            yield {"x": x, "labels": labels} if self.passes > 2 else {"x": x}

    options = {"max_iter": 3, "tol": 0}
    expected = model_of().fit(x, labels=labels, **options)
    same_parameters(model_of().fit(LateLabels(), **options), expected)


def test_choosing_does_not_import_numba():
    code = """
import sys, torch
from torchgmm._passes.pass_ import Pass, Workload
from torchgmm.families import Gaussian
Pass.choose(Workload(Gaussian(), 1, 8, 10**6, 2, torch.float32, torch.device("cpu")))
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
