"""How a fit ended."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._distribution.parameters import Parameters
from torchgmm._methods.method import Method, State
from torchgmm._methods.problem import Problem
from torchgmm._tree import Tensors


@dataclass(frozen=True)
class Result:
    """Each tensor has one entry for each of `M` models."""

    parameters: Parameters
    objective: Tensor
    log_likelihood: Tensor  # NaN until `Fit.finish` has made a pass for it
    converged: Tensor
    degenerate: Tensor
    regularized: Tensor
    with_prior: Tensor  # (M, K): the components that had the default prior
    point_masses: Tensor  # (M, K)
    unused: Tensor  # (M, K): those that the method emptied
    n_iter: Tensor
    history: Tensor  # (M, iterations): a model that stopped early repeats its last value
    extras: Tensors  # the method's own fields of the report
    # What a module keeps of the data
    total: Tensor
    counted: Tensor  # the rows that its weights count as
    scale: Tensor  # (M, D)
    ridge: Tensor
    floor: Tensor
    redundant: Tensor
    unseen: Tensor  # the columns in which a model that has rows saw no value

    @staticmethod
    def of(
        method: Method, state: State, problem: Problem, n_iter: Tensor, history: Tensor
    ) -> "Result":
        (p, degenerate), estimator = method._estimate(state, problem), problem.estimator
        alive, counted = p.logits > -torch.inf, problem.counted
        with_prior = alive & (False if problem.with_prior is None else problem.with_prior)
        rows = state.parameters.shares * counted.unsqueeze(-1)
        bounds = estimator.bounds(problem.scale)
        return Result(
            parameters=p,
            objective=state.objective,
            log_likelihood=torch.full_like(state.objective, torch.nan),
            converged=state.converged,
            degenerate=degenerate,
            regularized=(with_prior | (alive & estimator.at_floor(p.components))).any(-1),
            with_prior=with_prior,
            point_masses=alive & estimator.point_masses(p.components),
            unused=(rows < 0.5) & (rows < rows.amax(-1, keepdim=True)) & method._empties,
            n_iter=n_iter,
            history=history,
            extras=state.extras,
            total=problem.total,
            counted=counted,
            scale=problem.scale,
            ridge=bounds.ridge,
            floor=bounds.floor,
            redundant=bounds.redundant,
            unseen=torch.zeros_like(bounds.redundant),
        )

    def of_some(self, models: Tensor) -> "Result":
        some = _tree.take(self, models)
        return replace(some, history=some.history[:, : int(some.n_iter.max())])

    def first_components(self, size: int) -> "Result":
        """Without the padding after them. What they all share has one entry, and stays."""
        names = "parameters", "with_prior", "point_masses", "unused"
        each = {name: getattr(self, name) for name in names}
        return replace(self, **_tree.apply(lambda leaf: leaf[:, :size], each))

    def revised(self, models: Tensor, others: "Result") -> "Result":
        """With `others` in the place of these `models`."""
        if len(models) == len(self.n_iter):
            return others
        length = max(self.history.shape[-1], others.history.shape[-1])
        result = _tree.put(self._padded(length), models, others._padded(length))
        return replace(result, history=result.history[:, : int(result.n_iter.max())])

    def _padded(self, length: int) -> "Result":
        return replace(self, history=padded_history(self.history, self.log_likelihood, length))


def join(parts: list[Result], places: list[Tensor]) -> Result:
    """The results of several fits as one batch."""
    longest = max(part.history.shape[-1] for part in parts)
    return _tree.join([part._padded(longest) for part in parts], places)


def padded_history(history: Tensor, log_likelihood: Tensor, length: int) -> Tensor:
    """Over `length` iterations. For a fit that made none, its log-likelihood stands in."""
    return _tree.lengthened(history if history.shape[-1] else log_likelihood.unsqueeze(-1), length)
