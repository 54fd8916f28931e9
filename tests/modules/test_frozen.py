"""What `frozen` keeps, where it takes that from, and what it counts for."""

import copy

import numpy as np
import pytest
import torch
from scipy import stats

from tests.compatibility.stored import Gamma
from tests.support import METHODS, blobs, close, model_of, quietly, r_table
from torchgmm import FitWarning, GaussianMixture, MixtureModel, load, metrics, select
from torchgmm.families import Bernoulli, Categorical, Gaussian, Poisson, Product

X = torch.tensor(np.random.default_rng(0).normal([11, 20], 1.5, (200, 2)).reshape(-1, 1))


def n_parameters(model, x):
    return (model.aic(x) / 2 + model(x).sum(-1)).round().tolist()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("state", ["waiting", "sized", "fitted"])
def test_means_that_are_given_and_frozen_are_kept_exactly(state, method):
    model = GaussianMixture(2, None if state == "waiting" else 1, dtype=torch.float64)
    if state == "fitted":
        model.fit(X, n_init=1)
    with quietly():
        model.fit(X, method, init=[[10.0], [22.0]], frozen=["means"])
    assert model.means.flatten().tolist() == [10, 22]
    if method == "em":
        shares = model.predict_proba(X)
        variances = (shares * (X - model.means.T) ** 2).sum(0) / shares.sum(0)
        close(model.covariances.flatten(), variances, 5e-3)


@pytest.mark.parametrize("name", ["weights", "means", "covariances"])
def test_a_mixture_as_init_gives_what_is_frozen(name):
    start = model_of()
    model = GaussianMixture(3).fit(blobs()[0], init=start.distribution(), frozen=[name], seed=0)
    close(getattr(model, name), getattr(start, name), 1e-14)


def test_a_poisson_mean_frozen_at_0_gives_the_zero_inflated_fit():
    x = r_table("pscl", "bioChemists", "art")
    model = MixtureModel(Poisson(), 2).fit(x, init=[0.0, 1.0], frozen={"means": [True, False]})
    close(model.weights[0], 0.207, 1e-3)
    close(model.means.flatten(), [0, 2.134], 1e-3)
    assert model.score(x) * len(x) == pytest.approx(-1679.4, abs=0.05)
    assert n_parameters(model, x) == 2


def test_what_has_no_value_to_keep_is_told():
    with pytest.raises(ValueError, match=r"keeps the covariances.*Give them as init"):
        GaussianMixture(2).fit(X, init=[10.0, 22.0], frozen=["means", "covariances"])
    with pytest.warns(FitWarning, match="never set"):
        GaussianMixture(2, 1).fit(X, frozen=["means"], max_iter=1, tol=0)
    with pytest.raises(ValueError, match=r"Gamma\(\) components cannot be set by their means"):
        MixtureModel(Gamma(), 2).fit(X, init=[10.0, 22.0], frozen=["means"])
    with pytest.raises(ValueError, match=r"No Poisson\(\) component has a mean of -1"):
        MixtureModel(Poisson(), 2).fit(X.round(), init=[-1.0, 22.0], frozen=["means"])


@pytest.mark.parametrize(
    ("kind", "frozen", "free"),
    [
        ("full", ["means"], 2 + 18),
        ("full", ["weights", "covariances"], 9),
        ("tied", ["covariances"], 2 + 9),
        ("diag", {"means": [True, False, False], "covariances": [True, True, False]}, 2 + 6 + 3),
        ("spherical", {"weights": [True, False, False]}, 1 + 9 + 3),
        ("spherical", {"weights": [True, True, False]}, 9 + 3),
    ],
)
def test_the_criteria_count_what_was_free(kind, frozen, free, tmp_path):
    x = blobs()[0]
    with quietly():
        model = model_of(kind).fit(x, frozen=frozen, max_iter=2)
    model.save(tmp_path / "m.safetensors")
    other = GaussianMixture(3, covariance_type=kind)
    other.load_state_dict(model.state_dict())
    for each in model, load(tmp_path / "m.safetensors"), other, copy.deepcopy(model):
        close(each.bic(x), free * np.log(300) - 2 * model(x).sum())
    close(metrics.AIC()(model, x), model.aic(x))

    every = n_parameters(plain := model_of(kind), x)
    other.load_state_dict(plain.state_dict())
    model.em_step(x)
    assert n_parameters(other, x) == n_parameters(model, x) == every


def test_each_model_of_a_batch_counts_its_own():
    x = torch.cat([X, X.round()], -1).expand(2, -1, -1)
    model = MixtureModel(Product([(Gaussian(), [0]), (Poisson(), [1])]), 2)
    model.fit(x, init=[[10.0, 10], [22, 22]], frozen={"means": [[True, True], [False, True]]})
    assert n_parameters(model, x) == [3, 5]


@pytest.mark.parametrize("recode", [lambda x: x + 1, lambda x: 32 * x, lambda x: 3 - x])
def test_the_criteria_do_not_depend_on_how_levels_are_coded(recode):
    rng = np.random.default_rng(0)
    x = torch.tensor(rng.binomial(2, rng.choice([0.3, 0.62], (400, 1)), (400, 5))).double()
    wanted, found = (select(y, [1, 2], family=Categorical(), seed=0) for y in (x, recode(x)))
    assert wanted.best.n_components == found.best.n_components == 2
    assert n_parameters(found.best, recode(x)) == 1 + 2 * 5 * 2
    close([row["bic"] for row in found.table], [row["bic"] for row in wanted.table], 1e-6)


@pytest.mark.parametrize(("family", "value"), [(Bernoulli(), 0), (Bernoulli(), 1), (Poisson(), 0)])
def test_a_column_with_one_outcome_costs_nothing(family, value):
    flags = torch.tensor(stats.bernoulli(0.4).rvs((50, 1), random_state=0)).double()
    x = torch.cat([flags, torch.full_like(flags, value)], -1)
    with quietly():
        assert n_parameters(MixtureModel(family, 1).fit(x), x) == 1
