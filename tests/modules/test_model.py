import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy.spatial import distance
from torch import nn

from tests.support import blobs, close, model_of, parameters, same_parameters, scipy_log_prob
from torchgmm import FitWarning, GaussianMixture
from torchgmm._distribution import parameters as parameters_module
from torchgmm._fit.run import Run
from torchgmm._inputs.groups import buckets


def test_it_holds_what_it_was_given_and_scores_as_scipy(covariance_type):
    model, x = model_of(covariance_type), torch.randn(20, 3).double()
    for found, given in zip(
        (model.weights, model.means, model.covariances), parameters(covariance_type), strict=True
    ):
        close(found, given, 1e-14)
    assert model.scale_tril.shape == (3, 3, 3)
    close(model(x), scipy_log_prob(model.distribution(), x))


def test_log_prob_is_elbo_plus_kl(covariance_type):
    model, x = model_of(covariance_type), torch.randn(20, 3).double()
    q = torch.randn(20, 3).double().softmax(-1)
    q[0] = torch.tensor([0, 1, 0])
    kl = (torch.xlogy(q, q) - q * model.predict_proba(x).log()).sum(-1)
    close(model.elbo(x, q) + kl, model(x))


@pytest.mark.parametrize("weight_mode", ["softmax", "projected"])
def test_gradients_are_right(covariance_type, weight_mode):
    model = model_of(covariance_type, k=2, d=2, weight_mode=weight_mode)
    x = torch.randn(4, 2).double().requires_grad_()
    # gradcheck perturbs its inputs in place, and these are the model's own parameters.
    assert torch.autograd.gradcheck(
        lambda x, *_: (model(x), model.l2e_loss(x)), [x, *model.parameters()]
    )
    likelihood = torch.autograd.grad(model(x).sum(), model.parameters())
    expected = torch.autograd.grad(model.elbo(x, model.predict_proba(x)).sum(), model.parameters())
    for a, b in zip(likelihood, expected, strict=True):
        close(a, b)


def test_a_graph_too_large_to_keep_gives_the_same_gradients(monkeypatch):
    model, x = model_of(), torch.randn(700, 3).double()
    wanted = torch.autograd.grad(model(x).sum(), model.parameters())
    monkeypatch.setattr(parameters_module, "_LARGEST_GRAPH", 0)
    monkeypatch.setattr(parameters_module, "block_size", lambda *_: 1)
    for a, b in zip(torch.autograd.grad(model(x).sum(), model.parameters()), wanted, strict=True):
        close(a, b)


@pytest.mark.parametrize(
    ("convert", "dtype"),
    [
        (lambda x: x.numpy()[::-1], torch.float64),
        (lambda x: x.numpy().astype(">f4"), torch.float32),
        (lambda x: x.half(), torch.float32),
        (lambda x: x.long(), torch.float32),
        (lambda x: x.clone().requires_grad_(), torch.float64),
        (lambda x: x.tolist(), torch.float64),
        (lambda x: pd.DataFrame(x.numpy()).astype("Float64"), torch.float64),
        (lambda x: pl.DataFrame(x.numpy()), torch.float64),
    ],
)
def test_it_takes_its_dtype_from_any_kind_of_table(convert, dtype):
    x = (blobs()[0] * 8).round()
    before = x.clone()
    model = GaussianMixture(1).fit(convert(x))
    assert model.means.dtype == model.report.log_likelihood.dtype == dtype
    close(model.means[0], x.mean(0), 1e-5)
    assert x.equal(before)


def test_data_frames_are_matched_by_name():
    frame = pd.DataFrame(blobs()[0].numpy(), columns=["a", "b", "c"])
    model = GaussianMixture(2).fit(frame, n_init=1)
    assert model(frame[["c", "a", "b"]].assign(note="text")).equal(model(frame.to_numpy()))
    with pytest.raises(ValueError, match=r"lacks the columns \['c'\]"):
        model.predict(frame.rename(columns={"c": "d"}))


def test_a_sized_model_is_fitted_in_place_and_in_its_own_dtype():
    model = GaussianMixture(3, 3)
    held = list(model.parameters())
    assert len(model.means.unique(dim=0)) == 3
    assert model.fit(blobs()[0], n_init=1).means.dtype == torch.float32
    assert all(a is b for a, b in zip(held, model.parameters(), strict=True))


