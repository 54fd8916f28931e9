"""One table of tests over every kernel. It says which cases each must accept."""

from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from tests.support import TYPES, close, model_of
from torchgmm import _tree
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.fit import Fit
from torchgmm._fit.plan import Plan
from torchgmm._methods.em import EM
from torchgmm._passes import products, reference
from torchgmm._passes.gpu.kernel import interpreted
from torchgmm._passes.kernel import Workload
from torchgmm._passes.pass_ import KERNELS
from torchgmm._passes.precision import Precision
from torchgmm._passes.reference import REFERENCE
from torchgmm._passes.rows import Rows
from torchgmm.families import Poisson, StudentT
from torchgmm.families._noisy import Noisy

STUDENT = [*(f"t {each}" for each in TYPES), "fixed-t full"]
CASES = [*TYPES, "labels", "missing", "poisson", *STUDENT]
ACCEPTS = {
    "ReferenceKernel": CASES,
    "ProductsKernel": [*TYPES, "labels"],
    "CpuKernel": [*TYPES, *STUDENT],
    "GpuKernel": TYPES,
    "LowRankKernel": [],  # which tests/families/test_low_rank.py holds against the reference
}
SHAPES = [(2, 1, 1), (2, 3, 257), (3, 5, 131), (7, 2, 67), (17, 9, 53)]  # D, K, N
# Many tiles of components, and of features. For numba, each D would be compiled anew.
LARGE = [(35, 4, 70), (5, 300, 40), (70, 3, 40)]
BY_NAME = {str(kernel): kernel for kernel in [*KERNELS, REFERENCE]}
SOURCE = torch.tensor([1, 1, 0])  # three models on two groups, as restarts share their rows
TOLERANCE = {torch.float32: 3e-4, torch.float64: 1e-8}


def case(name, d, k, n, dtype):
    """Three models, their weighted rows, and `log w_k p_k(x)` by scipy, `(3, N, K)`."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(2, n, d, generator=generator).to(dtype)
    weight = torch.rand(2, n, generator=generator).to(dtype)
    weight[0, n // 2 + 1 :] = 0  # the smaller group is padded
    kind = name.split()[-1]
    p = model_of(kind if kind in TYPES else "diag", k, d, batch=(3,))._current().flat()
    p = p.with_means(p.normal().means / d**0.5)
    means, factors = p.normal().means, p.normal().scale_tril().expand(3, k, d, d)
    covariances, dof = factors @ factors.mT, torch.logspace(-0.1, 3.5, 3 * k).view(3, k).double()
    if name == "poisson":
        x, p = (2 * x).abs().floor(), Parameters(Poisson(), p.logits, {"natural": means[..., None]})
    elif name == "missing":
        x[:, ::4, 1] = torch.nan
    elif name.startswith("fixed"):
        p, dof = p.recast(StudentT(kind, 3)), torch.full_like(dof, 3)
    elif name in STUDENT:
        p = Parameters(StudentT(kind), p.logits, p.components | {"dof": dof})

    def log_density(m, j):
        rows = x[SOURCE[m]].double()
        if name == "poisson":
            return stats.poisson(means[m, j].exp()).logpmf(rows).sum(-1)
        if name == "missing":
            sd = covariances[m, j].diagonal().sqrt()
            return np.nansum(stats.norm(means[m, j], sd).logpdf(rows), -1)
        if name in STUDENT:
            return stats.multivariate_t(means[m, j], covariances[m, j], float(dof[m, j])).logpdf(
                rows
            )
        return stats.multivariate_normal(means[m, j], covariances[m, j]).logpdf(rows)

    each = np.array([[np.reshape(log_density(m, j), n) for j in range(k)] for m in range(3)])
    labels = (torch.arange(n) % (k + 1) - 1).expand(2, n) if name == "labels" else None
    rows = Rows(x, weight, labels, name == "missing", SOURCE)
    return p, rows, each.swapaxes(1, 2) + p.logits[:, None].numpy()


def table(*names, shapes=None, large=LARGE):
    def shapes_of(kernel, name):
        if kernel == "GpuKernel":  # whose pass is the same as for full and diagonal ones
            return SHAPES[2:3] if name in ("tied", "spherical") else SHAPES + large
        return SHAPES[2:4] if name in STUDENT else SHAPES  # each D would be compiled anew

    return pytest.mark.parametrize(
        ("kernel_name", "name", "shape"),
        [
            pytest.param(
                *(kernel, name, shape),
                id=f"{kernel}-{name}-{'x'.join(map(str, shape))}",
                marks=[pytest.mark.real_tiles] * (shape[1] < 100),
            )
            for kernel, accepted in ACCEPTS.items()
            for name in accepted
            if name in names
            for shape in shapes or shapes_of(kernel, name)
            if not too_wide(kernel, name, shape[0])
        ],
    )


def too_wide(kernel_name, name, d):
    return kernel_name == "GpuKernel" and name in ("full", "tied") and d > 64


both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def placed(kernel_name, *trees):
    """Where the kernel runs."""
    if kernel_name == "CpuKernel":
        pytest.importorskip("numba")
    if kernel_name != "GpuKernel" or interpreted():
        return trees
    if not torch.cuda.is_available():
        pytest.skip("scripts/test-kernels runs this in Triton's interpreter")
    return _tree.apply(torch.Tensor.cuda, trees)


def launchers(kernel_name):
    """The module that launches Triton's kernels, which can be imported only where they run."""
    placed(kernel_name)
    return [import_module("torchgmm._passes.gpu.launch")] if kernel_name == "GpuKernel" else []


