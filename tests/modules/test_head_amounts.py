"""Heads for amounts and shares, and the units of a head that was never given any."""

import copy

import pytest
import torch
from torch import nn
from torch.distributions import biject_to
from torch.utils import _pytree

from tests.modules.test_head_tools import Asking
from tests.support import close
from torchgmm import Mixture, MixtureDensityHead, MixtureModel
from torchgmm.families import (
    Beta,
    Categorical,
    Gamma,
    Gaussian,
    Hurdle,
    LogNormal,
    NegativeBinomial,
    Poisson,
    Product,
    StudentT,
)

FAMILIES = [
    *(LogNormal(), Gamma(), Beta()),
    *map(Hurdle, (LogNormal(), Gamma(), Beta(), StudentT("diag"), NegativeBinomial())),
    Product([(Hurdle(Gamma()), [1]), (Gaussian(), [0])]),
]
each_family = pytest.mark.parametrize("family", FAMILIES, ids=str)


def example(family, n=7, dtype=torch.float64):
    y = 0.05 + 0.9 * torch.rand(40, 2, dtype=dtype)
    y = (9 * y).ceil() if family.discrete_columns(2)[0] else y
    y[::3, 1] *= not (family.has_atoms or isinstance(family, Hurdle))
    head = MixtureDensityHead(3, 2, 2, family=family).to(dtype).init_from(y)
    nn.init.normal_(head.linear.weight, std=0.5)
    return head, torch.randn(n, 3, dtype=dtype), y[:n]


@each_family
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
def test_its_density_and_gradient_are_the_familys(family, dtype, tol):
    (head, h, y), seen = example(family, 30, dtype), torch.rand(30, 2) < 0.7
    p = copy.deepcopy(head).double()(wide := h.double().requires_grad_())._parameters
    for mask in torch.ones_like(seen), seen:
        wanted = p.log_prob(y.double().where(mask, torch.nan).unsqueeze(-2), missing=True)[:, 0]
        found = head.log_prob(h.requires_grad_(), y, mask)
        close(found, wanted, tol)
        slopes = torch.autograd.grad(wanted.sum(), wide, retain_graph=True)[0]
        close(torch.autograd.grad(found.sum(), h)[0], slopes, 10 * tol)


@each_family
def test_its_gradients_pass_gradcheck(family):
    head, h, y = example(family, 3)
    options = {"check_forward_ad": "Negative" not in str(family)}
    assert torch.autograd.gradcheck(lambda h: head.log_prob(h, y), h.requires_grad_(), **options)
    assert torch.autograd.gradgradcheck(lambda h: head.log_prob(h, y), h)


@each_family
@pytest.mark.parametrize("size", [1e2, 1e30])
def test_extreme_outputs_leave_all_finite(family, size):
    head, h, y = example(family, 40, torch.float32)
    if not family.discrete_columns(2)[0]:
        y[1], y[2] = 1e-30, 1 - 1e-7
    h = (size * h).requires_grad_()
    (found := head.log_prob(h, y)).sum().backward()
    assert found.isfinite().all()
    assert h.grad.isfinite().all()


@each_family
@pytest.mark.slow
def test_a_training_step_compiles_whole(family):
    head, h, y = example(family)
    asking = Asking(head, lambda head, h, y: (head(h).log_prob(y), head(h).mean))
    torch.compiler.reset()
    results = []
    for module in asking, torch.compile(asking, fullgraph=True, backend="aot_eager"):
        log_prob, mean = module(h, y)
        results.append([log_prob, mean, *torch.autograd.grad(log_prob.sum(), head.linear.weight)])
    for found, wanted in zip(*results, strict=True):
        close(found, wanted, 1e-7)


@pytest.mark.parametrize(
    ("family", "truth"),
    [(Gamma(), torch.distributions.Gamma(1e6, 1e3)), (Beta(), torch.distributions.Beta(30.0, 3e8))],
    ids=["gamma", "beta"],
)
def test_narrow_targets_keep_their_density_in_float32(family, truth):
    y = truth.sample((500,))
    head, h = MixtureDensityHead(3, 1, 1, family=family).init_from(y), torch.zeros(500, 3)
    close(head.log_prob(h, y).mean(), MixtureModel(family, 1).fit(y.double()).score(y), 1e-3)


