"""Momentum for an iteration that converges slowly, with restarts.

After the t-th update in a row that was kept, the next pass is made beyond its result, by
`t / (t + 3)` of the way from the result before. If the objective is lower there, that pass is
thrown away, and the iteration goes on from the result itself. An iteration still costs one pass.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import any_or_unknown
from torchgmm._distribution.parameters import Parameters, log_weights
from torchgmm._methods.problem import Problem


@dataclass(frozen=True)
class Momentum:
    result: Parameters  # of the last update that was kept
    t: Tensor  # 0 where the next pass is made at `result` itself, and −1 before there is one
    enabled: Tensor

    @staticmethod
    def at_rest(start: Parameters, enabled: bool = True) -> "Momentum":
        t = torch.full_like(start.logits[:, 0], -1)
        return Momentum(start, t, torch.full_like(t, enabled, dtype=torch.bool))

    @property
    def is_ahead(self) -> Tensor:
        return self.t > 0

    def push(
        self, result: Parameters, brake: Tensor, problem: Problem
    ) -> tuple["Momentum", Parameters]:
        """Take in a result, and say where to make the next pass: at the result, if `brake`."""
        t = (self.t + 1) * (self.enabled & ~brake)
        ahead = _beyond(result, self.result, t / (t + 3), problem)
        t = t * problem.estimator.admits(ahead.components, result.components)
        if any_or_unknown(resting := t == 0):
            ahead = _tree.where(resting, result, ahead)
        return Momentum(result, t, self.enabled), ahead


def _beyond(p: Parameters, before: Parameters, share: Tensor, problem: Problem) -> Parameters:
    """In a straight line, which keeps what is frozen, tied or proportional as it is."""

    def extend(now: Tensor, then: Tensor) -> Tensor:
        return now.lerp(then, _tree.along(-share, now))

    step = (p.logits - before.logits).nan_to_num(0, 0, 0)  # a weight of 0 stays 0
    logits = torch.addcmul(p.logits, share.unsqueeze(-1), step).log_softmax(-1)
    if "weights" in problem.frozen:
        logits = log_weights(problem.respect_weights(logits.exp(), p.weights))
    return Parameters(p.family, logits, _tree.apply(extend, p.components, before.components))
