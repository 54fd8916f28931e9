"""What a GPU needs, as far as any machine can show it, and a check of each device present."""

import weakref
from collections import Counter
from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support import METHODS, blobs, close, model_of
from torchgmm import (
    EM,
    EMLayer,
    GaussianMixture,
    Gradient,
    MixtureDensityHead,
    MixtureModel,
    _devices,
    _tree,
    families,
    load,
)
from torchgmm._modules import steps

SYNCS = ("_local_scalar_dense", "_linalg_check_errors", "nonzero", "equal", "is_nonzero")


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen, self.dtypes = Counter(), set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.seen[function.overloadpacket.__name__] += 1
        result = function(*args, **kwargs or {})
        self.dtypes.add(getattr(result, "dtype", None))
        return result

    @property
    def syncs(self):
        return sum(self.seen[name] for name in SYNCS)


def every_unchecked_call(device, covariance_type="full", batch=2, k=3, dtype=None):
    """The operations of all that promises never to read a value."""
    options = {"covariance_type": covariance_type}
    model = GaussianMixture(k, 3, batch_shape=batch, weight_mode="projected", **options).to(device)
    gappy = GaussianMixture(k, 3, batch_shape=batch, missing="marginalize", **options).to(device)
    head, layer = (
        MixtureDensityHead(3, 3, k, **options).init_from(torch.randn(9, 3)).to(device),
        EMLayer(k, 3, n_iter=2, **options).to(device),
    )
    x, weight = torch.randn(batch, 40, 3, device=device), torch.rand(batch, 40, device=device)
    with Operations() as operations:
        losses = [
            model(x),
            gappy(x),
            model.l2e_loss(x, weight),
            head.log_prob(x, x),
            head.l2e_loss(x, x),
        ]
        losses += [head(x).rsample(), layer(x, weight).log_prob_rows(x)]
        sum(loss.sum() for loss in losses).backward()
        results = [model.em_step(x, weight), gappy.em_step(x), model.l2e_step(x, weight)]
        model.project_()
    assert {result.device.type for result in losses + results} == {torch.device(device).type}
    return operations


@pytest.mark.parametrize("where", ["meta", "cpu"])
def test_densities_steps_and_layers_never_read_a_value(covariance_type, where):
    assert every_unchecked_call(where, covariance_type).syncs == 0


@pytest.mark.parametrize(
    "family", [families.Bernoulli(), families.Poisson(), families.Categorical(3)]
)
def test_other_families_step_on_the_meta_device(family):
    model, x = MixtureModel(family, 3, 2, device="meta"), torch.zeros(9, 2, device="meta")
    assert model.em_step(x).is_meta
    assert model(x).shape == (9,)


def test_the_operations_do_not_grow_with_the_batch_or_the_components():
    few, many = every_unchecked_call("meta"), every_unchecked_call("meta", batch=30, k=17)
    assert many.seen == few.seen


@pytest.mark.parametrize("method", METHODS)
def test_a_fit_makes_no_tensor_on_the_default_device(method):
    x, _ = blobs(9000)
    with torch.device("meta"):
        model = GaussianMixture(3).fit(x, method, max_iter=2, tol=0, n_init=2)
    assert model.score(x).isfinite()


def test_autocast_and_tf32_cannot_degrade_a_pass():
    x, _ = blobs(40_000, dtype=torch.float32)
    wanted = model_of(dtype=torch.float32).fit(x, max_iter=3, tol=0)
    torch.set_float32_matmul_precision("medium")
    try:
        with _devices.full_precision(x.device):
            assert torch.backends.cuda.matmul.fp32_precision == "ieee"
            assert torch.backends.mkldnn.matmul.fp32_precision == "ieee"
        with torch.autocast("cpu", torch.bfloat16):
            found = model_of(dtype=torch.float32).fit(x, max_iter=3, tol=0)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert found.covariances.equal(wanted.covariances)


@pytest.mark.parametrize("own", ["none", "tf32"])
def test_turning_tf32_off_leaves_each_setting_as_it_was(own):
    matmul = torch.backends.cuda.matmul
    matmul.fp32_precision, torch.backends.fp32_precision = own, "tf32"
    try:
        with _devices.full_precision(torch.device("cpu")):
            assert (matmul.fp32_precision, torch.backends.fp32_precision) == ("ieee", "tf32")
        assert matmul.fp32_precision == "tf32"
        torch.backends.fp32_precision = "ieee"
        assert matmul.fp32_precision == ("ieee" if own == "none" else own)
    finally:
        matmul.fp32_precision = torch.backends.fp32_precision = "none"


