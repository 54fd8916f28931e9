"""Inputs on which a careless method takes far more than the job needs.

Each gives its calls: first the awkward ones, then what to compare them with.
"""

import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.growth import N_ITER, Calls, Shape, rows


def many_levels(scale: float) -> Calls:
    """The default fit of 2,000 × 5 categories, K 4, one column of many levels"""
    from torchgmm import MixtureModel, families

    def fit(n_levels: int) -> Callable[[], Any]:
        x = rows(np.random.default_rng(0), Shape(_scaled(2000, scale), 5, 4, n_levels=n_levels))
        return lambda: MixtureModel(families.Categorical(), 4).fit(x, seed=0)

    return {"100 levels": fit(100), "1,000 levels": fit(1000), "4 levels": fit(4)}


def product(scale: float) -> Calls:
    """`predict` on 300,000 such rows, with 1,000 levels"""
    from torchgmm import MixtureModel
    from torchgmm.families import Categorical, Product

    x = rows(np.random.default_rng(0), Shape(_scaled(300_000, scale), 5, 4, n_levels=1000))
    alone = Categorical([1000, 4, 4, 4, 4])
    kinds = {"under Product": Product([(alone, range(5))]), "without": alone}
    return {name: partial(MixtureModel(kind, 4, 5).predict, x) for name, kind in kinds.items()}


def _with_missing(n: int, d: int, k: int, call: Callable[..., Any]) -> Calls:
    from torchgmm import GaussianMixture

    x = rows(np.random.default_rng(0), Shape(n, d, k))
    x[np.arange(n), np.arange(n) % d] = np.nan
    sparse, half = x.copy(), x.copy()
    sparse[0, 2:] = half[0, d // 2 :] = np.nan
    model = GaussianMixture(k, d, missing="marginalize")
    tables = {"one row nearly empty": sparse, "one half empty": half, "neither": x}
    return {name: partial(call, model, table) for name, table in tables.items()}


def missing_in_a_fit(scale: float) -> Calls:
    """Ten iterations on 600 × 100, K 2, with a missing value in each row"""
    options = {"max_iter": N_ITER, "tol": 0, "n_init": 1, "seed": 0}
    return _with_missing(_scaled(600, scale), 100, 2, lambda model, x: model.fit(x, **options))


def missing_in_a_query(scale: float) -> Calls:
    """`log_prob`, with its graph, on 256 × 784, K 10, with a missing value in each row"""
    return _with_missing(256, _scaled(784, scale), 10, lambda model, x: model.log_prob(x))


def conditional(scale: float) -> Calls:
    """50,000 rows, K 8, D 80, given 40 columns. N K D is 128 MB"""
    import torch

    from torchgmm import GaussianMixture

    model, x = GaussianMixture(8, 80), torch.randn(_scaled(50_000, scale), 80)

    def condition() -> Any:
        return model.distribution().condition(range(40), x[:, :40])

    return {"condition": condition, "and log_prob": lambda: condition().log_prob(x[:, 40:])}


def samples(scale: float) -> Calls:
    """`sample(20000)` at D 200, K 8"""
    import torch

    from torchgmm import GaussianMixture

    model, n = GaussianMixture(8, 200).requires_grad_(False), _scaled(20_000, scale)
    weights, means, factors = model.weights, model.means, model.scale_tril

    def plain() -> Any:
        chosen, x = torch.multinomial(weights, n, replacement=True), torch.randn(n, 200)
        for k, (mean, factor) in enumerate(zip(means, factors, strict=True)):
            x[chosen == k] = mean + x[chosen == k] @ factor.T
        return x

    return {"torchgmm": partial(model.sample, n), "a loop in plain torch": plain}


def head_samples(scale: float) -> Calls:
    """A head's `sample((100,))` for 256 rows at D 48, K 5"""
    import torch

    from torchgmm import MixtureDensityHead

    with torch.no_grad():
        p = MixtureDensityHead(16, 48, 5)(torch.randn(_scaled(256, scale), 16))
    weights, means, factors = p.weights, p.means, p.scale_tril

    def plain() -> Any:
        chosen = torch.multinomial(weights, 100, replacement=True)[:, None, :, None]
        every = means.unsqueeze(-2) + torch.randn(len(means), 1, 100, 48) @ factors.mT
        return every.take_along_dim(chosen, 1)

    return {"torchgmm": partial(p.sample, (100,)), "one product in plain torch": plain}


def masks(scale: float) -> Calls:
    """Forward and backward of a head on 256 rows at D 48, K 5, with targets masked"""
    import torch

    from torchgmm import MixtureDensityHead

    n = _scaled(256, scale)
    h, y, draws = torch.randn(n, 128), torch.randn(n, 48), torch.rand(n, 48)
    head = MixtureDensityHead(128, 48, 5).init_from(y)

    def step(mask: Any) -> Any:
        return torch.autograd.grad(head.log_prob(h, y, mask).sum(), [*head.parameters()])

    kinds = {f"{share:.0%} of the cells": draws > share for share in (0.1, 0.3, 0.5)}
    kinds |= {"last cells": torch.arange(48) < 48 * draws[:, :1], "rows": draws[:, 0] > 0.3}
    return {name: partial(step, mask) for name, mask in (kinds | {"none": None}).items()}


def zeros(scale: float) -> Calls:
    """The start at K 200 on 8,000 × 32"""
    from torchgmm import GaussianMixture

    x = rows(np.random.default_rng(0), Shape(max(_scaled(8000, scale), 1200), 32, 200))
    tables = {"80% zero rows": x * (np.arange(len(x)) % 5 == 0)[:, None], "none": x}
    return {
        name: lambda table=table: GaussianMixture(200).init_from(table, seed=0)
        for name, table in tables.items()
    }


def memmap(scale: float) -> Calls:
    """Ten iterations on a read-only map of 4,000,000 × 32, K 4: 512 MB in float32"""
    from torchgmm import GaussianMixture

    n, block = _scaled(4_000_000, scale), rows(np.random.default_rng(0), Shape(10_000, 32, 4))

    def fit(dtype: str) -> Callable[[], Any]:
        with tempfile.TemporaryFile() as file:
            for _ in range(-(-n // len(block))):
                block.astype(dtype).tofile(file)
            x = np.memmap(file, dtype, "r", shape=(n, 32))
        return lambda: GaussianMixture(4).fit(x, max_iter=N_ITER, tol=0, n_init=1, seed=0)

    return {"float32": fit("float32"), "float16": fit("float16")}


def too_large(scale: float) -> Calls:
    """A fit that needs 6 GB, with 1 GB of addresses left"""
    import resource

    import psutil

    from torchgmm import GaussianMixture

    x = rows(np.random.default_rng(0), Shape(200, 2800, 8))
    room = psutil.Process().memory_info().vms + 10**9
    resource.setrlimit(resource.RLIMIT_AS, (room, room))

    def refused() -> None:
        try:
            GaussianMixture(8).fit(x)
        except ValueError as error:
            if "needs about" in str(error):
                return
        raise AssertionError("It was not refused at once.")

    return {"is refused": refused}


AWKWARD = {
    f.__name__: f
    for f in (
        *(many_levels, product, missing_in_a_fit, missing_in_a_query, conditional),
        *(samples, head_samples, masks, zeros, memmap, too_large),
    )
}


def _scaled(size: int, scale: float) -> int:
    return max(round(size * scale), 20)
