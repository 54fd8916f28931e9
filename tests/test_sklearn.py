import inspect
import itertools
import pickle
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import mixture
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import torchgmm.sklearn
from torchgmm import FitWarning
from torchgmm.sklearn import BayesianGaussianMixture, GaussianMixture

TYPES = ["full", "tied", "diag", "spherical"]


@pytest.fixture
def x():
    rng = np.random.default_rng(0)
    centres = np.array([[0, 0], [4, 1], [1, 5]])
    return (centres[rng.integers(3, size=300)] + rng.normal(size=(300, 2))) @ [[1, 0.5], [0, 2]]


def both(**options):
    return [cls(3, random_state=0, **options) for cls in (GaussianMixture, mixture.GaussianMixture)]


def assert_same(ours, theirs, x):
    for name in [name for name in vars(theirs) if name.endswith("_")]:
        found, expected = getattr(ours, name), getattr(theirs, name)
        if name.startswith("lower_bound"):  # theirs have a stray axis, for tied variational fits
            expected = np.reshape(expected, np.shape(found))
        assert np.shape(found) == np.shape(expected), name
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10, err_msg=name)
    for name in [
        "predict",
        "predict_proba",
        "score_samples",
        "score",
        *["bic", "aic"] * hasattr(theirs, "bic"),
    ]:
        found, expected = getattr(ours, name)(x), getattr(theirs, name)(x)
        assert np.asarray(found).dtype == np.asarray(expected).dtype
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10, err_msg=name)


def test_the_arguments_are_scikit_learns():
    assert inspect.signature(GaussianMixture) == inspect.signature(mixture.GaussianMixture)


@pytest.mark.parametrize("covariance_type", TYPES)
@pytest.mark.parametrize("init_params", ["kmeans", "k-means++", "random", "random_from_data"])
def test_a_random_state_gives_scikit_learns_fit(x, covariance_type, init_params):
    ours, theirs = both(covariance_type=covariance_type, init_params=init_params)
    np.testing.assert_array_equal(ours.fit_predict(x), theirs.fit_predict(x))
    assert_same(ours, theirs, x)
    np.testing.assert_allclose(ours.sample(5)[0], theirs.sample(5)[0], atol=1e-6)


@pytest.mark.parametrize("given", list(itertools.product([False, True], repeat=3))[1:])
def test_initial_parameters_combine_as_in_scikit_learn(x, given):
    start = {
        "weights_init": [0.2, 0.3, 0.5],
        "means_init": x[:3].tolist(),
        "precisions_init": np.array([[[1, 0.2], [0.2, 0.5]]] * 3),
    }
    start = dict(itertools.compress(start.items(), given))
    ours, theirs = both(**start)
    assert_same(ours.fit(x), theirs.fit(x), x)
    assert all(getattr(ours, name) is value for name, value in start.items())


@pytest.mark.parametrize("options", [{"n_init": 4, "init_params": "k-means++"}, {"max_iter": 0}])
def test_the_start_that_is_kept_is_scikit_learns(x, options):
    ours, theirs = both(**options)
    assert_same(ours.fit(x), theirs.fit(x), x)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("max_iter", [1, 3])
def test_warm_starts_go_on_and_converge_as_in_scikit_learn(x, max_iter):
    ours, theirs = both(warm_start=True, max_iter=max_iter)
    for _ in range(8):
        assert_same(ours.fit(x), theirs.fit(x), x)
    assert ours.converged_


@pytest.mark.parametrize("covariance_type", TYPES)
def test_float32_stays_float32(x, covariance_type):
    x = x.astype(np.float32)
    ours, theirs = (model.fit(x) for model in both(covariance_type=covariance_type))
    for array in ours.means_, ours.precisions_cholesky_, ours.score_samples(x):
        assert array.dtype == np.float32
    np.testing.assert_allclose(ours.score_samples(x), theirs.score_samples(x), rtol=1e-4)


def test_attributes_that_are_set_by_hand_are_used(x):
    ours, theirs = both()
    for model in ours, theirs:
        model.weights_, model.means_ = np.array([0.5, 0.2, 0.3]), x[:3]
        model.precisions_cholesky_ = np.linalg.cholesky([[[1, 0.2], [0.2, 0.5]]] * 3)
    assert_same(ours, theirs, x)