def test_what_is_asked_of_an_unfitted_model_holds_once_it_is_fitted():
    model = GaussianMixture(2).double().requires_grad_(False)
    assert "not fitted" in repr(model)
    assert not model.fit(torch.randn(40), n_init=1, tol=1e-2).means.requires_grad
    assert model.means.dtype == torch.float64
    assert "converged, log_likelihood=" in repr(model)


def test_it_behaves_as_a_module(covariance_type):
    x, _ = blobs()
    network = nn.Sequential(
        nn.Identity(), GaussianMixture(2, covariance_type=covariance_type).fit(x, n_init=1)
    )
    fresh = nn.Sequential(nn.Identity(), GaussianMixture(2, covariance_type=covariance_type))
    fresh.load_state_dict(network.state_dict())
    for twin in (fresh, copy.deepcopy(network), pickle.loads(pickle.dumps(network))):
        assert twin(x).equal(network(x))
    close(fresh.float()(x), network(x), 1e-5)
    assert fresh.bfloat16()(x).dtype == torch.float32
    with pytest.raises(RuntimeError, match="size mismatch"):
        GaussianMixture(3, covariance_type=covariance_type).load_state_dict(network[1].state_dict())


def test_it_works_under_torch_func_and_autocast():
    model, x = model_of(dtype=torch.float32), torch.randn(5, 3)

    def one(values, row):
        return torch.func.functional_call(model, values, row[None])[0]

    each = torch.func.vmap(torch.func.grad(one), (None, 0))(dict(model.named_parameters()), x)
    close(
        each["offset.factor"].sum(0),
        torch.autograd.grad(model(x).sum(), model.offset["factor"])[0],
        1e-5,
    )
    with torch.autocast("cpu", torch.bfloat16):
        found = model(x)
    assert found.equal(model(x))


@pytest.mark.parametrize(
    "options",
    [{}, {"weight_mode": "projected", "missing": "marginalize"}, {"covariance_type": "diag"}],
)
def test_it_compiles_whole_and_exports(options):
    model, x = model_of(**options), torch.randn(6, 3).double()
    close(torch.compile(model.log_prob, fullgraph=True, backend="aot_eager")(x), model(x))
    exported = torch.export.export(model, (x,), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}])
    close(exported.module()(x[:4]), model(x[:4]))


def _with(row, column, value):
    x = blobs()[0]
    x[row, column] = value
    return x


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"x": _with(17, 2, torch.nan)},
            'NaN in row 17, column 2. Drop those rows, or pass missing="marginalize"',
        ),
        ({"x": _with(4, 0, torch.inf)}, "infinity in row 4, column 0"),
        ({"x": torch.zeros(0, 3)}, "no rows"),
        ({"x": torch.randn(2, 3)}, "n_components=3 needs at least as many rows.*there are 2"),
        ({"x": torch.randn(9, 4)}, r"\(\*B, N, 3\)"),
        ({"x": torch.randn(2, 9, 3)}, "batch_shape"),
        ({"x": np.array([["a", "b", "c"]])}, "real numbers"),
        ({"x": blobs()[0] * 1e200}, "cannot hold its variance"),
        ({"sample_weight": -torch.ones(300)}, "sample_weight has -1 in row 0"),
        ({"sample_weight": torch.zeros(300)}, "positive weight"),
        ({"sample_weight": torch.ones(5)}, "each of the 300 rows"),
        ({"labels": torch.full((300,), 3)}, "labels has 3 in row 0"),
        ({"method": "newton"}, "method must be one of"),
        ({"init": torch.zeros(2, 3)}, "init must be means of shape"),
        ({"init": "kmeans", "warm_start": True}, "two different starts"),
        ({"n_init": 2, "warm_start": True}, "repeat the one start"),
        ({"frozen": ["mean"]}, "frozen must be one of"),
        ({"frozen": {"means": [0, 1, 2]}}, "mask of 3 booleans"),
        ({"tol": -1}, "tol must be"),
        ({"groups": torch.zeros(300)}, r"batch shape \(G,\)"),
    ],
)
def test_a_bad_fit_names_its_cause_and_changes_nothing(arguments, message):
    model = model_of()
    with pytest.raises(ValueError, match=message):
        model.fit(**{"x": blobs()[0]} | arguments)
    same_parameters(model, model_of(), 0)


