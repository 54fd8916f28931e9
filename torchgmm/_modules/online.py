"""The first rows of `partial_fit`.

A start from a few rows is poor, and online EM cannot undo it. So they are kept until there are
enough, and the model starts afresh from them whenever they have doubled.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm._inputs.observations import Observations

_MOST_CELLS = 2**24


@dataclass(frozen=True)
class EarlyRows:
    table: Observations
    used: int = 0  # rows at the last start

    def add(self, table: Observations) -> "EarlyRows":
        return EarlyRows(Observations.cat([self.table, table]), self.used)

    def _counts(self) -> Tensor:
        """For each data set, the observed values in its emptiest column."""
        assert self.table.weight is not None
        return ((self.table.weight > 0).unsqueeze(-1) & ~torch.isnan(self.table.x)).sum(-2).amin(-1)

    def suffice(self, n_rows: float) -> bool:
        return bool(self._counts().min() >= n_rows) or self.table.x.numel() > _MOST_CELLS

    def merit_a_start(self, n_components: int) -> bool:
        doubled = self.table.x.shape[-2] >= 2 * self.used
        return doubled and bool(self._counts().max() >= n_components)
