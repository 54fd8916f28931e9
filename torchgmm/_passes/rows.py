"""Rows of data as a pass sees them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import any_or_unknown
from torchgmm._distribution.parameters import Parameters
from torchgmm.families._family import Family
from torchgmm.families._gaussian.deconvolution import WithErrors


@dataclass(frozen=True)
class Prepared:
    """What the matrix-product kernel computes once of each data set."""

    origin: Tensor  # (S, 1, D)
    t: Tensor | None  # (S, F, N): the sufficient statistics about it, if they are few
    scatter: Tensor | None  # (S, 1, D, D), for tied components


@dataclass(frozen=True)
class Rows:
    """`N` rows of each of `S` data sets, for `M` models.

    Attributes:
        x: `(S, N, D)`. Rows of weight 0 hold harmless values.
        weight: `(S, N)`, or None for 1.
        labels: `(S, N)`, with −1 for unknown.
        missing: Whether NaN in `x` means not observed.
        source: The data set of each model, `(M,)`. None: model m has set m, or all share the one.
        errors: The known covariance of each row's noise, `(S, N, D or D²)`.
    """

    x: Tensor
    weight: Tensor | None = None
    labels: Tensor | None = None
    missing: bool = False
    source: Tensor | None = None
    prepared: Prepared | None = None
    errors: Tensor | None = None

    def family_for(self, family: Family) -> Family:
        """The family of their `values`, if this is that of the rows without their errors."""
        if self.errors is None:
            return family
        return WithErrors(family, dense_errors=self.errors.shape[-1] > self.x.shape[-1])

    def model_for(self, p: Parameters) -> Parameters:
        return p if self.errors is None else replace(p, family=self.family_for(p.family))

    @property
    def values(self) -> Tensor:
        return self.x if self.errors is None else torch.cat([self.x, self.errors], -1)

    def for_models(self, index: Tensor | slice) -> "Rows":
        """The data of some of the models, with no copy."""
        if len(self.x) == 1:
            return self
        if self.source is not None:
            return replace(self, source=self.source[index])
        return _tree.take(self, index) if isinstance(index, slice) else replace(self, source=index)

    def block(self, span: Tensor | slice) -> "Rows":
        """Some of the rows, with one data set for each model or one for all."""
        x, weight, labels, errors = (
            None if leaf is None else self.of_each_model(leaf[:, span])
            for leaf in (self.x, self.weight, self.labels, self.errors)
        )
        assert x is not None
        return Rows(x, weight, labels, self.missing, errors=errors)

    def of_each_model(self, leaf: Tensor, models: slice = slice(None)) -> Tensor:
        """From one entry for each data set to one for each of the `models`, or one for all."""
        return leaf[models] if self.source is None else leaf.index_select(0, self.source[models])

    def weights(self) -> Tensor:
        return self.x.new_ones(self.x.shape[:-1]) if self.weight is None else self.weight

    def count_for_nothing(self) -> bool:
        return not self.x.shape[-2] or (self.weight is not None and not self.weight.any())

    def obey_labels(self, log_joint: Tensor) -> Tensor:
        """Rule out, in `(M, K, N)`, every component but its own for a labelled row."""
        if self.labels is None:
            return log_joint
        labels = self.labels.unsqueeze(-2)
        components = torch.arange(log_joint.shape[-2], device=labels.device).unsqueeze(-1)
        own = torch.where(labels == components, log_joint.clamp(min=-1e30), -torch.inf)
        return torch.where(labels < 0, log_joint, own)


Data = Iterable[Rows]  # can be iterated again and again. A list is in memory


def for_models(data: Data, models: Tensor) -> Data:
    some = _OfModels(data, models)
    return list(some) if isinstance(data, list) else some


@dataclass(frozen=True)
class _OfModels:
    data: Data
    models: Tensor

    def __iter__(self) -> Iterator[Rows]:
        return (rows.for_models(self.models) for rows in self.data)


def fill_padding(x: Tensor, weight: Tensor) -> Tensor:
    """Replace rows of weight 0, which may hold anything, by a row that counts.

    It is of their own set if that has one, and else of another, so it is in the family's support.
    If no row at all counts, they are zeros.
    """
    counts = (weight != 0).unsqueeze(-1)
    if not any_or_unknown(~counts):
        return x
    own = x.detach().take_along_dim(weight.argmax(-1)[..., None, None], -2)
    has_one = counts.any(-2, keepdim=True)
    first = has_one.flatten().byte().argmax(0, keepdim=True)
    spare = own.where(has_one, 0).reshape(-1, x.shape[-1]).index_select(0, first)
    return x.where(counts, own.where(has_one, spare))
