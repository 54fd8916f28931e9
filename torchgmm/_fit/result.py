"""How a fit ended."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._distribution.parameters import Parameters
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

    def of_some(self, models: Tensor) -> "Result":
        some = _tree.take(self, models)
        return replace(some, history=some.history[:, : int(some.n_iter.max())])

    def first_components(self, size: int) -> "Result":
        """Without the padding after them. What they all share has one entry, and stays."""
        names = "parameters", "with_prior", "point_masses", "unused"
        each = {name: getattr(self, name) for name in names}
        return replace(self, **_tree.apply(lambda leaf: leaf[:, :size], each))

    def revised(self, models: Tensor, others: "Result", taken: Tensor) -> "Result":
        """With the `others` of some `models` in the place of their own, where they are `taken`."""
        n_models = len(self.n_iter)
        every = torch.arange(n_models + len(models), device=models.device)
        index = every[:n_models].index_put((models[taken],), every[n_models:][taken])
        return join([self, others], [every]).of_some(index)


def join(parts: list[Result], places: list[Tensor]) -> Result:
    """The results of several fits as one batch."""
    longest = max(part.history.shape[-1] for part in parts)
    padded = [
        replace(r, history=padded_history(r.history, r.log_likelihood, longest)) for r in parts
    ]
    return _tree.join(padded, places)


def padded_history(history: Tensor, log_likelihood: Tensor, length: int) -> Tensor:
    """Over `length` iterations. For a fit that made none, its log-likelihood stands in."""
    return _tree.lengthened(history if history.shape[-1] else log_likelihood.unsqueeze(-1), length)
