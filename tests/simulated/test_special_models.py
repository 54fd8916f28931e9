"""Low-rank covariances, the classifier, adaptation and measurement errors on the device."""

import pytest
import torch

from tests.simulated.device import DEVICE
from tests.simulated.test_waits import waits
from tests.support import blobs, close, quietly
from torchgmm import GaussianMixture, MixtureClassifier, MixtureDensityHead, load

LOW_RANK = {"covariance_type": "lowrank", "rank": 2}


@pytest.mark.parametrize("limited", [False, True])
def test_the_answers_are_those_of_the_cpu(limited, request, tmp_path):
    if limited:
        request.getfixturevalue("like_mps")
    x, y = blobs(150, d=18, dtype=torch.float32)
    errors, groups = torch.rand(150, 4) / 3, torch.arange(150) % 4
    options = {"seed": 0, "n_init": 1, "max_iter": 5, "labels": y}

    def answers(x):
        model = GaussianMixture(3, **LOW_RANK).fit(x, **options)
        sharp = GaussianMixture(3).fit(x[:, :4], error_covariance=errors, **options)
        classifier = MixtureClassifier(covariance_type="diag").fit(x, y)
        classifier.save(tmp_path / "c")
        return [
            model.score(x),
            model.adapt(x, groups=groups).means,
            sharp.adapt(x[:, :4], groups=groups, update="covariances").covariances,
            sharp.denoise(x[:, :4], errors),
            load(tmp_path / "c", device=x.device).log_prob(x),
        ]

    with quietly():
        for there, here in zip(answers(x.to(DEVICE)), answers(x), strict=True):
            assert there.device == DEVICE
            close(there, here, 0.03)


def test_no_density_or_step_waits():
    x = torch.randn(40, 5).to(DEVICE)
    model = GaussianMixture(2, 5, missing="marginalize", **LOW_RANK).to(DEVICE)
    head = MixtureDensityHead(5, 5, 2, **LOW_RANK).init_from(torch.randn(9, 5)).to(DEVICE)
    classifier = MixtureClassifier(n_features=5, batch_shape=3).to(DEVICE)

    def call():
        losses = [model(x), head.log_prob(x, x), head(x).rsample()]
        losses += [classifier(x), classifier(x, error_covariance=x.square())]
        sum(loss.sum() for loss in losses).backward()
        head(x).entropy(2), model.em_step(x), model.sample(5, return_components=True)

    assert not waits(call)
