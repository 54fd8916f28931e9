import numpy as np
import pytest
import torch
from sklearn import mixture
from sklearn.datasets import load_iris

from tests.support import (
    blobs,
    close,
    faithful,
    model_of,
    parameters,
    penguins,
    r_table,
    same_parameters,
)
from torchgmm import FitWarning, GaussianMixture, Mixture


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("n_iter", [1, 20])
def test_iterations_match_scikit_learn(covariance_type, n_iter, kernel):
    x, _ = blobs(gap=3)
    weights, means, covariances = parameters(covariance_type)
    precisions = covariances.inverse() if covariance_type in ("full", "tied") else 1 / covariances
    options = {"covariance_type": covariance_type, "reg_covar": 1e-3}
    theirs = mixture.GaussianMixture(
        3, max_iter=n_iter, tol=0, weights_init=weights.numpy(), means_init=means.numpy(),
        precisions_init=precisions.numpy(), **options,
    ).fit(x.numpy())  # fmt: skip
    fitted = GaussianMixture.from_parameters(weights, means, covariances, **options)
    fitted.fit(x, max_iter=n_iter, tol=0)
    stepped = GaussianMixture.from_parameters(weights, means, covariances, **options)
    history = torch.stack([stepped.em_step(x) for _ in range(n_iter)])

    for ours in (fitted, stepped):
        close(ours.weights, theirs.weights_)
        close(ours.means, theirs.means_)
        close(ours.covariances, theirs.covariances_)
    close(history, theirs.lower_bounds_)
    close(fitted.report.history, history)
    close(fitted.report.log_likelihood, theirs.score(x.numpy()))
    close(fitted.predict_proba(x), theirs.predict_proba(x.numpy()))
    close(fitted.predict(x), theirs.predict(x.numpy()))
    close(fitted.bic(x), theirs.bic(x.numpy()))
    close(fitted.aic(x), theirs.aic(x.numpy()))
    assert fitted.report.n_iter == n_iter


def test_likelihood_never_falls(covariance_type):
    history = (
        model_of(covariance_type, reg_covar=0)
        .fit(blobs(gap=2)[0], max_iter=80, tol=0)
        .report.history
    )
    assert history.diff().min() > -1e-12
    assert history[-1] > history[0]


@pytest.mark.parametrize("method", ["em", "l2e", "gradient"])
def test_whole_weights_are_repeated_rows(covariance_type, method):
    x, _ = blobs(gap=4)
    counts = torch.randint(0, 4, (len(x),))
    start = (
        GaussianMixture(3, covariance_type=covariance_type)
        .fit(x, n_init=1, max_iter=0)
        .distribution()
    )
    options = {"init": start, "max_iter": 6, "tol": 0}
    weighted = GaussianMixture(3, covariance_type=covariance_type).fit(
        x, method, sample_weight=counts, **options
    )
    repeated = GaussianMixture(3, covariance_type=covariance_type).fit(
        x.repeat_interleave(counts, 0), method, **options
    )
    same_parameters(weighted, repeated)
    close(weighted.bic(x, counts), repeated.bic(x.repeat_interleave(counts, 0)))


@pytest.mark.parametrize(("method", "tol"), [("em", 1e-8), ("l2e", 1e-6), ("gradient", 1e-3)])
def test_a_ragged_batch_is_its_models_fitted_alone(method, tol, kernel):
    sizes = [300, 200, 250, 150]
    sets = [blobs(n, gap=4 + seed, seed=seed)[0] for seed, n in enumerate(sizes)]
    x = torch.nn.utils.rnn.pad_sequence(sets, batch_first=True, padding_value=torch.nan)
    options = {"method": method, "n_init": 2, "seed": 1}
    batch = GaussianMixture(3).fit(
        x.reshape(2, 2, -1, 3), sample_weight=~x[..., 0].isnan().reshape(2, 2, -1), **options
    )
    assert batch.report.history.shape == (batch.report.n_iter.max(), 2, 2)
    for i, rows in enumerate(sets):
        alone = GaussianMixture(3).fit(rows, **options)
        close(batch.means.flatten(0, 1)[i], alone.means, tol)
        close(batch.covariances.flatten(0, 1)[i], alone.covariances, tol)
        assert method == "gradient" or batch.report.n_iter.flatten()[i] == alone.report.n_iter


def test_models_of_a_batch_can_share_their_data():
    x, _ = blobs()
    batch = model_of(batch=(4,))
    third = GaussianMixture.from_parameters(batch.weights[2], batch.means[2], batch.covariances[2])
    close(batch.fit(x).means[2], third.fit(x).means)


def test_a_fit_that_is_cut_short_warns_at_the_callers_line():
    with pytest.warns(FitWarning, match="did not converge in 2 iterations.*max_iter") as caught:
        model = GaussianMixture(3).fit(blobs(gap=2)[0], max_iter=2)
    assert not model.report.converged
    assert caught[0].filename == __file__


def test_the_default_tolerance_does_not_stop_on_a_plateau():
    x = torch.cat([torch.randn(500) - 2, torch.randn(500) + 2]).double()
    start = Mixture(
        [0.5, 0.5], x.mean() + torch.tensor([[-0.25], [0.25]]), covariances=x.var().expand(2, 1, 1)
    )
    assert GaussianMixture(2).fit(x, init=start, tol=1e-6).means.abs().max() < 0.5
    assert GaussianMixture(2).fit(x, init=start).means.abs().min() > 1.8


def test_a_warm_start_goes_on_where_the_fit_stopped():
    x, _ = blobs(gap=2)
    start = model_of().distribution()
    halves = GaussianMixture(3).fit(x, init=start, max_iter=5, tol=0)
    halves.fit(x, warm_start=True, max_iter=5, tol=0)
    same_parameters(halves, GaussianMixture(3).fit(x, init=start, max_iter=10, tol=0))


# Total log-likelihoods from R's mclust 6.0.
@pytest.mark.parametrize(
    ("table", "k", "kind", "mclust"),
    [
        (faithful, 2, "full", -1130.264),
        (faithful, 2, "tied", -1140.187),
        (faithful, 2, "diag", -1147.806),
        (faithful, 2, "spherical", -1709.532),
        (lambda: penguins()[0], 3, "full", -5150.709),
        (lambda: penguins()[0], 3, "tied", -5190.151),
        (lambda: penguins()[0], 3, "diag", -5366.689),
        (lambda: penguins()[0], 3, "spherical", -9103.468),
        (lambda: load_iris().data, 3, "full", -180.186),
        (lambda: r_table("MASS", "crabs", "FL", "RW", "CL", "CW", "BD"), 4, "full", -1309.416),
        (lambda: r_table("MASS", "geyser", "waiting", "duration"), 3, "full", -1364.937),
        (lambda: r_table("datasets", "quakes", "lat", "long", "depth"), 6, "full", -10221.318),
    ],
)
def test_the_default_fit_is_as_good_as_mclust(table, k, kind, mclust):
    x = table()
    report = GaussianMixture(k, covariance_type=kind).fit(x, seed=0).report
    assert report.log_likelihood * len(x) > mclust - 0.5
    assert report.converged
    assert not report.degenerate


def test_the_progress_bar_shows_only_when_asked_or_watched(capsys):
    x = np.random.default_rng(0).normal(size=50)
    GaussianMixture(1).fit(x)
    assert not capsys.readouterr().err
    GaussianMixture(1).fit(x, progress=True)
    assert "EM" in capsys.readouterr().err
