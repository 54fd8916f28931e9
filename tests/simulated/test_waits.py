"""What stalls a GPU: a read of its values, or a copy that waits for its queue."""

import pytest
import torch

from tests.simulated.device import DEVICE, watch
from tests.support import METHODS, blobs, model_of, quietly
from torchgmm import EM, EMLayer, Gradient, MixtureDensityHead, MixtureModel, families
from torchgmm._passes.reference import ReferenceKernel
from torchgmm.families import (
    Bernoulli,
    Categorical,
    Gaussian,
    NegativeBinomial,
    Poisson,
    Product,
    StudentT,
)

MIXED = Product([(Gaussian(), [0, 2]), (Categorical([3, 40]), [3, 1]), (Poisson(), [4])])


def waits(call):
    with watch() as ledger:
        call()
    assert ledger.launches
    return ledger.waits


def table(n=200):
    x = torch.randn(n, 5)
    x[:, 1], x[:, 3], x[:, 4] = (torch.randint(top, (n,)) for top in (40, 3, 9))
    return x.to(DEVICE)


def steps_and_densities(covariance_type="full"):
    options = {"batch": (2,), "dtype": torch.float32}
    model = model_of(covariance_type, weight_mode="projected", **options).to(DEVICE)
    gappy = model_of(covariance_type, missing="marginalize", **options).to(DEVICE)
    head = (
        MixtureDensityHead(3, 3, 3, covariance_type=covariance_type)
        .init_from(torch.randn(9, 3))
        .to(DEVICE)
    )
    layer = EMLayer(3, 3, n_iter=2, covariance_type=covariance_type).to(DEVICE)
    x, weight = torch.randn(2, 40, 3).to(DEVICE), torch.rand(2, 40).to(DEVICE)

    def call():
        losses = [model(x), gappy(x), model.l2e_loss(x, weight), layer(x, weight).log_prob_rows(x)]
        losses += [head.log_prob(x, x), head.l2e_loss(x, x), head(x).rsample()]
        losses += [head(x).condition([1], x[..., :1]).mean, head(x).marginal(0).icdf(0.9)]
        sum(loss.sum() for loss in losses).backward()
        model.em_step(x, weight), gappy.em_step(x), model.l2e_step(x, weight), model.project_()
        with torch.no_grad():
            model(x), model.sample(5)

    return call


def test_no_step_layer_or_density_waits(covariance_type):
    assert not waits(steps_and_densities(covariance_type))


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize(
    "family",
    [
        MIXED,
        Categorical([40] * 5),
        Poisson(),
        Bernoulli(),
        StudentT(),
        NegativeBinomial(),
        Gaussian("VEE"),
    ],
    ids=repr,
)
def test_nor_do_those_of_other_families(family, noise):
    model = MixtureModel(family, 3, 5, missing="marginalize", noise=noise, device=DEVICE)
    x = table() if family is MIXED else (table() > 1).float()
    assert not waits(lambda: (model(x).sum().backward(), model.em_step(x)))


@pytest.mark.parametrize("inner", [families.LogNormal(), families.Beta(), Poisson()], ids=repr)
def test_nor_do_those_of_a_hurdle_or_its_head(inner):
    family, x = families.Hurdle(inner), (table() > 1) / (1 if isinstance(inner, Poisson) else 2)
    model = MixtureModel(family, 3, 5, device=DEVICE)
    head = MixtureDensityHead(5, 5, 2, family=family).to(DEVICE).init_from(x)
    assert not waits(lambda: ((model(x) + head.log_prob(x, x)).sum().backward(), model.em_step(x)))


def more_waits(model, x, method, **options):
    """Those that 32 more passes add to a fit."""

    def fit(max_iter):
        with quietly():
            model().fit(x, method, max_iter=max_iter, tol=0, **options)

    return waits(lambda: fit(40)).total() - waits(lambda: fit(8)).total()


def gaussian(covariance_type="full", **options):
    return lambda: model_of(covariance_type, dtype=torch.float32, **options).to(DEVICE)


@pytest.mark.parametrize(
    "method",
    [*METHODS, "variational", EM(accelerate=True), EM(prior="auto"), Gradient(batch_size=150)],
    ids=str,
)
def test_a_fit_waits_once_in_eight_passes(method):
    assert more_waits(gaussian(), blobs(gap=2)[0].to(DEVICE), method) <= 4


@pytest.mark.parametrize(
    "case", ["tied", "diag", "weights", "labels", "missing", "frozen", "mixed"]
)
def test_so_does_one_with_any_feature(case):
    (x, labels), model, options = blobs(gap=2), gaussian(), {}
    if case in ("tied", "diag"):
        model = gaussian(case)
    elif case == "missing":
        x[::3, 1], model = torch.nan, gaussian(missing="marginalize")
    elif case == "mixed":
        x, model, options = table(), lambda: MixtureModel(MIXED, 2), {"n_init": 1, "seed": 0}
    else:
        options = {
            "weights": {"sample_weight": torch.rand(300)},
            "labels": {"labels": labels.where(torch.arange(300) < 30, -1)},
            "frozen": {"frozen": ["means"]},
        }[case]
    assert more_waits(model, x.to(DEVICE), "em", **options) <= 4


def test_models_that_stop_one_by_one_add_no_wait():
    x = torch.stack([blobs(gap=gap)[0] for gap in (0.5, 1, 1.5, 2, 3, 5)]).to(DEVICE)
    brief, model = (model_of(batch=(6,), reg_covar=0).to(DEVICE) for _ in range(2))
    with quietly():
        first = waits(lambda: brief.fit(x, max_iter=8)).total()
        whole = waits(lambda: model.fit(x, max_iter=64)).total()
    assert len(model.report.n_iter.cpu().unique()) >= 3
    assert whole - first <= 7


PLANTS = {
    "item": lambda t: t.sum().item(),
    "numpy": lambda t: t.detach().cpu().numpy(),
    "mask": lambda t: t[t > 0],
    "list index": lambda t: t[[0]],
    "copy to the device": lambda t: torch.ones(3).to(t.device),
}


@pytest.mark.parametrize("plant", PLANTS)
def test_a_planted_read_is_found(plant, monkeypatch):
    def expect(self, p, *rest, sound=ReferenceKernel.expect):
        PLANTS[plant](p.logits)
        return sound(self, p, *rest)

    monkeypatch.setattr(ReferenceKernel, "expect", expect)
    assert waits(steps_and_densities())
    assert more_waits(gaussian(), blobs(gap=2)[0].to(DEVICE), "em") >= 32
