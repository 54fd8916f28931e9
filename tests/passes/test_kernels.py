import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from tests.support import TYPES, close, model_of, scipy_log_joint
from torchgmm import _tree
from torchgmm._passes import direct, lifted, sweep
from torchgmm._passes.rows import Rows


@pytest.mark.parametrize("level", [0, 3])
@pytest.mark.parametrize("normalize", [True, False])
def test_every_pass_yields_the_weighted_moments(
    covariance_type, level, normalize, kernel, monkeypatch
):
    for module in (direct, lifted):
        monkeypatch.setattr(module, "block_size", lambda device: 2**10)
    model, x, weight = (
        model_of(covariance_type),
        torch.randn(2500, 3).double(),
        torch.rand(2500).double(),
    )
    found = sweep.gather(model._flat(), Rows(x[None], weight[None]), np.array([level]), normalize)

    joint = scipy_log_joint(model.distribution(), x)
    r = weight.numpy()[:, None] * (special.softmax(joint, -1) if normalize else np.exp(joint))
    score = (
        weight.numpy() @ special.logsumexp(joint, -1) if normalize else (r * np.exp(joint)).sum(0)
    )
    spread = np.stack([np.cov(x.T, aweights=column, bias=True) for column in r.T])
    if covariance_type in ("diag", "spherical"):
        spread = spread.diagonal(0, -2, -1)[..., None].copy()
    close(found.count[0], r.sum(0))
    close(found.score[0], score)
    close(found.moments[0].mean[0], r.T @ x.numpy() / r.sum(0)[:, None])
    close(found.moments[0].spread[0], spread)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from(TYPES), st.lists(st.integers(1, 39), unique=True, max_size=4))
def test_statistics_merge_exactly_however_the_rows_are_cut(covariance_type, cuts):
    p, x = model_of(covariance_type)._flat(), torch.randn(1, 40, 3).double()
    merged, *rest = (sweep.gather(p, Rows(part)) for part in x.tensor_split(sorted(cuts), 1))
    for part in rest:
        merged = merged.merge(part)
    for found, wanted in zip(
        _tree.leaves(merged), _tree.leaves(sweep.gather(p, Rows(x))), strict=True
    ):
        close(found, wanted, 1e-12)


@pytest.mark.parametrize("offset", [0, 1e3])
def test_scoring_without_gradients_agrees_with_scoring_with_them(
    covariance_type, offset, kernel, monkeypatch
):
    monkeypatch.setattr(sweep, "SMALL", 0)
    model = model_of(covariance_type, batch=(2,), dtype=torch.float32)
    model.origin.means[:, 0] += offset
    x = model.sample(300, seed=0)
    joint = torch.stack([model.elbo(x, torch.eye(3)[k].expand(300, 3)) for k in range(3)], -1)
    close(model.predict_proba(x), joint.softmax(-1), 1e-4)
    assert model.predict(x).equal(joint.argmax(-1))
    x[0, 5, 1], x[1, 7, 0] = torch.nan, 1e15
    with torch.no_grad():
        found = model(x)
    torch.testing.assert_close(found, model(x).detach(), equal_nan=True, rtol=1e-4, atol=1e-4)
    assert found.isnan().sum() == 1