@pytest.mark.parametrize("name", ["gpu", "cuda:99"])
def test_load_blames_a_device_that_is_not_there(name, tmp_path):
    model_of().save(tmp_path / "model.safetensors")
    with pytest.raises(ValueError, match=f"^The device '{name}' cannot be used"):
        load(tmp_path / "model.safetensors", device=name)


@pytest.mark.parametrize("method", [*METHODS, EM(accelerate=True)], ids=str)
def test_a_device_without_float64_has_a_path(method, monkeypatch):
    x, _ = blobs(dtype=torch.float32)
    wanted = GaussianMixture(3).fit(x, method, seed=0, n_init=4).score(x)
    monkeypatch.setattr(_devices, "_LIMITED", ("cpu",))
    model = GaussianMixture(3)
    with Operations() as operations:
        model.fit(x, method, seed=0, n_init=4, max_iter=40, tol=0)
    close(model.score(x), wanted, 5e-3)
    assert torch.float64 not in operations.dtypes | every_unchecked_call("cpu").dtypes


def test_rows_that_a_cpu_takes_in_blocks_are_one_block_elsewhere():
    def blocks(device):
        model, x = GaussianMixture(8, 4, device=device), torch.zeros(200_000, 4, device=device)
        with Operations() as operations:
            model(x)
        return operations.seen["logsumexp"]

    assert blocks("meta") == 1 < blocks("cpu")


class Allocations(TorchDispatchMode):
    """The most bytes that results hold at one time."""

    def __init__(self):
        super().__init__()
        self.held, self.peak = {}, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        given = {id(tensor.untyped_storage()) for tensor in _tree.leaves(args)}
        for tensor in _tree.leaves(tuple(result) if isinstance(result, list) else result):
            storage = tensor.untyped_storage()
            if id(storage) not in given and id(storage) not in self.held:
                self.held[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.held.pop, id(storage))
        self.peak = max(self.peak, sum(self.held.values()))
        return result


def large_call(name):
    """On `meta`, with what it may take besides its data."""
    n, d = (200_000, 16) if "missing" in name else (10**6, 64)
    missing = "marginalize" if "missing" in name else "raise"
    model = GaussianMixture(8, d, missing=missing, device="meta")
    x = torch.empty(n, d, device="meta")
    if name == "gradient":
        p, rows, problem = steps.arguments(
            model._snapshot(), model._origin(), model._spec.read(x), False
        )
        return lambda: Gradient()._expect(Gradient()._begin(p, problem), problem, rows), 0
    return {
        "sample": (lambda: model.sample(n), x.nbytes),
        "log_prob with missing values": (torch.no_grad()(lambda: model(x)), 4 * n),
        "training with missing values": (lambda: model(x).sum().backward(), 4 * n),
        "training": (lambda: model(x).sum().backward(), 4 * n),
        "em_step": (lambda: model.em_step(x), 0),
        "em_step with missing values": (lambda: model.em_step(x), 0),
    }[name]


@pytest.mark.parametrize(
    "name",
    [
        *("gradient", "sample", "log_prob with missing values"),
        *("training", "training with missing values", "em_step", "em_step with missing values"),
    ],
)
def test_blocks_keep_a_large_call_within_the_budget(name):
    call, result = large_call(name)
    with Allocations() as allocations:
        call()
    assert 1e8 < allocations.peak - result < 2e9


def test_a_small_card_has_smaller_blocks(monkeypatch):
    def size(memory):
        card = SimpleNamespace(total_memory=memory)
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: card)
        return _devices.block_size(torch.device("cuda"))

    assert 4 * size(4 * 2**30) == size(80 * 2**30)


@pytest.mark.parametrize("method", METHODS)
def test_each_device_present_finds_the_fit_of_float64_on_the_cpu(device, method):
    x, _ = blobs(6000)
    options = {"seed": 0, "n_init": 4, "tol": 1e-4}
    model = GaussianMixture(3).fit(x.float().to(device), method, **options)
    assert model.sample(3, seed=0).device.type == model.predict(x).device.type == device.type
    close(model.score(x), GaussianMixture(3).fit(x, method, **options).score(x), 2e-3)
    every_unchecked_call(device)
