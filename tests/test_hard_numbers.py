"""Inputs that break other libraries, through every way of fitting."""

import os
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import METHODS, TYPES, agreement, blobs, close, quietly
from torchgmm import EM, EMLayer, FitWarning, GaussianMixture, MixtureModel, Variational
from torchgmm.families import Gaussian, NegativeBinomial, StudentT
from torchgmm.families._gaussian.structures import CODES


def fit(x, way="em", k=3, covariance_type="full", reg_covar=None, **options):
    model = GaussianMixture(k, covariance_type=covariance_type, reg_covar=reg_covar)
    if way == "stream":
        x, way = [{"x": rows} for rows in x.split(128)], "em"
    return model.fit(x, way, **{"seed": 0, "n_init": None if way == "l2e" else 2} | options)


def assert_valid(model):
    p = model.distribution() if isinstance(model, MixtureModel) else model
    close(p.weights.sum(-1) + getattr(model, "noise_weight", 0), torch.ones(p.batch_shape), 1e-5)
    assert p.means.isfinite().all()
    assert p.scale_tril.isfinite().all()
    assert (p.scale_tril.diagonal(0, -2, -1) > 0).all()


WAYS = pytest.mark.parametrize("way", [*METHODS, "stream"])


@WAYS
def test_an_offset_only_shifts_a_float32_fit(way, kernel):
    far = blobs(dtype=torch.float32)[0] + 1e4
    shifted, centred = fit(far, way), fit(far - 1e4, way)
    close(shifted.means - 1e4, centred.means, 5e-3)
    close(shifted.covariances, centred.covariances, 5e-3)


@WAYS
def test_units_and_column_order_leave_the_clustering_alone(way):
    x, _ = blobs(gap=4, dtype=torch.float32)
    other = (x * torch.tensor([1e8, 1, 1e-8]))[:, [1, 2, 0]]
    assert agreement(fit(x, way).predict(x), fit(other, way).predict(other)) > 0.985


@pytest.mark.parametrize("way", ["em", "gradient", "stream"])
@pytest.mark.parametrize(
    ("dtype", "gap", "spreads"),
    [
        (torch.float32, 1e5, (1, 1)),
        (torch.float64, 1e12, (1, 1)),
        (torch.float32, 1e5, (1e-4, 1e4)),
        (torch.float64, 1e9, (1e-8, 1e8)),
    ],
)
def test_the_floor_does_not_move_far_or_unequal_clusters(way, dtype, gap, spreads, kernel):
    clusters = [
        (torch.randn(200, 2).double() * s + i * gap).to(dtype) for i, s in enumerate(spreads)
    ]
    model = fit(torch.cat(clusters), way, k=2)
    for k, rows, spread in zip(model.means[:, 0].argsort(), clusters, spreads, strict=True):
        close(
            model.covariances[k] / spread**2,
            rows.double().T.cov(correction=0) / spread**2,
            1e-3 if way != "gradient" else 1e-2,
        )
    assert not model.report.degenerate


def test_a_large_float32_fit_turns_careful_when_its_clusters_tighten(covariance_type, kernel):
    x = torch.randn(60_000, 2) + 3e3 * (torch.arange(60_000) % 2)[:, None]
    model = GaussianMixture(2, covariance_type=covariance_type)
    broad = GaussianMixture.from_parameters(
        [0.5, 0.5], [[500.0] * 2, [2500.0] * 2], [1e5] * 2, covariance_type="spherical"
    )
    model.fit(x, init=broad.distribution(), max_iter=1, tol=0)
    close(model.distribution().covariance_matrices, torch.eye(2).expand(2, 2, 2), 0.02)


@WAYS
@pytest.mark.parametrize(("dtype", "noise"), [(torch.float32, 1e-4), (torch.float64, 1e-6)])
def test_strong_correlation_is_kept(way, dtype, noise):
    x = torch.randn(1000, 2).double() @ torch.tensor([[1, 1], [0, noise]]).double()
    model = fit(x.to(dtype), way, k=1)
    close(model.scale_tril[0, 1, 1] / noise, 1, 0.05)


@WAYS
@pytest.mark.parametrize(
    ("kind", "column"),
    [("full", "constant"), ("diag", "constant"), ("full", "repeated"), ("tied", "repeated")],
)
def test_a_redundant_column_changes_nothing(way, kind, column):
    x, _ = blobs(gap=3.5, dtype=torch.float32)
    wider = torch.cat(
        [x, torch.full_like(x[:, :1], 0.1) if column == "constant" else 2.54 * x[:, 1:2] + 3], -1
    )
    with warnings.catch_warnings(action="error", category=FitWarning):
        model = fit(wider, way, covariance_type=kind)
    assert model.report.regularized
    torch.linalg.cholesky(model.distribution().covariance_matrices)
    if column == "constant" and way in ("em", "stream"):
        assert (
            agreement(model.predict(wider + torch.tensor([0, 0, 0, 0.01])), model.predict(wider))
            > 0.99
        )
    assert agreement(model.predict(wider), fit(x, way, covariance_type=kind).predict(x)) > (
        0.999 if way in ("em", "stream") else 0.95
    )


