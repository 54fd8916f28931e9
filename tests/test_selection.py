import pytest
import torch

from tests.support import blobs, close, faithful
from torchgmm import FitWarning, families, select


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
    x = torch.cat([torch.randn(100), torch.full((20,), 9.0)]).double()
    found = select(x, [1, 2], "full", seed=0, n_init=1)
    assert found.best.n_components == 1
    assert found.table[1]["degenerate"]
    assert found.table[1]["bic"] < found.table[0]["bic"]
    with pytest.raises(ValueError, match="Every candidate is degenerate"):
        select(x, [2], "full", seed=0, n_init=1)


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
    with pytest.raises(ValueError, match="mean of 1"):
        select(torch.randn(50, 2), sample_weight=torch.full((50,), 0.02))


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
        select(x, range(1, 5), "full", seed=0)
    assert len(caught) == 1
