"""Low-rank covariances, against scikit-learn, torch, and the same Gaussians with full matrices."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits, load_wine
from sklearn.decomposition import FactorAnalysis
from torch.distributions import LowRankMultivariateNormal
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support import agreement, blobs, close, quietly
from torchgmm import EM, GaussianMixture, Mixture, MixtureDensityHead, MixtureModel, load, select
from torchgmm._cli import main
from torchgmm._passes.low_rank import LowRankKernel
from torchgmm._passes.reference import e_step
from torchgmm._passes.rows import Rows
from torchgmm.families import Gaussian, LowRank, Poisson, Product


def low_rank(k, rank, *args, **options):
    return GaussianMixture(k, *args, covariance_type="lowrank", rank=rank, **options)


def rows(n=600, d=12, k=3, rank=2, gap=3.0, noise=0.5):
    generator, labels = torch.Generator().manual_seed(0), torch.arange(n) % k
    means, loadings, z, noises = (
        torch.randn(shape, generator=generator, dtype=torch.float64)
        for shape in ((k, d), (k, d, rank), (n, rank, 1), (n, d))
    )
    return gap * means[labels] + (loadings[labels] @ z)[..., 0] + noise * noises, labels


def twins(*batch, d=6):
    """The same mixture in both forms."""
    weights, means = torch.rand(*batch, 3).double(), torch.randn(*batch, 3, d).double()
    loadings, variances = torch.randn(*batch, 3, d, 2).double(), torch.rand_like(means) + 0.2
    full = Mixture(weights, means, covariances=loadings @ loadings.mT + variances.diag_embed())
    return Mixture(weights, means, loadings=loadings, variances=variances), full


@pytest.mark.parametrize("method", ["em", "gradient"])
def test_one_component_is_factor_analysis(method):
    x = load_wine().data
    unit = x.std(0)
    theirs = FactorAnalysis(3, tol=1e-7, svd_method="lapack", max_iter=5000).fit(x / unit)
    ours = low_rank(1, 3).fit(x, method, seed=0)
    close(
        ours.score(x), theirs.score(x / unit) - np.log(unit).sum(), 1e-5 if method == "em" else 1e-3
    )


@pytest.mark.parametrize("offset", [0, 1e7])
def test_densities_are_torchs_however_far_apart_the_components(offset):
    x, labels = rows()
    x = x + offset * labels.unsqueeze(-1)
    model = low_rank(3, 2).fit(x, seed=0)
    assert agreement(model.predict(x), labels) == 1
    parts = (model.components[name] for name in ("means", "loadings", "variances"))
    close(model.component_log_prob(x), LowRankMultivariateNormal(*parts).log_prob(x[:, None]))
    close(model.components["variances"].mean(), 0.25, 0.02)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_each_query_is_that_of_the_full_matrices(batch):
    (ours, full), x = twins(*batch), torch.randn(5, *batch, 6).double()
    queries = [
        lambda p: p.log_prob(x),
        lambda p: p.covariance_matrix,
        lambda p: p.scale_tril,
        lambda p: p.mode,
        lambda p: p.quantiles([0.2]),
        lambda p: p.marginal([4, 0]).log_prob(x[..., :2]),
        lambda p: p.condition([4, 0], x[..., :2]).log_prob(x[..., 2:]),
        lambda p: p.condition([4, 0], x[..., :2]).variance,
        lambda p: p.temper(0.5).log_prob(x),
        lambda p: p.l2_distance(full.temper(2)),
    ]
    for query in queries:
        close(query(ours), query(full), 1e-6)
    given = ours.condition([1], x[..., :1])
    close(given.sample((40_000,)).var(0), given.variance, 0.1)
    close(ours.entropy(20_000), full.entropy(20_000), 0.02)


def test_missing_values_are_as_under_the_full_matrices():
    ours, full = twins()
    x = full.sample((40,)).masked_fill(torch.rand(40, 6) < 0.4, torch.nan)
    a, b = (
        GaussianMixture(3, missing="marginalize", **options).fit(x, init=p, max_iter=0, tol=0)
        for p, options in ((ours, {"covariance_type": "lowrank", "rank": 2}), (full, {}))
    )
    for query in "log_prob", "impute", "mahalanobis":
        close(getattr(a, query)(x), getattr(b, query)(x))
    drawn = [model.impute(x[:3], draws=20_000, seed=0) for model in (a, b)]
    close(*(each.mean(0) for each in drawn), 0.06)
    close(*(each.std(0) for each in drawn), 0.06)


def test_the_gradient_of_a_draw_is_unbiased():
    leaves = [torch.randn(shape).double().requires_grad_() for shape in (2, (2, 3), (2, 3, 1))]
    p = Mixture(None, leaves[1], logits=leaves[0], loadings=leaves[2], variances=torch.ones(2, 3))
    exact = torch.autograd.grad(p.variance.sum() + p.mean.square().sum(), leaves, retain_graph=True)
    drawn = torch.autograd.grad(p.rsample((200_000,)).square().sum(-1).mean(), leaves)
    for pair in zip(drawn, exact, strict=True):
        close(*pair, 0.06)


class Largest(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), options=None):
        result = function(*args, **options or {})
        self.size = max(self.size, result.numel() if torch.is_tensor(result) else 0)
        return result


def test_nothing_is_as_large_as_a_covariance_matrix():
    x, labels = rows(60, 3000, k=2)
    x[::7, 5] = torch.nan
    with Largest() as largest:
        model = low_rank(2, 2, missing="marginalize").fit(x, seed=0, max_iter=30, n_init=1)
        p = model.distribution()
        p.condition([0, 1], x[0, :2]).sample((3,)), p.marginal(list(range(2000))), p.entropy(10)
        model.impute(x, draws=1), model.mahalanobis(x), model.summary(x), model.sample(9)
    assert agreement(model.predict(x), labels) == 1
    assert largest.size < 3000**2 / 4


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("gap", "noise"), [(0.1, 1), (3, 0.5), (3, 1e-3), (1e6, 1)])
def test_the_kernel_gives_the_references_statistics(gap, noise, dtype):
    x, labels = rows(1200, 120, gap=gap, noise=noise)
    with quietly():
        p = low_rank(3, 2).fit(x, labels=labels, max_iter=3)._current().flat()
    weight, some = torch.rand(1, 1200).to(dtype), labels.where(torch.arange(1200) < 50, -1)
    x = x.to(dtype).unsqueeze(0)
    ours = LowRankKernel().expect(p, Rows(x, weight, some[None]), None, normalize=True)
    wanted = e_step(p, Rows(x.double(), weight.double(), some[None]))
    tol = 1e-3 if dtype == torch.float32 else 1e-6
    close(ours.count, wanted.count, tol)
    close(ours.log_likelihood, wanted.log_likelihood, tol / 10)
    for name in "mean", "spread", "extra", "cross":
        close(getattr(ours.moments[0], name), getattr(wanted.moments[0], name), tol)


def test_a_variance_that_runs_to_zero_is_floored():
    x = rows(k=1)[0]
    x[:, 1] = 2 * x[:, 0]
    with pytest.warns(match="degenerate"):
        textbook = low_rank(1, 2, reg_covar=0).fit(x, seed=0)
    default = low_rank(1, 2).fit(x, seed=0)
    assert (textbook.components["variances"] > 0).all()
    assert textbook.score(x).isfinite()
    assert default.report.regularized
    assert default.score(x + 0.05 * torch.randn_like(x)) > default.score(x) - 1


@pytest.mark.parametrize("n", [40, 1200])
def test_new_digits_are_likelier_than_under_diagonal_covariances(n):
    x = torch.tensor(load_digits().data)[torch.randperm(1797)]
    ours, diagonal = low_rank(2, 6), GaussianMixture(2, covariance_type="diag")
    assert ours.fit(x[:n]).score(x[-500:]) > diagonal.fit(x[:n]).score(x[-500:])


def test_the_criteria_discount_the_rotation_and_find_the_structure():
    x = rows()[0]
    found = select(x, [2, 3, 4], ["diag", "lowrank", "full"], model_options={"rank": 2}, seed=0)
    assert (found.best.covariance_type, found.best.n_components) == ("lowrank", 3)
    close(found.best.aic(x) / 2 + found.best(x).sum(), 2 + 3 * (12 + 12 + 12 * 2 - 1))


@pytest.mark.parametrize("frozen", ["means", "covariances"])
def test_what_is_frozen_stays_and_the_rest_is_at_its_maximum(frozen):
    x, start = rows(d=6)[0], twins()[0]
    model = low_rank(3, 2).fit(x, init=start, frozen=[frozen], tol=1e-11, max_iter=5000)
    close(getattr(model, frozen), start.means if frozen == "means" else start.covariance_matrices)
    model(x).mean().backward()
    assert model.offset["loadings" if frozen == "means" else "means"].grad.abs().max() < 1e-3


def test_it_combines_with_noise_products_and_other_starts():
    x, labels = rows()
    dirty = torch.cat([x, 30 * torch.rand(30, 12) - 15])
    assert (low_rank(3, 2, noise=True).fit(dirty, seed=0).predict(dirty)[600:] == -1).all()
    mixed = torch.cat([x, torch.poisson(labels[:, None] + 1.0)], -1)
    product = MixtureModel(Product([(LowRank(2), range(12)), (Poisson(), [12])]), 3)
    assert agreement(product.fit(mixed, seed=0).predict(mixed), labels) == 1
    own, full = low_rank(3, 2).fit(x, seed=0), GaussianMixture(3).fit(x, seed=0)
    close(low_rank(3, 2).fit(x, init=full.distribution()).score(x), own.score(x), 1e-5)
    close(GaussianMixture(3).fit(x, init=own.distribution()).score(x), full.score(x), 1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: GaussianMixture(2, covariance_type="lowrank"), "go together"),
        (lambda x: GaussianMixture(2, rank=2), "go together"),
        (lambda x: Gaussian("lowrank"), r"LowRank\(rank\)"),
        (lambda x: low_rank(2, 2).fit(x, "l2e"), "L2E.*LowRank"),
        (lambda x: low_rank(2, 2).fit(x, "variational"), "Variational.*LowRank"),
        (lambda x: low_rank(2, 2).fit(x, EM("auto")), "no prior"),
        (lambda x: low_rank(2, 2).fit(x, EM(shrinkage=0.5)), "lower the rank"),
        (lambda x: low_rank(2, 2, 12).l2e_step(x), "covariance matrix"),
        (lambda x: low_rank(2, 2).fit(x, error_covariance=x.abs()), "covariance matrix"),
        (lambda x: setattr(m := low_rank(2, 2, 12), "covariances", m.covariances), "assigned"),
    ],
)
def test_what_cannot_combine_says_so(call, message):
    with pytest.raises(ValueError, match=message):
        call(rows(60)[0])


def test_a_head_scores_as_its_mixture_does_and_learns_correlations():
    y, h = 50 + rows(k=1, noise=0.2)[0].float(), torch.ones(600, 1)
    head = MixtureDensityHead(1, 12, 2, covariance_type="lowrank", rank=2).init_from(y)
    optimizer = torch.optim.Adam(head.parameters(), 0.05)
    for _ in range(150):
        optimizer.zero_grad()
        (-head.log_prob(h, y).mean()).backward()
        optimizer.step()
    p, seen = head(h), (torch.arange(12) < 5).expand(600, -1)
    assert p.log_prob(y).mean() > low_rank(1, 2).fit(y).score(y) - 0.5
    close(head.log_prob(h, y), p.log_prob(y[None])[0], 1e-3)
    close(head.log_prob(h, y, seen), p.marginal([0, 1, 2, 3, 4]).log_prob(y[:, :5]), 1e-3)
    compiled = torch.compile(head.log_prob, fullgraph=True, backend="aot_eager")
    close(compiled(h, y), head.log_prob(h, y), 1e-4)


@pytest.mark.parametrize("head", ["", "--model DensityRegressor --model.max_iter 2"])
def test_the_command_takes_it(head, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", x := rows(d=5)[0].numpy())
    flags = f"{head} --model.n_components 3 --model.covariance_type lowrank --model.rank 2"
    flags += " --data.target [column_1,column_2,column_3]" * bool(head)
    assert main(f"fit --data.path x.npy {flags}".split()) == 0
    assert main(["score", "--model", "run", "--data.path", "x.npy", "--out", "s.json"]) == 0
    scores, report = (json.loads(Path(f).read_text()) for f in ("s.json", "run/report.json"))
    close(scores["log_likelihood"], report["log_likelihood"], 1e-4)
    if not head:
        close(load("run/model.safetensors").score(x), low_rank(3, 2).fit(x).score(x), 1e-4)


def test_the_distance_at_a_mean_is_no_nan():
    model = GaussianMixture(3, covariance_type="lowrank", rank=2).fit(blobs()[0], seed=0)
    assert (model.mahalanobis(model.means).diagonal() < 1e-5).all()


def test_covariances_of_another_rank_cannot_be_frozen():
    x = blobs()[0]
    start = GaussianMixture(3, covariance_type="lowrank", rank=1).fit(x, seed=0)
    options = {"init": start.distribution(), "frozen": ["covariances"]}
    same = GaussianMixture(3, covariance_type="lowrank", rank=1).fit(x + 0.1, **options)
    close(same.distribution().covariance_matrices, start.distribution().covariance_matrices)
    with pytest.raises(ValueError, match="rank"):
        GaussianMixture(3, covariance_type="lowrank", rank=2).fit(x, **options)
