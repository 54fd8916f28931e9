"""Each (layout, precision) pair is compiled on first use, so the tests share a few of them."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax

from tests.passes.cpu.reference import assert_statistics_right, problem

pytest.importorskip("numba")

SINGLE = [(2, "full"), (7, "full"), (7, "diag")]
DOUBLE = [(1, "full"), (7, "full")]
SHAPES = [
    (5001, 2, 3, "full", np.float32),
    (513, 2, 1, "diag", np.float32),
    (115, 2, 9, "tied", np.float32),
    (4099, 5, 4, "full", np.float32),
    (333, 16, 1, "full", np.float32),
    (700, 18, 3, "tied", np.float32),
    (4200, 22, 7, "tied", np.float32),
    (601, 71, 2, "full", np.float32),
    (4099, 5, 19, "diag", np.float32),
    (65, 49, 3, "diag", np.float32),
    (1000, 1, 3, "full", np.float64),
    (4500, 11, 5, "full", np.float64),
    (100, 24, 2, "tied", np.float64),
]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("apart", [1.0, 8.0])
def test_moments_match_their_definitions(shape, normalize, apart):
    assert_statistics_right(problem(*shape, apart=apart), normalize)


@pytest.mark.parametrize("shape", [shape for shape in SHAPES if shape[1] > 1], ids=str)
def test_scores_match_their_definitions(shape):
    p = problem(*shape, apart=3.0, centre=1e4)
    joint, tolerance = p.true_joint(), 300 * np.finfo(p.x.dtype).eps
    assert p.score("joint").dtype == p.score("log_prob").dtype == p.x.dtype
    np.testing.assert_allclose(p.score("joint"), joint, tolerance, tolerance)
    np.testing.assert_allclose(p.score("log_prob"), logsumexp(joint, -1), tolerance, tolerance)
    np.testing.assert_allclose(p.score("posterior"), softmax(joint, -1), 0, tolerance)
    np.testing.assert_array_equal(p.score("label"), joint.argmax(-1), strict=True)


def test_float32_rows_can_be_summed_in_float64():
    assert_statistics_right(problem(999, 13, 3, "diag", centre=1e4), dtype=torch.float64)


@pytest.mark.parametrize(("d", "kind"), SINGLE)
@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_weights_of_any_scale_count_and_padding_does_not(d, kind, normalize, unit):
    p = problem(4500, d, 3, kind)
    p.weight = (unit * np.random.default_rng(1).exponential(size=(2, 4500))).astype(np.float32)
    p.weight[0, 1001:] = p.weight[1, ::3] = p.weight[1, :700] = 0
    p.x[p.weight == 0] = 1e30
    assert_statistics_right(p, normalize)


@pytest.mark.parametrize(("d", "kind"), SINGLE)
@pytest.mark.parametrize("normalize", [True, False])
def test_a_component_of_weight_zero_adds_nothing(d, kind, normalize):
    p = problem(300, d, 3, kind)
    p.offset[0, 0] = p.offset[1, 1:] = -np.inf
    assert_statistics_right(p, normalize)
    assert (p.score("label")[1] == 0).all()


@pytest.mark.parametrize(("d", "kind"), SINGLE)
def test_a_component_with_only_small_shares_keeps_its_moments(d, kind):
    p = problem(3000, d, 3, kind)
    p.offset[:, 1] -= 40
    assert_statistics_right(p)


@pytest.mark.parametrize("k", [64, 300])
def test_many_identical_components_do_not_overflow_the_likelihood(k):
    p = problem(1024, 2, k, "full")
    p.means[:], p.factor[:], p.offset[:] = p.means[:, :1], p.factor[:, :1], 0.0
    assert_statistics_right(p)


@pytest.mark.parametrize(("d", "kind"), SINGLE)
def test_float32_survives_an_offset_and_distant_clusters(d, kind):
    assert_statistics_right(problem(2000, d, 3, kind, apart=1e4, centre=1e4))


@pytest.mark.parametrize(("d", "kind"), DOUBLE)
@pytest.mark.parametrize(("apart", "unit"), [(1e10, 1.0), (3.0, 1e-15), (3.0, 1e100)])
def test_float64_survives_extreme_distances_and_scales(d, kind, apart, unit):
    p = problem(2000, d, 3, kind, np.float64, apart=apart)
    assert_statistics_right(replace(p, x=p.x * unit, means=p.means * unit, factor=p.factor * unit))


@pytest.mark.parametrize(("d", "kind"), SINGLE)
def test_a_mean_that_moves_far_does_not_cancel_the_covariance(d, kind):
    p = problem(2000, d, 1, kind)
    p.means[1] += 1e4
    assert_statistics_right(p)


@pytest.mark.parametrize("kind", ["full", "diag"])
def test_a_queue_keeps_its_rows_while_whole_tiles_are_added(kind):
    p = problem(1900, 7, 12, kind)
    for start in 0, 512, 1024:  # far out, one component takes each row
        p.x[:, start : start + 256] *= 20
    assert_statistics_right(p)


def test_clusters_that_tighten_about_a_common_pivot_do_not_cancel():
    p = problem(2000, 7, 2, "diag")
    p.means[:] = np.array([-4.0, 4.0])[:, None]
    p.x = (1e-3 * p.x + np.where(np.arange(2000) % 2, -4.0, 4.0)[:, None]).astype(np.float32)
    assert_statistics_right(p)


@pytest.mark.parametrize("centre", [20.0, 45.0, 70.0])
def test_diagonal_scores_are_right_with_and_without_centring(centre):
    p = problem(500, 9, 5, "diag", apart=3.0, centre=centre)
    np.testing.assert_allclose(p.score("joint"), p.true_joint(), 3e-5, 3e-5)


@pytest.mark.parametrize(("d", "kind"), SINGLE)
def test_nan_and_far_rows_score_as_they_should(d, kind):
    p = problem(100, d, 3, kind)
    p.x[:, 5], p.x[:, 6] = 1e12, 1e30
    expected = logsumexp(p.true_joint(), -1)
    p.x[:, 7, -1] = expected[:, 7] = np.nan
    expected[:, 6] = -np.inf  # beyond float32
    np.testing.assert_allclose(p.score("log_prob"), expected, 1e-5, 1e-5)
    assert np.isnan(p.score("joint")[:, 7]).all()
    assert np.isnan(p.score("posterior")[:, 6:8]).all()
    assert np.isnan(p.expect()[3]).all()


@pytest.mark.parametrize(("d", "kind"), SINGLE)
@pytest.mark.parametrize("normalize", [True, False])
def test_a_model_does_not_depend_on_its_neighbours(d, kind, normalize):
    p = problem(4103, d, 3, kind, apart=5.0)
    p.x[1, -30:] = np.nan
    alone = replace(
        p, source=p.source[1:2], means=p.means[1:2], factor=p.factor[1:2], offset=p.offset[1:2]
    )
    for together, single in zip(p.expect(normalize), alone.expect(normalize), strict=True):
        assert np.isfinite(single).all()
        np.testing.assert_array_equal(together[1:2], single)


@pytest.mark.parametrize(("d", "kind"), SINGLE)
def test_stale_rows_of_another_data_set_do_not_leak(d, kind):
    p = problem(100, d, 3, kind)
    p.weight = np.ones((2, 100), np.float32)
    p.weight[0, 7:] = 0
    expected = p.expect(normalize=False)
    p.x[1] = np.nan
    for result, clean in zip(p.expect(normalize=False), expected, strict=True):
        np.testing.assert_array_equal(result[1], clean[1])


def test_a_shared_factor_gives_the_pooled_covariance():
    p = problem(900, 21, 8, "tied", apart=6.0, centre=1e4)
    p.weight = np.random.default_rng(1).integers(3, size=(2, 900)).astype(np.float32)
    p.offset[0, 0], p.means[0, 0] = -np.inf, 1e9
    assert p.expect()[2].shape == (3, 1, 21, 21)
    assert_statistics_right(p)


def test_exact_keeps_distant_clusters_with_a_shared_factor_right():
    assert_statistics_right(problem(900, 21, 8, "tied", np.float64, apart=1e10), exact=True)


@pytest.mark.filterwarnings("ignore:The given NumPy array is not writable")
def test_a_read_only_file_can_be_mapped(tmp_path):
    p = problem(1024, 7, 2)
    np.save(tmp_path / "x.npy", p.x)
    mapped = replace(p, x=np.load(tmp_path / "x.npy", mmap_mode="r"))
    np.testing.assert_equal(mapped.expect(), p.expect())


def test_models_in_several_groups_give_the_same_result(monkeypatch):
    p = problem(300, 7, 2)
    p.means[2] += 1e3
    expected = p.expect()
    monkeypatch.setattr("torchgmm._passes.cpu.launch.MAX_SUMS", 1)
    np.testing.assert_equal(p.expect(), expected)


def test_no_rows_give_empty_scores_and_zero_counts():
    p = problem(0, 7, 3)
    assert p.score("joint").shape == (3, 0, 3)
    assert_statistics_right(p)


def test_inputs_that_would_be_read_out_of_bounds_are_refused():
    p = problem(10, 7, 3)
    with pytest.raises(ValueError, match="source must index"):
        replace(p, source=p.source + 1).expect()
    with pytest.raises(ValueError, match="do not agree in shape"):
        replace(p, means=p.means[..., :5]).score("label")
    with pytest.raises(ValueError, match="weight has shape"):
        replace(p, weight=np.ones((2, 9), np.float32)).expect()
