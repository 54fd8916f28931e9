"""A model's parameters under an optimizer that was made early, and under assignment."""

import copy
import pickle

import pytest
import torch
from torch import distributed, nn

from tests.support import blobs, close, model_of, parameters, same_parameters
from torchgmm import GaussianMixture, MixtureModel
from torchgmm.families import Bernoulli, Categorical, Gaussian, Poisson, Product

COUNTS = blobs()[0].abs().round()
WAITING = {
    "gaussian": lambda: GaussianMixture(3),
    "projected": lambda: GaussianMixture(3, covariance_type="tied", weight_mode="projected"),
    "product": lambda: MixtureModel(Product([(Gaussian(), [0, 1]), (Categorical(), [2])]), 3),
    "copied": lambda: pickle.loads(pickle.dumps(copy.deepcopy(MixtureModel(Poisson(), 3)))),
}


@pytest.mark.parametrize("name", WAITING)
@pytest.mark.parametrize("filled_by", ["init_from", "load_state_dict"])
def test_an_optimizer_made_before_the_data_trains_as_one_made_after(name, filled_by):
    def trained(early):
        network = nn.Sequential(WAITING[name]())
        optimizer = torch.optim.Adam(network.parameters(), 0.02)
        optimizer.step()
        if filled_by == "init_from":
            network[0].init_from(COUNTS, seed=0)
        else:
            network.load_state_dict(nn.Sequential(start).state_dict())
        optimizer = optimizer if early else torch.optim.Adam(network.parameters(), 0.02)
        for _ in range(3):
            optimizer.zero_grad()
            (-network(COUNTS[:40]).mean()).backward()
            optimizer.step()
        return network(COUNTS[:40])

    start = WAITING[name]().init_from(COUNTS, seed=0)
    assert (found := trained(early=True)).equal(trained(early=False))
    assert found.mean() > start(COUNTS[:40]).mean()


def test_a_model_that_waits_for_data_loads_the_state_of_another():
    model = GaussianMixture(3)
    for state in GaussianMixture(3).state_dict(), {}:  # the latter is format 1's
        model.load_state_dict(state)
    assert model.n_features is None
    with torch.inference_mode():
        model = copy.deepcopy(model)
    model.init_from(COUNTS)(COUNTS).sum().backward()
    assert model.state_dict().keys() == model_of().state_dict().keys()


def test_ddp_does_not_wait_for_a_model_that_waits_for_data(tmp_path):
    network = nn.Linear(2, 1)
    network.mixture = GaussianMixture(3)
    store = distributed.FileStore(str(tmp_path / "store"), 1)
    distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        wrapped = nn.parallel.DistributedDataParallel(network)
        for _ in range(2):
            wrapped(torch.ones(2)).backward()
            network.mixture.init_from(COUNTS)
    finally:
        distributed.destroy_process_group()
    assert network.bias.grad == 2


@pytest.mark.parametrize("weight_mode", ["softmax", "projected"])
@pytest.mark.parametrize("wrap", [torch.clone, nn.Parameter, torch.Tensor.tolist])
def test_assignment_sets_one_kind_of_parameter(covariance_type, weight_mode, wrap):
    model = model_of(covariance_type, batch=(2,), weight_mode=weight_mode)
    held, names = list(model.parameters()), ("weights", "means", "covariances")
    wanted = {name: getattr(model, name).detach() for name in names}
    for name, value in zip(names, parameters(covariance_type, seed=1), strict=True):
        setattr(model, name, wrap(value))
        wanted[name] = value.expand_as(wanted[name])
        for each in names:
            close(getattr(model, each), wanted[each], 1e-13)
    assert all(a is b for a, b in zip(held, model.parameters(), strict=True))


@pytest.mark.parametrize("family", [Poisson(), Bernoulli()])
def test_the_means_of_other_families_can_be_assigned(family):
    model = MixtureModel(family, 2, 2).fit(torch.eye(2).repeat(9, 1))
    model.means = means = torch.tensor([[0.0, 0.25], [1.0, 0.5]])
    close(model.means, means, 1e-6)
    assert model.report is None


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("means", torch.zeros(3), r"shape \(3, 3\)"),
        ("means", torch.full((3, 3), torch.nan), "finite"),
        ("weights", [1.0, 1.0, 1.0], "sum to 1"),
        ("weights", [-1.0, 1.0, 1.0], "at least 0"),
        ("covariances", torch.ones(3, 3, 3), "positive definite"),
    ],
)
def test_a_refused_assignment_changes_nothing(name, value, message):
    model = model_of()
    with pytest.raises(ValueError, match=message):
        setattr(model, name, value)
    same_parameters(model, model_of(), 0)
