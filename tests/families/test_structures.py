"""mclust's 14 covariance structures."""

import pytest
import torch
from sklearn.datasets import load_iris

from tests.support import blobs, close, model_of, parameters, quietly, r_table
from torchgmm import (
    EM,
    EMLayer,
    FitWarning,
    GaussianMixture,
    MixtureDensityHead,
    MixtureModel,
    select,
)
from torchgmm.families import StudentT
from torchgmm.families._gaussian.structures import CODES, STRUCTURES

# On iris with K = 3, from mclust 6.0: the parameters, and where its EM ends from the species.
MCLUST = {
    "EII": (15, -401.802),
    "VII": (17, -384.314),
    "EEI": (18, -361.426),
    "VEI": (20, -339.469),
    "EVI": (24, -340.086),
    "VVI": (26, -306.860),
    "EEE": (24, -256.354),
    "VEE": (26, -237.560),
    "EVE": (30, -234.140),
    "VVE": (32, -215.241),
    "EEV": (36, -214.850),
    "VEV": (38, -186.073),
    "EVV": (42, -205.536),
    "VVV": (44, -180.185),
}
OWN = [code for code in CODES if not STRUCTURES[code].is_linear]


def assert_obeys(code, covariances):
    values, identity = torch.linalg.eigvalsh(covariances), torch.eye(covariances.shape[-1])
    volume = values.log().mean(-1, keepdim=True).exp()
    shapes, scaled = values / volume, covariances / volume.unsqueeze(-1)
    if code[0] == "E":
        close(volume / volume[0], torch.ones_like(volume))
    if code[1] != "V":
        close(shapes, torch.ones_like(shapes) if code[1] == "I" else shapes[0].expand_as(shapes))
    if code[2] == "I":
        close(scaled * identity, scaled)
    if code[2] != "V":  # matrices commute if they share their axes
        close(scaled @ scaled[0], scaled[0] @ scaled)
        if code[1] == "E":
            close(scaled, scaled[0].expand_as(scaled))


@pytest.mark.parametrize("code", CODES)
def test_the_default_fit_of_iris_is_at_least_that_of_mclust(code):
    x, (n_parameters, log_likelihood) = load_iris().data, MCLUST[code]
    model = GaussianMixture(3, covariance_type=code).fit(x, seed=0)
    assert model.score(x) * len(x) > log_likelihood - 0.01
    close(model.aic(x) / 2 + model(x).sum(), n_parameters)
    assert_obeys(code, model.distribution().covariance_matrices)


@pytest.mark.parametrize("code", OWN)
def test_no_step_lowers_the_likelihood_in_any_units(code):
    x = blobs(d=4, gap=2)[0] * torch.tensor([1e3, 1, 1e-2, 5])
    model = GaussianMixture(3, covariance_type=code)
    model.fit(x, init="random", n_init=1, max_iter=25, tol=0, seed=0)
    assert model.report.history.diff().min() > -1e-9


@pytest.mark.parametrize("code", OWN)
def test_no_change_within_the_structure_improves_a_fit(code):
    """By autograd, in volumes, shapes and turns that are shared as the code says."""
    x = blobs(gap=4)[0]
    model = GaussianMixture(3, covariance_type=code).fit(x, n_init=1, tol=1e-14, seed=0)
    p = model.distribution()
    covariances = p.covariance_matrices.detach()
    if code[2] == "V":
        axes = torch.linalg.eigh(covariances).eigenvectors
    else:
        axes = torch.linalg.eigh(covariances[0]).eigenvectors if code[2] == "E" else torch.eye(3)
    values = (axes.double().mT @ covariances @ axes.double()).diagonal(0, -2, -1)
    sizes = [3 if letter == "V" else 1 for letter in code]
    steps = [
        torch.zeros(n, *s).double().requires_grad_()
        for n, s in zip(sizes, [[1], [3], [3, 3]], strict=True)
    ]
    volume, shape, turn = (step * (letter != "I") for step, letter in zip(steps, code, strict=True))
    axes = axes.double() @ (turn - turn.mT).matrix_exp()
    values = values * (volume + shape - shape.mean(-1, keepdim=True)).exp()
    normal = torch.distributions.MultivariateNormal(p.means, axes @ values.diag_embed() @ axes.mT)
    (normal.log_prob(x.unsqueeze(-2)) + p.weights.log()).logsumexp(-1).mean().backward()
    assert max(step.grad.abs().max() for step in steps) < 1e-5


