"""The one seam of a pass over data. Behind it stand the direct, lifted and fused kernels."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import full_precision, on_host
from torchgmm._distribution.parameters import Parameters
from torchgmm._math.moments import Moments
from torchgmm._passes import cpu, direct, lifted, precision
from torchgmm._passes.precision import Precision
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm.families._family import Family
from torchgmm.families._gaussian import floor

# A Precision for each model, kept on the host. None: the most careful, with no guard.
Levels = np.ndarray | None
# Under this many multiplications, a pass is all overhead and may as well be a careful one.
SMALL = 2**21
_MOST_FEATURES = 128  # beyond which LAPACK factorizes faster than the compiled M-step


def tunable(p: Parameters, gaps: bool) -> bool:
    return p.family.is_normal and not gaps


def work(p: Parameters, n_rows: int) -> int:
    """Roughly the multiplications of a pass, with the softmax counted as 16."""
    return p.logits.numel() * n_rows * (p.family.width(p.n_features) + 16)


def gather(p: Parameters, rows: Rows, levels: Levels = None, normalize: bool = True) -> Statistics:
    """One pass for `M` models in the widest dtype.

    Rows count by `exp(logit_k) p_k(x)`, which `normalize` turns into the posterior.
    """
    with full_precision(rows.x.device):
        if levels is None or levels.min() == levels.max():
            return _gather(p, rows, Precision.EXACT if levels is None else levels[0], normalize)
        found = np.unique(levels)
        places = [
            torch.as_tensor(np.flatnonzero(levels == at), device=rows.x.device) for at in found
        ]
        parts = [
            _gather(_tree.take(p, index), rows.for_models(index), level, normalize)
            for level, index in zip(found, places, strict=True)
        ]
        return _tree.join([_unpooled(part) for part in parts], places)


def _unpooled(statistics: Statistics) -> Statistics:
    """The fused kernel may return one covariance for tied components, and the others K."""
    (moments,) = statistics.moments
    spread = moments.covariance.expand(*statistics.count.shape, -1, -1)
    return replace(statistics, moments=(Moments(moments.mean, spread),))


def _gather(p: Parameters, rows: Rows, level: int, normalize: bool) -> Statistics:
    # Kernels that centre each component need float64 later than the lifted one does.
    dtype = rows.x.dtype if level <= Precision.CENTRED else p.logits.dtype
    if _fused_wins(p, rows):
        x, *model = _fused_arguments(p, rows)
        count, mean, spread, total = cpu.gather(
            x,
            rows.weight,
            *model,
            dtype=dtype,
            normalize=normalize,
            exact=bool(level in (Precision.CENTRED, Precision.EXACT)),
        )
        return Statistics(count, (Moments(mean, spread),), total, fused=True)
    if level == Precision.EXACT or not lifted.pays(p):
        return direct.gather(p, rows, dtype, normalize)
    return lifted.gather(p, rows, dtype if level == Precision.NATIVE else p.logits.dtype, normalize)


def shortcut(
    p: Parameters, statistics: Statistics, estimator: Any
) -> tuple[Parameters, Tensor] | None:
    """The compiled M-step, and the models that it is right for. None where it does not apply.

    On small matrices, torch's cost for each operation would outweigh the pass itself.
    """
    if not statistics.fused or p.normal().structure.name not in ("full", "diag"):
        return None
    mean, spread = statistics.moments[0].mean, statistics.moments[0].covariance
    if spread.shape[-1] > _MOST_FEATURES:
        return None
    f = estimator.floor
    least = [f.ridge, f.eps, f.least, torch.zeros_like(f.ridge) if f.slight is None else f.slight]
    logits, factor, clear = cpu.maximize(
        statistics.count, mean, spread, least, floor.rounding(spread)
    )
    return Parameters(p.family, logits, {"means": mean, "factor": factor}), clear


def score(p: Parameters, x: Tensor, want: str = "log_prob", gaps: bool = False) -> Tensor:
    """Each row's `"log_prob"`, `"joint"` log-densities, `"posterior"`, or likeliest `"label"`.

    `x` is `(*B, N, D)` in the dtype of `p`. Differentiable, and never waits for a device.
    """
    if tunable(p, gaps) and _is_plain(p, x) and (answer := _tuned_score(p, x, want)) is not None:
        return answer
    if want == "log_prob":
        return p.log_prob(x, gaps)
    if want == "posterior":  # with the rows last, since torch is slow along a short axis
        return p.log_joint(x, gaps).mT.softmax(-2).mT.contiguous()
    return p.log_joint(x, gaps) if want == "joint" else p.predict(x, gaps)


def _is_plain(p: Parameters, data: Tensor | Rows) -> bool:
    """Whether the values are there to read, and nobody wants a gradient through them."""
    if torch.compiler.is_compiling():
        return False
    tensors = _tree.leaves((p, data))
    tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return not tracked and all(map(on_host, tensors))


def _tuned_score(p: Parameters, x: Tensor, want: str) -> Tensor | None:
    batch = torch.broadcast_shapes(p.batch_shape, x.shape[:-2])
    shape = x.shape[-2:]
    if not batch.numel() * shape[0]:
        return None
    p = p.detach().expand(batch).reshape(batch.numel())
    x = x.detach() if math.prod(x.shape[:-2]) == 1 else x.detach().expand(*batch, *shape)
    rows = Rows(x.reshape(-1, *shape))
    if _fused_wins(p, rows):
        p = _tree.cast(p, torch.float64)
        # Only its shortcut for tied components can cancel.
        exact = p.components["factor"].shape[1] == 1 and precision.needed(p, x.dtype).numpy().any()
        answer = cpu.score(*_fused_arguments(p, rows), dtype=x.dtype, want=want, exact=bool(exact))
    elif work(p, shape[0]) > 8 * SMALL and lifted.pays(p):
        p = _tree.cast(p, torch.float64)
        tame = (x.amax() < 1e12) & (x.amin() > -1e12)
        if (precision.needed(p, x.dtype).any() | ~tame).numpy():
            return None
        with full_precision(x.device):
            answer = lifted.score(p, rows, x.dtype, want)
    else:
        return None
    return answer.reshape(*batch, *answer.shape[1:])


def fuses(family: Family, n_models: int, n_components: int, n_rows: int, like: Rows) -> bool:
    """Whether the kernel wins on so many rows like these."""
    if not family.is_normal or like.gaps or like.labels is not None:
        return False
    shape = n_models, n_rows, like.x.shape[-1], n_components
    return on_host(like.x) and cpu.wins(*shape, family.structures()[0].dense)


def _fused_wins(p: Parameters, rows: Rows) -> bool:
    if torch.compiler.is_compiling() or rows.gaps or rows.labels is not None:
        return False
    wins = rows.fused or fuses(p.family, len(p.logits), p.n_components, rows.x.shape[-2], rows)
    return wins and _is_plain(p, rows)


def _fused_arguments(p: Parameters, rows: Rows) -> tuple[Tensor, ...]:
    means, factor = p.components["means"], p.components["factor"]
    source = rows.source
    if source is None:
        source = torch.arange(len(rows.x), device="cpu").expand(len(means))
    return rows.x, source, means, factor, p.logits