def fastest(kernel_name, p, rows):
    """The kernel's lowest precision, which a pass as small as these would not be given."""
    return replace(BY_NAME[kernel_name].precisions(p, rows)[0], dtype=rows.x.dtype)


@pytest.mark.parametrize("kernel_name", BY_NAME)
@pytest.mark.parametrize("name", CASES)
@both_dtypes
def test_a_kernel_accepts_its_cases_and_declines_the_others_with_a_reason(
    kernel_name, name, dtype, monkeypatch
):
    placed(kernel_name.replace("Gpu", ""))
    monkeypatch.setenv("TORCHGMM_KERNEL", "fused")
    device = torch.device("cuda" if kernel_name == "GpuKernel" else "cpu")
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (8, 0))
    for d, k, n in SHAPES + LARGE * (kernel_name == "GpuKernel"):
        p, rows, _ = case(name, d, 1, n, dtype)  # the workload is told its K
        workload = replace(Workload.of(p.family, 3, k, rows), device=device)
        reason = BY_NAME[kernel_name].declines(workload)
        accepts = name in ACCEPTS[kernel_name] and not too_wide(kernel_name, name, d)
        assert reason is None if accepts else len(reason) > 10


@table(*TYPES, "labels", "missing", "poisson")
@both_dtypes
@pytest.mark.parametrize("mode", ["normalized", "prepared", "unnormalized"])
def test_a_kernel_yields_the_weighted_moments(kernel_name, name, shape, dtype, mode, monkeypatch):
    if mode != "prepared":
        for module in products, reference, *launchers(kernel_name):
            monkeypatch.setattr(module, "block_size", lambda *_: 2**8)
    (p, rows, joints), normalize, tol = (
        case(name, *shape, dtype),
        mode != "unnormalized",
        TOLERANCE[dtype],
    )
    if not normalize:  # as in L2E, which keeps the densities in range
        top = joints.max((1, 2), keepdims=True)
        p, joints = replace(p, logits=p.logits - torch.from_numpy(top[:, 0])), joints - top
    kernel, (there, theirs) = BY_NAME[kernel_name], placed(kernel_name, p, rows)
    if mode == "prepared":
        theirs = replace(
            kernel.prepare(p.family, replace(theirs, source=None)), source=theirs.source
        )
    found = kernel.expect(there, theirs, fastest(kernel_name, p, rows), normalize)
    found = _tree.apply(torch.Tensor.cpu, found)
    for m, (source, joint) in enumerate(zip(SOURCE, joints, strict=True)):
        x, w = rows.x[source].double().numpy(), rows.weight[source].double().numpy()
        if normalize and rows.labels is not None:
            labels = rows.labels[source, :, None].numpy()
            joint = np.where((labels < 0) | (labels == np.arange(shape[1])), joint, -np.inf)
        r = w[:, None] * (special.softmax(joint, -1) if normalize else np.exp(joint))
        score = w @ special.logsumexp(joint, -1) if normalize else (r * np.exp(joint)).sum(0)
        close(found.count[m].numpy() / r.sum(0), np.ones(shape[1]), tol)
        close(found.score[m].numpy() / score, np.ones_like(score), tol)
        (moments,), seen = found.moments, ~np.isnan(x).any(0)
        means = r.T @ x / r.sum(0)[:, None]
        close(moments.mean[m][:, seen], means[:, seen], tol)
        if name in ("poisson", "missing"):
            continue
        spread = np.einsum("nk,nki,nkj->kij", r / r.sum(0), *[x[:, None] - means] * 2)
        if moments.spread.shape[1] == 1:
            spread = np.average(spread, 0, r.sum(0))[None]
        dense = name in ("full", "tied")
        close(
            moments.spread[m],
            spread if dense else spread.diagonal(0, -2, -1)[..., None].copy(),
            tol,
        )


