"""Low-rank covariances, adaptation and deconvolution, each beside what it has to beat."""

import importlib.util
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.growth import N_ITER, Calls


def _factor_rows(n: int, d: int, k: int, rank: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    x, labels = random.standard_normal((n, d), np.float32), np.arange(n) % k
    for own in (x[cluster::k] for cluster in range(k)):
        factors = random.normal(size=(len(own), rank)) @ random.normal(size=(rank, d))
        own += random.normal(size=d) + 0.4 * factors
    return x, labels


def low_rank_iterations(scale: float) -> Calls:
    """Forty iterations on 20,000 × 384, K 16"""
    from torchgmm import GaussianMixture

    x, labels = _factor_rows(max(round(20_000 * scale), 320), 384, 16, 16)
    calls: Calls = {}
    for name, options in {
        "rank 16": {"covariance_type": "lowrank", "rank": 16},
        "full": {},
    }.items():
        model = GaussianMixture(16, **options).fit(x, labels=labels)
        calls[name] = partial(model.fit, x, init=model.distribution(), max_iter=4 * N_ITER, tol=0)
    return calls


def low_rank_memory(scale: float) -> Calls:
    """The default fit of 3,000 × 8,000, K 8"""
    from torchgmm import GaussianMixture

    x, _ = _factor_rows(max(round(3000 * scale), 160), max(round(8000 * scale), 20), 8, 8)
    return {"rank 8": partial(GaussianMixture(8, covariance_type="lowrank", rank=8).fit, x, seed=0)}


def speakers(scale: float) -> Calls:
    """2,000 groups of 50 to 350 rows, D 39, K 64, diag"""
    from torchgmm import GaussianMixture

    random, n_groups = np.random.default_rng(0), max(round(2000 * scale), 2)
    groups = random.permutation(np.arange(n_groups).repeat(random.integers(50, 350, n_groups)))
    x, _ = _factor_rows(len(groups), 39, 64, 1)
    model = GaussianMixture(64, covariance_type="diag").init_from(x[:20_000], seed=0)
    return {"`adapt`": partial(model.adapt, x, groups=groups), "a pass": partial(model.em_step, x)}


def deconvolution(scale: float) -> Calls:
    """Ten iterations on 5,000 × 4 with an error matrix for each row, K 6"""
    from torchgmm import GaussianMixture

    random = np.random.default_rng(0)
    x = _factor_rows(max(round(5000 * scale), 120), 4, 6, 1)[0].astype(float)
    roots = random.normal(size=(len(x), 4, 4)) / 2
    x, errors = x + (roots @ random.normal(size=(len(x), 4, 1)))[..., 0], roots @ roots.mT
    model = GaussianMixture(6).init_from(x, seed=0).requires_grad_(False)
    start = model.distribution()
    options = {"init": start, "error_covariance": errors, "max_iter": N_ITER, "tol": 0}
    calls: Calls = {"torchgmm": partial(model.fit, x, **options)}
    if importlib.util.find_spec("astroML"):
        from astroML.density_estimation import XDGMM

        def theirs() -> None:
            peer, values = XDGMM(6), (start.weights, start.means, start.covariance_matrices)
            peer.alpha, peer.mu, peer.V = (value.numpy().copy() for value in values)
            for _ in range(N_ITER):
                peer._EMstep(x, errors)  # its `fit` takes no start, and scores each step again
            np.testing.assert_allclose(peer.V, model.covariances, atol=1e-8)

        calls["astroML"] = theirs
    return calls


SPECIAL: dict[str, Callable[[float], Calls]] = {
    job.__name__: job for job in (low_rank_iterations, low_rank_memory, speakers, deconvolution)
}
