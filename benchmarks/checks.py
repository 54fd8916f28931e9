"""What must hold on a GPU, by either path. Each check returns its error, to be under its bound."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from benchmarks.cases import Case, Problem
from benchmarks.contenders import on_device
from torchgmm import GaussianMixture, Mixture

_BOUNDS = {"float32": 2e-4, "float64": 1e-9}
_TYPES = "full", "tied", "diag", "spherical"


@contextmanager
def using(kernel: str, deterministic: bool = False) -> Iterator[None]:
    torch.use_deterministic_algorithms(deterministic)
    try:
        with mock.patch.dict(os.environ, TORCHGMM_KERNEL=kernel):
            yield
    finally:
        torch.use_deterministic_algorithms(False)


# From the rows and a start, to tensors that do not depend on the device or the dtype
Job = Callable[[Tensor, Mixture], list[Tensor]]


def _fitted(
    x: Tensor, start: Mixture, kind: str = "full", missing: str = "raise", **options: Any
) -> GaussianMixture:
    model = GaussianMixture(start.weights.shape[-1], covariance_type=kind, missing=missing)
    return model.fit(x, init=start, **{"max_iter": 3, "tol": 0, "progress": False} | options)


def _answers(model: GaussianMixture, x: Tensor, **options: Any) -> list[Tensor]:
    with torch.no_grad():
        return [model.weights, model.means, model.covariances, model.log_prob(x, **options)]


def fit(**options: Any) -> Job:
    return lambda x, start: _answers(_fitted(x, start, **options), x)


def groups(x: Tensor, start: Mixture) -> list[Tensor]:
    number = torch.arange(len(x), device=x.device)
    codes, weight = number % 7 // 5, 1 + number % 3
    return _answers(_fitted(x, start, groups=codes, sample_weight=weight), x, groups=codes)


def missing(x: Tensor, start: Mixture) -> list[Tensor]:
    x = x.clone()
    x[::5, 0] = torch.nan
    return _answers(_fitted(x, start, missing="marginalize"), x)


def steps(x: Tensor, start: Mixture) -> list[Tensor]:
    """On a GPU, torch itself raises if one of them waits."""
    model = _fitted(x, start, max_iter=1)
    for mode in "default", "error":  # the first use of a kernel waits for its check
        if x.is_cuda:
            torch.cuda.set_sync_debug_mode(mode)
        try:
            model.em_step(x)
            answers = _answers(model, x)
        finally:
            if x.is_cuda:
                torch.cuda.set_sync_debug_mode("default")
    return answers


@dataclass(frozen=True)
class Against:
    """A job, against the same by the torch pass on the CPU in float64."""

    name: str
    case: Case
    job: Job
    offset: float = 0.0  # of every other row

    @property
    def bound(self) -> float:
        return _BOUNDS[self.case.dtype]

    def _run(self, device: str, dtype: str) -> list[Tensor]:
        x, start = on_device(_problem(self.case), "cpu")
        if self.offset:
            x = x + self.offset * (torch.arange(len(x)) % 2).unsqueeze(-1)
            with using("torch"):
                start = GaussianMixture(2).fit(x[:200], n_init=1, seed=0).distribution()
        found = self.job(x.to(device, getattr(torch, dtype)), start)
        return [each.detach().cpu().double() for each in found]

    @cache  # noqa: B019
    def _wanted(self) -> list[Tensor]:
        with using("torch"):
            return self._run("cpu", "float64")

    def error(self, device: str, kernel: str) -> float:
        """The largest, relative to the largest entry of each answer."""
        wanted = self._wanted()
        with using(kernel, deterministic=True):
            pairs = zip(self._run(device, self.case.dtype), wanted, strict=True)
        return float(torch.stack([(a - b).abs().max() / b.abs().max() for a, b in pairs]).max())


@dataclass(frozen=True)
class Repeats:
    """A seeded fit twice, outside deterministic mode. The error is the entries that differ."""

    name: str
    case: Case
    options: dict[str, Any]
    bound = 1

    def error(self, device: str, kernel: str) -> float:
        x = on_device(_problem(self.case), device)[0]
        models = [GaussianMixture(self.case.n_components) for _ in range(2)]
        with using(kernel):
            both = [_answers(m.fit(x, seed=0, progress=False, **self.options), x) for m in models]
        return sum(int((a != b).sum()) for a, b in zip(*both, strict=True))


_problem = cache(Problem.of)


def checks(small: bool) -> list[Against | Repeats]:
    n_rows, n_sets, many = (150, 2, 300) if small else (3000, 50, 6_000_000)
    usual, batch = Case(n_rows, 2, 3), Case(n_rows, 2, 3, n_sets=n_sets)
    brief = {"n_init": 2, "max_iter": 3} if small else {}
    shapes = [
        replace(usual, dtype="float64"),
        Case(n_rows, 8, 4),
        *([] if small else [Case(50_000, 8, 16, dtype="float64"), Case(many, 2, 3)]),
    ]
    return [
        *(Against(f"EM on a batch, {kind}", batch, fit(kind=kind)) for kind in _TYPES),
        *(Against(f"EM, {case}, {case.dtype}", case, fit()) for case in shapes),
        Against("clusters 50 apart", Case(many, 2, 2), fit(), offset=50),
        Against("clusters 3,000 apart", Case(n_rows, 2, 2), fit(), offset=3e3),
        Against("weighted, ragged groups", usual, groups),
        Against("missing", usual, missing),
        Against("L2E", usual, fit(method="l2e")),
        Against("gradient ascent", usual, fit(method="gradient")),
        Against("steps and scores, with no wait", batch, steps),
        Repeats("a seed repeats: one table", Case(min(many, 200_000), 2, 3), brief),
        Repeats("a seed repeats: a batch", batch, brief),
        Repeats("a seed repeats: L2E", usual, {"method": "l2e", "max_iter": 3 if small else 50}),
    ]
