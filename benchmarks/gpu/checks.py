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
from torchgmm import EM, GaussianMixture, Mixture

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


def fit(kind: str = "full", **options: Any) -> Job:
    return lambda x, start: _answers(_fitted(x, start, kind, **options), x)


def long_spans(kind: str) -> Job:
    """Tensor cores round their sums toward 0, which would show where one program adds up most."""

    def job(x: Tensor, start: Mixture) -> list[Tensor]:
        with mock.patch("torchgmm._passes.gpu.launch._WARPS", 1):
            return fit(kind)(x, start)

    return job


def rounded(x: Tensor, start: Mixture) -> list[Tensor]:
    x = 2 * (x.float() / 2).round().to(x.dtype)
    model = _fitted(x, start, tol=1e-12)
    assert model.report.regularized
    return _answers(model, x)


def under_medium_precision(x: Tensor, start: Mixture) -> list[Tensor]:
    """Which lets torch multiply float32 in bfloat16."""
    torch.set_float32_matmul_precision("medium")
    try:
        return fit()(x, start)
    finally:
        torch.set_float32_matmul_precision("highest")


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


@torch.no_grad()
def _largest_error(found: list[Tensor], wanted: list[Tensor]) -> float:
    """Relative to the largest entry of each answer."""
    pairs = zip(found, wanted, strict=True)
    return float(torch.stack([(a - b).abs().max() / b.abs().max() for a, b in pairs]).max())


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
        x, start = on_device(problem_of(self.case), "cpu")
        if self.offset:
            x = x + self.offset * (torch.arange(len(x)) % 2).unsqueeze(-1)
            with using("torch"):
                model = GaussianMixture(2, covariance_type=self.case.covariance_type)
                start = model.fit(x[:200], n_init=1, seed=0).distribution()
        found = self.job(x.to(device, getattr(torch, dtype)), start)
        return [each.detach().cpu().double() for each in found]

    @cache  # noqa: B019
    def _wanted(self) -> list[Tensor]:
        with using("torch"):
            return self._run("cpu", "float64")

    def error(self, device: str, kernel: str) -> float:
        wanted = self._wanted()
        with using(kernel, deterministic=True):
            return _largest_error(self._run(device, self.case.dtype), wanted)


@dataclass(frozen=True)
class Repeats:
    """A seeded fit twice, outside deterministic mode. The error is the entries that differ."""

    name: str
    case: Case
    options: dict[str, Any]
    bound = 1

    def error(self, device: str, kernel: str) -> float:
        x = on_device(problem_of(self.case), device)[0]
        models = [GaussianMixture(self.case.n_components) for _ in range(2)]
        with using(kernel):
            both = [_answers(m.fit(x, seed=0, progress=False, **self.options), x) for m in models]
        return sum(int((a != b).sum()) for a, b in zip(*both, strict=True))


class NoRoom(Exception):
    """The card has too little memory for a check."""


@dataclass(frozen=True)
class Repeated:
    """The same rows so many times over that a tensor has this many cells, against those rows once.

    Their number is prime, so that an index which wraps around reads another row.
    """

    name: str
    case: Case
    cells: int
    bound = _BOUNDS["float32"]

    def error(self, device: str, kernel: str) -> float:
        case, (x, start) = self.case, on_device(problem_of(self.case), device)
        if x.is_cuda and torch.cuda.mem_get_info()[0] < 16 * self.cells:
            raise NoRoom
        copies = self.cells // (len(x) * max(case.n_features, case.n_components)) + 1
        answers = []
        for rows in x, x.repeat(copies, 1):
            with using(kernel):
                model = _fitted(rows, start, case.covariance_type, max_iter=2)
                last = model.predict_proba(rows)[-len(x) :].clone()
            answers.append([model.weights, model.means, model.covariances, last])
        del rows
        torch.cuda.empty_cache()
        return _largest_error(*answers[::-1])


problem_of = cache(Problem.of)


def checks(small: bool) -> list[Against | Repeats | Repeated]:
    def sized(n_rows: int, d: int, k: int, kind: str = "full", dtype: str = "float32") -> Case:
        """In the interpreter, with one component too many for `small.py`."""
        return Case(*((200, 2, 17) if small else (n_rows, d, k)), kind, dtype=dtype)

    n_rows, n_sets, many, cells = (150, 2, 300, 5000) if small else (3000, 50, 6_000_000, 2**31)
    usual, batch = Case(n_rows, 2, 3), Case(n_rows, 2, 3, n_sets=n_sets)
    medium, codebook = sized(20_000, 16, 16), sized(30_000, 64, 300, "diag")
    brief = {"n_init": 1, "max_iter": 1, "tol": 0} if small else {}
    shapes, kinds = [medium, codebook], ["tied"] if small else _TYPES
    if not small:
        shapes += [Case(50_000, 64, 32), Case(50_000, 8, 32), Case(50_000, 32, 128, "diag")]
        shapes += [Case(20_000, 385, 16, "diag")]
        shapes += [Case(n_rows, 8, 4), Case(n_rows, 8, 4, n_sets=n_sets, dtype="float64")]
        shapes += [Case(20_000, 35, 4, dtype="float64"), replace(codebook, dtype="float64")]
    return [
        Repeated("over 2³¹ cells in the rows", sized(10_007, 64, 2, "diag"), cells),
        *(Against(f"EM, {case}, {case.dtype}", case, fit(case.covariance_type)) for case in shapes),
        *(Against(f"EM on a batch, {kind}", batch, fit(kind)) for kind in kinds),
        Against("EM, tied", sized(20_000, 35, 4), fit("tied")),
        Against("EM, spherical", sized(20_000, 385, 16, "diag"), fit("spherical")),
        Against("long spans, full", sized(2_000_000, 16, 2), long_spans("full")),
        Against("long spans, diagonal", sized(2_000_000, 64, 2, "diag"), long_spans("diag")),
        Against("clusters 50 apart", Case(many, 2, 2), fit(), offset=50),
        Against("clusters 3,000 apart", Case(n_rows, 2, 2), fit(), offset=3e3),
        Against("the same, diagonal", sized(20_000, 64, 2, "diag"), fit("diag"), offset=3e3),
        Against("a prior", medium, fit(method=EM(prior="auto"))),
        Against("the floor of rounded values", medium, rounded),
        Against("weighted, ragged groups", usual, groups),
        Against("missing", usual, missing),
        Against("L2E", usual, fit(method="l2e")),
        # torch's triangular solve has failed on CUDA past 524,280 columns.
        Against(
            "gradient ascent on many rows", Case(min(many, 600_000), 2, 3), fit(method="gradient")
        ),
        Against("a user's medium matmul precision", medium, under_medium_precision),
        Against("steps and scores, with no wait", batch, steps),
        Repeats("a seed repeats: one table", usual if small else Case(200_000, 16, 16), brief),
        Repeats("a seed repeats: a batch", batch, brief),
        Repeats("a seed repeats: L2E", usual, {"method": "l2e", "max_iter": 2 if small else 50}),
        Repeated("over 2³¹ responsibilities", sized(10_007, 32, 128, "diag"), cells),
    ]
