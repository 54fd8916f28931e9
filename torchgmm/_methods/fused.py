"""Whole iterations of EM in Triton, in the place of `iterate.iterate`."""

from dataclasses import astuple

import torch
from torch import Tensor

from torchgmm._methods import iterate as reference
from torchgmm._methods.em import EM
from torchgmm._methods.iterate import Progress, finite
from torchgmm._methods.method import Method, State
from torchgmm._methods.momentum import Momentum
from torchgmm._methods.monotone import EMState
from torchgmm._methods.problem import Problem
from torchgmm._methods.stopping import Trend, thresholds
from torchgmm._passes.gpu import trust
from torchgmm._passes.gpu.kernel import GpuKernel, variant_for
from torchgmm._passes.gpu.variant import GpuVariant
from torchgmm._passes.kernel import Workload
from torchgmm._passes.pass_ import Pass
from torchgmm._passes.reference import REFERENCE
from torchgmm._passes.rows import Data, Rows
from torchgmm._passes.statistics import alone
from torchgmm.families._gaussian.estimator import is_usual
from torchgmm.families._prior import Prior

_RECORDED = 2**20  # objectives of one call, which the host reads


def declines(method: Method, state: State, problem: Problem, data: Data) -> str | None:
    kernel = problem.pass_.kernel
    if not isinstance(kernel, GpuKernel):
        return "the passes are not Triton's"
    if not (isinstance(data, list) and len(data) == 1 and problem.combine is alone):
        return "the rows are not one table in this process"
    if method._name != EM._name or problem.frozen or not is_usual(problem.estimator):
        return "it has EM's M-step for the usual four covariance types, with nothing frozen"
    if not kernel.trust.allows(trial, _variant(state, data[0]), data[0].x.device):
        return "it has failed its check on first use"
    return None


def iterate(
    method: Method, start: State, problem: Problem, data: Data, count: int, seed: int
) -> Progress:
    (rows,), p = data, start.parameters
    count = min(count, max(_RECORDED // len(p.logits), 32), 1024)
    origin = problem.pass_.kernel.origin(p, rows, normalize=True)
    progress = _iterate(_variant(start, rows), method, start, problem, rows, origin, count)
    return finite(start, progress)


def _variant(state: State, rows: Rows) -> GpuVariant:
    p = state.parameters
    return variant_for(p, rows).in_one_program(p.n_components, rows.x.shape[-2])


def _iterate(
    variant: GpuVariant,
    method: Method,
    start: State,
    problem: Problem,
    rows: Rows,
    origin: Tensor,
    count: int,
) -> Progress:
    from torchgmm._passes.gpu import em

    assert isinstance(start, EMState)
    p, trend = start.parameters, start.trend
    momentum = start.momentum or Momentum.at_rest(p, enabled=False)
    pseudo_count = method._prior.concentration - 1 if method._prior else 0
    settings = [*astuple(thresholds(problem)), problem.one_step, pseudo_count]
    given = em.regularizer(variant, problem.estimator, p, settings)
    status = [start.objective, start.converged, start.floored, trend.change, trend.streak]
    status += [momentum.t, momentum.enabled, problem.total]
    p, result, table, objectives = em.iterate(
        variant, p, momentum.result, status, rows, origin, given, count
    )
    objective, converged, floored, change, streak, t, *_, n_iter, _ = table.unbind(-1)
    momentum = Momentum(result, t, momentum.enabled)
    trend = Trend(change, streak.long())
    state = EMState(
        p, objective, converged > 0, start.halted, floored > 0, trend, start.momentum and momentum
    )
    return Progress(state, objectives, n_iter.long())


def trial(variant: GpuVariant, device: torch.device) -> trust.Comparison:
    """Two iterations under a prior and a floor, after which momentum goes ahead."""
    p, rows, origin = trust.example(variant)
    method = EM(Prior(concentration=2), accelerate=True)
    total = rows.of_each_model(rows.weights().sum(-1))
    pass_ = Pass(REFERENCE, Workload.of(p.family, len(total), p.n_components, rows))
    scale = torch.ones_like(origin[:, 0])
    problem = Problem(trust.estimator(p), pass_, scale, total, torch.ones_like(total), tol=0)
    start = method._begin(p, problem)
    theirs, (state, there, origin) = trust.placed(variant, rows, (start, problem, origin), device)
    both = (
        _iterate(variant, method, state, there, theirs, origin, 2),
        reference.iterate(method, start, problem, [rows], 2, seed=0),
    )
    found, wanted = ((each.state.parameters, each.objectives, each.n_iter) for each in both)
    return found, wanted
