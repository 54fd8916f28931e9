import math

import numpy as np
import pytest
import torch
from scipy import special, stats

from tests.support import TYPES, agreement, blobs, close, faithful, penguins
from torchgmm import GaussianMixture, MixtureModel, Prior, Variational
from torchgmm.families import Poisson

PRIOR = Prior(mean=[1.0, 60], mean_precision=0.5, dof=4, scale=[2.0, 90])
PROCESSES = pytest.mark.parametrize("process", ["stick", "dirichlet"])


def evidence(x, columns):
    """Of one Gaussian under the prior, as the product of each row's predictive density."""
    x, mean = x.numpy()[:, columns], np.array(PRIOR.mean)[columns]
    scale, worth, dof, total = np.diag(np.array(PRIOR.scale)[columns]), 0.5, 4, 0
    for row in x:
        free = dof - len(columns) + 1
        total += stats.multivariate_t(mean, scale * (worth + 1) / (worth * free), free).logpdf(row)
        scale = scale + worth / (worth + 1) * np.outer(row - mean, row - mean)
        mean, worth, dof = (worth * mean + row) / (worth + 1), worth + 1, dof + 1
    return total


@pytest.mark.parametrize("kind", ["full", "tied", "diag"])
def test_for_one_component_the_bound_is_the_evidence(kind):
    x = faithful()
    model = GaussianMixture(1, covariance_type=kind).fit(x, Variational(None, "dirichlet", PRIOR))
    blocks = [[0], [1]] if kind == "diag" else [[0, 1]]
    close(model.report.history[-1] * len(x), sum(evidence(x, block) for block in blocks))


@PROCESSES
def test_for_labelled_rows_it_is_the_evidence_of_rows_and_labels(process):
    x = faithful()
    labels, method = (x[:, 0] > 3).long(), Variational(0.7, process, PRIOR)
    few, many = labels.bincount().tolist()
    if process == "stick":
        shares = (
            special.betaln(1 + many, 0.7 + few) + special.betaln(1 + few, 0.7) + 2 * math.log(0.7)
        )
    else:
        shares = special.betaln(0.7 + few, 0.7 + many) - special.betaln(0.7, 0.7)
    model = GaussianMixture(2).fit(x, method, labels=labels, max_iter=2, tol=0)
    wanted = shares + sum(evidence(x[labels == k], [0, 1]) for k in (0, 1))
    close(model.report.history[-1] * len(x), wanted)


@PROCESSES
@pytest.mark.parametrize("kind", [*TYPES, "VEV"])
@pytest.mark.parametrize("missing", [0, 0.15])
def test_the_bound_never_falls(process, kind, missing):
    x = blobs(gap=3)[0]
    x[torch.rand(x.shape) < missing] = torch.nan
    model = GaussianMixture(6, covariance_type=kind, missing="marginalize")
    model.fit(x, Variational(process=process), init="random", n_init=1, max_iter=30, tol=0, seed=0)
    assert model.report.history.diff().min() > -1e-11


@pytest.mark.parametrize(
    ("process", "kind"), [("stick", "full"), ("dirichlet", "full"), ("stick", "tied")]
)
def test_it_empties_surplus_components_on_real_tables(process, kind):
    x, species = penguins()
    models = [GaussianMixture(10, covariance_type=kind) for _ in range(2)]
    for model, table in zip(models, (x, faithful()), strict=True):
        model.fit(table, Variational(process=process), seed=0)
    kept = [int((model.weights > 0.005).sum()) for model in models]
    assert kept == ([4, 3] if kind == "tied" else [3, 2])  # as BIC chooses
    assert kind == "tied" or agreement(models[0].predict(x), species) > 0.9
    assert not models[0].report.degenerate


@pytest.mark.parametrize("streamed", [False, True])
def test_and_on_more_rows_than_its_sample_has(streamed):
    x, labels = blobs(20_000, 4, 4, dtype=torch.float32)
    data = [{"x": rows} for rows in x.split(7000)] if streamed else x
    model = GaussianMixture(9).fit(data, "variational", seed=0)
    assert (model.weights > 0.005).sum() == 4
    assert agreement(model.predict(x), labels) > 0.98


def test_each_model_of_a_batch_keeps_its_own_number():
    x = torch.stack([blobs(400, 2, k, gap=8)[0] for k in (1, 2, 3, 4)])
    model = GaussianMixture(6).fit(x, "variational", seed=0)
    assert (model.weights > 0.01).sum(-1).tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Variational(concentration=0), "concentration must be"),
        (lambda: Variational(process="beta"), "process must be one of"),
        (lambda: Variational(prior=Prior(concentration=2)), "to Variational itself"),
        (lambda: Variational(prior=Prior(mean_precision=0)), "mean_precision must be"),
        (
            lambda: GaussianMixture(2).fit(blobs()[0], Variational(prior=Prior(dof=2))),
            "above D - 1",
        ),
        (lambda: MixtureModel(Poisson(), 2).fit([1, 2, 3], "variational"), "needs Gaussian"),
        (
            lambda: GaussianMixture(2, 3).fit(blobs()[0], "variational", frozen=["weights"]),
            "frozen",
        ),
    ],
)
def test_what_it_cannot_do_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("table", ["wide", "far apart"])
def test_it_keeps_each_cluster(table, seed):
    rng = np.random.default_rng(seed)
    centres = 3 * rng.normal(size=(3, 40)) if table == "wide" else np.c_[[0, 8, 1000]]
    x = rng.normal(centres.repeat(400, 0))
    model = GaussianMixture(10).fit(x, "variational", seed=seed)
    assert agreement(model.predict(x), np.arange(3).repeat(400)) > 0.99


def test_weights_that_are_no_counts_keep_no_more_components():
    x, weight = torch.randn(500, 1).double(), 500 + 4500 * torch.rand(500).double()
    model = GaussianMixture(5).fit(x, "variational", sample_weight=weight, seed=0)
    assert model.weights.max() > 0.99
