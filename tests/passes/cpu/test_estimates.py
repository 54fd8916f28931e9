"""The M-step of a fit on the compiled kernel, against its definition and the one in torch."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import close, model_of
from torchgmm import _tree
from torchgmm._fit.fit import Fit
from torchgmm._fit.plan import Plan
from torchgmm._methods import em
from torchgmm._passes.cpu.kernel import CpuKernel
from torchgmm._passes.rows import Rows

pytest.importorskip("numba")
COMPILED = ["full", "diag"]


def step(covariance_type, d, reg_covar, dtype):
    """Four models, the statistics of one pass, and their problem on the compiled kernel."""
    p = model_of(covariance_type, d=d, batch=(4,))._flat()
    x = torch.randn(4, 300, d, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    problem = Fit.of(Plan(p.family, 3, em.EM(), 4, reg_covar), [Rows(x.to(dtype))]).problem
    near = replace(p, components=p.components | {"means": x[:, :3] / d})
    statistics = problem.pass_.expect(near, Rows(x))
    return p, statistics, replace(problem, pass_=replace(problem.pass_, kernel=CpuKernel()))


def assert_same_step(p, statistics, problem):
    """Returns the models that the compiled M-step took, and those that met the floor."""
    _, clear = CpuKernel().maximize(p, statistics, problem.estimator)
    found = em._maximize_quickly(p, statistics, problem)
    expected = em.maximize(p, statistics, problem)
    for ours, theirs in zip(_tree.leaves(found), _tree.leaves(expected), strict=True):
        torch.testing.assert_close(ours, theirs, rtol=1e-6, atol=1e-14)
    return clear.tolist(), found[1].tolist()


@pytest.mark.parametrize("d", [2, 7])
def test_each_type_gets_the_step_of_its_definition(covariance_type, d):
    p, statistics, problem = step(covariance_type, d, 0.1, torch.float64)
    count, spread = statistics.count.numpy(), statistics.moments[0].spread.numpy()
    weights = count / count.sum(-1, keepdims=True)
    if covariance_type == "tied":
        spread = np.einsum("mk,mkij->mij", weights, spread)[:, None]
    elif covariance_type == "spherical":
        spread = spread.mean(-2, keepdims=True) * np.eye(d)
    elif covariance_type == "diag":
        spread = spread * np.eye(d)
    found, _ = em._maximize_quickly(p, statistics, problem)
    close(found.weights, weights)
    close(found.normal().scale_tril(), np.linalg.cholesky(spread + 0.1 * np.eye(d)))
    declined = CpuKernel().maximize(p, statistics, problem.estimator) is None
    assert declined == (covariance_type not in COMPILED)


@pytest.mark.parametrize("d", [2, 7])
@pytest.mark.parametrize("covariance_type", COMPILED)
def test_it_leaves_only_empty_and_collapsed_components_to_torch(covariance_type, d):
    p, statistics, problem = step(covariance_type, d, None, torch.float32)
    statistics.count[1, 2] = 0
    statistics.moments[0].spread[3, 0] = 0
    clear, floored = assert_same_step(p, statistics, problem)
    assert (clear, floored) == ([True, False, True, False], [False, False, False, True])


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from(COMPILED),
    st.sampled_from([2, 7]),
    st.sampled_from([None, 0.0, 1e-6, 0.1]),
    st.sampled_from([torch.float32, torch.float64]),
    st.floats(-20, 0),
    st.floats(0, 7),
)
def test_it_agrees_on_either_side_of_the_floor(covariance_type, d, reg_covar, dtype, thin, far):
    p, statistics, problem = step(covariance_type, d, reg_covar, dtype)
    (moments,) = statistics.moments
    moments.spread[0, 1] *= 10**thin
    moments.mean[0] += 10**far
    clear, _ = assert_same_step(p, statistics, problem)
    assert any(clear)
