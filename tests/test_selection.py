import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchgmm
from tests.support import blobs, close, faithful, r_frame
from torchgmm import FitWarning, families, select
from torchgmm.families import Categorical


def test_faithful_gets_three_tied_components_as_in_mclust():
    found = select(faithful(), range(1, 6), seed=0)
    assert (found.best.n_components, found.best.covariance_type) == (3, "tied")
    assert len(found.table) == 20
    close(found.table[0]["bic"], found.best.bic(faithful()))
    assert abs(found.table[0]["bic"] - 2314.316) < 0.1


@pytest.mark.parametrize("criterion", ["bic", "icl", "heldout"])
def test_each_criterion_finds_the_clusters(criterion):
    found = select(
        blobs(600)[0], [1, 2, 3, 6], "full", criterion=criterion, seed=0, n_init=1, tol=1e-4
    )
    assert found.best.n_components == 3


def test_a_degenerate_fit_never_wins():
    x = torch.cat([torch.randn(100), torch.full((10,), 9.0)]).double()
    textbook = {"model_options": {"reg_covar": 0}, "seed": 0, "n_init": 1}
    found = select(x, [1, 2], "full", **textbook)
    assert found.best.n_components == 1
    assert found.table[1]["degenerate"]
    assert found.table[1]["bic"] < found.table[0]["bic"]
    with pytest.raises(ValueError, match="Every candidate is degenerate"):
        select(x, [2], "full", **textbook)


@pytest.mark.parametrize("criterion", ["aic", "heldout"])
def test_it_combines_with_families_and_counted_rows(criterion):
    counts = torch.poisson(torch.tensor([2.0, 20.0]).repeat(400))
    values, weight = counts.unique(return_counts=True)
    found = select(
        values, [1, 2], family=families.Poisson(), criterion=criterion, sample_weight=weight, seed=0
    )
    assert found.best.n_components == 2


def test_a_loader_gives_the_table_of_the_data_in_memory():
    x, _ = blobs()
    streamed, whole = (
        select(data, [3], "diag", seed=0).table[0]
        for data in ([{"x": rows} for rows in x.split(99)], x)
    )
    assert streamed == pytest.approx(whole)


def test_what_has_no_one_answer_is_refused():
    with pytest.raises(ValueError, match="one model for one data set"):
        select(torch.randn(2, 50, 2))
    with pytest.raises(ValueError, match="cannot judge L2E"):
        select(torch.randn(50, 2), method="l2e")


@pytest.mark.parametrize("kind", [families.Gaussian("tied"), families.Poisson()], ids=repr)
def test_sizes_fitted_as_one_batch_score_as_they_do_alone(kind):
    x = torch.poisson(torch.tensor([[3.0, 30], [30, 3], [60, 60]]).double().repeat(100, 1))
    weight = torch.rand(300).double() + 0.5
    found = select(x, [1, 2, 3], family=kind, sample_weight=weight, seed=0)
    for row in found.table:
        alone = select(x, row["n_components"], family=kind, sample_weight=weight, seed=0)
        close([row["bic"], row["icl"]], [alone.table[0]["bic"], alone.table[0]["icl"]], 1e-4)
    assert found.best.weights.shape == found.best.report.point_masses.shape == (3,)


def test_the_winner_of_a_batch_gives_its_warnings():
    x = torch.cat([blobs()[0], torch.ones(300, 1)], -1)
    with pytest.warns(FitWarning, match="Column 3 is constant") as caught:
        select(x, range(1, 5), "full", model_options={"reg_covar": 0}, seed=0)
    assert len(caught) == 1


@pytest.fixture
def sites():
    """With one round cluster, three, two slanted ones, and a lone row."""
    rng = np.random.default_rng(0)
    one, three, two = rng.normal(size=(3, 240, 2))
    three += 10 * (np.arange(240) % 3)[:, None]
    two = two @ [[1, 0.9], [0, 0.2]] + [[0, 0], [0, 5]] * 120
    frame = pd.DataFrame(np.vstack([one, three, two, [[0, 0]]]), columns=["u", "v"])
    return frame.assign(site=np.repeat([10, 20, 30, 40], 240)[:721]).sample(frac=1, random_state=0)


@pytest.mark.parametrize("noise", [False, True])
def test_each_group_gets_the_choice_that_it_would_alone(sites, noise, tmp_path):
    options = {"model_options": {"noise": noise}, "seed": 0}
    with pytest.warns(FitWarning, match="degenerate for 1 of 4 groups .the first is '40'"):
        found = select(sites, range(1, 5), groups="site", **options)
    found.best.save(tmp_path / "best.safetensors")
    best = torchgmm.load(tmp_path / "best.safetensors")
    assert (best.weights > 0).sum(-1).tolist() == [1, 3, 2, 1]
    assert best.covariance_type == "full"
    for place, key in enumerate(best.group_names[:3]):
        rows = sites[sites.site == int(key)][["u", "v"]]
        wanted = select(rows, range(1, 5), **options).table[0]
        first = next(row for row in found.table if row["group"] == key)
        assert first["covariance_type"] == wanted["covariance_type"]
        assert first["bic"] == pytest.approx(wanted["bic"], abs=0.1)
        close(best.bic(sites, groups="site")[place], first["bic"], 1e-7)
        close(best[key].bic(rows), first["bic"], 1e-7)


