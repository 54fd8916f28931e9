"""Missing values, labels, frozen parameters and priors."""

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis

from tests.support import METHODS, agreement, blobs, close, model_of, penguins
from torchgmm import EM, FitWarning, GaussianMixture, Prior


def punch(x, share=0.2):
    return x.masked_fill(torch.rand(x.shape) < share, torch.nan)


def test_scores_with_missing_values_are_marginal_densities(covariance_type):
    model, x = (
        model_of(covariance_type, missing="marginalize"),
        punch(torch.randn(40, 3).double(), 0.4),
    )
    x[0] = torch.nan
    p, log_prob = model.distribution(), model.log_prob(x)
    close(log_prob[0], 0)
    for row, found in zip(x.numpy(), log_prob, strict=True):
        if (seen := ~np.isnan(row)).any():
            parts = zip(
                *(t.detach().numpy() for t in (p.weights, p.means, p.covariance_matrices)),
                strict=True,
            )
            density = sum(
                w * stats.multivariate_normal(m[seen], c[seen][:, seen]).pdf(row[seen])
                for w, m, c in parts
            )
            close(found, np.log(density))


def test_a_fit_with_missing_values_is_stationary_for_autograd(covariance_type):
    x = punch(blobs(150)[0])
    model = GaussianMixture(3, covariance_type=covariance_type, missing="marginalize")
    model.fit(x, tol=1e-13, n_init=1, seed=0)(x).mean().backward()
    assert model.report.history.diff().min() > -1e-12
    assert max(p.grad.abs().max() for p in model.parameters()) < 1e-5


def test_penguins_with_a_fifth_of_their_cells_gone_are_still_told_apart():
    x, species = penguins()
    x = punch(x)
    assert (
        agreement(GaussianMixture(3, missing="marginalize").fit(x, seed=0).predict(x), species)
        >= 0.8
    )


def test_a_missing_value_is_imputed_by_its_conditional_mean(covariance_type):
    model, x = model_of(covariance_type), torch.randn(5, 3).double()
    gappy = x.clone()
    gappy[:, 1] = torch.nan
    x[:, 1:2] = model.distribution().condition([0, 2], x[:, [0, 2]]).mean
    close(model.impute(gappy), x)


def test_all_labelled_is_discriminant_analysis():
    x, labels = blobs(gap=2)
    linear = LinearDiscriminantAnalysis(solver="lsqr").fit(x, labels)
    close(
        GaussianMixture(3, covariance_type="tied").fit(x, labels=labels).predict_proba(x),
        linear.predict_proba(x),
    )
    model, quadratic = (
        GaussianMixture(3).fit(x, labels=labels),
        QuadraticDiscriminantAnalysis().fit(x, labels),
    )
    close(model.means, quadratic.means_)
    close(model.weights, quadratic.priors_)
    close(model.covariances[1], x[labels == 1].T.cov(correction=0))


@pytest.mark.parametrize("method", ["em", "gradient"])
def test_a_few_labels_name_the_components(method):
    x, labels = blobs(9000)
    known = torch.full_like(labels, -1)
    for k in (0, 2):
        known[(labels == k).nonzero()[:3]] = k
    model = GaussianMixture(3).fit(x, method, labels=known, seed=0, tol=1e-3)
    assert (model.predict(x) == labels).double().mean() > 0.99


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["weights", "means", "covariances"])
def test_what_is_frozen_stays_bit_for_bit_and_the_rest_moves(name, method):
    x, _ = blobs(gap=5, dtype=torch.float32)
    model = GaussianMixture(3).fit(x, seed=0, n_init=1)
    before = {key: getattr(model, key).clone() for key in ("weights", "means", "covariances")}
    model.fit(x[:200] * 1.1, method, frozen=[name], max_iter=5, tol=0)
    assert {key for key in before if getattr(model, key).equal(before[key])} == {name}


def test_with_means_frozen_covariances_are_taken_about_them():
    x, model = blobs()[0], model_of(k=1)
    residual = x - model.means.detach()
    close(model.fit(x, frozen=["means"]).covariances[0], residual.T @ residual / len(x))


@pytest.mark.parametrize("warm_start", [None, False])
def test_masks_freeze_some_components_and_the_rest_is_optimal(warm_start):
    x, model, mask = blobs()[0], model_of(), torch.tensor([True, False, False])
    weight, mean = model.weights[0].item(), model.means[0].clone()
    model.fit(x, frozen={"weights": mask, "means": mask}, warm_start=warm_start, tol=1e-13, seed=0)
    close(model.weights[0], weight)
    close(model.means[0], mean)
    model(x).mean().backward()
    assert model.offset["means"].grad[1:].abs().max() < 1e-4
    shares = model.predict_proba(x).sum(0)[1:]
    close(model.weights[1:], (1 - weight) * shares / shares.sum(), 1e-5)


def log_posterior(model, x, prior):
    """By torch.distributions, up to a constant."""
    d, p = torch.distributions, model.distribution()
    sigma, mean = p.covariance_matrices, torch.tensor(prior.mean).double()
    total = model(x).sum() + d.Dirichlet(torch.full((3,), prior.concentration).double()).log_prob(
        p.weights
    )
    total += d.MultivariateNormal(mean, sigma / prior.mean_precision).log_prob(p.means).sum()
    if model.covariance_type in ("diag", "spherical"):
        return (
            total + d.InverseGamma(prior.dof / 2, prior.scale / 2).log_prob(model.covariances).sum()
        )
    wishart = d.Wishart(torch.tensor(prior.dof).double(), torch.eye(3).double() / prior.scale)
    return (
        total
        + (wishart.log_prob(model.covariances.inverse()) - 4 * model.covariances.logdet()).sum()
    )


def test_a_fit_with_a_prior_is_a_mode_of_the_posterior(covariance_type):
    x, _ = blobs(40)
    prior = Prior(concentration=3.0, mean=[1.0, 0.0, -1.0], mean_precision=0.5, dof=6.0, scale=2.0)
    model = GaussianMixture(3, covariance_type=covariance_type).fit(
        x, EM(prior), tol=1e-14, n_init=1, seed=0
    )
    log_posterior(model, x, prior).backward()
    assert max(p.grad.abs().max() for p in model.parameters()) < 1e-3
    assert model.report.history.diff().min() > -1e-12


def test_the_automatic_prior_saves_a_small_sample_in_any_units():
    x, _ = blobs(12, d=5)
    with pytest.warns(FitWarning, match="degenerate"):
        GaussianMixture(3, reg_covar=0).fit(x, init="kmeans", seed=0)
    model, scaled = (GaussianMixture(3).fit(x * unit, EM("auto"), seed=0) for unit in (1, 1e3))
    assert not model.report.degenerate
    close(scaled.covariances / 1e6, model.covariances)
