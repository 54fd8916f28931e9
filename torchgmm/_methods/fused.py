"""Whole iterations of EM in Triton, in the place of `iterate.iterate`."""

from dataclasses import astuple, replace

from torchgmm import _tree
from torchgmm._methods import iterate as reference
from torchgmm._methods.em import EM
from torchgmm._methods.iterate import Progress
from torchgmm._methods.method import Method, State
from torchgmm._methods.momentum import Momentum
from torchgmm._methods.monotone import EMState
from torchgmm._methods.problem import Problem
from torchgmm._methods.stopping import Trend, thresholds
from torchgmm._passes.gpu.kernel import GpuKernel, variant_for
from torchgmm._passes.gpu.state import FusedState
from torchgmm._passes.rows import Data, for_models
from torchgmm._passes.statistics import alone
from torchgmm.families._gaussian.estimator import plain_floor

_RECORDED = 2**20  # objectives of one call, which the host reads


def declines(method: Method, state: State, problem: Problem, data: Data) -> str | None:
    kernel = problem.pass_.kernel
    if not isinstance(kernel, GpuKernel):
        return "the passes are not Triton's"
    if not (isinstance(data, list) and len(data) == 1 and problem.combine is alone):
        return "the rows are not one table in this process"
    if method._name != EM._name or problem.frozen or plain_floor(problem.estimator) is None:
        return "it has EM's plain M-step for the usual four covariance types, and no other"
    if not kernel.can_iterate(state.parameters, data[0]):
        return "it has failed its check on first use"
    return None


def iterate(
    method: Method, start: State, problem: Problem, data: Data, count: int, seed: int
) -> Progress:
    """A model that nears the variance floor leaves the kernel, and torch makes its iterations."""
    from torchgmm._passes.gpu import launch

    assert isinstance(start, EMState)
    (rows,), p, floor = data, start.parameters, plain_floor(problem.estimator)
    assert floor is not None
    momentum = start.momentum or Momentum.at_rest(p, enabled=False)
    fused = FusedState(p, start.objective, start.converged, **vars(start.trend), **vars(momentum))
    count = min(count, max(_RECORDED // len(p.logits), 32), 1024)
    rule = astuple(thresholds(problem))
    fused, objectives, n_iter = launch.iterate(
        variant_for(p, rows), fused, rows, floor, rule, count
    )
    state = replace(
        start,
        parameters=fused.parameters,
        objective=fused.objective,
        converged=fused.converged,
        floored=start.floored & (n_iter == 0),
        trend=Trend(fused.change, fused.streak),
        momentum=start.momentum and Momentum(fused.result, fused.t, fused.enabled),
    )
    progress = Progress(state, objectives.mT, n_iter.long())
    if not len(left := (n_iter == 0).nonzero().squeeze(-1)):
        return progress
    theirs = *_tree.take((start, problem), left), for_models(data, left)
    found = reference.iterate(method, *theirs, len(objectives), seed)
    found = replace(found, objectives=_tree.lengthened(found.objectives, len(objectives)))
    return _tree.put(progress, left, found)
