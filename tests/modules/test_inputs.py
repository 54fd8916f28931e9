"""Arrays in every layout, and numbers at the edges of their dtype."""

import warnings

import numpy as np
import pytest
import torch

from tests.support import agreement, blobs, close, quietly, same_parameters
from torchgmm import EMLayer, FitWarning, GaussianMixture, MixtureModel, sklearn
from torchgmm._inputs import mapped
from torchgmm._inputs.arrays import as_tensor
from torchgmm.families import Bernoulli, Categorical, Poisson

TIMES = np.random.default_rng(0).normal([0, 100], 20, (500, 2)).astype(np.int64).reshape(-1, 1)
TIMES += 1_700_000_000


@pytest.mark.parametrize(
    "given",
    [TIMES, TIMES.astype(np.int32), TIMES.astype(np.uint64), torch.tensor(TIMES), TIMES.tolist()],
    ids=["int64", "int32", "uint64", "tensor", "list"],
)
def test_integers_that_float32_cannot_hold_give_float64(given):
    with warnings.catch_warnings(action="error"):
        model = GaussianMixture(2).fit(given, n_init=1)
    for p in model, GaussianMixture(2).partial_fit(given), EMLayer(2, 1, n_iter=30)(given):
        close(p.means.flatten().sort().values - 1.7e9, [0, 100], 2)
    assert GaussianMixture(1).fit(TIMES % 1000).means.dtype == torch.float32


def test_large_integers_keep_their_values_elsewhere():
    assert as_tensor(np.array([2**63], np.uint64)).item() == 2**63
    assert GaussianMixture.from_parameters([1], [[2**30 + 1]], [[[1]]]).means.item() == 2**30 + 1


@pytest.mark.parametrize(
    ("family", "dtype"),
    [(Poisson(), torch.int64), (Bernoulli(), torch.bool), (Categorical(), torch.uint8)],
)
def test_a_distribution_scores_whole_numbers_of_any_dtype(family, dtype):
    x = torch.randint(2, (50, 3))
    model = MixtureModel(family, 1).fit(x)
    close(model.distribution().log_prob(x.to(dtype)), model(x.float()), 1e-6)


@pytest.mark.parametrize("way", ["fit", "partial_fit"])
@pytest.mark.parametrize("dtype", [np.int64, np.float64])
def test_a_float32_model_says_when_it_merges_values(dtype, way):
    with pytest.warns(FitWarning) as caught:
        getattr(GaussianMixture(1, 1), way)(TIMES.astype(dtype))
    assert "too far from 0 for torch.float32" in str(caught[0].message)
    with warnings.catch_warnings(action="error"):
        GaussianMixture(1, 1).fit((TIMES.astype(dtype) - 1_700_000_000) * 10**7 + 1)


@pytest.mark.parametrize(("width", "size"), [(3, 2e-33), (100, 1e-20)])
def test_dead_columns_count_as_constant(covariance_type, width, size):
    x, labels = blobs(2000, width, 2, gap=12, dtype=torch.float32)
    dead = torch.cat([x, size * torch.randn(2000, 2)], -1)
    with quietly():
        found, wanted = (
            GaussianMixture(2, covariance_type=covariance_type).fit(each, n_init=2, seed=0)
            for each in (dead, dead.where(dead.abs() > 1e-15, 0))
        )
        adapted = sklearn.GaussianMixture(2, covariance_type=covariance_type, random_state=0)
        assert agreement(adapted.fit_predict(dead.numpy()), labels) == 1
    close(found(dead), wanted(dead), 1e-5)
    assert not found.report.degenerate


@pytest.mark.parametrize(
    ("units", "reg_covar"), [([1e-30] * 2, None), ([1e-19] * 2, 1e-6), ([1] * 11 + [1e-20], None)]
)
def test_columns_in_units_that_are_merely_too_small_are_refused(units, reg_covar):
    with pytest.raises(ValueError, match="cannot hold its variance"):
        GaussianMixture(1, reg_covar=reg_covar).fit(
            torch.randn(50, len(units)) * torch.tensor(units)
        )


def test_a_field_of_a_packed_record_array_fits():
    records = np.zeros(300, [("flag", "u1"), ("x", "f8", (3,)), ("weight", "f4")])
    records["x"], records["weight"] = blobs()[0], 2
    found = GaussianMixture(1).fit(records["x"], sample_weight=records["weight"])
    same_parameters(found, GaussianMixture(1).fit(blobs()[0]))
    close(found.distribution().log_prob(records["x"]), found(blobs()[0]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("stored", ["<f4", ">f4", "<f2", "<u2", "columns"])
def test_a_read_only_map_is_never_copied_whole(stored, weighted, tmp_path, monkeypatch):
    x = (10 * blobs(2000)[0].abs()).round().numpy()
    np.save(
        tmp_path / "x.npy", np.asfortranarray(x, "f4") if stored == "columns" else x.astype(stored)
    )
    file, weight = np.load(tmp_path / "x.npy", "r"), np.arange(2000) % 3 if weighted else None
    options = {"init": x[:2], "sample_weight": weight, "max_iter": 3, "tol": 0}
    wanted = GaussianMixture(2).fit(x, **options)

    seen, of = [], mapped.torch.from_numpy
    monkeypatch.setattr(mapped, "_CELLS", 1000)
    monkeypatch.setattr(torch, "from_numpy", lambda array: (seen.append(array), of(array))[1])
    same_parameters(GaussianMixture(2).fit(file, **options), wanted, 1e-3)
    whole = [array for array in seen if array.shape == x.shape]
    assert [np.shares_memory(array, file) for array in whole] == [True] * (
        stored == "<f4" and not weighted
    )