def test_select_over_all_finds_at_least_mclusts_best_for_the_crabs():
    found = select(
        r_table("MASS", "crabs", "FL", "RW", "CL", "CW", "BD"), covariance_types="all", seed=0
    )
    assert {row["covariance_type"] for row in found.table} == set(MCLUST)
    mclusts = [
        r["bic"] for r in found.table if (r["covariance_type"], r["n_components"]) == ("EEV", 4)
    ]
    assert found.table[0]["bic"] <= mclusts[0] < 2842.35


@pytest.mark.parametrize("code", OWN)
def test_one_feature_has_only_a_volume(code):
    x, same = blobs(d=1)[0], "tied" if code[0] == "E" else "full"
    found, wanted = (GaussianMixture(3, covariance_type=c).fit(x, seed=0) for c in (code, same))
    close(found.bic(x), wanted.bic(x), 1e-5)


@pytest.mark.parametrize("code", ["EVI", "EVV", "VVE"])
def test_a_cluster_that_is_flat_in_one_column_is_degenerate(code):
    x, labels = blobs(gap=20)
    x[labels == 0, 1] = 0.25
    with pytest.warns(FitWarning, match="degenerate"):
        GaussianMixture(3, covariance_type=code, reg_covar=0).fit(x, labels=labels)


def test_a_start_of_another_type_is_brought_into_the_structure():
    model = GaussianMixture(3, covariance_type="EVV")
    model.fit(blobs()[0], init=model_of().distribution(), max_iter=0)
    assert_obeys("EVV", model.covariances)
    model.covariances = 2 * model.covariances


def test_covariances_that_break_the_structure_are_refused():
    with pytest.raises(ValueError, match="do not fit covariance_type='VEV'"):
        GaussianMixture.from_parameters(*parameters(), covariance_type="VEV")
    with pytest.raises(ValueError, match="do not fit covariance_type='EEI'"):
        GaussianMixture(3, 3, covariance_type="EEI").covariances = parameters("diag")[2]


@pytest.mark.parametrize(
    "call",
    [
        lambda: GaussianMixture(2, covariance_type="VEV").fit(blobs()[0], "l2e"),
        lambda: GaussianMixture(2, covariance_type="VEV").fit(blobs()[0], EM(accelerate=True)),
        lambda: GaussianMixture(2, 3, covariance_type="VEV").l2e_step(blobs()[0]),
        lambda: MixtureDensityHead(2, 2, 2, covariance_type="VEV"),
        lambda: EMLayer(2, 2, covariance_type="VEV"),
    ],
)
def test_what_would_leave_the_structure_says_so(call):
    with pytest.raises(ValueError, match="cannot keep to covariance_type='VEV'"):
        call()


def test_a_shape_that_collapses_does_not_inflate_the_others_for_ever():
    x = torch.tensor([[3, 1, 0, 1e4], [0, 0, 0, 0], [1, 0, 0, 0]] * 8)
    x.view(-1)[::7] = torch.nan
    powers = [0, 0, -5, -2, 3, 1, -2, -1, -3, 3, 1, -3, 2, -2, 8, 0, 5, -4, -5, 4, -3, -4, 0, 5]
    weight = 10.0 ** torch.tensor(powers)
    model = MixtureModel(StudentT("VEV"), 4, missing="marginalize", reg_covar=0)
    with quietly():
        model.fit(x, sample_weight=weight, max_iter=9, n_init=2, seed=0)
    assert model.report.degenerate
    assert model.scale_tril.abs().max() < 1e15
    assert model.em_step(x, weight).isfinite()
    assert model.partial_fit(x, weight).score(x, weight).isfinite()


@pytest.mark.parametrize("code", OWN)
def test_a_variance_that_rounds_below_zero_is_floored(code):
    x = torch.tensor([2.0, 2, 0] * 7)[:19, None]
    with pytest.warns(FitWarning, match="degenerate"):
        model = GaussianMixture(2, covariance_type=code, reg_covar=0).fit(x, n_init=2, seed=0)
    close(model.means.flatten().sort().values, [0, 2])
    close(model.weights.sort().values, [6 / 19, 13 / 19], 1e-6)
