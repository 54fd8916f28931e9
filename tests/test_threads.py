"""A seed gives its result in any thread, and leaves what the threads share as it was."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.support import blobs, model_of
from torchgmm import GaussianMixture, MixtureModel, _devices
from torchgmm.families import Bernoulli, Categorical, Poisson, Product

X = blobs(60)[0]


class OwnPoisson(Poisson):
    def sample(self, natural):
        return torch.poisson(natural.squeeze(-1).exp())


class Jittered:
    def __iter__(self):
        return (rows + 0.1 * torch.randn_like(rows) for rows in X.split(20))


class Reseeding:
    def __iter__(self):
        torch.manual_seed(3)
        return iter(Jittered())


def fitted(loader, seed):
    return GaussianMixture(2).fit(loader, "gradient", n_init=1, max_iter=3, tol=0, seed=seed).means


DISCRETE = MixtureModel(Product([(Poisson(), 0), (Bernoulli(), 1), (Categorical(3), 2)]), 2, 3)
SHUFFLED = DataLoader(TensorDataset(X), 20, shuffle=True)
CALLS = {
    "gaussian": lambda seed: model_of().sample(2000, seed),
    "discrete": lambda seed: DISCRETE.sample(2000, seed),
    "loader": lambda seed: fitted(SHUFFLED, seed),
    "own family": lambda seed: MixtureModel(OwnPoisson(), 2, 3).sample(2000, seed),
    "own loader": lambda seed: fitted(Jittered(), seed),
}


@pytest.fixture
def _restless():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


@pytest.mark.usefixtures("_restless")
@pytest.mark.parametrize("name", CALLS)
def test_threads_repeat_their_seeds(name):
    state = torch.get_rng_state()
    wanted = [CALLS[name](seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(CALLS[name], [*range(4)] * 4))
    assert all(map(torch.equal, found, wanted * 4))
    assert not wanted[0].equal(wanted[1])
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize("name", ["gaussian", "discrete", "loader"])
def test_the_librarys_own_draws_never_touch_the_global_generator(name, monkeypatch):
    monkeypatch.delattr(torch, "set_rng_state")
    state = torch.get_rng_state()
    CALLS[name](0)
    assert torch.get_rng_state().equal(state)
    assert SHUFFLED.generator is SHUFFLED.sampler.generator is None


def test_a_loader_that_seeds_itself_still_gives_the_same_rows():
    assert fitted(Reseeding(), 0).equal(fitted([(rows,) for rows in Reseeding()], 0))


def test_tf32_stays_off_until_the_last_thread_has_ended_its_pass():
    entered, left = threading.Event(), threading.Event()

    def later():
        with _devices.full_precision(X.device):
            entered.set()
            left.wait(20)
            return torch.backends.cuda.matmul.fp32_precision

    torch.set_float32_matmul_precision("high")
    try:
        with ThreadPoolExecutor(1) as pool:
            with _devices.full_precision(X.device):
                inside = pool.submit(later)
                entered.wait(20)
            left.set()
        assert (inside.result(), torch.get_float32_matmul_precision()) == ("ieee", "high")
    finally:
        torch.set_float32_matmul_precision("highest")
