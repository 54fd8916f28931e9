"""How the passes of a fit or a step are made: by what kernel, how carefully and at what pace."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import full_precision, upload
from torchgmm._distribution.parameters import Parameters
from torchgmm._passes.choice import choose, is_plain
from torchgmm._passes.direct import DIRECT
from torchgmm._passes.kernel import SMALL, Kernel, Want, Workload
from torchgmm._passes.precision import Precision, needed
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics


@dataclass(frozen=True)
class Pass:
    """A kernel, bound to a workload.

    Attributes:
        normalize: Rows count by their responsibilities, or else by each component's density.
        least: The least precision of a guarded pass. None: it has no guard.
        precision: That of each model, or one for all, kept on the host. None: exact.
        interval: The most passes between two reviews of a run.
        waste: The same as a share of the passes so far, which bounds those made in vain.
    """

    kernel: Kernel
    workload: Workload
    normalize: bool = True
    least: Precision | None = None
    precision: np.ndarray | None = None
    interval: int = 1
    waste: float = math.inf

    @staticmethod
    def for_step(p: Parameters, rows: Rows, normalize: bool = True) -> "Pass":
        """About each component's own mean, since a guard would have to read a value."""
        workload = Workload.of(p.family, len(p.logits), p.n_components, rows, is_plain((p, rows)))
        kernel = choose(replace(workload, stepping=True)) if workload.plain else DIRECT
        precision = np.array([Precision.CENTRED]) if workload.keeps_dtype else None
        return Pass(kernel, workload, normalize, precision=precision)

    @staticmethod
    def for_run(kernel: Kernel, workload: Workload, normalize: bool | None) -> "Pass":
        """For a method that calls `expect` with this `normalize`. None: it makes its own passes."""
        work, least = workload.work, None
        if normalize is not None and workload.family.is_elliptical and not workload.gaps:
            least = kernel.free_precision(workload)
        # On a CPU a review costs only its overhead, and a pass made in vain can cost far more.
        costly = workload.device.type == "cpu" and work > 32 * SMALL
        waste = min(0.3, kernel.review / work) if costly else math.inf
        return Pass(kernel, workload, bool(normalize), least, interval=8, waste=waste)

    def suited_to(self, p: Parameters, rows: Rows) -> "Pass":
        """For a few passes near `p` that no review will guard: as careful as any model asks."""
        (m, k), n = p.logits.shape, rows.x.shape[-2]
        workload = replace(self.workload, n_models=m, n_components=k, n_rows=n)
        pass_ = Pass.for_run(self.kernel, workload, normalize=True)
        if pass_.least is None:
            return pass_
        return replace(pass_, precision=pass_.needed(p).max().reshape(1).cpu().numpy())

    def needed(self, p: Parameters) -> Tensor:
        """The precision that each model asks for, `(M,)`."""
        if self.least is None:
            return torch.zeros_like(p.logits[:, 0], dtype=torch.int64)
        return needed(p, self.workload.dtype, self.normalize).clamp(min=self.least)

    def expect(self, p: Parameters, rows: Rows) -> Statistics:
        """The E-step of `M` models, in the widest dtype."""
        wanted, device = self.precision, rows.x.device
        with full_precision(device):
            if wanted is None or wanted.min() == wanted.max():
                return self._expect(p, rows, Precision.EXACT if wanted is None else wanted[0])
            found = np.unique(wanted)
            places = [upload(np.flatnonzero(wanted == at), device) for at in found]
            parts = [
                self._expect(_tree.take(p, index), rows.for_models(index), at)
                for at, index in zip(found, places, strict=True)
            ]
            return _tree.join([_unpooled(part) for part in parts], places)

    def score(self, p: Parameters, rows: Rows, want: Want) -> Tensor:
        """An answer for each row, in the data's dtype."""
        p = _tree.cast(p, rows.x.dtype)
        with full_precision(rows.x.device):
            return self.kernel_for(rows).score(p, rows, want)

    def _expect(self, p: Parameters, rows: Rows, precision: int) -> Statistics:
        return self.kernel_for(rows).expect(p, rows, Precision(precision), self.normalize)

    def kernel_for(self, rows: Rows) -> Kernel:
        # A loader that masks at random can bring what the kernel was not chosen for.
        foreseen = self.workload
        surprise = rows.gaps > foreseen.gaps or (rows.labels is not None) > foreseen.labels
        return DIRECT if surprise else self.kernel


def _unpooled(statistics: Statistics) -> Statistics:
    """For tied components a kernel may return one covariance at one precision, and K at another."""
    moments, *others = statistics.moments
    spread = moments.covariance.expand(*statistics.count.shape, -1, -1)
    return replace(statistics, moments=(replace(moments, spread=spread), *others))
