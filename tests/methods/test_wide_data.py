"""Shrinkage and the prior, where rows are few beside the columns."""

import functools

import numpy as np
import pytest
import torch
from scipy import special, stats
from sklearn.covariance import OAS
from sklearn.datasets import load_breast_cancer, load_digits

from tests.support import agreement, blobs, close, quietly
from torchgmm import EM, GaussianMixture, MixtureModel
from torchgmm.families import Poisson


@functools.cache
def embeddings(n=60, d=80):
    """Three classes on a sphere, with spectra that fall slowly. Rows to fit, labels, new rows."""
    rng = np.random.default_rng(0)
    shapes = np.linalg.qr(rng.normal(size=(3, d, d)))[0] * np.arange(1, d + 1)[:, None] ** -0.5
    x = rng.normal(size=(3, n + 200, d)) @ shapes + rng.normal(size=(3, 1, d)) / 4
    x /= np.linalg.norm(x, axis=-1, keepdims=True)
    return x[:, :n].reshape(-1, d), np.arange(3).repeat(n), x[:, n:].reshape(-1, d)


def halves(load, n):
    x, labels = load(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(x))
    x, labels = x[order][:, x[order[:n]].std(0) > 0], labels[order]
    return x[:n], labels[:n], x[n:]


def held_out(table, method, covariance_type="full", **options):
    x, labels, new = table
    model = GaussianMixture(labels.max() + 1, covariance_type=covariance_type, **options)
    return model.fit(x, method, labels=labels).score(new)


@pytest.mark.filterwarnings("error::torchgmm.FitWarning")
@pytest.mark.parametrize("name", ["embeddings", "cancer"])
def test_automatic_shrinkage_is_about_as_good_as_oas_or_better(name):
    x, labels, new = table = (
        embeddings() if name == "embeddings" else halves(load_breast_cancer, 70)
    )
    each = [OAS().fit(x[labels == k]) for k in range(labels.max() + 1)]
    joint = [stats.multivariate_normal(o.location_, o.covariance_).logpdf(new) for o in each]
    wanted = special.logsumexp(joint, 0, b=np.bincount(labels)[:, None] / len(x)).mean()
    assert held_out(table, EM(shrinkage="auto")) > wanted - 1


@pytest.mark.parametrize("kind", ["full", "tied", "diag"])
@pytest.mark.parametrize("name", ["few", "just enough", "plenty", "cancer", "digits"])
def test_the_automatic_prior_and_the_default_are_no_worse_than_none(name, kind):
    table = {
        "few": lambda: embeddings(30),
        "just enough": lambda: embeddings(90),
        "plenty": lambda: embeddings(800),
        "cancer": lambda: halves(load_breast_cancer, 200),
        "digits": lambda: halves(load_digits, 900),
    }[name]()
    with quietly():
        plain = held_out(table, EM(), kind, reg_covar=0)
    assert held_out(table, EM("auto"), kind) > plain - 0.1
    assert held_out(table, EM(), kind) > plain - 0.1


@pytest.mark.parametrize("kind", ["full", "tied"])
def test_a_share_moves_the_covariances_toward_their_pooled_diagonal(kind):
    x, labels = blobs()
    plain, shrunk = (
        GaussianMixture(3, covariance_type=kind)
        .fit(x, EM(shrinkage=s), labels=labels)
        .distribution()
        for s in (None, 0.3)
    )
    variances = plain.covariance_matrices.diagonal(0, -2, -1)
    pooled = plain.weights @ variances
    target = ((variances / pooled).mean(-1, keepdim=True) * pooled).diag_embed()
    close(shrunk.covariance_matrices, plain.covariance_matrices.lerp(target, 0.3))


def test_plenty_of_rows_are_hardly_shrunk_however_correlated():
    x = torch.randn(5000, 2).double() @ torch.tensor([[1, 1], [0, 0.01]]).double()
    shrunk, plain = (GaussianMixture(1).fit(x, EM(shrinkage=s)) for s in ("auto", None))
    close(shrunk.score(x), plain.score(x), 1e-3)


@pytest.mark.filterwarnings("error::torchgmm.FitWarning")
def test_it_clusters_more_columns_than_a_cluster_has_rows():
    x, labels, _ = embeddings()
    assert (
        agreement(GaussianMixture(3).fit(x, EM(shrinkage="auto"), seed=0).predict(x), labels) > 0.9
    )


@pytest.mark.parametrize("share", [-0.1, 1.5, "oas", True, float("nan")])
def test_other_shares_are_refused(share):
    with pytest.raises(ValueError, match="shrinkage must be"):
        EM(shrinkage=share)


def test_it_needs_covariances():
    with pytest.raises(ValueError, match=r"Poisson.* has none"):
        MixtureModel(Poisson(), 2).fit([1, 2, 3], EM(shrinkage=0.5))
