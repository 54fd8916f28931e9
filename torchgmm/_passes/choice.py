"""The kernels, and the choice among them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import is_ordinary
from torchgmm._distribution.parameters import Parameters
from torchgmm._passes.cpu.kernel import CpuKernel
from torchgmm._passes.cpu.student import StudentKernel
from torchgmm._passes.direct import DIRECT
from torchgmm._passes.gpu.kernel import GpuKernel
from torchgmm._passes.kernel import Kernel, Want, Workload
from torchgmm._passes.lifted import LiftedKernel
from torchgmm._passes.noise import NoiseKernel
from torchgmm._passes.rows import Rows
from torchgmm._passes.tied import TiedKernel
from torchgmm._passes.whitened import WHITENED
from torchgmm.families._background import Background

_GPU, _OTHERS = GpuKernel(), (CpuKernel(), StudentKernel(), LiftedKernel())
KERNELS: list[Kernel] = [
    _GPU,
    TiedKernel(),
    *_OTHERS,
    *map(NoiseKernel, (_GPU, *_OTHERS)),
    WHITENED,
    DIRECT,
]


def choose(*workloads: Workload) -> Kernel:
    """The first kernel that wins on any of the workloads, which differ in size alone."""
    return next(kernel for kernel in KERNELS if any(map(kernel.wins, workloads)))


def is_plain(tree: object) -> bool:
    """Whether the values are all there is to these tensors: nobody wants a gradient or a trace."""
    if torch.compiler.is_compiling():
        return False
    tensors = _tree.leaves(tree)
    tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return not tracked and all(map(is_ordinary, tensors))


def score(p: Parameters, x: Tensor, want: Want = "log_prob", gaps: bool = False) -> Tensor:
    """An answer for each row of `x`, `(*B, N, D)` in the dtype of `p`.

    Differentiable, and never waits for a device. A background has a last column in `"joint"`,
    none in `"posterior"`, and the label −1.
    """
    if (background := p.background) is not None:
        return _before(background, p.clusters, x, want, gaps)
    kernel: Kernel = DIRECT
    rows = Rows(x, gaps=gaps)
    if is_plain((p, x)):
        batch = torch.broadcast_shapes(p.batch_shape, x.shape[:-2])
        if batch.numel() * x.shape[-2]:
            workload = Workload.of(p.family, batch.numel(), p.n_components, rows, plain=True)
            kernel = choose(replace(workload, scoring=True))
    if kernel is DIRECT:  # which broadcasts, where the others need one flat batch
        return DIRECT.score(p, rows, want)
    p, shape = p.detach().expand(batch).reshape(batch.numel()), x.shape[-2:]
    x = x.detach() if math.prod(x.shape[:-2]) == 1 else x.detach().expand(*batch, *shape)
    answer = kernel.score(p, Rows(x.reshape(-1, *shape), gaps=gaps), want)
    return answer.reshape(*batch, *answer.shape[1:])


def _before(background: Background, p: Parameters, x: Tensor, want: Want, gaps: bool) -> Tensor:
    if want == "log_prob":
        return background.mixed(score(p, x, want, gaps).unsqueeze(-2), x, gaps).squeeze(-2)
    joint = score(p, x, "joint", gaps)
    if want == "posterior":
        return background.posterior(joint, x, gaps)
    joint = background.beside(joint, x, gaps)
    return joint if want == "joint" else (joint.argmax(-1) + 1) % joint.shape[-1] - 1
