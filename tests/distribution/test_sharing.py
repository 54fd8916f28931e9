"""Many rows, or many mixtures, that share a few covariances."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support import close, model_of, parameters
from torchgmm import Mixture, MixtureDensityHead, MixtureModel
from torchgmm._math import matrices as mx
from torchgmm.families import Categorical, Gaussian, Product


class Largest(TorchDispatchMode):
    """The most elements that any operation allocates."""

    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.untyped_storage().nbytes() // result.element_size())
        return result


@pytest.mark.parametrize(("n", "count", "d"), [(0, 3, 6), (2, 5, 6), (50, 3, 2), (500, 7, 9)])
def test_each_vector_meets_its_own_matrix(n, count, d):
    matrices, vectors = torch.randn(count, d, d), torch.randn(n, d)
    which = (torch.rand(n) ** 3 * (count - 1)).long()  # uneven, and none for the last
    wanted = np.einsum("nij,nj->ni", matrices[which].numpy(), vectors.numpy())
    close(mx.times_each(matrices, which, vectors), wanted, 1e-5)


QUERIES = {
    "log_prob": lambda p: p.log_prob(p.mean.detach().float()),
    "variance": lambda p: p.variance,
    "marginal": lambda p: p.marginal([2, 1]).covariance_matrix,
    "condition": lambda p: p.condition(0, p.mean[:, :1]).mean,
    "index": lambda p: p[::2].log_prob(p.mean[::2]),
    "expand": lambda p: p.expand((1, 200)).log_prob(p.mean),
}


@pytest.mark.parametrize("query", QUERIES.values(), ids=list(QUERIES))
def test_a_conditional_keeps_one_covariance_for_all_its_rows(query, covariance_type):
    model, values = model_of(covariance_type, d=40), torch.randn(200, 20, dtype=torch.float64)

    def answer(whole):
        p = model.distribution().condition(range(20), values)
        if whole:
            p = Mixture(p.weights, p.means, scale_tril=p.scale_tril.contiguous())
        found = query(p)
        return found, *torch.autograd.grad(
            found.sum(), [*model.parameters()], materialize_grads=True
        )

    with Largest() as largest:
        found = answer(whole=False)
    assert largest.size <= 200 * 3 * 40
    for mine, wanted in zip(found, answer(whole=True), strict=True):
        close(mine, wanted, 1e-7)


@pytest.mark.parametrize("given", [range(20), [40], [40, *range(20)]], ids=str)
def test_so_does_the_conditional_of_a_product(given):
    x = torch.cat([torch.randn(400, 40), torch.randint(3, (400, 2))], -1).double()
    family = Product([(Gaussian(), range(40)), (Categorical(), [40, 41])])
    p, x = MixtureModel(family, 3).fit(x, n_init=1, seed=0).distribution(), x[:200]
    rest = x[:, [j for j in range(42) if j not in given]]
    with Largest() as largest:
        c = p.condition(given, x[:, given])
        log_probs = [same.log_prob(rest).flatten() for same in (c, c[:], c.expand((1, 200)))]
        standard = (c.sample() - c.mean) / c.stddev
    assert largest.size <= 200 * 3 * 42
    for log_prob in log_probs:
        close(log_prob, p.log_prob(x) - p.marginal(given).log_prob(x[:, given]), 1e-9)
    close(standard.square().mean(), 1, 0.1)


def test_samples_copy_no_factor_for_each_row():
    weights, means, covariances = parameters(d=40)
    shared = Mixture(weights, means.expand(500, 3, 40), covariances=covariances)
    predicted = MixtureDensityHead(2, 40, 3)(torch.randn(5, 2))
    for p, n in (model_of(d=40).distribution(), 2000), (shared, 4), (predicted, 400):
        with Largest() as largest:
            x = p.sample((n,))
        assert largest.size < 2 * x.numel()
        close(((x - p.mean) / p.stddev).square().mean(), 1, 0.02)


@pytest.mark.parametrize("product", [False, True])
def test_many_levels_take_no_room_in_each_row(product):
    x = torch.stack([torch.randint(size, (3000,)) for size in (3, 500, 2)], -1).double()
    x[::7, 1] = torch.nan
    family = Product([(Gaussian(), 0), (Categorical(), [1, 2])]) if product else Categorical()
    with Largest() as largest:
        model = MixtureModel(family, 1, missing="marginalize").fit(x)
        log_prob, drawn = model(x), model.sample(3000, seed=0)
    assert largest.size < 3000 * 50

    counts = np.bincount(x[:, 1][~x[:, 1].isnan()].long())
    shares = counts / counts.sum()
    rest = model(x.index_fill(1, torch.tensor(1), torch.nan))
    close((log_prob - rest)[1:7], np.log(shares[x[1:7, 1].long()]), 1e-6)
    assert shares[drawn[:, 1].long()].all()
    assert stats.ks_2samp(drawn[:, 1], np.repeat(np.arange(len(counts)), counts)).pvalue > 0.01
    assert shares[int(model.impute(x)[0, 1])] == shares.max()
