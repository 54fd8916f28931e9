import pytest
import torch

from tests.support import blobs, close, faithful, model_of, penguins, quietly
from torchgmm import GaussianMixture, Gradient

MODES = ["softmax", "projected"]


def train(model, x, optimizer, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        (-model(x).mean()).backward()
        optimizer.step()
        model.project_()


@pytest.mark.parametrize("weight_mode", MODES)
@pytest.mark.parametrize(("table", "k"), [(faithful, 2), (lambda: penguins()[0], 3)])
def test_the_default_fit_reaches_em_in_raw_units(table, k, weight_mode):
    x = table()
    model = GaussianMixture(k, weight_mode=weight_mode).fit(x, "gradient", seed=0)
    assert model.report.converged
    assert abs(model.score(x) - GaussianMixture(k).fit(x, seed=0).score(x)) < 1e-3


@pytest.mark.parametrize("method", [Gradient(), Gradient(batch_size=50)])
def test_it_climbs_from_a_poor_start_to_where_em_does(covariance_type, method):
    x, _ = blobs(gap=5)
    start = GaussianMixture(3, covariance_type=covariance_type).fit(x, seed=0).means.detach() + 1.5
    em, climbed = (GaussianMixture(3, covariance_type=covariance_type, reg_covar=0.1) for _ in "ab")
    close(
        climbed.fit(x, method, init=start, seed=0).covariances,
        em.fit(x, init=start).covariances,
        0.03,
    )
    assert abs(climbed.score(x) - em.score(x)) < 5e-3


@pytest.mark.parametrize("weight_mode", MODES)
def test_a_loop_of_ones_own_works_in_any_units(weight_mode):
    x = faithful() * torch.tensor([1e-4, 1e4])
    model = GaussianMixture(2, 2, weight_mode=weight_mode, dtype=torch.float64)
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    train(model.init_from(x, seed=0), x, optimizer, 150)
    assert abs(model.score(x) - GaussianMixture(2).fit(x, seed=0).score(x)) < 2e-3


@pytest.mark.parametrize("optimizer", [torch.optim.SGD, torch.optim.Adam])
def test_a_projected_weight_reaches_zero_and_comes_back(optimizer):
    model = GaussianMixture.from_parameters(
        [0.5, 0.5], [[0.0], [8.0]], [[1.0], [1.0]], covariance_type="diag", weight_mode="projected"
    )
    near, far = torch.randn(200, 1), torch.randn(200, 1) + 8
    train(model, near, optimizer([model.simplex], 0.05), 60)
    assert model.weights.tolist() == [1, 0]
    train(model, torch.cat([near, far]), optimizer([model.simplex], 0.02), 150)
    close(model.weights, [0.5, 0.5], 0.02)


def test_the_gradient_of_a_zero_weight_is_its_density_ratio_along_the_simplex():
    model = GaussianMixture.from_parameters(
        [1.0, 0.0], [[0.0], [1.0]], [1.0, 1.0], covariance_type="spherical", weight_mode="projected"
    )
    model(torch.tensor([[2.0]])).backward()
    close(model.simplex.grad, [0, torch.e**1.5 - 1], 1e-5)
    (capped,) = torch.autograd.grad(model(torch.tensor([[500.0]])), model.simplex)
    close(capped, [0, 99], 1e-5)


def test_a_zero_softmax_weight_survives_weight_decay():
    model = GaussianMixture.from_parameters(
        [1.0, 0.0], [[0.0], [1.0]], [1.0, 1.0], covariance_type="spherical"
    )
    train(model, torch.randn(20, 1), torch.optim.SGD(model.parameters(), 0.1, weight_decay=0.1), 5)
    assert model.weights.tolist() == [1, 0]
    assert all(p.isfinite().all() for p in model.parameters())


def test_covariances_stay_positive_definite_whatever_the_step(covariance_type):
    model, (x, _) = model_of(covariance_type, dtype=torch.float32), blobs()
    train(model, x, torch.optim.SGD(model.parameters(), 1e4), 1)
    diagonal = model.scale_tril.diagonal(0, -2, -1)
    assert ((diagonal > 0) & diagonal.isfinite()).all()
    torch.linalg.cholesky(model.double().distribution().covariance_matrices)


def test_all_kinds_of_step_alternate_on_one_object():
    x, _ = blobs()
    model = GaussianMixture(3).init_from(x, seed=0)
    optimizer, buffers = (
        torch.optim.SGD(model.parameters(), 1e-3),
        [b.clone() for b in model.buffers()],
    )
    for _ in range(3):
        assert model.l2e_step(x) > model.l2e_loss(x)
        before = model.score(x)
        train(model, x, optimizer, 1)
        assert before < model.em_step(x) < model.score(x)
    assert all(map(torch.equal, buffers, model.buffers()))


def test_it_fits_under_inference_mode():
    with torch.inference_mode(), quietly():
        model = GaussianMixture(2).fit(torch.randn(50, 2), "gradient", max_iter=3, n_init=1)
    model(torch.randn(5, 2)).sum().backward()
    assert model.logits.grad is not None


def test_a_row_counts_the_same_in_a_light_batch_as_in_a_heavy_one():
    values, counts = (2 * torch.randn(5000)).round().unique(return_counts=True)
    em = GaussianMixture(1).fit(values, sample_weight=counts)
    model = GaussianMixture(1).fit(values, Gradient(batch_size=4), sample_weight=counts, seed=0)
    close(model.covariances, em.covariances, 0.03)