def test_groups_by_held_out_likelihood(sites):
    sites = sites[sites.site < 40]
    found = select(sites, [1, 3], "full", criterion="heldout", groups="site", seed=0)
    assert (found.best.weights > 0).sum(-1).tolist() == [1, 3, 3]
    assert found.table[0]["heldout"] == pytest.approx(-np.log(2 * np.pi * np.e), abs=0.15)


def test_the_padding_of_a_groups_choice_stays_empty_in_a_bootstrap(sites):
    sites = sites[sites.site < 40]
    best = select(sites, range(1, 4), "full", groups="site", seed=0).best
    refits = torchgmm.bootstrap(best, sites, 20, groups="site", seed=0)
    assert ((refits.weights > 0) == (best.weights > 0)).all()


def test_latent_classes_from_a_data_frame_of_categories():
    answers = r_frame("carData", "WVS")[["poverty", "religion", "degree", "country", "gender"]]
    found = select(answers, [1, 2], family=Categorical(), seed=0)
    assert found.best.levels["country"] == ["Australia", "Norway", "Sweden", "USA"]
    shares = [answers[name].value_counts(normalize=True) for name in answers]
    independent = sum(float(each @ np.log(each)) for each in shares)
    assert found.table[1]["log_likelihood"] == pytest.approx(independent, abs=1e-5)


def test_a_column_of_labels_that_count_from_one_is_classes(sites):
    frame = sites.assign(site=(sites.u > 3) + 1)
    found = select(frame, [2, 3], "tied", labels="site", seed=0)
    assert ({row["n_components"] for row in found.table}, found.best.class_names) == (
        {2},
        ["1", "2"],
    )


def test_what_is_wrong_with_the_data_of_groups_is_said_once(sites):
    frame = sites[sites.site < 40].assign(w=sites.u.where(sites.site > sites.site.min()))
    options = {"groups": frame.site, "model_options": {"missing": "marginalize"}, "seed": 0}
    with pytest.warns(FitWarning) as caught:
        select(frame[["u", "v", "w"]], [1, 2], ["diag", "spherical"], **options)
    said = [str(each.message) for each in caught]
    assert sum(text.startswith("groups has 3 different codes") for text in said) == 1
    assert sum(text.startswith("Column 'w' is all NaN") for text in said) == 1


def test_small_groups_are_seldom_split_by_chance_and_mostly_where_they_should_be():
    x, groups = torch.randn(3000, 2).double(), torch.arange(100).repeat_interleave(30)

    def split():
        found = select(x, range(1, 4), "full", groups=groups, seed=0)
        return ((found.best.weights > 0).sum(-1) > 1).sum()

    assert split() <= 3
    x[::2, 0] += 7
    assert split() >= 90


@pytest.mark.parametrize("table", ["twenty rows", "rounded", "ratings", "survey weights"])
def test_one_normal_gets_one_component(table):
    rng = np.random.default_rng(0)
    x = {
        "twenty rows": rng.normal(size=20),
        "rounded": rng.normal(size=(500, 2)).round(),
        "ratings": rng.normal(3, 0.9, 500).round().clip(1, 5),
        "survey weights": rng.normal(size=500),
    }[table]
    weight = rng.uniform(500, 5000, 500) if table == "survey weights" else None
    with warnings.catch_warnings(action="error", category=FitWarning):
        found = select(x, range(1, 6), ["full", "tied"], sample_weight=weight, seed=0)
    assert found.best.n_components == 1


def test_a_count_is_split_among_the_folds_at_random():
    rng = np.random.default_rng(0)
    x = rng.random((1000, 5)) < rng.choice([0.2, 0.8], (1000, 1))
    distinct, counts = np.unique(x, axis=0, return_counts=True)
    options = {"family": families.Bernoulli(), "criterion": "heldout", "seed": 0}
    assert select(distinct, range(1, 5), sample_weight=counts, **options).best.n_components == 2


def test_the_default_range_goes_on_until_the_criterion_turns():
    x = torch.randn(650).double() + 12 * (torch.arange(650) % 13) ** 1.3
    with warnings.catch_warnings(action="error", category=FitWarning):
        assert select(x, covariance_types="diag", seed=0).best.n_components == 13
    with pytest.warns(FitWarning, match="has 3 components, the most that were tried"):
        select(x, range(1, 4), "diag", seed=0)


def test_it_leaves_the_filters_of_warnings_alone(monkeypatch):
    monkeypatch.delattr(warnings, "catch_warnings")  # which no thread can use safely
    x, labels = blobs(k=2)
    try:
        found = [select(x, range(1, 4), "tied", groups=g, seed=0) for g in (None, labels)]
    finally:
        monkeypatch.undo()
    assert found[0].best.n_components == 2


def test_large_whole_weights_are_pointed_out_and_the_remedy_works():
    x, weight = torch.randn(200), torch.randint(500, 5000, (200,))
    with pytest.warns(FitWarning, match="divide them by their mean"):
        select(x, 1, "full", sample_weight=weight)
    found = select(x, [1, 2], "full", sample_weight=weight / weight.double().mean(), seed=0)
    assert found.best.n_components == 1
