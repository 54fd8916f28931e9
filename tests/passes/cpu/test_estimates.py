"""The compiled M-step, against the one in torch."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import close, model_of
from torchgmm import _tree
from torchgmm._fit.fit import Fit
from torchgmm._fit.plan import Plan
from torchgmm._methods import em
from torchgmm._passes import sweep
from torchgmm._passes.rows import Rows

pytest.importorskip("numba")


def step(covariance_type, d, reg_covar, dtype):
    """Four models, the statistics of one pass, and their task."""
    p = model_of(covariance_type, d=d, batch=(4,))._flat()
    x = torch.randn(4, 300, d, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    fit = Fit(Plan(p.family, 3, em.EM(), 4, reg_covar), [Rows(x.to(dtype))])
    statistics = sweep.gather(
        replace(p, components=p.components | {"means": x[:, :3] / d}), Rows(x)
    )
    return p, replace(statistics, fused=True), fit.task


def assert_same_step(p, statistics, task):
    found, expected = em._maximize_quickly(p, statistics, task), em.maximize(p, statistics, task)
    for ours, theirs in zip(_tree.leaves(found), _tree.leaves(expected), strict=True):
        torch.testing.assert_close(ours, theirs, rtol=1e-6, atol=1e-14)
    return found


@pytest.mark.parametrize("d", [2, 7])
@pytest.mark.parametrize("covariance_type", ["full", "diag"])
def test_it_leaves_only_empty_and_collapsed_components_to_torch(covariance_type, d):
    p, statistics, task = step(covariance_type, d, None, torch.float32)
    statistics.count[1, 2] = 0
    statistics.moments[0].spread[3, 0] = 0
    shortcut, clear = sweep.shortcut(p, statistics, task.estimator)
    assert clear.tolist() == [True, False, True, False]
    close(shortcut.weights[0], statistics.count[0] / 300)
    assert assert_same_step(p, statistics, task)[1].tolist() == [False, False, False, True]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from(["full", "tied", "diag", "spherical"]),
    st.sampled_from([2, 7]),
    st.sampled_from([None, 0.0, 1e-6, 0.1]),
    st.sampled_from([torch.float32, torch.float64]),
    st.floats(-20, 0),
    st.floats(0, 7),
)
def test_it_agrees_on_either_side_of_the_floor(covariance_type, d, reg_covar, dtype, thin, far):
    p, statistics, task = step(covariance_type, d, reg_covar, dtype)
    (moments,) = statistics.moments
    moments.spread[0, 1] *= 10**thin
    moments.mean[0] += 10**far
    assert_same_step(p, statistics, task)
