"""The host's side of whole iterations of EM."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from torchgmm._devices import upload
from torchgmm._distribution.parameters import Parameters
from torchgmm._math import matrices as mx
from torchgmm._math.moments import ratio
from torchgmm._passes.gpu import frames as framing
from torchgmm._passes.gpu import iterations, launch, small
from torchgmm._passes.gpu.launch import Sweep
from torchgmm._passes.gpu.tables import Components, Regularizer, Workspace
from torchgmm._passes.gpu.variant import GpuVariant
from torchgmm._passes.rows import Rows
from torchgmm.families._estimator import Estimator
from torchgmm.families._gaussian.estimator import GaussianEstimator
from torchgmm.families._gaussian.wishart import Wishart

_BLIND = 16  # iterations that the host launches before it looks whether all have stopped


def regularizer(
    variant: GpuVariant, estimator: Estimator, p: Parameters, settings: list[float]
) -> Regularizer:
    """`settings` are all but the last, which is the prior's."""
    assert isinstance(estimator, GaussianEstimator)
    floor, prior, zero = estimator.floor, estimator.prior, p.logits.new_zeros(())
    mean = unit = precision = rows = covariance = zero
    if isinstance(prior, Wishart):
        mean, unit, precision = prior.mean, zero + 1, prior.precision[:, 0]
        rows, covariance = prior.rows[..., 0, 0], ratio(prior.scale, prior.rows)
    elif prior is not None:  # whose log-density has a constant, which is that of this unit
        unit, rows = math.e * mx.diagonal(prior.covariance), prior.rows[..., 0, 0]
        own = prior.covariance
        covariance = mx.to_dense(own) if variant.dense else own
    variance = zero if floor.variance is None else floor.variance
    negligible = zero if floor.negligible is None else floor.negligible
    excused = floor.redundant + variance
    columns = floor.ridge, floor.eps, floor.least, variance, negligible, excused, mean, unit
    (n_models, k), shape = p.logits.shape, p.normal().factor.shape[-2:]
    settings = [*settings, isinstance(prior, Wishart)]
    return Regularizer(
        torch.cat([each.expand(n_models, 1, p.n_features) for each in columns], 1),
        precision.expand(n_models).contiguous(),
        rows.expand(n_models, k).contiguous(),
        launch.padded(covariance.expand(n_models, 1, *shape), variant),
        upload(torch.tensor(settings, dtype=torch.float64, device="cpu"), zero.device),
    )


def iterate(
    variant: GpuVariant,
    p: Parameters,
    result: Parameters,
    status: list[Tensor],
    rows: Rows,
    origin: Tensor,
    given: Regularizer,
    most: int,
) -> tuple[Parameters, Parameters, Tensor, Tensor]:
    """At `most` so many iterations, from the entries of the status up to `TOTAL`.

    Returns the next parameters, the last result, the new status, and the objectives, `(M, most)`.
    """
    sweep = Sweep.of(variant, p, rows, origin, "posterior")
    own, last = (launch.components_of(each, variant) for each in (p, result))
    most = most if variant.small else min(most, _BLIND)
    none = torch.zeros_like(status[0])
    table = torch.stack([*status, none + most, none, none], -1)
    rest = last, sweep.frames, launch.room_for_estimates(own), given
    w = Workspace(own, *rest, table, none.new_zeros(most, len(none)))
    if variant.small:
        sums, sizes = none.new_empty(*sweep.sizes, sweep.record), (sweep.n_rows, sweep.weighted)
        tensors = sweep.data, w, sums
        sweep.on_components(small.iterate, *tensors, *sweep.sizes, *sizes, variant, per_model=True)
    else:
        sweep.on_components(framing.enter, own, sweep.frames, *sweep.sizes, variant)
        launches = _launches(variant)
        for _ in range(most + 1):  # with one to spare for a pass that is repeated
            arguments = w, sweep.sums(), *sweep.sizes, variant
            for first, stop, per_model in launches:
                sweep.on_components(iterations.update, *arguments, first, stop, per_model=per_model)
    return _parameters(own, p), _parameters(w.result, p), table, w.objectives.mT


def _launches(variant: GpuVariant) -> list[tuple[int, int, bool]]:
    """The range of stages in each, and whether it has a program for each model."""
    starts = [iterations.MOMENTS, iterations.DECIDE, iterations.ADVANCE, iterations.END]
    starts += [iterations.FACTORS] * variant.dense + [iterations.COVARIANCES] * variant.shared
    per_model = iterations.DECIDE.value, iterations.COVARIANCES.value
    numbers = sorted(each.value for each in starts)
    return [(first, stop, first in per_model) for first, stop in pairwise(numbers)]


def _parameters(own: Components, like: Parameters) -> Parameters:
    _, n_factors, _, width = like.normal().factor.shape
    factor = own.factor[:, :n_factors, :, :width]
    return Parameters(like.family, own.logit, {"means": own.mean, "factor": factor})
