"""Counts and categories: the outputs are added to the parameters that suit all targets together."""

import math

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import full_precision
from torchgmm._modules.links.link import Link, Outputs, require_unwhitened, softly_within
from torchgmm._tree import Tensors
from torchgmm.families._family import Family
from torchgmm.families._summary import ColumnSummary
from torchgmm.families._tabular import tabular

_BOUND = 15.0  # in logs and logits


class DiscreteLink(Link):
    def __init__(
        self, family: Family, n_components: int, n_features: int, whiten: bool | None
    ) -> None:
        require_unwhitened(family, whiten)
        if tabular(family).awaits_levels:
            raise ValueError("A head must know its size. Give the family as Categorical(n_levels).")
        self.family, self.n_components, self.n_features = family, n_components, n_features
        components = family.placeholder(n_components, n_features)
        self.shapes = {name: tuple(leaf.shape) for name, leaf in components.items()}
        self.sizes = [math.prod(shape) for shape in self.shapes.values()]

    @property
    def predictors(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(name for name in self.shapes if name != "log_dispersion")

    @property
    def widening(self) -> list[float]:  # type: ignore[override]
        return [0.0] * len(self.sizes)

    def start(self, y: Tensor | None) -> tuple[Tensors, list[Tensor]]:
        one, each = (self.family.placeholder(k, self.n_features) for k in (1, self.n_components))
        biases = [(each[name] - one[name]).flatten() for name in self.shapes]
        return one if y is None else self._overall(y, _tree.apply(lambda t: t.to(y), one)), biases

    def _overall(self, y: Tensor, vague: Tensors) -> Tensors:
        """One component for all rows. It has seen each level once more, and so can learn it."""
        n_levels = vague[self.family.tensor_names()[0]][0, 0].numel()
        codes = torch.arange(max(n_levels, 2), dtype=y.dtype, device=y.device)
        imagined = codes.unsqueeze(-1).expand(-1, self.n_features)
        y = torch.cat([y, imagined]).unsqueeze(0)
        if (outside := self.family.unsupported(y, None)) is not None:  # a column with fewer levels
            y = y.masked_fill(outside[0], torch.nan)
        return _tree.take(self.family.broad(ColumnSummary.of(y)), 0)

    def log_probs(self, outputs: Outputs, units: Tensors, y: Tensor, seen: Tensor | None) -> Tensor:
        y = y.to(torch.promote_types(y.dtype, outputs[0].dtype))
        rows = (y if seen is None else y.where(seen, torch.nan)).unsqueeze(-2)
        with full_precision(y.device):
            each = self.family.log_prob(self.components(outputs, units), rows, seen is not None)
        return each.squeeze(-1).mT.to(outputs[0].dtype)

    def components(self, outputs: Outputs, units: Tensors) -> Tensors:
        return {
            name: units[name].to(part.dtype) + softly_within(_BOUND, part.mT.unflatten(-1, shape))
            for (name, shape), part in zip(self.shapes.items(), outputs, strict=True)
        }
