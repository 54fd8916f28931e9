"""Bootstrap errors, against those that theory gives for clusters that are far apart."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support import close, r_frame
from torchgmm import FitWarning, GaussianMixture, MixtureModel, _bootstrap, _tree, bootstrap
from torchgmm._modules.arranging import reordered
from torchgmm.families import Poisson


def within_a_fifth(found, wanted):
    assert ((found / wanted - 1).abs() < 0.2).all(), found / wanted


@pytest.fixture
def x():
    which = torch.tensor([0, 0, 0, 1, 1, 2]).repeat(200)[:, None]
    return torch.randn(1200, 2) * (1 + which) + 30 * which


def test_weights_means_and_variances(x):
    model = GaussianMixture(3, covariance_type="diag").fit(x, seed=0).requires_grad_(False)
    refits, w, variances = bootstrap(model, x, seed=0), model.weights, model.covariances
    assert refits.batch_shape == (200,)
    within_a_fifth(refits.weights.std(0), (w * (1 - w) / 1200).sqrt())
    within_a_fifth(refits.means.std(0), (variances / (1200 * w[:, None])).sqrt())
    within_a_fifth(refits.covariances.std(0), variances * (2 / (1200 * w[:, None])).sqrt())
    assert refits.means.equal(bootstrap(model, x, seed=0).means)


def test_a_row_of_weight_w_is_w_rows():
    values, counts = torch.poisson(torch.full((900,), 4.0)).unique(return_counts=True)
    model = MixtureModel(Poisson(), 1).fit(values, sample_weight=counts)
    refits = bootstrap(model, values, 400, sample_weight=counts, seed=0)
    within_a_fifth(refits.means.std(0), (model.means / 900).sqrt())


def test_groups_in_several_batches(monkeypatch):
    monkeypatch.setattr(_bootstrap, "_CELLS", 50_000)
    frame = r_frame("palmerpenguins", "penguins")[["species", "body_mass_g"]].dropna()
    model = GaussianMixture(1).fit(frame, groups="species")
    refits = bootstrap(model, frame, 400, groups="species", seed=0)
    assert (refits.batch_shape, refits.feature_names) == ((400, 3), ["body_mass_g"])
    wanted = np.array(frame.groupby("species").body_mass_g.sem())
    within_a_fifth(refits.means.std(0).flatten(), torch.from_numpy(wanted))


def test_a_batch(x):
    x = torch.stack([x, 10 * x])
    errors = bootstrap(GaussianMixture(3).fit(x).sort_components(), x, 400, seed=0).means.std(0)
    within_a_fifth(errors[1], 10 * errors[0])


def test_components_that_have_switched_are_put_back(x):
    model = GaussianMixture(3).fit(x, seed=0)
    refits = bootstrap(model, x, 12, seed=0)._snapshot()
    switched = reordered(refits.parameters, torch.rand(12, 3).argsort(-1))
    switched = replace(refits, parameters=switched)
    found = _bootstrap._matched(switched, model._snapshot().flat().parameters, None)
    _tree.apply(close, found.parameters, refits.parameters)


def test_a_robust_fit_is_refitted_robustly(x):
    x = torch.cat([x[::6], 1000 * torch.rand(10, 2)])
    model = GaussianMixture(1).fit(x, "l2e", seed=0)
    assert bootstrap(model, x, 20, seed=0).means.abs().max() < 1


def test_other_data_is_noticed_and_starts_are_refused(x):
    model = GaussianMixture(3).fit(x, seed=0)
    with pytest.warns(FitWarning, match="not with the model"):
        bootstrap(model, x + 1, 30, seed=0)
    with pytest.raises(ValueError, match="Leave out n_init"):
        bootstrap(model, x, n_init=3)


def test_refits_with_labels_follow_a_model_that_was_sorted(x):
    labels = 2 - (x[:, 0] / 30).round()
    model = GaussianMixture(3).fit(x, labels=labels).sort_components()
    close(bootstrap(model, x, 20, labels=labels, seed=0).means.mean(0), model.means, 0.2)