@pytest.mark.parametrize("column", ["constant", "repeated"])
def test_a_redundant_column_hardly_changes_the_layers_clustering(column):
    x, _ = blobs(d=2, k=2, gap=2.5, dtype=torch.float32)
    wider = torch.cat(
        [x, torch.full_like(x[:, :1], 0.1) if column == "constant" else 2.54 * x[:, :1]], -1
    )
    found, wanted = (
        EMLayer(2, t.shape[-1], n_iter=80)(t).posterior(t).argmax(-1) for t in (wider, x)
    )
    assert agreement(found, wanted) > 0.97


@WAYS
@pytest.mark.parametrize("kind", ["wide", "crowded", "duplicates"])
@pytest.mark.parametrize("reg_covar", [None, 0])
def test_too_little_data_gives_a_valid_model_and_says_so(way, kind, reg_covar, kernel):
    x, k = {
        "wide": (torch.randn(60, 50), 2),
        "crowded": (torch.randn(60, 2), 50),
        "duplicates": (torch.randn(4, 2).repeat(50, 1), 5),
    }[kind]
    with quietly():
        model = fit(x, way, k, reg_covar=reg_covar, max_iter=10, tol=0, n_init=1)
    assert_valid(model)
    torch.linalg.cholesky(model.covariances)
    assert model.report.degenerate == (reg_covar == 0 or way == "l2e")
    assert model.report.degenerate or model.report.regularized
    assert model.score(x).isfinite()


@pytest.mark.parametrize("method", METHODS)
def test_a_degenerate_set_leaves_its_neighbours_alone(method, kernel):
    x = torch.stack([blobs(seed=seed, dtype=torch.float32)[0] for seed in range(3)])
    spoilt = x.clone()
    spoilt[1] = spoilt[1, :2].repeat(150, 1)
    with quietly():
        model = fit(spoilt, method)
    assert (model.report.degenerate | model.report.regularized).tolist() == [False, True, False]
    close(model.covariances[::2], fit(x, method).covariances[::2], 1e-5)


@WAYS
def test_a_component_that_loses_its_rows_is_left_at_weight_zero(way, kernel):
    x = torch.randn(200, 1)
    start = GaussianMixture.from_parameters(
        [0.5, 0.5], [[0.0], [1e4]], [[[1.0]], [[1.0]]], weight_mode="projected"
    )
    with quietly():
        model = start.fit([{"x": x}] if way == "stream" else x, "em" if way == "stream" else way)
    assert model.weights.tolist() == [1, 0]
    assert_valid(model)


def test_a_far_row_in_64_dimensions_scores_exactly(covariance_type, kernel):
    covariances = {
        "full": torch.eye(64)[None],
        "tied": torch.eye(64),
        "diag": torch.ones(1, 64),
        "spherical": torch.ones(1),
    }
    model = GaussianMixture.from_parameters(
        [1.0], torch.zeros(1, 64), covariances[covariance_type], covariance_type=covariance_type
    )
    assert abs(model.score(torch.full((1, 64), 2.0)) + 186.81) < 0.005


@pytest.mark.parametrize("weight_mode", ["softmax", "projected"])
def test_a_weight_of_zero_adds_exactly_nothing(weight_mode, kernel):
    model = GaussianMixture.from_parameters(
        [1.0, 0.0], [[0.0], [1e3]], [1.0, 1.0], covariance_type="spherical", weight_mode=weight_mode
    )
    x = torch.tensor([[1e3]])
    close(model(x), torch.distributions.Normal(0, 1).log_prob(x[0]), 1e-6)
    assert model.predict_proba(x).tolist() == [[1, 0]]
    assert model.sample(1000, seed=0).max() < 10


@st.composite
def tables(draw):
    """Clusters of any shape, scale, offset, separation and rank, with duplicates and weights."""
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**31)))
    n, d, k = draw(st.integers(1, 80)), draw(st.integers(1, 5)), draw(st.integers(1, 4))

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    def power(low, high):
        return 10.0 ** draw(st.integers(low, high))

    rank = draw(st.integers(0, d))
    x = (normal(n, rank) + power(-1, 6) * normal(k, rank)[torch.arange(n) % k]) @ normal(rank, d)
    x = x[torch.arange(n) % draw(st.sampled_from([1, 3, n, n, n]))]
    x = x.round() if draw(st.booleans()) else x
    x = (x + draw(st.sampled_from([0, 0, 1e2, 1e6]))) * torch.tensor(
        [power(-8, 8) for _ in range(d)]
    ).double()
    weight = draw(
        st.sampled_from(
            [None, normal(n).exp() * power(-8, 8), normal(n).clamp(min=0), (8 * normal(n)).exp()]
        )
    )
    return x.to(draw(st.sampled_from([torch.float32, torch.float64]))), weight, k


DRAWS = int(os.environ.get("TORCHGMM_DRAWS", 120))


