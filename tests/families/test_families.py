"""One table of properties, over every family."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.datasets import load_digits

from tests.support import agreement, close
from torchgmm import EM, FitWarning, MixtureModel, families, load
from torchgmm.families import (
    Bernoulli,
    Beta,
    Categorical,
    ExponentialFamily,
    Gaussian,
    Hurdle,
    LogNormal,
    LowRank,
    NegativeBinomial,
    Poisson,
    Product,
    StudentT,
)
from torchgmm.families._family import is_linear
from torchgmm.families._marginals import HasMarginals


class Gamma(ExponentialFamily):
    def statistic(self, x):
        return torch.stack([x.log(), x], -1)

    def log_partition(self, natural):
        shape, rate = natural[..., 0] + 1, -natural[..., 1]
        return shape.lgamma() - shape * rate.log()

    def sample(self, natural):
        return torch.distributions.Gamma(natural[..., 0] + 1, -natural[..., 1]).sample()


@dataclass
class Case:
    family: object
    truth: list  # for each of two components, a scipy distribution for each column
    axes: list  # for each column, points that cover its support evenly

    def draw(self, n=1200):
        rng = np.random.default_rng(0)
        rows = [
            np.stack([c.rvs(size=int(n * w), random_state=rng) for c in columns], -1)
            for columns, w in zip(self.truth, (0.3, 0.7), strict=True)
        ]
        return torch.tensor(rng.permutation(np.concatenate(rows))).double()

    def fit(self, x, method="em", missing="raise", **options):
        return MixtureModel(self.family, 2, missing=missing).fit(
            x, method, seed=0, n_init=1, **options
        )


def levels(*probabilities):
    return stats.rv_discrete(values=(range(len(probabilities)), probabilities))


@dataclass
class Zeros:
    """0 with a probability, and otherwise a value of `rest` that is not 0."""

    share: float
    rest: object

    def rvs(self, size, random_state):
        values = self.rest.rvs(size=20 * size, random_state=random_state)
        return values[values != 0][:size] * (random_state.random(size) > self.share)

    def mean(self):
        discrete = hasattr(self.rest, "pmf")
        return (1 - self.share) * self.rest.mean() / (self.rest.sf(0) if discrete else 1)


LINE, COUNTS = np.arange(-8, 14, 0.25), np.arange(60.0)
NORMALS = [[stats.norm(0), stats.norm(0)], [stats.norm(4), stats.norm(3)]]
HEAVY = [[stats.t(9), stats.t(9)], [stats.t(9, 5), stats.t(9, 4)]]
AMOUNTS = np.arange(0.02, 25, 0.04)
LOGS = [[stats.lognorm(0.25, scale=m), stats.lognorm(0.2, scale=m + 1)] for m in (1.5, 5)]
GAMMAS = [[stats.gamma(a, scale=0.2), stats.gamma(a + 5, scale=0.2)] for a in (6, 40)]
CASES = {
    **{
        kind: Case(Gaussian(kind), NORMALS, [LINE] * 2)
        for kind in ("full", "tied", "diag", "spherical", "VEI", "EVE", "VEV", "EVV")
    },
    **{
        f"t, {kind}, {dof}": Case(StudentT(kind, dof), HEAVY, [np.arange(-80, 80, 0.4)] * 2)
        for kind, dof in (("full", None), ("tied", None), ("diag", 9), ("spherical", None))
    },
    "low rank": Case(LowRank(1), NORMALS, [LINE] * 2),
    "negative binomial": Case(
        NegativeBinomial(),
        [[stats.nbinom(4, 4 / (4 + m)), stats.nbinom(9, 9 / (31 - m))] for m in (2, 20)],
        [np.arange(250.0)] * 2,
    ),
    "bernoulli": Case(
        Bernoulli(), [[stats.bernoulli(p)] * 5 for p in (0.15, 0.8)], [np.arange(2.0)] * 5
    ),
    "poisson": Case(
        Poisson(), [[stats.poisson(r), stats.poisson(12 - r)] for r in (2, 9)], [COUNTS] * 2
    ),
    "categorical": Case(
        Categorical(),
        [
            [levels(0.8, 0.1, 0.1)] * 3 + [levels(0.9, 0.1)],
            [levels(0.1, 0.2, 0.7)] * 3 + [levels(0.2, 0.8)],
        ],
        [np.arange(3.0)] * 3 + [np.arange(2.0)],
    ),
    "own": Case(
        Gamma(),
        [[stats.gamma(5, scale=200)], [stats.gamma(30, scale=200)]],
        [np.arange(5, 2e4, 10)],
    ),
    "gamma": Case(families.Gamma(), GAMMAS, [AMOUNTS] * 2),
    "beta": Case(
        Beta(),
        [[stats.beta(a, 24 - a), stats.beta(26 - a, a)] for a in (4, 18)],
        [np.arange(0.002, 1, 0.004)] * 2,
    ),
    **{
        f"log-normal, {kind}": Case(LogNormal(kind), LOGS, [AMOUNTS] * 2)
        for kind in ("full", "tied", "diag")
    },
    **{
        f"hurdle, {name}": Case(
            Hurdle(family),
            [[Zeros(0.1, first), Zeros(0.2, second)] for first, second in truth],
            [np.append(AMOUNTS, 0)] * 2,
        )
        for name, family, truth in (
            ("gamma", families.Gamma(), GAMMAS),
            ("log-normal", LogNormal(), LOGS),
        )
    },
    **{
        f"hurdle, {name}": Case(
            Hurdle(family),
            [[Zeros(0.2, count(m)), Zeros(0.05, count(m + 1))] for m in (1.5, 16)],
            [np.arange(150.0)] * 2,
        )
        for name, family, count in (
            ("poisson", Poisson(), stats.poisson),
            ("negative binomial", NegativeBinomial(), lambda m: stats.nbinom(8, 8 / (8 + m))),
        )
    },
    "product with a hurdle": Case(
        Product([(Hurdle(families.Gamma()), [1]), (LogNormal(), [0])]),
        [[logs[0], Zeros(0.3, gammas[0])] for logs, gammas in zip(LOGS, GAMMAS, strict=True)],
        [AMOUNTS, np.append(AMOUNTS, 0)],
    ),
    "product": Case(
        Product([(Poisson(), [2]), (Gaussian("diag"), [0]), (Categorical(), [1])]),
        [
            [stats.norm(0), levels(0.8, 0.1, 0.1), stats.poisson(2)],
            [stats.norm(4), levels(0.1, 0.2, 0.7), stats.poisson(9)],
        ],
        [LINE, np.arange(3.0), COUNTS],
    ),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


@pytest.mark.parametrize("prior", [None, "auto"])
@pytest.mark.parametrize("missing", [0, 0.15])
def test_the_objective_never_falls(case, missing, prior):
    if prior and isinstance(case.family, LowRank):
        pytest.skip("it takes no prior")
    x = case.draw(300)
    x[torch.rand(x.shape) < missing] = torch.nan
    history = case.fit(
        x, EM(prior), "marginalize", init="random", max_iter=12, tol=0
    ).report.history
    assert history.diff().min() > -1e-11
    assert history[-1] > history[0]


@pytest.mark.parametrize("method", ["em", "gradient"])
def test_parameters_are_recovered(case, method):
    if method == "gradient" and not is_linear(case.family):
        with pytest.raises(ValueError, match=r"cannot keep to.*Fit it by EM"):
            case.fit(case.draw(), method)
        return
    model = case.fit(case.draw(), method, tol=1e-4)
    order = model.weights.argsort()
    close(model.weights[order], [0.3, 0.7], 0.03)
    close(
        model.means[order], [[column.mean() for column in columns] for columns in case.truth], 0.1
    )


def test_the_density_adds_up_to_one_with_the_moments_of_its_samples(case):
    model = case.fit(case.draw())
    grid = torch.tensor(list(itertools.product(*case.axes)))
    widths = torch.tensor([axis[1] - axis[0] for axis in case.axes]).expand_as(grid)
    if case.family.has_atoms:
        widths = widths.masked_fill(grid == 0, 1)
    mass = model(grid).exp() * widths.prod(-1)
    close(mass.sum(), 1, 1e-5)
    p, samples = model.distribution(), model.sample(20_000, seed=0)
    close(p.mean, mass @ grid, 1e-4)
    close(p.variance, mass @ (grid - p.mean) ** 2, 1e-4)
    close(samples.mean(0), p.mean, 0.03)
    close(samples.var(0), p.variance, 0.04)


def test_a_fit_with_missing_values_is_stationary_and_imputes(case):
    x = case.draw(300)
    x[torch.rand(x.shape) < 0.15] = torch.nan
    model = case.fit(x, missing="marginalize", tol=1e-12)
    model(x).mean().backward()
    free = [
        p for name, p in model.named_parameters() if is_linear(case.family) or "factor" not in name
    ]
    assert max(p.grad.abs().max() for p in free) < 1e-4
    filled = model.impute(x)
    assert filled.isfinite().all()
    assert filled[~x.isnan()].equal(x[~x.isnan()])


def test_it_is_saved_and_loaded_whole(case, tmp_path):
    x = case.draw(300)
    model = case.fit(x)
    model.save(tmp_path / "model.safetensors")
    loaded = load(tmp_path / "model.safetensors", family=Gamma() if case is CASES["own"] else None)
    assert loaded(x).equal(model(x))
    assert repr(loaded) == repr(model)
    for fresh in (
        MixtureModel(case.family, 2),
        MixtureModel(case.family, 2, x.shape[-1], dtype=x.dtype),
    ):
        fresh.load_state_dict(model.state_dict())
        assert fresh(x).equal(model(x))


def test_batches_streams_groups_and_steps_agree(case):
    x = case.draw(300)
    options = {"init": case.fit(x, max_iter=0).distribution(), "max_iter": 4, "tol": 0}
    alone = case.fit(x[:200], **options)
    padded = torch.stack([x.masked_fill(torch.arange(300)[:, None] >= 200, -1.5), x])
    weight = torch.stack([torch.arange(300) < 200, torch.arange(300) >= 0])
    close(case.fit(padded, sample_weight=weight, **options).means[0], alone.means)
    close(case.fit(x, groups=torch.arange(300) >= 200, **options).means[0], alone.means)
    close(case.fit([{"x": rows} for rows in x[:200].split(77)], **options).means, alone.means)
    stepped = case.fit(x, **options | {"max_iter": 0})
    for _ in range(4):
        stepped.em_step(x[:200])
    close(stepped.means, alone.means)
    assert stepped.partial_fit(x[200:]).score(x[200:]) > alone.score(x[200:])


def test_a_model_that_has_seen_no_data_is_usable(case):
    model = MixtureModel(case.family, 2, len(case.axes))
    assert not model.means[0].equal(model.means[1])
    assert model(model.sample(10, seed=0)).isfinite().all()


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("bernoulli", 11),
        ("poisson", 5),
        ("categorical", 15),
        ("own", 5),
        ("product", 11),
        ("beta", 9),
        ("log-normal, full", 11),
        ("hurdle, gamma", 13),
        ("t, full, None", 13),
        ("t, diag, 9", 9),
        ("negative binomial", 9),
    ],
)
def test_information_criteria_count_the_free_parameters(name, count):
    x = CASES[name].draw(300)
    model = CASES[name].fit(x)
    close(model.aic(x) / 2 + model(x).sum(), count)


@pytest.mark.parametrize(
    ("name", "value", "wanted"),
    [
        ("bernoulli", 0.5, "0 or 1"),
        ("poisson", -1, "count"),
        ("poisson", 1.5, "count"),
        ("negative binomial", 1.5, "count"),
        ("categorical", 0.5, "code"),
        ("own", -2, "finite"),
        ("gamma", 0, r"Hurdle\(Gamma\(\)\) takes zeros"),
        ("log-normal, full", 0, r"Hurdle\(LogNormal\(\)\) takes zeros"),
        ("log-normal, full", -1, r"Gaussian\(\) takes negative"),
        ("beta", 1, r"Gamma\(\) takes 1"),
        ("hurdle, gamma", -1, r"0 or a number above 0; Gaussian\(\) takes negative ones.$"),
    ],
)
def test_values_outside_the_support_are_refused(name, value, wanted):
    x = CASES[name].draw(300)
    model = CASES[name].fit(x)
    x[7, 0] = value
    for call in (model.fit, model.predict, model.score, model.partial_fit):
        with pytest.raises(ValueError, match=f"row 7, column 0.*{wanted}"):
            call(x)


def test_a_level_that_was_never_seen_is_refused_or_impossible():
    model = CASES["categorical"].fit(CASES["categorical"].draw(300))
    with pytest.raises(ValueError, match="2 in row 0, column 3"):
        model.predict([[0, 0, 0, 2]])
    assert model([[0, 0, 0, 2]]) == -torch.inf


@pytest.mark.parametrize(
    "parts", [[], [(Poisson(), [0, 2])], [(Poisson(), [0]), (Bernoulli(), [0, 1])]]
)
def test_a_product_must_cover_each_column_once(parts):
    with pytest.raises(ValueError, match="exactly once"):
        Product(parts)


def test_large_counts_keep_their_density_in_float32():
    x = torch.poisson(torch.full((200, 1), 1e6))
    model = MixtureModel(Poisson(), 1).fit(x)
    close(model(x), stats.poisson(float(x.double().mean())).logpmf(x[:, 0].double()), 1e-3)


def test_a_bernoulli_mixture_finds_the_digits():
    digits = load_digits()
    x = digits.data > 7
    assert agreement(MixtureModel(Bernoulli(), 10).fit(x, seed=0).predict(x), digits.target) > 0.5


def test_two_poissons_fit_the_death_notices_as_published():
    """Hasselblad (1969): days on which The Times had 0 to 9 notices of women over 80."""
    days = torch.tensor([162, 267, 271, 185, 111, 61, 27, 8, 3, 1])
    model = MixtureModel(Poisson(), 2, dtype=torch.float64)
    model.fit(torch.arange(10), sample_weight=days, tol=1e-12, max_iter=5000, seed=0)
    assert abs(model.report.log_likelihood * days.sum() + 1989.946) < 1e-3
    close(model.means.flatten().sort().values, [1.256, 2.663], 2e-3)


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_a_family_of_ones_own_fits_in_any_units(unit):
    x = CASES["own"].draw(300)
    close(CASES["own"].fit(x * unit).means / unit, CASES["own"].fit(x).means, 1e-3)


def test_a_family_of_ones_own_reports_a_collapse():
    x = torch.cat([CASES["own"].draw(100), torch.full((100, 1), 2e4)])
    with pytest.warns(FitWarning, match="degenerate"):
        assert CASES["own"].fit(x).score(x).isfinite()


def test_a_value_outside_the_support_has_no_density(case):
    model = case.fit(x := case.draw(300))
    rows = x[:1].repeat(3, 1) + torch.tensor([[0.0], [-1e5], [0.5]])
    outside = case.family.unsupported(rows, model._current().components)
    possible = torch.ones(3, dtype=torch.bool) if outside is None else ~outside[0].any(-1)
    assert (model(rows) > -torch.inf).equal(possible)


@pytest.mark.parametrize("name", [n for n in CASES if isinstance(CASES[n].family, HasMarginals)])
def test_quantiles_and_cdfs_are_those_of_the_samples(name):
    model = CASES[name].fit(CASES[name].draw(300))
    p, x = model.distribution().marginal([0]), model.sample(20_000, seed=0)[:, :1]
    for level in (0.1, 0.6):
        quantile = p.icdf(torch.tensor([level]).double()).detach()
        assert (
            (x < quantile).double().mean() - 0.02 < level < (x <= quantile).double().mean() + 0.02
        )
        close(p.cdf(quantile).flatten(), [(x <= quantile).double().mean()], 0.02)
