"""MAP adaptation, against equations 7 to 14 of Reynolds, Quatieri and Dunn (2000)."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch

from tests.support import TYPES, blobs, close, same_parameters
from torchgmm import GaussianMixture, MixtureModel, load
from torchgmm.families import StudentT

X, ALL = blobs(400, gap=3)[0], ("weights", "means", "covariances")


@pytest.mark.parametrize(
    ("kind", "update"),
    [
        *product(["diag", "full", "lowrank"], [("means",), ("weights",), ("weights", "means")]),
        *product(["diag", "full"], [ALL]),
    ],
)
def test_it_is_the_papers(kind, update):
    model = GaussianMixture(3, covariance_type=kind, rank=1 if kind == "lowrank" else None)
    model, x = model.fit(X, seed=0), X[:50] + 0.5
    shares, p = model.predict_proba(x), model.distribution()
    n = shares.sum(0)
    alpha, first = n / (n + 10), shares.T @ x / n[:, None]
    second = torch.einsum("nk,ni,nj->kij", shares, x, x) / n[:, None, None]
    weights = alpha * n / 50 + (1 - alpha) * p.weights
    means = alpha[:, None] * first + (1 - alpha[:, None]) * p.means
    old = p.covariance_matrices + p.means[..., None] * p.means[:, None]
    spread = old.lerp(second, alpha[:, None, None]) - means[..., None] * means[:, None]
    spread = spread.diagonal(0, 1, 2) if kind == "diag" else spread

    new = model.adapt(x, relevance=10, update=update)
    for name, wanted in zip(ALL, (weights / weights.sum(), means, spread), strict=True):
        close(getattr(new, name), wanted if name in update else getattr(model, name))
    close(model.means, p.means, 0)


@pytest.mark.parametrize("update", ["means", ALL])
@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("kind", [*TYPES, "lowrank"])
def test_each_group_is_adapted_as_it_would_be_alone(kind, missing, update, monkeypatch):
    monkeypatch.setattr("torchgmm._modules.adapting.block_size", lambda *_: 1500)
    rank = 1 if kind == "lowrank" else None
    model = GaussianMixture(3, covariance_type=kind, rank=rank, missing="marginalize")
    model.fit(X, seed=0, n_init=1)
    x = X.masked_fill((torch.rand(X.shape) < 0.1) & missing, torch.nan)
    groups, counts = (torch.rand(400) ** 3 * 6).long() * 2, torch.randint(3, (400,))
    batch = model.adapt(x, groups=groups, sample_weight=counts, update=update)
    for group in 0, 4, 10:
        rows = x[groups == group].repeat_interleave(counts[groups == group], 0)
        same_parameters(batch[group], model.adapt(rows, update=update))
    close(batch[1](X), model(X))  # which has no rows
    stacked = model.adapt(x.view(4, 100, 3), update=update)
    same_parameters(stacked[2], model.adapt(x[200:300], update=update))


def test_speakers_are_known_by_name_and_saved(tmp_path):
    shifts = {"ann": 0.7, "bo": -0.7}
    frame = pd.DataFrame(X.numpy(), columns=[*"abc"]).assign(who=np.resize([*shifts], 400))
    frame[[*"abc"]] += frame.who.map(shifts).to_numpy()[:, None]
    background = GaussianMixture(3).fit(frame[[*"abc"]], seed=0)
    background.adapt(frame[:200], groups="who").save(tmp_path / "m")
    speakers, new = load(tmp_path / "m"), frame[200:]
    assert speakers.group_names == [*shifts]
    assert (speakers.score(new, groups="who") > background.score(new)).all()
    assert speakers["ann"].score(new[new.who == "ann"]) > speakers["bo"].score(
        new[new.who == "ann"]
    )


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (GaussianMixture(2), {}, "not fitted"),
        (GaussianMixture(2, 3, batch_shape=2), {}, "is a batch"),
        (MixtureModel(StudentT(), 2, 3), {}, "StudentT"),
        (GaussianMixture(2, 3), {"update": ["mean"]}, "update must be one of"),
        (GaussianMixture(2, 3), {"relevance": 0}, "relevance"),
    ],
)
def test_what_it_cannot_do_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.adapt(X, **options)


def test_weights_that_are_not_whole_are_relative():
    model, x = GaussianMixture(3).fit(X, seed=0), X[:50] + 0.5
    close(model.adapt(x, sample_weight=torch.full((50,), 0.02)).means, model.adapt(x).means)


def test_a_constant_column_keeps_its_variance_of_reg_covar():
    x = X * torch.tensor([1, 1, 0])
    model = GaussianMixture(2, covariance_type="diag", reg_covar=0.1).fit(x, seed=0)
    close(model.adapt(x, update=ALL).covariances[:, 2], [0.1, 0.1], 1e-5)
