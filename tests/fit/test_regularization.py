"""The default fit: maximum likelihood where the data determine it, and regularized elsewhere."""

import functools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from sklearn import mixture
from sklearn.datasets import load_digits

from benchmarks import tables
from tests.lightning.support import Interrupt, Interrupted, loader, trainer
from tests.support import blobs, close, faithful, quietly, r_table, same_parameters
from torchgmm import EM, GaussianMixture, MixtureModel, load
from torchgmm.families import Gaussian, Poisson, Product, StudentT
from torchgmm.families._gaussian.floor import raised
from torchgmm.families._gaussian.structures import CODES
from torchgmm.families._gaussian.within import _best_rows
from torchgmm.lightning import MixtureModule

pytestmark = pytest.mark.filterwarnings("error::torchgmm.FitWarning", "ignore:::pytorch_lightning")


@functools.cache
def digits(features="pixels"):
    """Rows to fit, their labels, new rows, and theirs. Most of the rectified features are 0."""
    x, y = load_digits(return_X_y=True)
    if features == "rectified":
        rng = np.random.default_rng(0)
        z = (x - x.mean(0)) @ rng.normal(size=(64, 120))
        x = np.maximum(z / z.std(0) - rng.uniform(0, 3.5, 120), 0)
    order = np.random.default_rng(0).permutation(len(x))
    return x[order[:900]], y[order[:900]], x[order[900:]], y[order[900:]]


def with_two_far_rows():
    x = blobs(200, k=1)[0]
    return torch.cat([x, 50 + x[:2]])


@pytest.mark.parametrize("kind", ["diag", "full"])
@pytest.mark.parametrize("features", ["pixels", "rectified"])
def test_a_gaussian_for_each_class_suits_new_rows_better_than_scikit_learns(features, kind):
    x, y, new, truth = digits(features)
    ours = [GaussianMixture(1, covariance_type=kind).fit(x[y == c]) for c in range(10)]
    theirs = [mixture.GaussianMixture(covariance_type=kind).fit(x[y == c]) for c in range(10)]
    ours = np.stack([model(new).detach() for model in ours], -1)
    theirs = np.stack([model.score_samples(new) for model in theirs], -1)
    assert (ours.argmax(-1) == truth).mean() > (theirs.argmax(-1) == truth).mean() - 0.02
    # One broad normal for all classes is the least that a density for each should beat.
    broad = stats.norm(x.mean(0), x.std(0).mean()).logpdf(new).sum(-1).mean()
    assert ours[np.arange(len(new)), truth].mean() > broad + 20


@pytest.mark.parametrize(
    ("family", "method"),
    [
        *((Gaussian(code), "em") for code in CODES),
        (StudentT("diag"), "em"),
        (Gaussian("diag"), "gradient"),
        (Gaussian("diag"), "variational"),
    ],
    ids=str,
)
def test_no_new_row_is_all_but_impossible(family, method):
    x, _, new, _ = digits()
    x, new = x[:200, :32], new[:, :32]
    model = MixtureModel(family, 2).fit(x, method, n_init=1, seed=0)
    assert not model.report.degenerate
    assert model.score(new) > -95
    assert model(new).min() > -2e4


def test_it_holds_online():
    x, _, new, _ = digits("rectified")
    model = GaussianMixture(2, covariance_type="diag")
    for rows in np.array_split(x, 30):
        model.partial_fit(rows)
    assert model._early is None  # so steps have followed the start
    whole = GaussianMixture(2, covariance_type="diag").fit(x, seed=0)
    assert model.score(new) > whole.score(new) - 15


@pytest.mark.parametrize("name", ["faithful", "iris", "penguins", "crabs", "wine", "galaxies"])
def test_tables_that_determine_it_get_the_maximum_likelihood_fit(name):
    reference = next(each for each in tables.REFERENCES if each.table == name)
    x = tables.load(name)
    model = GaussianMixture(reference.n_components).fit(x, seed=0)
    assert not model.report.regularized
    assert model.report.log_likelihood * len(x) > reference.mclust - 0.01


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({"reg_covar": 0}, {}),
        ({"reg_covar": 1e-3}, {}),
        ({}, {"method": EM("auto")}),
        ({}, {"method": EM(shrinkage=0.1)}),
        ({}, {"tol": 0, "max_iter": 2, "init": torch.zeros(1, 5)}),
    ],
)
def test_the_users_own_regularization_and_fixed_steps_turn_it_off(model, options):
    x = torch.randn(9, 5).double()
    assert GaussianMixture(1).fit(x).report.regularized
    found = GaussianMixture(1, **model).fit(x, **options)
    assert not found.report.regularized
    if "method" not in options:
        close(found.covariances[0], x.T.cov(correction=0) + model.get("reg_covar", 0) * np.eye(5))


