"""Rows with known measurement errors."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

from tests.lightning.support import trainer
from tests.support import TYPES, blobs, close, same_parameters
from torchgmm import GaussianMixture, MixtureModel, bootstrap, load, select
from torchgmm._cli import main
from torchgmm.families import StudentT
from torchgmm.lightning import MixtureModule, TableDataModule

MEANS, COVARIANCE = np.array([[0.0, 0, 0], [4, 3, -3]]), 0.2 * np.eye(3) + 0.1


def measured(n=300, dense=True):
    """The rows, the covariances of their errors, and the true rows."""
    random = np.random.default_rng(0)
    true = MEANS[np.arange(n) % 2] + random.multivariate_normal([0, 0, 0], COVARIANCE, n)
    roots = random.normal(size=(n, 3, 3)) * (0.5 if dense else np.eye(3))
    errors = roots @ roots.transpose(0, 2, 1)
    x = true + (roots @ random.normal(size=(n, 3, 1)))[..., 0]
    return x, errors if dense else errors.diagonal(0, 1, 2).copy(), true


def by_the_paper(p, x, errors):
    """Row by row: the joint log-densities, and the posterior means and covariances."""
    parts = [t.detach().numpy() for t in (p.weights, p.means, p.covariance_matrices)]
    found = []
    for row, noise in zip(x, errors, strict=True):
        seen, noise = ~np.isnan(row), noise if noise.ndim == 2 else np.diag(noise)
        for weight, mean, own in zip(*parts, strict=True):
            total = (own + noise)[seen][:, seen]
            gain = own[:, seen] @ np.linalg.inv(total)
            joint = np.log(weight) + stats.multivariate_normal(mean[seen], total).logpdf(row[seen])
            found.append((joint, mean + gain @ (row - mean)[seen], own - gain @ own[seen]))
    return [
        np.array(each).reshape(len(x), 2, *np.shape(each[0])) for each in zip(*found, strict=True)
    ]


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("kind", ["full", "diag"])
@pytest.mark.parametrize("missing", [False, True])
def test_a_step_and_the_queries_are_the_papers(kind, dense, missing):
    x, errors, _ = measured(60, dense)
    model = GaussianMixture(2, covariance_type=kind, missing="marginalize").fit(x, seed=0)
    if missing:
        x[::3, 1] = errors[::3, 1] = np.nan
    joint, means, spreads = by_the_paper(start := model.distribution(), x, errors)
    shares = special.softmax(joint, -1)
    close(model.log_prob(x, error_covariance=errors), special.logsumexp(joint, -1))
    close(model.predict_proba(x, error_covariance=errors), shares)
    close(model.predict(x, error_covariance=errors), joint.argmax(-1))
    close(model.denoise(x, error_covariance=errors), np.einsum("nk,nkd->nd", shares, means))

    model.fit(x, init=start, error_covariance=errors, max_iter=1, tol=0)
    close(model.weights, shares.mean(0))
    shares /= shares.sum(0)
    close(model.means, centre := np.einsum("nk,nkd->kd", shares, means))
    apart = means - centre
    spread = np.einsum("nk,nkij->kij", shares, spreads + apart[..., None] * apart[..., None, :])
    close(model.covariances, spread if kind == "full" else spread.diagonal(0, 1, 2).copy())


@pytest.mark.parametrize("method", ["em", "gradient"])
def test_the_truth_is_recovered_where_the_plain_fit_is_too_wide(method):
    x, errors, true = measured(3000)
    model = GaussianMixture(2).fit(x, method, error_covariance=errors, seed=0, n_init=2)
    close(model.sort_components(0).means, MEANS, 0.06)
    close(model.covariances, np.stack([COVARIANCE] * 2), 0.05)
    assert GaussianMixture(2).fit(x, n_init=2).covariances.diagonal(0, 1, 2).min() > 0.9
    assert (model.denoise(x, errors).numpy() - true).std() < 0.5 * (x - true).std()


@pytest.mark.parametrize("kind", TYPES)
def test_zero_errors_give_the_plain_fit(kind):
    x = measured()[0]
    plain, same, nearly = (
        GaussianMixture(2, covariance_type=kind).fit(x, seed=0, error_covariance=errors)
        for errors in (None, 0 * x, 0 * x + 1e-12)
    )
    assert same.means.equal(plain.means)
    same_parameters(nearly.sort_components(0), plain.sort_components(0), 1e-5)


def test_one_component_is_not_done_in_one_step():
    x, errors, _ = measured()
    model = GaussianMixture(1).fit(x[::2], error_covariance=errors[::2], tol=1e-12)
    model(x[::2], error_covariance=errors[::2]).mean().backward()
    assert max(parameter.grad.abs().max() for parameter in model.parameters()) < 1e-4


def test_loaders_batches_groups_and_weights_agree():
    x, errors, _ = map(torch.tensor, measured())
    start = GaussianMixture(2).fit(x, seed=0).distribution()

    def fit(x, errors=None, **options):
        model = GaussianMixture(2)
        return model.fit(x, error_covariance=errors, init=start, max_iter=4, tol=0, **options)

    alone, first = fit(x[:200], errors[:200]).covariances, torch.arange(300) < 200
    pairs = zip(x[:200].split(70), errors[:200].split(70), strict=True)
    close(fit([{"x": a, "error_covariance": b} for a, b in pairs]).covariances, alone)
    close(fit(x, errors, groups=first).covariances[1], alone)
    close(fit(x, errors.where(first[:, None, None], -1), sample_weight=first).covariances, alone)
    both = (torch.stack([each[:200], each[100:]]) for each in (x, errors))
    close(fit(*both).covariances[0], alone)
    with pytest.raises(ValueError, match="in every batch"):
        fit([{"x": x, "error_covariance": errors}, {"x": x}])


def frame():
    x, errors, _ = measured(dense=False)
    return pd.DataFrame(np.hstack([errors, x]), columns=[*NAMES, *"abc"]), x, errors


NAMES = ["va", "vb", "vc"]


def test_columns_of_errors_are_no_features_and_are_remembered(tmp_path):
    table, x, errors = frame()
    GaussianMixture(2).fit(table, error_covariance=NAMES, seed=0).save(tmp_path / "m")
    model, plain = load(tmp_path / "m"), GaussianMixture(2).fit(x, error_covariance=errors, seed=0)
    assert model.feature_names == [*"abc"]
    close(model.bic(table.iloc[:, ::-1]), plain.bic(x, error_covariance=errors))
    with pytest.raises(ValueError, match="Pass error_covariance here too"):
        plain.bic(x)
    assert bootstrap(model, table, n=4, seed=0).covariances.diagonal(0, -1, -2).mean() < 0.4


@pytest.mark.parametrize("criterion", ["bic", "heldout"])
def test_select_takes_no_large_errors_for_a_component(criterion):
    random = np.random.default_rng(0)
    errors = np.where(np.arange(400) % 3, 0.01, 25.0)[:, None]
    x = random.normal(size=(400, 1)) * np.sqrt(1 + errors)
    options = {"criterion": criterion, "seed": 0, "n_init": 2}
    found = select(x, [1, 2], "full", error_covariance=errors, **options)
    assert select(x, [1, 2], "full", **options).best.n_components == 2
    assert found.best.n_components == 1


def broken(row, value, dense=True):
    errors = measured(60, dense)[1]
    errors[row] = value
    return errors


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        (broken(7, [1, -1, 1], dense=False), "a negative variance in row 7"),
        (broken(8, np.nan), "NaN or infinity in row 8"),
        (broken(9, np.tril(np.ones((3, 3)))), "not symmetric in row 9"),
        (broken(10, 2 - np.eye(3)), "not positive semidefinite in row 10"),
        (np.ones((59, 3)), r"variances of shape \(60, 3\)"),
        (np.eye(3), "one for each row"),
        (["va"], "no data frame"),
    ],
)
def test_a_wrong_error_is_refused_by_its_row(errors, message):
    x = measured(60)[0]
    model = GaussianMixture(2).fit(x)
    for call in model.fit, model.predict, model.score, model.denoise:
        with pytest.raises(ValueError, match=message):
            call(x, error_covariance=errors)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (GaussianMixture(2), "l2e"),
        (GaussianMixture(2), "variational"),
        (GaussianMixture(2, noise=True), "em"),
        (MixtureModel(StudentT(), 2), "em"),
    ],
)
def test_what_cannot_combine_says_so(model, method):
    x, errors, _ = measured(60)
    with pytest.raises(ValueError, match="error_covariance"):
        model.fit(x, method, error_covariance=errors)


def test_the_trainer_validates_with_the_errors():
    table, x, errors = frame()
    module, data = MixtureModule(2, seed=0), TableDataModule(table, error_covariance=NAMES)
    trainer().fit(module, data)
    (scores,) = trainer().test(module, TableDataModule(table, error_covariance=NAMES))
    wanted = GaussianMixture(2).fit(x, error_covariance=errors).score(x, error_covariance=errors)
    close(-scores["test_nll"], wanted, 1e-5)


def test_the_command_uses_them_in_the_fit_and_after(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table, x, errors = frame()
    table.to_csv("t.csv", index=False)
    line = "fit --data.path t.csv --model.n_components 2 --data.error_covariance va,vb"
    assert main(line.split()) == 2
    assert "for each feature" in capsys.readouterr().err
    assert main(f"{line},vc".split()) == 0
    model = load("run/model.safetensors")
    assert model.covariances.diagonal(0, 1, 2).max() < 0.5
    capsys.readouterr()
    assert main(["predict", "--model", "run", "--data.path", "t.csv"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    close(found.log_density.to_list(), model.log_prob(x, error_covariance=errors))


def test_an_array_of_errors_is_not_paired_with_reordered_columns():
    frame = pd.DataFrame(blobs()[0].numpy(), columns=[*"abc"])
    model, errors = GaussianMixture(1).fit(frame), frame.abs()
    with pytest.raises(ValueError, match="another order"):
        model.denoise(frame[[*"cba"]], errors[[*"cba"]].to_numpy())
    close(model.denoise(frame[[*"cba"]], errors[[*"cba"]]), model.denoise(frame, errors.to_numpy()))
