"""The fused CPU pass: densities, responsibilities and moments in one sweep over the rows.

`gather` and `score` take CPU tensors that describe M models of K components:

    x       (S, N, D)  float32 or float64 data sets
    source  (M,)       the data set of each model
    means   (M, K, D)
    factor  (M, K, D, D) or (M, 1, D, D) lower Cholesky factors of the covariances,
            or (M, K, D, 1) standard deviations
    logits  (M, K)     may be −inf

and work on a[m, k, n] = logits[m, k] + log N(x_n | mean_k, factor_k factor_k').

The arithmetic is in the wider of `dtype` and x's dtype. Every component is centred on its own mean.
The exceptions are shortcuts for a shared factor and for diagonal components that overlap, which
`exact` forbids. numba is imported when a kernel first runs.
"""

import os
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor

from . import threads  # noqa: F401  (it must be loaded before a fork to notice one)

# With fewer multiply-adds in a pass, the kernel saves a fit less time than it takes to load.
MIN_WORK = 5e7
# A smaller data set never waits for a compiler, even with restarts.
MIN_ROWS = 10_000


@cache
def _installed() -> bool:
    return find_spec("numba") is not None


def _choice() -> str:
    choice = os.environ.get("TORCHGMM_KERNEL", "")
    if choice not in ("", "torch", "fused"):
        raise ValueError(f'TORCHGMM_KERNEL is {choice!r}. Unset it, or choose "torch" or "fused".')
    if choice == "fused" and not _installed():
        raise ImportError('TORCHGMM_KERNEL="fused" needs numba. Install numba, or unset it.')
    return choice


def wins(n_models: int, n_rows: int, n_features: int, n_components: int, dense: bool) -> bool:
    """Whether to use the kernel. The same shapes always get the same answer."""
    if choice := _choice():
        return choice == "fused"
    rows = n_models * n_rows
    products = n_features * (n_features + 3) / 2 if dense else 2 * n_features
    work = rows * n_components * (products + 30)  # the exponential costs as much as 30 products
    large = n_rows >= MIN_ROWS or rows > 32 * MIN_ROWS
    return large and work >= MIN_WORK and _installed()


def gather(
    x: Tensor,
    weight: Tensor | None,
    source: Tensor,
    means: Tensor,
    factor: Tensor,
    logits: Tensor,
    *,
    dtype: torch.dtype,
    normalize: bool,
    exact: bool = False,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The count, mean and covariance of the rows under each component's shares r, in float64.

    With `normalize`, r = weight · softmax_k a, and the fourth result is Σ weight · logsumexp_k a,
    of shape (M,). Without, r = weight · exp a, and it is Σ weight · (exp a)², of shape (M, K).
    The covariances are (M, K, D, 1) for standard deviations, and otherwise (M, K, D, D), except
    that with `normalize` and without `exact` a shared factor may give a pooled one, (M, 1, D, D).
    Without `normalize`, their rounding error is relative to the model's own covariances.
    """
    from . import launch

    results = launch.gather(x, weight, (source, means, factor, logits), dtype, normalize, exact)
    count, mean, spread, extra = map(torch.from_numpy, results)
    return count, mean, spread, extra


def score(
    x: Tensor,
    source: Tensor,
    means: Tensor,
    factor: Tensor,
    logits: Tensor,
    *,
    dtype: torch.dtype,
    want: str,
    exact: bool = False,
) -> Tensor:
    """For each row, `"log_prob"` is logsumexp_k a and `"label"` is argmax_k a.

    `"joint"` is a itself and `"posterior"` is softmax_k a, both (M, N, K).
    """
    from . import launch

    return torch.from_numpy(launch.score(x, (source, means, factor, logits), dtype, want, exact))


def maximize(
    count: Tensor, mean: Tensor, spread: Tensor, limits: Sequence[Tensor], rounding: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The logits and factors of a plain M-step, and the models, (M,), for which they are valid.

    Those are the ones whose components all have rows, and are clear of the floor. `limits` are its
    `ridge`, `eps`, `least` and `slight`, each (M, 1, D or 1).
    """
    from . import launch

    results = launch.maximize(count, mean, spread, limits, rounding)
    logits, factor, clear = map(torch.from_numpy, results)
    return logits, factor, clear