def test_only_a_component_with_too_few_rows_gets_the_prior():
    x = with_two_far_rows()
    model = GaussianMixture(2).fit(x, init=x[[0, -1]]).sort_components()
    close(model.covariances[0], x[:200].T.cov(correction=0))
    close(model.means[1], x[200:].mean(0))
    assert torch.linalg.eigvalsh(model.covariances[1]).min() > 0.2
    assert "regularized" in str(model.summary())
    assert model.report.history.diff().min() > -1e-12


def test_the_prior_has_the_spread_within_clusters_however_far_apart_they_are():
    x = torch.randn(24, 2).double() + 1e4 * (torch.arange(24) % 2).unsqueeze(-1)
    model = GaussianMixture(2).fit(x, seed=0)
    assert model.report.regularized
    assert model.covariances.diagonal(0, -2, -1).max() < 3


@pytest.mark.parametrize("table", ["few", "rounded"])
def test_em_climbs_one_objective(table, covariance_type, kernel):
    x = blobs(30, gap=2)[0] if table == "few" else (blobs(gap=2)[0] / 3).round()
    with quietly():
        model = GaussianMixture(3, covariance_type=covariance_type)
        report = model.fit(x, n_init=1, seed=0, max_iter=100).report
    assert report.regularized
    assert report.history.diff().min() > -1e-8


def test_gradient_ascent_reaches_the_same_regularized_fit():
    x = blobs(24, k=2, gap=12)[0]
    em, gradient = (GaussianMixture(2).fit(x, way, seed=0) for way in ("em", "gradient"))
    same_parameters(em.sort_components(0), gradient.sort_components(0), 0.01)


@settings(max_examples=16, deadline=None, derandomize=True)
@given(
    st.integers(0, 1000),
    st.sampled_from(["full", "tied", "diag"]),
    st.sampled_from(["few", "rounded", "zeros", "constant"]),
    st.lists(st.integers(-6, 6), min_size=3, max_size=3),
)
def test_a_narrow_tables_regularization_is_free_of_units(seed, kind, table, powers):
    x = blobs(20 if table == "few" else 120, k=2, seed=seed)[0]
    x = {"few": x, "rounded": (x / 3).round(), "zeros": x.clamp(min=1) - 1, "constant": x}[table]
    x[:, 2] = 0 if table == "constant" else x[:, 2]
    x = x + 7  # a column of zeros would have no units to follow
    units = 10.0 ** torch.tensor(powers).double()
    plain, scaled = (
        GaussianMixture(2, covariance_type=kind).fit(rows, init=rows[x[:, 0].argsort()[[0, -1]]])
        for rows in (x, x * units)
    )
    close(scaled(x * units) + units.log().sum(), plain(x), 1e-5)


def test_groups_and_loaders_get_the_fit_of_each_table_alone(covariance_type):
    sets = [blobs(12, k=2)[0], blobs(200, k=2)[0], with_two_far_rows(), blobs(90, k=2)[0].round()]
    groups = torch.cat([torch.full((len(x),), g) for g, x in enumerate(sets)])

    def fit(x, **options):
        model = GaussianMixture(2, covariance_type=covariance_type)
        return model.fit(x, n_init=1, seed=0, **options)

    together = fit(torch.cat(sets), groups=groups)
    assert together.report.regularized[:2].tolist() == [True, False]
    for g, x in enumerate(sets):
        same_parameters(together[g], fit(x), 1e-6)
        same_parameters(together[g], fit([{"x": rows} for rows in x.split(7)]), 1e-6)


