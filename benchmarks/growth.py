"""The five jobs, on a shape that grows tenfold along each axis in turn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

Calls = dict[str, Callable[[], Any]]
N_ITER = 10


@dataclass(frozen=True)
class Shape:
    n_rows: int = 20_000
    n_features: int = 8
    n_components: int = 8
    n_sets: int = 0
    n_groups: int = 0  # of n_rows each, on average
    n_levels: int = 0  # of one of the columns, which are then all categories
    n_missing: int = 0  # in each row
    n_queries: int = 0  # rows, if not those that were fitted


@dataclass(frozen=True)
class Axis:
    field: str
    small: Shape
    power: int = 1  # of the axis, in what the mathematics costs

    def shapes(self, scale: float) -> tuple[Shape, Shape]:
        small = replace(self.small, n_rows=max(round(scale * self.small.n_rows), 200))
        return small, replace(small, **{self.field: 10 * getattr(small, self.field)})


AXES = {
    "N": Axis("n_rows", Shape(50_000)),
    "K": Axis("n_components", Shape()),
    "D": Axis("n_features", Shape(n_features=16, n_components=4), power=2),
    "B": Axis("n_sets", Shape(500, 2, 3, n_sets=200)),
    "groups": Axis("n_groups", Shape(500, 2, 3, n_groups=200)),
    "levels": Axis("n_levels", Shape(n_features=5, n_components=4, n_levels=100)),
    "missing values in a row": Axis("n_missing", Shape(1_000, 100, 2, n_missing=3), power=3),
    "rows of a query": Axis("n_queries", Shape(n_queries=100_000)),
}


def calls(shape: Shape, device: str) -> Calls:
    """In an order in which they can be made. Categories have no `condition`."""
    import torch

    from torchgmm import MixtureModel, families

    rng, d = np.random.default_rng(0), shape.n_features
    n = shape.n_rows * max(shape.n_groups, 1)
    whole = rows(rng, replace(shape, n_rows=max(n, shape.n_queries)))
    incomplete = whole.copy()
    np.put_along_axis(
        incomplete, rng.random(whole.shape).argsort()[..., : shape.n_missing or 1], np.nan, -1
    )
    whole, incomplete = (torch.from_numpy(table).to(device) for table in (whole, incomplete))
    x = incomplete if shape.n_missing else whole
    by = {}
    if shape.n_groups:
        sizes = rng.lognormal(size=shape.n_groups)
        by = {
            "groups": torch.tensor(rng.choice(len(sizes), n, p=sizes / sizes.sum()), device=device)
        }
    family = families.Categorical() if shape.n_levels else families.Gaussian()
    model = MixtureModel(family, shape.n_components, missing="marginalize")

    def condition() -> Any:
        p = model.distribution()[by["groups"]] if by else model.distribution()
        return p.condition(range(d // 2), whole.movedim(-2, 0)[..., : d // 2]).mean

    found = {
        "fit": partial(model.fit, x[..., :n, :], max_iter=N_ITER, tol=0, seed=0, **by),
        "score": partial(model.score, x, **by),
        "sample": partial(model.sample, shape.n_queries or shape.n_rows),
        "impute": partial(model.impute, incomplete, **by),
    }
    return found if shape.n_levels else found | {"condition": torch.no_grad()(condition)}


def rows(rng: np.random.Generator, shape: Shape) -> np.ndarray:
    size = (shape.n_sets,) * bool(shape.n_sets) + (shape.n_rows,)
    cluster = rng.integers(shape.n_components, size=size)
    centres = 3 * rng.normal(size=(shape.n_components, shape.n_features))
    x = centres[cluster] + rng.normal(size=(*size, shape.n_features))
    if shape.n_levels:
        levels = np.array([shape.n_levels, *[4] * (shape.n_features - 1)])
        x = np.floor(levels * (x / 8 % 1))
    return x.astype(np.float32)