def test_an_interrupted_fit_changes_nothing(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    model = model_of()
    monkeypatch.setattr(Run, "_record", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(blobs()[0])
    same_parameters(model, model_of(), 0)


@pytest.mark.parametrize("query", ["log_prob", "predict", "score", "em_step", "l2e_loss"])
def test_an_unfitted_model_says_so(query):
    with pytest.raises(ValueError, match="not fitted"):
        getattr(GaussianMixture(2), query)(torch.zeros(3, 2))


def test_only_some_queries_check_values():
    model, x = model_of(), _with(3, 1, torch.nan)
    assert model(x).isnan().nonzero().tolist() == [[3]]
    for query in (model.predict, model.predict_proba, model.score, model.bic, model.aic):
        with pytest.raises(ValueError, match="row 3, column 1"):
            query(x)
    assert model.em_step(x).isnan()


def test_what_memory_cannot_hold_is_refused_at_once():
    with pytest.raises(ValueError, match=r'GB.*covariance_type="diag"'):
        GaussianMixture(50, 100_000)
    with pytest.raises(ValueError, match=r'GB.*covariance_type="diag"'):
        GaussianMixture(5).fit(torch.zeros(10, 100_000))


@pytest.mark.parametrize("method", ["em", "l2e"])
def test_groups_are_fitted_as_if_alone_and_small_ones_flagged(method):
    sizes = torch.tensor([200, 1, 0, 40_000, 300])
    groups = torch.arange(5).repeat_interleave(sizes)[torch.randperm(int(sizes.sum()))]
    x = blobs(len(groups), d=2, k=2)[0] + groups[:, None]
    with pytest.warns(FitWarning) as caught:
        model = GaussianMixture(2).fit(x, method, groups=groups, seed=0, n_init=2)
    assert "degenerate for 2 of 5" in str(caught[0].message)
    assert model.report.degenerate.tolist() == [False, True, True, False, False]
    assert model.report.converged.tolist() == [True, False, False, True, True]
    rows = x[groups == 4]
    alone = GaussianMixture(2).fit(rows, method, seed=0, n_init=2)
    close(model.log_prob(x, groups=groups)[groups == 4], alone(rows), 1e-6)
    close(model.predict_proba(x, groups=groups)[groups == 4], alone.predict_proba(rows), 1e-6)
    close(model.bic(x, groups=groups)[4], alone.bic(rows), 1e-6)
    with pytest.raises(ValueError, match="groups has 5 in row 0"):
        model.predict(x[:1], groups=[5])


def test_groups_are_not_padded_to_the_largest():
    groups = torch.cat([torch.zeros(50_000), torch.arange(1, 2001).repeat(20)]).long()
    assert sum(bucket.rows.numel() for bucket in buckets(groups, 2001)) < 3 * len(groups)


def test_a_small_fit_imports_nothing_slow():
    slow = {"pytorch_lightning", "numba", "polars", "matplotlib", "sklearn", "sympy"}
    fit = "x = torch.randn(50, 2); torchgmm.GaussianMixture(2).fit(x).log_prob(x)"
    code = f"import sys, torch, torchgmm; {fit}; print({slow} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("missing", ["raise", "marginalize"])
def test_it_exports_for_any_number_of_data_sets(missing):
    model, x = GaussianMixture(2, 3, missing=missing), torch.randn(5, 7, 3)
    exported = torch.export.export(model, (x,), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}])
    close(exported.module()(x[:3]), model(x[:3]), 1e-5)


def test_mahalanobis_distances_are_those_of_scipy(covariance_type):
    model, x = (
        model_of(covariance_type, batch=(2,), missing="marginalize"),
        torch.randn(6, 3).double(),
    )
    x[0, 1] = torch.nan
    p, found = model.distribution(), model.mahalanobis(x)
    for m, n, k in np.ndindex(2, 6, 3):
        seen = ~x[n].isnan()
        mean, covariance = p.means[m, k, seen], p.covariance_matrices[m, k][seen][:, seen]
        wanted = distance.mahalanobis(x[n, seen], mean.detach(), covariance.detach().inverse())
        close(found[m, n, k], wanted)
    groups = torch.arange(6) % 2
    close(model.mahalanobis(x, groups=groups), found[groups, torch.arange(6)])
    model.mahalanobis(p.means.detach()).sum().backward()
    assert model.offset["means"].grad.isfinite().all()


def test_it_compiles_with_dynamic_sizes():
    torch._dynamo.reset()
    model, x = model_of(), torch.randn(7, 3).double()
    close(torch.compile(model, fullgraph=True, backend="eager", dynamic=True)(x), model(x))
