"""EM inside a training loop."""

import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import normalized_mutual_info_score
from torch import distributed, multiprocessing, nn

from tests.support import blobs, close, model_of, same_parameters
from torchgmm import GaussianMixture, MixtureModel, families


def test_momentum_is_the_share_of_the_old_statistics():
    model, x = model_of(k=1), blobs()[0]
    mean, covariance = model.means[0].detach(), model.covariances[0].detach()
    model.partial_fit(x, momentum=0.75)
    shift = x.mean(0) - mean
    close(model.means[0], mean + shift / 4)
    close(
        model.covariances[0],
        0.75 * covariance + x.T.cov(correction=0) / 4 + 3 / 16 * shift.outer(shift),
    )


def test_labels_rule_the_steps_and_the_start():
    x, labels = blobs(900, gap=1)
    stepped, online = model_of(), GaussianMixture(3)
    stepped.em_step(x, labels=labels)
    same_parameters(stepped, GaussianMixture(3).fit(x, labels=labels))
    for rows, classes in zip(x.split(50), labels.split(50), strict=True):
        online.partial_fit(rows, labels=classes)
    close(online.means, stepped.means, 0.15)
    with pytest.raises(ValueError, match="labels"):
        stepped.em_step(x, labels=labels + 1)


@pytest.mark.parametrize("balance", [False, True])
def test_a_dead_component_comes_back(balance):
    x = blobs(d=2, k=2, gap=8)[0]
    model = GaussianMixture.from_parameters(
        [1, 0], [[0, 0], [1e3, 0]], [1.0, 1], covariance_type="spherical"
    ).double()
    for _ in range(60):
        model.partial_fit(x, momentum=0.5, balance=balance)
    close(model.means.sort(0).values, GaussianMixture(2).fit(x).means.sort(0).values, 0.3)


@pytest.mark.parametrize("kind", ["full", "diag"])
def test_it_follows_the_codes_of_an_autoencoder(kind):
    x, digits = load_digits(return_X_y=True)
    x, model = torch.tensor(x).float() / 16, GaussianMixture(10, covariance_type=kind)
    encode, decode = (
        nn.Sequential(nn.Linear(a, 128), nn.ReLU(), nn.Linear(128, b))
        for a, b in ((64, 16), (16, 64))
    )
    optimizer = torch.optim.Adam([*encode.parameters(), *decode.parameters()], 3e-3)
    for _ in range(500):
        rows = x[torch.randint(len(x), (128,))]
        model.partial_fit(codes := encode(rows), momentum=0.9, balance=True)
        optimizer.zero_grad()
        (decode(codes) - rows).square().mean().backward()
        optimizer.step()
    found = model.predict(encode(x))
    assert found.bincount(minlength=10).min() > 50
    assert normalized_mutual_info_score(digits, found) > 0.6


@pytest.mark.parametrize("step", ["em_step", "l2e_step", "partial_fit", "init_from"])
def test_a_step_between_forward_and_backward_leaves_the_gradient_alone(step):
    model, x = model_of(weight_mode="projected"), blobs()[0].requires_grad_()
    wanted = torch.autograd.grad(model(x).mean(), [x, *model.parameters()])
    loss = model(x).mean()
    getattr(model, step)(x)
    for found, expected in zip(
        torch.autograd.grad(loss, [x, *model.parameters()]), wanted, strict=True
    ):
        close(found, expected)


def follow(part, sync):
    torch.manual_seed(0)
    (x, labels), model = blobs(900), GaussianMixture(3)
    labels = labels.where(torch.arange(900) % 9 == 0, -1)
    for number, rows in enumerate(torch.arange(900).split(20)):
        rows = part(rows, 0 if number % 5 == 4 else 7)
        model.partial_fit(x[rows], labels=labels[rows], momentum=0.9, balance=True, sync=sync)
    score = model.em_step(part(x, 300), sync=sync)
    return model.state_dict() | {"score": score}, model


def work(rank, folder):
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    state, model = follow(lambda rows, cut: rows[cut:] if rank else rows[:cut], sync=True)
    with pytest.raises(ValueError, match="In process 1"):
        model.partial_fit(
            torch.full((4, 3), torch.nan if rank else 0.0), sync=distributed.group.WORLD
        )
    torch.save(state, f"{folder}/{rank}.pt")
    distributed.destroy_process_group()


@pytest.mark.slow
def test_two_processes_are_one_on_the_joined_batches(tmp_path):
    multiprocessing.spawn(work, (tmp_path,), 2)
    wanted = follow(lambda rows, _: rows, sync=False)[0]
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), wanted, atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("option", "value"), [("momentum", 1), ("momentum", -0.1), ("sync", "yes")]
)
def test_bad_options_are_refused(option, value):
    with pytest.raises(ValueError, match=f"{option} must be"):
        model_of().partial_fit(blobs()[0], **{option: value})


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize(
    "family",
    [
        families.StudentT("tied"),
        families.Gaussian("VEV"),
        families.Poisson(),
        families.NegativeBinomial(),
        families.Categorical(40),
    ],
    ids=repr,
)
def test_every_family_of_a_batch_is_revived_and_balanced(family, noise):
    x = torch.poisson(3.0 + 12 * torch.randint(2, (2, 200, 1)).expand(2, 200, 3))
    model = MixtureModel(family, 2, noise=noise).init_from(x, seed=0)
    model.weights = [1.0, 0.0]
    for _ in range(30):
        model.partial_fit(x, momentum=0.5, balance=True)
    # Rows are shared out evenly before the noise takes its part of each component's.
    assert (model.weights.amin(-1) > model.weights.amax(-1) / (10 if noise else 5)).all()
    if not noise:  # which takes the cluster that was left without a component
        close(model.means.mean(-1).sort().values, [[3, 15]] * 2, 0.15)
