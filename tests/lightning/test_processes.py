"""Two gloo processes go through every case once, and each test looks at one result."""

import itertools
import os
import socket
from functools import partial

import pytest
import torch
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, IterableDataset

from tests.lightning.processes import context
from tests.lightning.support import MEANS, assert_same, blobs, loader, trainer, write_csv
from torchgmm import GaussianMixture, MixtureDensityHead, metrics
from torchgmm.lightning import DensityRegressor, MixtureModule, TableDataModule

pytestmark = pytest.mark.filterwarnings("ignore:The fit did not converge")


class Stream(IterableDataset):
    def __init__(self, batches):
        self.batches = batches

    def __iter__(self):
        return iter(self.batches)


def mixture(data, val=None, *, devices=2, k=2, ckpt_path=None, save=None, **settings):
    module = MixtureModule(k, **{"init": MEANS, "max_iter": 8} | settings)
    t = trainer(devices=devices, strategy="ddp" if devices > 1 else "auto")
    try:
        t.fit(module, data, val, ckpt_path=ckpt_path)
    except ValueError as error:
        return str(error)
    if save:
        t.save_checkpoint(save)
    return module.model, t.callback_metrics


def table(folder, **options):
    # The last batch has one row, so one process gets none of it.
    return TableDataModule(folder / "x.csv", batch_size=50, **options)


def head(folder, devices):
    torch.manual_seed(0)
    module = DensityRegressor(2, hidden=[4], max_iter=2)
    t = trainer(devices=devices, strategy="ddp" if devices > 1 else "auto")
    t.fit(module, table(folder, target="b"), None)
    scores = t.validate(module, loader(*blobs().split(1, 1)), verbose=False)
    return module(blobs()[:, :1]).log_prob(blobs()[:, 1]).detach(), scores[0]


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.head = nn.Linear(1, 4), MixtureDensityHead(4, 1, 2)

    def forward(self, x):
        return self.head(self.body(x))


def wrapped(wrap, rank=0, init=False):
    """Its predicted means after a few steps."""
    torch.manual_seed(0)
    x, y = blobs(128).float().split(1, 1)
    net, y = wrap(inner := Net()), 5e4 + 100 * y
    if init:
        inner.head.init_from(y + 100 * rank)
    optimizer = torch.optim.SGD(net.parameters(), 0.1)
    mine = slice(rank, None, 1 if wrap is unwrapped else 2)
    for _ in range(3):
        optimizer.zero_grad()
        net(x[mine]).log_prob(y[mine]).mean().neg().backward()
        optimizer.step()
    return net(x).mean.detach()


def unwrapped(net):
    return net


def sharded(net):
    mesh = init_device_mesh("cpu", (2,))
    fully_shard(net.head, mesh=mesh)
    return fully_shard(net, mesh=mesh)


WRAPPERS = {"ddp": partial(DistributedDataParallel, broadcast_buffers=False), "fsdp": sharded}


def work(rank, port, folder):
    address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    os.environ.update(address, LOCAL_RANK=str(rank))
    torch.set_num_threads(1)
    torch.manual_seed(rank)
    x, broken = blobs(), blobs()
    broken[3] = torch.nan
    far = torch.cat([blobs(100_000), blobs(10) / 2 + 40]).chunk(4)  # all with the second process
    mixture(table(folder), max_iter=3, save=folder / "a.ckpt")
    found = {
        "table": mixture(table(folder)),
        "resumed": mixture(table(folder), ckpt_path=folder / "a.ckpt"),
        "loader": mixture(loader(x, batch_size=25), loader(blobs(33, seed=1), batch_size=8)),
        "batched": mixture(DataLoader(x.split(40), None)),
        "stream": mixture(DataLoader(Stream(x.split(26)[rank::2]), None)),
        "l2e": mixture(loader(x), method="l2e"),
        "gradient": mixture(table(folder), method="gradient", max_iter=5),
        "unseeded": mixture(table(folder), k="auto", init=None, max_components=2, max_iter=None),
        "far": mixture(
            DataLoader(Stream(far[rank::2]), None), k=3, init=None, max_iter=None, seed=0
        ),
        "unshared": mixture(DataLoader(Stream(x.split(26)), None)),
        "uneven": mixture(DataLoader(Stream(x.split(40)[rank::2]), None)),
        "broken": mixture(loader(broken)),
        "head": head(folder, 2),
    }
    for name, init in itertools.product(WRAPPERS, (False, True)):
        found[name, init] = wrapped(WRAPPERS[name], rank, init)
    found["bic"] = bic = metrics.BIC()
    bic.update(found["table"][0], x.split(70)[rank])
    torch.save(found | {"bic": bic.compute()}, folder / f"{rank}.pt")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("processes")
    write_csv(folder / "x.csv", a=blobs()[:, 0], b=blobs()[:, 1])
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    workers = [context.Process(target=work, args=(rank, port, folder)) for rank in range(2)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(240)
        worker.kill()
    return [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(2)]


@pytest.mark.parametrize("case", ["table", "resumed", "loader", "batched", "stream", "l2e"])
@pytest.mark.slow
def test_two_processes_give_the_fit_in_memory(ranks, case):
    expected = GaussianMixture(2).fit(
        blobs(), "l2e" if case == "l2e" else "em", init=MEANS, max_iter=8
    )
    for found in ranks:
        assert_same(found[case][0], expected)
        torch.testing.assert_close(found[case][0].report.log_likelihood, expected.score(blobs()))


def test_gradient_ascent_takes_the_steps_of_one_process(ranks, folder):
    expected, _ = mixture(table(folder), devices=1, method="gradient", max_iter=5)
    assert_same(ranks[1]["gradient"][0], expected)


def test_processes_with_different_seeds_share_their_choice_and_start(ranks):
    assert_same(ranks[0]["unseeded"][0], ranks[1]["unseeded"][0], atol=0)


def test_a_far_cluster_that_only_one_process_holds_is_found(ranks):
    assert_same(ranks[0]["far"][0], ranks[1]["far"][0], atol=0)
    assert ranks[0]["far"][0].weights.min().item() * 100_010 == pytest.approx(10)


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("init", [False, True])
def test_a_wrapped_head_has_the_same_units_everywhere_and_trains(ranks, wrapper, init):
    for found in ranks:
        torch.testing.assert_close(found[wrapper, init], wrapped(unwrapped, init=init))


def test_scores_count_each_row_once(ranks):
    for found in ranks:
        model, logged = found["loader"]
        assert logged["val_nll"].item() == pytest.approx(
            -model.score(blobs(33, seed=1)).item(), rel=1e-6
        )
        torch.testing.assert_close(found["bic"], found["table"][0].bic(blobs()))
        log_prob, scores = found["head"]
        assert log_prob.equal(ranks[0]["head"][0])
        assert scores["val_nll"] == pytest.approx(-log_prob.mean().item(), rel=1e-5)


@pytest.mark.parametrize(
    ("case", "message"),
    [("unshared", "the same rows"), ("uneven", "[2, 1] batches"), ("broken", "x has NaN")],
)
def test_what_would_hang_or_count_twice_is_refused_by_all(ranks, case, message):
    assert all(message in found[case] for found in ranks)
