import pytest
import torch

from tests.support import agreement, blobs, close, model_of, parameters
from torchgmm import EMLayer, Mixture


def test_it_takes_the_steps_of_a_fit(covariance_type):
    x = torch.stack([blobs(80, seed=seed)[0] for seed in range(2)])
    weight, model = (
        torch.rand(2, 80).double(),
        model_of(covariance_type, batch=(2,), reg_covar=1e-3),
    )
    x[0, 70:], weight[0, 70:] = torch.nan, 0
    p = EMLayer(3, 3, n_iter=5, covariance_type=covariance_type, reg_covar=1e-3)(
        x, weight, model.distribution()
    )
    model.fit(x, sample_weight=weight, max_iter=5, tol=0)
    close(p.means, model.means)
    close(p.scale_tril, model.scale_tril)


def test_gradients_reach_the_points_their_weights_and_the_start(covariance_type):
    layer = EMLayer(2, 2, n_iter=2, covariance_type=covariance_type).double()
    x, weight = torch.randn(2, 12, 2).double(), torch.rand(2, 12).double() + 0.5
    weights, means, covariances = parameters(covariance_type, k=2, d=2)

    def scores(x, weight, weights, means, scale, *_):
        start = Mixture(
            weights, means, covariances=covariances * scale, covariance_type=covariance_type
        )
        return layer(x, weight, start).log_prob_rows(x), layer(x, weight).log_prob_rows(x)

    inputs = [t.requires_grad_() for t in (x, weight, weights, means, torch.tensor(2.0).double())]
    assert torch.autograd.gradcheck(scores, [*inputs, *layer.parameters()], fast_mode=True)


def test_the_learnt_start_follows_each_sets_units():
    x, labels = blobs(d=2, k=2, dtype=torch.float32)
    sets = torch.stack([x, x + 1e4, x * torch.tensor([1e-6, 1e6])])
    for found in EMLayer(2, 2, n_iter=20)(sets).posterior(sets.transpose(0, 1)).argmax(-1).T:
        assert agreement(found, labels) > 0.98


@pytest.mark.parametrize(
    "kind", ["constant", "repeated", "duplicates", "few", "all padding", "lost component"]
)
@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
def test_hard_sets_give_finite_results_and_gradients(covariance_type, kind, gradient):
    x, weight, start = torch.randn(30, 3), torch.ones(30), None
    if kind == "constant":
        x[:, 1] = 7
    elif kind == "repeated":
        x[:, 1] = 2 * x[:, 0]
    elif kind == "duplicates":
        x = x[:2].repeat(15, 1)
    elif kind == "lost component":
        means = torch.tensor([[0.0], [1], [1e4]]).expand(3, 3)
        start = Mixture(
            torch.ones(3), means, covariances=torch.ones(3), covariance_type="spherical"
        )
    else:
        x[2:], weight[2 if kind == "few" else 0 :] = torch.nan, 0
    p = EMLayer(3, 3, covariance_type=covariance_type, gradient=gradient)(
        x.requires_grad_(), weight, start
    )
    loss = p.means.sum() + p.scale_tril.sum() + p.weights.square().sum()
    assert loss.isfinite()
    assert (p.scale_tril.diagonal(0, -2, -1) > 0).all()
    assert torch.autograd.grad(loss, x)[0].isfinite().all()


@pytest.mark.parametrize("direction", [(1, 0), (0, 1), (1, 1), (1, -1)])
def test_the_default_start_finds_clusters_in_any_direction(direction):
    labels = torch.arange(200) % 2
    x = torch.randn(200, 2) + 8 * labels[:, None] * torch.tensor(direction)
    assert agreement(EMLayer(2, 2)(x).posterior(x).argmax(-1), labels) > 0.95


def scorer(covariance_type, **options):
    layer, probe = (
        EMLayer(2, 2, covariance_type=covariance_type, **options),
        blobs(9, 2, 2, 4, 1)[0],
    )
    return lambda x, weight: layer.double()(x, weight).log_prob_rows(probe).sum()


def test_the_implicit_gradient_is_that_of_the_converged_fit(covariance_type):
    inputs = [t.requires_grad_() for t in (blobs(40, 2, 2, 4)[0], torch.rand(40).double() + 1)]
    score = scorer(covariance_type, n_iter=80, gradient="implicit")
    assert torch.autograd.gradcheck(score, inputs, fast_mode=True)


def test_the_last_gradient_is_that_of_one_step_from_a_constant(covariance_type):
    x = blobs(40, 2, 2, 2)[0].requires_grad_()

    def layer(n_iter, **options):
        return EMLayer(2, 2, n_iter=n_iter, covariance_type=covariance_type, **options).double()

    with torch.no_grad():
        start = layer(3)(x)
    both = layer(4, gradient="last")(x), layer(1)(x, start=start)
    close(*(torch.autograd.grad(p.scale_tril.sum() + p.means.square().sum(), x)[0] for p in both))


def kept(layer, x):
    """The bytes that the graph holds."""
    storages = {}

    def note(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        layer(x)
    return sum(storage.nbytes() for storage in storages.values())


def test_what_the_graph_keeps():
    x = torch.randn(8, 256, 64, requires_grad=True)
    assert kept(EMLayer(8, 64, n_iter=50, covariance_type="diag"), x) < 150e6
    few, many = (kept(EMLayer(2, 4, n_iter=n, gradient="implicit"), x[..., :4]) for n in (2, 20))
    assert few == many


@pytest.mark.parametrize("gradient", ["unrolled", "last", "implicit"])
def test_far_diagonal_clusters_keep_their_variances(gradient):
    labels = torch.arange(200) % 2
    x = (torch.randn(200, 2).double() + 1e9 * labels[:, None]).requires_grad_()
    p = EMLayer(2, 2, covariance_type="diag", gradient=gradient).double()(x)
    found = p.covariance_matrices.diagonal(0, -2, -1)[p.means[:, 0].argsort()]
    close(found, torch.stack([x[labels == k].var(0, correction=0) for k in (0, 1)]), 1e-5)


def test_float32_sets_get_the_fit_and_gradient_of_float64_ones(covariance_type):
    x, found = blobs(gap=300, dtype=torch.float32)[0], []
    for dtype in torch.float32, torch.float64:
        rows = x.to(dtype).clone().requires_grad_()
        p = EMLayer(3, 3, covariance_type=covariance_type).to(dtype)(rows)
        found.append([p.scale_tril, torch.autograd.grad(p.scale_tril.sum(), rows)[0]])
    for single, double in zip(*found, strict=True):
        close(single, double, 1e-5)