def test_counts_are_regularized_as_the_rows_that_they_stand_for():
    x = (blobs(400, d=2, k=2)[0] / 3).round()
    distinct, counts = x.unique(dim=0, return_counts=True)
    start = GaussianMixture(2).init_from(x, seed=0).distribution()
    model = GaussianMixture(2).fit(distinct, sample_weight=counts, init=start)
    assert model.report.regularized
    same_parameters(model, GaussianMixture(2).fit(x, init=start), 1e-6)


@pytest.mark.parametrize("stop", [None, 1, 4])
@pytest.mark.parametrize("table", ["few", "far rows"])
def test_a_trainer_gives_the_same_fit_even_if_it_is_interrupted(table, stop, tmp_path):
    x = blobs(20, k=2, gap=2)[0] if table == "few" else with_two_far_rows()
    options = {"init": x[[0, -1]].tolist(), "tol": 1e-13}
    path = None
    if stop is not None:
        interrupt = Interrupt(path := tmp_path / "a.ckpt", stop, 0)
        with pytest.raises(Interrupted):
            trainer(callbacks=interrupt).fit(MixtureModule(2, **options), loader(x))
    trainer().fit(module := MixtureModule(2, **options), loader(x), ckpt_path=path)
    assert module.model.report.regularized
    same_parameters(module.model, GaussianMixture(2).fit(x, **options), 1e-6)


def test_a_component_stays_open_to_any_new_row_where_all_others_are_point_masses():
    amounts = 5 + torch.randn(300, 2).double()
    amounts[:200, 0] = amounts[200:, 1] = 0  # no row has both
    model = GaussianMixture(2).fit(amounts, seed=0).sort_components()
    assert model.report.point_masses.tolist() == [True, False]
    assert model([[5.0, 5.0]]) > -1e4


def test_one_component_gets_the_variance_of_a_rare_indicator():
    x = torch.cat([faithful(), (torch.arange(272) % 30 == 0).unsqueeze(-1)], -1)
    close(GaussianMixture(1, covariance_type="diag").fit(x).covariances[0], x.var(0, correction=0))


def test_it_reaches_the_gaussian_part_of_a_product(tmp_path):
    x = r_table("datasets", "mtcars", "mpg", "disp", "wt", "am", "carb")
    model = MixtureModel(Product([(Gaussian(), [0, 1, 2, 3]), (Poisson(), [4])]), 3)
    model.fit(x[::2], seed=0).save(tmp_path / "model.safetensors")
    assert model(x[1::2]).min() > -60
    assert load(tmp_path / "model.safetensors").report.regularized


def test_one_component_needs_one_pass():
    report = GaussianMixture(1, covariance_type="diag").fit(digits("rectified")[0]).report
    assert (report.n_iter, report.converged) == (1, True)


@given(st.integers(0, 1000), st.integers(1, 4))
@settings(max_examples=20, deadline=None, derandomize=True)
def test_the_floor_clips_the_generalized_eigenvalues(seed, rank):
    rng = np.random.default_rng(seed)
    root, floor = rng.normal(size=(4, rank)), rng.uniform(0.01, 2, 4)
    values, axes = linalg.eigh(root @ root.T, np.diag(floor))
    back = floor[:, None] * axes
    found = raised(torch.tensor(root @ root.T)[None], torch.tensor(floor)[None])
    close(found[0], (back * values.clip(1)) @ back.T)


def test_the_priors_strength_is_that_which_leaving_out_each_row_finds():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 12)) @ rng.normal(size=(12, 12))
    z = (x - x.mean(0)) / x.std(0)

    def left_out(rows):
        others = (np.delete(z, i, 0) for i in range(60))
        fits = ((o.mean(0), (59 * np.cov(o.T, bias=True) + rows * np.eye(12))) for o in others)
        each = (stats.multivariate_normal(m, c / (59 + rows)) for m, c in fits)
        return sum(normal.logpdf(row) for normal, row in zip(each, z, strict=True))

    z_, n = torch.tensor(z)[None], torch.tensor([60.0]).double()
    found = float(_best_rows(z_, torch.ones(1, 60) / n, z_.mT @ z_ / 60, n, torch.ones(1)))
    assert left_out(found) > max(map(left_out, np.geomspace(0.1, 100, 13))) - 0.5
