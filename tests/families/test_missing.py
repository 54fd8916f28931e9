"""Rows with any share of missing values, against the textbook's formulas for one row at a time."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from tests.distribution.test_sharing import Largest
from tests.support import close, model_of
from torchgmm import GaussianMixture
from torchgmm.families._gaussian import blocks

D = 30


def gappy(n, seed=0):
    """From whole rows to empty ones, and some that share their pattern."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, D))
    x[rng.random((n, D)) < np.linspace(-0.1, 1.1, n)[:, None]] = np.nan
    x[1::3] = np.where(np.arange(D) < 4, np.nan, rng.normal(size=x[1::3].shape))
    return torch.tensor(x)


def by_the_book(p, x):
    """The log-densities, the imputed rows, and the covariances after a step of EM."""
    weights, means, covariances = (
        t.detach().numpy() for t in (p.weights, p.means, p.covariance_matrices)
    )
    joint, filled = np.tile(np.log(weights), (len(x), 1)), np.zeros((len(x), *means.shape))
    unsure = np.zeros((len(x), *covariances.shape))
    for n, k in np.ndindex(joint.shape):
        row, mean, covariance = x[n].numpy(), means[k], covariances[k]
        seen = ~np.isnan(row)
        block = covariance[np.ix_(seen, seen)]
        if seen.any():
            joint[n, k] += stats.multivariate_normal(mean[seen], block).logpdf(row[seen])
        slope = covariance[:, seen] @ np.linalg.inv(block)
        filled[n, k] = mean + slope @ (row - mean)[seen]
        unsure[n, k] = covariance - slope @ covariance[seen]
    posterior = special.softmax(joint, -1)
    shares = posterior / posterior.sum(0)
    apart = filled - np.einsum("nk,nki->ki", shares, filled)
    scatter = np.einsum("nk,nkij->kij", shares, unsure + apart[..., None] * apart[..., None, :])
    return special.logsumexp(joint, -1), np.einsum("nk,nki->ni", posterior, filled), scatter


@pytest.mark.parametrize("readable", [True, False], ids=["by pattern", "as on a GPU"])
@pytest.mark.parametrize("shared", [True, False], ids=["one table", "a table each"])
@pytest.mark.parametrize("kind", ["full", "tied"])
def test_missing_values_are_exact_however_many(kind, shared, readable, monkeypatch):
    monkeypatch.setattr(blocks, "block_size", lambda *_: 2**16)
    if not readable:
        monkeypatch.setattr(blocks, "on_host", lambda _: False)
    model = model_of(kind, 2, D, batch=(2,), missing="marginalize")
    model.means = model.means / 10
    x = gappy(60) if shared else torch.stack([gappy(60, 1), gappy(60)])
    log_prob, filled, scatter = by_the_book(model.distribution()[1], gappy(60))
    close(model(x)[1], log_prob)
    close(model.impute(x)[1], filled)
    model.em_step(x)
    pooled = np.einsum("k,kij->ij", model.weights[1].detach(), scatter)
    close(model.covariances[1], scatter if kind == "full" else pooled)


@pytest.mark.parametrize("largest_graph", [0, 2**25])
def test_the_gradient_passes_through_missing_values(largest_graph, monkeypatch):
    monkeypatch.setattr(blocks, "_LARGEST_GRAPH", largest_graph)
    model, x = model_of(k=2, d=D, missing="marginalize"), gappy(9)
    names, values = zip(*model.named_parameters(), strict=True)

    def log_prob(shift, *values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), x + shift)

    assert torch.autograd.gradcheck(
        log_prob, (torch.zeros_like(x).requires_grad_(), *values), fast_mode=True
    )


@pytest.mark.parametrize("noise", [1e-1, 1e-2, 1e-5])
def test_rows_that_are_mostly_missing_values_spare_the_narrow_directions(noise):
    x = torch.randn(300, 3).double() @ torch.randn(3, D).double() + noise * torch.randn(300, D)
    model = GaussianMixture(1, missing="marginalize").fit(x)
    x[:20, 6:] = torch.nan
    history = model.fit(x, warm_start=True, max_iter=8, tol=0).report.history
    assert history.diff().min() > -1e-5
    assert history[-1] - history[-2] < 1e-4


def test_one_empty_row_does_not_widen_the_others():
    model, x = model_of(k=2, d=100, missing="marginalize"), torch.randn(300, 100).double()
    x[:, 0] = x[0, 40:] = x[1, 1:] = torch.nan
    with Largest() as largest:
        model(x).sum().backward()
        model.em_step(x)
    assert largest.size <= 2 * 300 * 100