@table(*set(CASES) - {"labels"})
@both_dtypes
def test_a_kernel_scores_each_row(kernel_name, name, shape, dtype):
    p, rows, joint = case(name, *shape, dtype)
    answers = {
        "log_prob": special.logsumexp(joint, -1),
        "joint": joint,
        "posterior": special.softmax(joint, -1),
        "label": joint.argmax(-1),
    }
    arguments = *placed(kernel_name, p, rows), fastest(kernel_name, p, rows)
    for want, expected in answers.items():
        # A float32 Student-t of many degrees of freedom loses a digit more.
        close(BY_NAME[kernel_name].score(*arguments, want), expected, 3 * TOLERANCE[dtype])


@table(*TYPES, shapes=[(7, 2, 67)])
@both_dtypes
def test_a_pass_loses_nothing_to_clusters_that_are_far_apart(kernel_name, name, shape, dtype):
    """The first model is near its clusters, the second far from them, and the third has one."""
    p, rows, _ = case(name, *shape, dtype)
    x, means, far = rows.x.clone(), p.normal().means.clone(), 1e4 if dtype == torch.float32 else 1e6
    x[1, ::2] += far
    means[:2, 0] += far
    means[1] += 100
    p, rows = p.with_means(means), replace(rows, x=x)
    pass_, estimator = forced(kernel_name, p, rows)
    there = placed(kernel_name, p, rows, estimator)
    wanted = reference.answer(p, rows.block(slice(None)).x.double(), "log_prob", missing=False)
    close(pass_.score(*there[:2], "log_prob"), wanted, 3 * TOLERANCE[dtype])
    same_statistics(pass_.expect(*there), p, rows)


def forced(kernel_name, p, rows):
    """A fit's pass with this kernel, and its estimator."""
    problem = Fit.of(Plan(p.family, 1, EM(), 3, reg_covar=0.1), [rows.block(slice(None))]).problem
    return replace(problem.pass_, kernel=BY_NAME[kernel_name]), problem.estimator


def same_statistics(found, p, rows):
    """As the reference's, which the families' own tests hold against scipy and autograd."""
    wanted = REFERENCE.expect(p, rows, Precision(torch.float64, centred=True), True)
    if found.moments[0].spread.shape[1] == 1:
        first, *others = wanted.moments
        shares = first.weight(wanted.count)[..., None, None]
        pooled = (shares * first.spread).sum(1, True) / shares.sum(1, True)
        wanted = replace(wanted, moments=(replace(first, spread=pooled), *others))
    for mine, theirs in zip(_tree.leaves(found), _tree.leaves(wanted), strict=True):
        close(mine, theirs, TOLERANCE[rows.x.dtype])


@table(*STUDENT)
@both_dtypes
def test_a_kernel_weighs_rows_as_the_student_t_does(kernel_name, name, shape, dtype):
    p, rows, _ = case(name, *shape, dtype)
    arguments = *placed(kernel_name, p, rows), fastest(kernel_name, p, rows)
    same_statistics(BY_NAME[kernel_name].expect(*arguments, True), p, rows)


@table(*TYPES, "t full", large=[])
@both_dtypes
def test_any_kernel_serves_components_before_a_background(kernel_name, name, shape, dtype):
    p, rows, _ = case(name, *shape, dtype)
    p = p.recast(Noisy(p.family))
    p.components["noise_low"].clamp_(max=-6), p.components["noise_high"].clamp_(min=6)
    pass_, estimator = forced(kernel_name, p, rows)
    same_statistics(pass_.expect(*placed(kernel_name, p, rows, estimator)), p, rows)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from(TYPES), st.lists(st.integers(1, 39), unique=True, max_size=4))
def test_statistics_merge_exactly_however_the_rows_are_cut(covariance_type, cuts):
    p, x = model_of(covariance_type)._current().flat(), torch.randn(1, 40, 3).double()
    expect = reference.e_step
    merged, *rest = (expect(p, Rows(part)) for part in x.tensor_split(sorted(cuts), 1))
    for part in rest:
        merged = merged.merge(part)
    for found, wanted in zip(_tree.leaves(merged), _tree.leaves(expect(p, Rows(x))), strict=True):
        close(found, wanted, 1e-12)


@pytest.mark.parametrize("offset", [0, 1e3])
def test_scoring_without_gradients_agrees_with_scoring_with_them(
    covariance_type, offset, kernel, monkeypatch
):
    monkeypatch.setattr(products, "SMALL", 0)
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
