"""One table of tests over every kernel, on each case that it would offer itself for."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from tests.support import TYPES, close, model_of
from torchgmm import _tree
from torchgmm._distribution.parameters import Parameters
from torchgmm._passes import direct, lifted, tied
from torchgmm._passes.choice import KERNELS
from torchgmm._passes.gpu.kernel import GpuKernel, runs_on
from torchgmm._passes.kernel import Workload
from torchgmm._passes.pass_ import Pass
from torchgmm._passes.precision import Precision
from torchgmm._passes.rows import Rows
from torchgmm.families import Poisson, StudentT
from torchgmm.families._noisy import Noisy

CASES = [*TYPES, "labels", "gaps", "poisson"]


@dataclass
class Case:
    """Two models and their rows, with `log w_k p_k(x)` by scipy, `(2, N, K)`."""

    p: Parameters
    rows: Rows
    joint: np.ndarray

    @staticmethod
    def of(name, n):
        generator = torch.Generator().manual_seed(0)
        x = torch.randn(2, n, 3, generator=generator, dtype=torch.float64)
        p = model_of(name if name in TYPES else "diag", batch=(2,))._flat()
        means, covariances = p.normal().means, p.normal().scale_tril().expand(2, 3, 3, 3)
        covariances = covariances @ covariances.mT
        if name == "poisson":
            x, p = (
                (2 * x).abs().floor(),
                Parameters(Poisson(), p.logits, {"natural": means[..., None]}),
            )
            each = stats.poisson(means.exp()[:, None]).logpmf(x[:, :, None]).sum(-1)
        elif name == "gaps":
            x[:, ::4, 1] = torch.nan
            sd = covariances.diagonal(0, -2, -1).sqrt()
            each = np.nansum(stats.norm(means[:, None], sd[:, None]).logpdf(x[:, :, None]), -1)
        else:
            each = np.empty((2, n, 3))
            for m, k in np.ndindex(2, 3):
                each[m, :, k] = stats.multivariate_normal(means[m, k], covariances[m, k]).logpdf(
                    x[m]
                )
        labels = (torch.arange(n) % 4 - 1).expand(2, n) if name == "labels" else None
        return Case(p, Rows(x, None, labels, name == "gaps"), each + p.logits[:, None].numpy())

    def suits(self, kernel, scoring=False):
        workload = Workload.of(self.p.family, 2, 3, self.rows, True)
        workload = replace(workload, scoring=scoring, guarded=not scoring)
        shapes = (10, 3), (10**4, 3), (10**7, 3), (10**4, 100)
        return any(
            kernel.wins(replace(workload, n_rows=n, n_features=d, device=torch.device(where)))
            for n, d in shapes
            for where in ("cpu", "cuda")
        )


def pairs(scoring):
    return [
        pytest.param(kernel, name, id=f"{type(kernel).__name__}-{name}")
        for kernel in KERNELS
        for name in CASES
        if offers(kernel, Case.of(name, 4), scoring) and not (scoring and name == "labels")
    ]


def reweighed(name, n=4, d=3):
    """Two models whose family weighs each row once more, and their rows."""
    kind, _, covariance_type = name.partition(": ")
    p = model_of(covariance_type, d=d, batch=(2,))._flat()
    x = (torch.randn(2, n, d) / torch.rand(2, n, 1).sqrt()).double()
    family = (
        StudentT(covariance_type, 3 if "fixed" in kind else None)
        if "t" in kind.split()
        else p.family
    )
    p = p.recast(Noisy(family) if "noisy" in kind else family)
    if "noisy" in kind:
        p.components["noise_low"], p.components["noise_high"] = x.aminmax(dim=1, keepdim=True)
    if "dof" in p.components:
        p.components["dof"] = torch.tensor([[0.7, 4, 5e3], [2, 30, 300]]).double()
    return Case(p, Rows(x), None)


def reweighing():
    names = [f"{kind}: {each}" for kind in ("t", "noisy") for each in TYPES]
    return [
        pytest.param(kernel, name, id=f"{type(kernel).__name__}-{type(alone).__name__}-{name}")
        for kernel, alone in ((each, getattr(each, "inner", each)) for each in KERNELS)
        for name in [*names, "fixed t: full", "noisy t: full"]
        if kernel is not direct.DIRECT and offers(kernel, reweighed(name))
    ]


def offers(kernel, case, scoring=False):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHGMM_KERNEL", "fused" if is_triton(kernel) else "")
        return case.suits(kernel, scoring)


def is_triton(kernel):
    return isinstance(getattr(kernel, "inner", kernel), GpuKernel)


def placed(kernel, tree):
    """Where the kernel runs."""
    if not is_triton(kernel) or runs_on(torch.device("cpu")):
        return tree
    if not torch.cuda.is_available():
        pytest.skip("scripts/test-kernels runs this in Triton's interpreter")
    return _tree.apply(torch.Tensor.cuda, tree)


def test_each_kernel_meets_some_case():
    pytest.importorskip("numba")
    met = {pair.values[0] for pair in pairs(scoring=False) + reweighing()}
    assert met == set(KERNELS)


@pytest.mark.parametrize(("candidate", "name"), pairs(scoring=False))
@pytest.mark.parametrize("precision", [Precision.NATIVE, Precision.EXACT])
@pytest.mark.parametrize("normalize", [True, False])
def test_a_kernel_yields_the_weighted_moments(candidate, name, precision, normalize, monkeypatch):
    for module in (direct, lifted, tied):
        monkeypatch.setattr(module, "block_size", lambda *_: 2**10)
    case, weight, order = Case.of(name, 2500), torch.rand(2, 2500).double(), torch.tensor([1, 1, 0])
    rows = replace(case.rows, weight=weight, source=order)  # as restarts share their rows
    found = candidate.expect(
        *placed(candidate, (_tree.take(case.p, order), rows)), precision, normalize
    )
    found = _tree.apply(torch.Tensor.cpu, found)

    for m, source in enumerate(order):
        x, w, joint = rows.x[source].numpy(), weight[source].numpy(), case.joint[source]
        if normalize and rows.labels is not None:
            labels = rows.labels[source, :, None].numpy()
            joint = np.where((labels < 0) | (labels == np.arange(3)), joint, -np.inf)
        r = w[:, None] * (special.softmax(joint, -1) if normalize else np.exp(joint))
        score = w @ special.logsumexp(joint, -1) if normalize else (r * np.exp(joint)).sum(0)
        close(found.count[m], r.sum(0))
        close(found.score[m], score)
        (moments,), seen = found.moments, ~np.isnan(x).any(0)
        close(moments.mean[m][:, seen], r.T @ x[:, seen] / r.sum(0)[:, None])
        if name in ("poisson", "gaps"):
            continue
        spread = np.stack([np.cov(x.T, aweights=column, bias=True) for column in r.T])
        dense = name in ("full", "tied")
        if moments.spread.shape[1] == 1:
            spread = np.average(spread, 0, r.sum(0))[None]
        close(moments.spread[m], spread if dense else spread.diagonal(0, -2, -1)[..., None].copy())


@pytest.mark.parametrize(("candidate", "name"), pairs(scoring=True))
def test_a_kernel_scores_each_row(candidate, name):
    case = Case.of(name, 300)
    answers = {
        "log_prob": special.logsumexp(case.joint, -1),
        "joint": case.joint,
        "posterior": special.softmax(case.joint, -1),
        "label": case.joint.argmax(-1),
    }
    for want, expected in answers.items():
        close(candidate.score(*placed(candidate, (case.p, case.rows)), want), expected)


@pytest.mark.parametrize(("candidate", "name"), reweighing())
@pytest.mark.parametrize(("d", "dtype"), [(3, torch.float64), (7, torch.float32)], ids=str)
def test_a_kernel_reweighs_rows_as_the_family_does(candidate, name, d, dtype):
    """The families' own tests hold them against scipy and autograd."""
    case, order = reweighed(name, 700, d), torch.tensor([1, 1, 0])
    p, tol = _tree.take(case.p, order), 1e-9 if dtype == torch.float64 else 2e-4
    rows = _tree.cast(Rows(case.rows.x, torch.rand(2, 700), source=order), dtype)
    found = candidate.expect(*placed(candidate, (p, rows)), Precision.CENTRED, True)
    wanted = direct.DIRECT.expect(p, rows, Precision.EXACT, True)
    if found.moments[0].spread.shape[1] == 1:
        shares = wanted.moments[0].weight(wanted.count)[..., None, None]
        pooled = (shares * wanted.moments[0].spread).sum(1, True) / shares.sum(1, True)
        wanted = replace(
            wanted, moments=(replace(wanted.moments[0], spread=pooled), *wanted.moments[1:])
        )
    for mine, theirs in zip(_tree.leaves(found), _tree.leaves(wanted), strict=True):
        close(mine, theirs, tol)
    for want in "log_prob", "joint":
        answer = candidate.score(*placed(candidate, (_tree.cast(p, dtype), rows)), want)
        close(answer, direct.DIRECT.score(p, _tree.cast(rows, torch.float64), want), tol)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from(TYPES), st.lists(st.integers(1, 39), unique=True, max_size=4))
def test_statistics_merge_exactly_however_the_rows_are_cut(covariance_type, cuts):
    p, x = model_of(covariance_type)._flat(), torch.randn(1, 40, 3).double()
    expect = Pass.for_step(p, Rows(x)).expect
    merged, *rest = (expect(p, Rows(part)) for part in x.tensor_split(sorted(cuts), 1))
    for part in rest:
        merged = merged.merge(part)
    for found, wanted in zip(_tree.leaves(merged), _tree.leaves(expect(p, Rows(x))), strict=True):
        close(found, wanted, 1e-12)


@pytest.mark.parametrize("offset", [0, 1e3])
def test_scoring_without_gradients_agrees_with_scoring_with_them(
    covariance_type, offset, kernel, monkeypatch
):
    monkeypatch.setattr(lifted, "SMALL", 0)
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
