"""The links of the families that are built on others."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torchgmm._devices import columns_of
from torchgmm._modules.links.elliptical import GaussianLink
from torchgmm._modules.links.link import Link, Outputs
from torchgmm._tree import Tensors
from torchgmm.families import Hurdle, LogNormal, Product
from torchgmm.families._family import Family

Maker = Callable[[Family, int], Link]  # from a family and its number of columns


class LogNormalLink(GaussianLink):
    def __init__(
        self, family: Any, n_components: int, n_features: int, whiten: bool | None
    ) -> None:
        super().__init__(family.family, n_components, n_features, whiten)
        self.family = LogNormal(self.structure.name)

    def start(self, y: Tensor | None) -> tuple[Tensors, list[Tensor]]:
        return super().start(None if y is None else y.log())

    def log_probs(self, outputs: Outputs, units: Tensors, y: Tensor, seen: Tensor | None) -> Tensor:
        y = y if seen is None else y.where(seen, 1)
        logs = y.masked_fill(y <= 0, 1).log()
        each = super().log_probs(outputs, units, logs, seen)
        return each - logs.masked_fill(y <= 0, torch.inf).sum(-1).to(each.dtype)

    def components(self, outputs: Outputs, units: Tensors) -> Tensors:
        return LogNormal.outer(super().components(outputs, units))


class HurdleLink(Link):
    """Before a continuous family, to which a zero is a target that was not seen."""

    def __init__(self, inner: Link, n_components: int, n_features: int) -> None:
        self.inner, self.family, self.n_features = inner, Hurdle(inner.family), n_features
        self.sizes = [*inner.sizes, n_features * n_components]
        self.predictors, self.widening = (*inner.predictors, "zero_logit"), [*inner.widening, 0.0]

    def start(self, y: Tensor | None) -> tuple[Tensors, list[Tensor]]:
        if y is None:
            units, biases = self.inner.start(None)
            return units | {"zero_logit": torch.zeros(self.n_features)}, biases
        zeros, rest = (y == 0).sum(0), y.masked_fill(y == 0, torch.nan)
        logit = ((zeros + 1) / ((~rest.isnan()).sum(0) + 1)).log()
        rest = rest.masked_fill(rest.isnan().all(0), 0.5)  # which each family can take
        units, biases = self.inner.start(rest[~rest.isnan().all(-1)])
        return units | {"zero_logit": logit}, biases

    def _logits(self, outputs: Outputs, units: Tensors) -> Tensor:
        """`(D, K, n)`."""
        found = outputs[-1].unflatten(0, (self.n_features, -1))
        return found + units["zero_logit"].to(found.dtype).view(-1, self.n_features).mT.unsqueeze(1)

    def log_probs(self, outputs: Outputs, units: Tensors, y: Tensor, seen: Tensor | None) -> Tensor:
        logits, rest = self._logits(outputs, units), y != 0
        zero = (y == 0).to(logits.dtype).mT.contiguous().unsqueeze(1).expand_as(logits)
        cost = binary_cross_entropy_with_logits(logits, zero, reduction="none")
        if seen is not None:
            cost, rest = cost * seen.mT.unsqueeze(1), rest & seen
        return self.inner.log_probs(outputs[:-1], units, y, rest) - cost.sum(0)

    def components(self, outputs: Outputs, units: Tensors) -> Tensors:
        zeros = self._logits(outputs, units).transpose(0, -1).unsqueeze(-1)
        return self.inner.components(outputs[:-1], units) | {"zero_natural": zeros}


class ProductLink(Link):
    family: Product

    def __init__(self, family: Product, n_features: int, make: Maker) -> None:
        if family.named_columns:
            raise ValueError("A head's targets have no names. Give each part its positions.")
        family._require(n_features)
        self.links = [make(part.family, len(part.columns)) for part in family._parts]
        pairs = list(zip(self.links, family._parts, strict=True))
        self.family = Product([(link.family, part.columns) for link, part in pairs])
        self.sizes = [size for link in self.links for size in link.sizes]
        self.widening = [step for link in self.links for step in link.widening]
        self.predictors = tuple(p.prefix + name for link, p in pairs for name in link.predictors)

    def _each(self, outputs: Outputs, units: Tensors) -> Iterator[tuple[Link, Outputs, Tensors]]:
        rest = iter(outputs)
        for link, part in zip(self.links, self.family._parts, strict=True):
            yield link, tuple(itertools.islice(rest, len(link.sizes))), part.of(units)

    def start(self, y: Tensor | None) -> tuple[Tensors, list[Tensor]]:
        units, biases = [], []
        for link, part in zip(self.links, self.family._parts, strict=True):
            own, first = link.start(None if y is None else y[:, part.columns])
            units.append(own)
            biases += [*first, *[torch.zeros(1)] * (len(link.sizes) - len(first))]
        return self.family._named(units), biases

    def log_probs(self, outputs: Outputs, units: Tensors, y: Tensor, seen: Tensor | None) -> Tensor:
        each = []
        for (link, *own), part in zip(self._each(outputs, units), self.family._parts, strict=True):
            mask = None if seen is None else columns_of(seen, part.columns)
            each.append(link.log_probs(*own, columns_of(y, part.columns), mask))  # type: ignore[call-arg, arg-type]
        return sum(each[1:], each[0])

    def components(self, outputs: Outputs, units: Tensors) -> Tensors:
        return self.family._named(
            [link.components(own, frame) for link, own, frame in self._each(outputs, units)]
        )
