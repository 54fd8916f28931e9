"""A mixture's answer for each row, by a kernel where nobody wants a gradient."""

import math
from dataclasses import replace

from torch import Tensor

from torchgmm import _tree
from torchgmm._distribution.parameters import Parameters
from torchgmm._passes.kernel import Want, Workload
from torchgmm._passes.pass_ import Pass, is_plain
from torchgmm._passes.reference import REFERENCE, answer
from torchgmm._passes.rows import Rows
from torchgmm.families._background import Background


def score(p: Parameters, x: Tensor, want: Want = "log_prob", missing: bool = False) -> Tensor:
    """An answer for each row of `x`, `(*B, N, D)` in the dtype of `p`.

    Differentiable, and never waits for a device. A background has a last column in `"joint"`,
    none in `"posterior"`, and the label −1.
    """
    if (background := p.background) is not None:
        return _before(background, p.clusters, x, want, missing)
    if not is_plain((p, x)):
        return answer(p, x, want, missing)
    batch, shape = _tree.broadcast_shapes(p.batch_shape, x.shape[:-2]), x.shape[-2:]
    workload = Workload.of(p.family, batch.numel(), p.n_components, Rows(x, missing=missing))
    pass_ = Pass.choose(replace(workload, purpose="score"))
    if pass_.kernel is REFERENCE or not workload.work:
        return answer(p, x, want, missing)

    # A kernel needs one flat batch.
    p = p.detach().expand(batch).reshape(batch.numel())
    x = x.detach() if math.prod(x.shape[:-2]) == 1 else x.detach().expand(*batch, *shape)
    found = pass_.score(p, Rows(x.reshape(-1, *shape), missing=missing), want)
    return found.reshape(*batch, *found.shape[1:])


def _before(background: Background, p: Parameters, x: Tensor, want: Want, missing: bool) -> Tensor:
    if want == "log_prob":
        return background.mixed(score(p, x, want, missing).unsqueeze(-2), x, missing).squeeze(-2)
    joint = score(p, x, "joint", missing)
    if want == "posterior":
        return background.posterior(joint, x, missing)
    joint = background.beside(joint, x, missing)
    return joint if want == "joint" else (joint.argmax(-1) + 1) % joint.shape[-1] - 1
