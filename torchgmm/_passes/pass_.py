"""A pass over the rows: by the first kernel that takes it, as precisely as each model needs."""

import logging
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import full_precision, is_ordinary, widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._passes import noise
from torchgmm._passes.cpu.kernel import CpuKernel
from torchgmm._passes.gpu.kernel import GpuKernel
from torchgmm._passes.kernel import SMALL, Kernel, Want, Workload
from torchgmm._passes.low_rank import LowRankKernel
from torchgmm._passes.precision import Precision
from torchgmm._passes.products import ProductsKernel
from torchgmm._passes.reference import REFERENCE
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm.families._estimator import Estimator
from torchgmm.families._noisy import Noisy, without_noise

KERNELS: list[Kernel] = [GpuKernel(), CpuKernel(), ProductsKernel(), LowRankKernel()]

log = logging.getLogger("torchgmm")


@dataclass(frozen=True)
class Pass:
    kernel: Kernel
    workload: Workload

    @staticmethod
    def choose(workload: Workload) -> "Pass":
        alone = replace(workload, family=without_noise(workload.family))
        if alone.family is not workload.family:
            alone = replace(alone, purpose="step")  # since the weights of its rows change
            if workload.work <= SMALL or workload.labels:
                return Pass(REFERENCE, workload)
        for kernel in KERNELS:
            if (reason := kernel.declines(alone)) is None:
                log.debug("%s takes %s", kernel, workload)
                return Pass(kernel, workload)
            log.debug("%s declines: %s", kernel, reason)
        return Pass(REFERENCE, workload)

    @staticmethod
    def for_step(p: Parameters, rows: Rows, normalize: bool = True) -> "Pass":
        workload = Workload.of(p.family, len(p.logits), p.n_components, rows)
        workload = replace(workload, purpose="step", normalize=normalize)
        return Pass.choose(workload) if is_plain((p, rows)) else Pass(REFERENCE, workload)

    def preference(self) -> int:
        """The lower, the earlier its kernel is asked."""
        return [*KERNELS, REFERENCE].index(self.kernel)

    def kernel_for(self, rows: Rows) -> Kernel:
        # A loader that masks at random can bring what the kernel was not chosen for.
        unforeseen = (
            rows.missing > self.workload.missing or (rows.labels is not None) > self.workload.labels
        )
        return REFERENCE if unforeseen else self.kernel

    def prepare(self, rows: Rows) -> Rows:
        """For many passes over the same rows."""
        family = self.workload.family
        with full_precision(rows.x.device):
            return rows if isinstance(family, Noisy) else self.kernel.prepare(family, rows)

    def expect(
        self, p: Parameters, rows: Rows, estimator: Estimator, normalize: bool = True
    ) -> Statistics:
        """The E-step of `M` models, in the widest dtype, and accurate enough for this M-step.

        With `normalize`, rows count by their responsibilities, as in EM. Without it they count by
        each component's density, as in L2E.
        """
        kernel = self.kernel_for(rows)
        if kernel is not REFERENCE and p.background is not None:

            def clusters(some: Parameters, theirs: Rows, models: slice) -> Statistics:
                return self.expect(some, theirs, _tree.take(estimator, models))

            return noise.expect(p, rows, partial(self.score, want="log_prob"), clusters)
        with full_precision(rows.x.device):
            return _expect(kernel, kernel.precisions(p, rows), p, rows, estimator, normalize)

    def score(self, p: Parameters, rows: Rows, want: Want) -> Tensor:
        """An answer for each row, in the data's dtype. A background counts in each component."""
        kernel, p = self.kernel_for(rows), _tree.apply(widen, p)
        if kernel is not REFERENCE and p.background is not None and want == "log_prob":
            x, own = rows.block(slice(None)).x, self.score(p.clusters, rows, want).unsqueeze(-2)
            return _tree.cast(p.background, x.dtype).mixed(own, x, missing=False).squeeze(-2)
        with full_precision(rows.x.device):
            if p.background is None and kernel is not REFERENCE:
                for precision in kernel.precisions(p, rows):
                    if precision.centred:
                        return kernel.score(p, rows, precision, want)
                    origin = kernel.origin(p, rows, normalize=True)
                    if _suits_scores(precision, p, rows, origin):
                        return kernel.score(p, rows, precision, want)
            return REFERENCE.score(p, rows, Precision(rows.x.dtype, centred=True), want)


def _suits_scores(precision: Precision, p: Parameters, rows: Rows, origin: Tensor) -> bool:
    """A square must not overflow either, which in `expect` the statistics would show."""
    low, high = rows.x.aminmax()
    tame = (low > -1e12) & (high < 1e12)
    return bool((tame & ~precision.too_low_for(p, origin, rows.x.dtype).any()).cpu().numpy())


def _expect(
    kernel: Kernel,
    precisions: list[Precision],
    p: Parameters,
    rows: Rows,
    estimator: Estimator,
    normalize: bool,
) -> Statistics:
    """At the first precision. The models for which that is too low go on to the next.

    They go alone, unless the pass is so small that dividing it would take longer.
    """
    if not precisions:
        return REFERENCE.expect(p, rows, REFERENCE.precisions(p, rows)[-1], normalize)
    precision, *higher = precisions
    if precision.centred and not higher:
        return kernel.expect(p, rows, precision, normalize)

    origin, found = None if precision.centred else kernel.origin(p, rows, normalize), None
    inaccurate = precision.too_low_for(p, origin, rows.x.dtype)
    if not (flags := inaccurate.cpu().numpy()).any():
        found = kernel.expect(p, rows, precision, normalize)
        if not normalize:  # such weights vanish some standard deviations out, which bounds it
            return found
        inaccurate = precision.lost(found, origin, rows.x.dtype, estimator)
        if not (flags := inaccurate.cpu().numpy()).any():
            return found
    worth_dividing = 16 * SMALL if higher else SMALL / 4  # the reference is far slower
    if flags.all() or Workload.of(p.family, len(flags), p.n_components, rows).work < worth_dividing:
        return _expect(kernel, higher, p, rows, estimator, normalize)

    def again(models: Tensor, precisions: list[Precision]) -> Statistics:
        some, theirs = _tree.take((p, estimator), models)
        return _expect(kernel, precisions, some, rows.for_models(models), theirs, normalize)

    low, rest = inaccurate.nonzero().squeeze(-1), (~inaccurate).nonzero().squeeze(-1)
    parts = (
        again(low, higher),
        again(rest, precisions) if found is None else _tree.take(found, rest),
    )
    return _tree.join([_unpooled(part) for part in parts], [low, rest])


def _unpooled(statistics: Statistics) -> Statistics:
    """For tied components, one kernel returns one covariance, and another K of them."""
    moments, *others = statistics.moments
    spread = moments.covariance.expand(*statistics.count.shape, -1, -1)
    return replace(statistics, moments=(replace(moments, spread=spread), *others))


def is_plain(tree: object) -> bool:
    """Whether the values are all there is to these tensors: nobody wants a gradient or a trace."""
    if torch.compiler.is_compiling():
        return False
    tensors = _tree.leaves(tree)
    tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return not tracked and all(map(is_ordinary, tensors))