@pytest.mark.parametrize("covariance_type", TYPES)
@settings(max_examples=DRAWS // 4, deadline=None, derandomize=True)
@given(table=tables(), way=st.sampled_from([*METHODS, "online", "steps", "layer", "missing"]))
def test_any_table_gives_a_valid_model_or_a_clear_error(table, covariance_type, way):
    x, weight, k = table
    model = GaussianMixture(k, covariance_type=covariance_type, missing="marginalize")
    if way == "layer":
        return assert_valid(
            EMLayer(k, x.shape[-1], n_iter=4, covariance_type=covariance_type)(x, weight)
        )
    if way == "missing":
        x = x.clone()
        x.view(-1)[::7] = torch.nan
    try:
        with quietly():
            model.fit(
                x,
                way if way in METHODS else "em",
                sample_weight=weight,
                max_iter=9,
                n_init=2,
                seed=0,
            )
    except ValueError as error:
        assert any(cause in str(error) for cause in ("as many rows", "cannot hold", "only NaN"))  # noqa: PT017
        return None
    assert model.report.log_likelihood.isfinite()
    if way == "online":
        model.partial_fit(x[:3]).partial_fit(x, weight)
    elif way == "steps":
        model.em_step(x, weight), model.l2e_step(x, weight), model.em_step(x, weight)
    return assert_valid(model)


KINDS = {
    "structure": st.sampled_from(CODES).map(lambda code: (Gaussian(code), False, EM())),
    "t": st.sampled_from([*TYPES, "VEV"]).map(lambda kind: (StudentT(kind), False, EM())),
    "noise": st.sampled_from(TYPES).map(lambda kind: (Gaussian(kind), True, EM())),
    "shrinkage": st.tuples(
        st.sampled_from([*TYPES, "EVV"]).map(Gaussian),
        st.just(False),
        st.sampled_from([EM(shrinkage="auto"), EM(shrinkage=0.5)]),
    ),
    "variational": st.sampled_from([*TYPES, "VEE"]).map(
        lambda kind: (Gaussian(kind), False, Variational())
    ),
    "counts": st.tuples(st.just(NegativeBinomial()), st.booleans(), st.just(EM())),
}


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=DRAWS // 4, deadline=None, derandomize=True)
@given(table=tables(), data=st.data(), missing=st.booleans())
def test_so_does_it_for_the_other_components(table, kind, data, missing):
    (x, weight, k), (family, noise, method) = table, data.draw(KINDS[kind])
    x = x.abs().round().clamp(max=1e7) if kind == "counts" else x.clone()
    if missing:
        x.view(-1)[::7] = torch.nan
    model = MixtureModel(family, k, missing="marginalize", noise=noise)
    try:
        with quietly():
            model.fit(x, method, sample_weight=weight, max_iter=9, n_init=2, seed=0)
    except ValueError as error:
        assert any(cause in str(error) for cause in ("as many rows", "cannot hold", "only NaN"))  # noqa: PT017
        return
    assert model.report.log_likelihood.isfinite()
    assert model.em_step(x, weight).isfinite()
    assert model.partial_fit(x, weight).score(x, weight).isfinite()
    if kind != "counts":
        assert_valid(model)


@pytest.mark.parametrize("kind", ["t", "noise", "variational", "shrinkage"])
def test_they_follow_units_and_offsets_in_float32(kind, kernel):
    x, units = blobs(20_000, gap=5)[0], torch.tensor([1e8, 1, 1e-8])
    method = {"variational": kind, "shrinkage": EM(shrinkage="auto")}.get(kind, "em")
    found = []
    for rows in x, ((x + 1e3) * units).float():
        model = MixtureModel(StudentT() if kind == "t" else Gaussian(), 3, noise=kind == "noise")
        found.append(model.fit(rows, method, n_init=1, max_iter=8, tol=0, seed=0).score(rows))
    close(*found, 1e-4)


@settings(max_examples=DRAWS // 6, deadline=None, derandomize=True)
@given(
    st.integers(0, 2**31),
    st.sampled_from(TYPES),
    st.sampled_from(["em", "l2e"]),
    st.lists(st.integers(-8, 8), min_size=3, max_size=3),
    st.permutations(range(3)),
    st.sampled_from([0, 30, 1e3]),
)
def test_fits_follow_shifts_units_and_order_and_float32_follows_float64(
    seed, covariance_type, method, powers, order, shift
):
    x, _ = blobs(seed=seed, gap=8)
    units = (
        10.0 ** torch.tensor(powers[:1] * 3 if covariance_type == "spherical" else powers).double()
    )
    other = ((x + shift) * units)[:, order]
    with quietly():
        plain, moved, single = (
            fit(t, method, covariance_type=covariance_type) for t in (x, other, other.float())
        )
    close(moved(other) + units.log().sum(), plain(x), 1e-6 if method == "em" else 2e-3)
    close(single(other).mean(), moved(other).mean(), 1e-3 if method == "em" else 1e-2)