def test_the_log_is_scikit_learns(x, capsys):
    logs = []
    for model in both(verbose=1, verbose_interval=2, n_init=2):
        model.fit(x)
        logs.append(capsys.readouterr().out)
    assert logs[0] == logs[1]
    assert "Iteration 2" in logs[0]


def test_warnings_point_at_the_caller(x):
    with pytest.warns(ConvergenceWarning, match="did not converge") as caught:
        GaussianMixture(3, max_iter=1).fit(x)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(FitWarning, match="degenerate"):
        GaussianMixture(2, random_state=0).fit(np.vstack([x, [[1e3, 1e3]]]))


def test_a_failed_fit_leaves_the_last_one(x):
    model = GaussianMixture(3, warm_start=True, random_state=0).fit(x)
    before = model.score_samples(x)
    with pytest.raises(ValueError, match="Set warm_start=False"):
        model.fit(x[:, :1])
    np.testing.assert_array_equal(model.score_samples(x), before)


def test_a_fit_leaves_torchs_generator_alone(x):
    before = torch.get_rng_state()
    GaussianMixture(3, random_state=0).fit(x)
    assert torch.equal(torch.get_rng_state(), before)


def test_feature_names_survive_pickling_but_not_a_fit_without_them(x):
    frame = pd.DataFrame(x, columns=["a", "b"])
    model = pickle.loads(pickle.dumps(GaussianMixture(3, random_state=0).fit(frame)))
    assert list(model.feature_names_in_) == ["a", "b"]
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[["b", "a"]])
    assert not hasattr(model.fit(x), "feature_names_in_")


def test_a_grid_search_over_a_pipeline_scores_as_with_scikit_learn(x):
    grid = {"gaussianmixture__n_components": [1, 3]}
    ours, theirs = (
        GridSearchCV(make_pipeline(StandardScaler(), model), grid, cv=2).fit(x).cv_results_
        for model in both()
    )
    np.testing.assert_allclose(ours["mean_test_score"], theirs["mean_test_score"], rtol=1e-8)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [GaussianMixture, BayesianGaussianMixture])
def test_it_passes_scikit_learns_checks(kind):
    check_estimator(kind())


def test_without_scikit_learn_the_import_names_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.utils.validation", None)
    with pytest.raises(ImportError, match="pip install -U scikit-learn"):
        runpy.run_path(torchgmm.sklearn.__file__)


def both_bayesian(**options):
    kinds = BayesianGaussianMixture, mixture.BayesianGaussianMixture
    return [
        kind(**{"n_components": 5, "random_state": 0, "max_iter": 500} | options) for kind in kinds
    ]


@pytest.mark.parametrize("covariance_type", TYPES)
@pytest.mark.parametrize("process", ["dirichlet_process", "dirichlet_distribution"])
@pytest.mark.parametrize("own_prior", [False, True])
def test_so_it_does_its_variational_fit(x, covariance_type, process, own_prior):
    options = {"covariance_type": covariance_type, "weight_concentration_prior_type": process}
    if own_prior:
        scale = {"diag": [0.5, 2], "spherical": 0.7}.get(covariance_type, [[1, 0.3], [0.3, 2]])
        options |= {"covariance_prior": scale, "mean_prior": [1, 2], "mean_precision_prior": 0.1}
        options |= {"degrees_of_freedom_prior": 3.5, "weight_concentration_prior": 2, "n_init": 2}
        options |= {"reg_covar": 0.01, "init_params": "random_from_data"}
    ours, theirs = both_bayesian(**options)
    np.testing.assert_array_equal(ours.fit_predict(x), theirs.fit_predict(x))
    assert_same(ours, theirs, x)
    assert_same(pickle.loads(pickle.dumps(ours)), theirs, x)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("max_iter", [0, 3, 500])
def test_and_its_variational_warm_starts(x, max_iter):
    ours, theirs = both_bayesian(warm_start=True, max_iter=max_iter)
    for rows in x, x, x[:200]:
        assert_same(ours.fit(rows), theirs.fit(rows), x)