def test_a_target_outside_the_support_is_refused_by_row():
    head, y = MixtureDensityHead(3, 1, 2, family=Gamma()), torch.tensor([1.0, 2, 0])
    for call in head.init_from, lambda y: head.log_prob(torch.zeros(3, 3), y):
        with pytest.raises(ValueError, match=r"0 in row 2.*Hurdle\(Gamma\(\)\) takes zeros"):
            call(y)
    assert head.init_from(y + 1).log_prob(torch.zeros(3, 3), y)[2] == -torch.inf


WAYS = {
    "the head's": lambda head, h, y: head.log_prob(h, y),
    "its prediction's": lambda head, h, y: head(h).log_prob(y),
    "masked": lambda head, h, y: head.log_prob(h, y, mask=y > 0),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("compiled", [False, True])
def test_without_init_from_it_takes_the_units_of_its_first_batch(way, compiled):
    head, h, y = MixtureDensityHead(3, 1, 2), torch.randn(64, 3), 5e4 + 900 * torch.randn(64)
    torch.compiler.reset()
    asking = Asking(head, WAYS[way])
    asking = torch.compile(asking, fullgraph=True, backend="eager") if compiled else asking
    assert asking(h, y).mean() > torch.distributions.Normal(5e4, 900).log_prob(y).mean() - 0.3
    asking(h, y + 1e6)
    close([head.location, head.scale], [y.mean(), y.std(correction=0)], 1e-5)


def test_loading_only_a_backbone_leaves_the_head_waiting():
    net = nn.Sequential(nn.Linear(3, 3), MixtureDensityHead(3, 1, 2))
    net.load_state_dict(net[:1].state_dict(), strict=False)
    net(torch.randn(64, 3)).log_prob(torch.randn(64) + 5e4)
    close(net[1].location, [5e4], 1e-4)


def test_batches_of_one_row_add_up_to_a_first_batch():
    head, y = MixtureDensityHead(3, 1, 2, family=Poisson()), torch.poisson(torch.full((40,), 500.0))
    for row in y.split(1):
        head.log_prob(torch.zeros(1, 3), row)
    close(head.natural.exp().sum(), y[:32].sum().add(1) / 34, 1e-4)


@pytest.mark.parametrize("case", ["loaded", "set", "evaluated", "standard"])
def test_a_head_keeps_units_that_it_was_given_or_that_suit(case):
    head, y = MixtureDensityHead(3, 1, 2), torch.randn(64) + 5e4 * (case != "standard")
    if case == "loaded":
        head.load_state_dict(MixtureDensityHead(3, 1, 2).state_dict())
    head.scale.mul_(1 + (case == "set"))
    head.train(case != "evaluated").log_prob(torch.randn(64, 3), y)
    assert head.location == 0


def test_targets_of_one_feature_need_no_axis_in_any_query():
    p, y = MixtureDensityHead(3, 1, 2)(torch.randn(5, 3)), torch.randn(5)
    for query in p.cdf, p.posterior, p.tail_probability:
        assert query(y).equal(query(y[:, None]))


@pytest.mark.parametrize("family", [Gaussian(), Poisson(), Categorical(3), *FAMILIES], ids=str)
def test_the_support_is_where_there_is_a_density(family):
    p = MixtureModel(family, 2, 2).distribution()
    rows = torch.tensor([-1, 0.5, 2, 7, *[0] * (not isinstance(family, Beta))]).expand(2, -1).mT
    assert p.support.check(rows).equal(p.log_prob(rows) > -torch.inf)
    assert p.support.is_discrete == all(family.discrete_columns(2))
    if isinstance(family, Gaussian | Gamma | Beta):
        assert p.log_prob(biject_to(p.support)(rows)).isfinite().all()


def test_validate_args_refuses_what_torch_does():
    p = Mixture([1.0], [[0.0]], covariances=[[[1.0]]], validate_args=True)
    with pytest.raises(ValueError, match="within the support"):
        p.expand((2,)).log_prob(torch.tensor([[0.0], [torch.nan]]))


def test_a_prediction_is_a_tree_of_its_tensors():
    p = MixtureDensityHead(3, 1, 2)(torch.randn(5, 3))
    detached = _pytree.tree_map(torch.Tensor.detach, p)
    assert detached.mean.equal(p.mean)
    assert p.mean.requires_grad
    assert not detached.mean.requires_grad
