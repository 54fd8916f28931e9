"""A head's mixture, which makes its parameters only when more than `log_prob` is asked of it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchgmm import _tree
from torchgmm._devices import any_or_unknown
from torchgmm._distribution.containers import holding
from torchgmm._distribution.mixture import Mixture, as_floats
from torchgmm._distribution.parameters import Parameters
from torchgmm._modules.links.link import Link, Outputs, shifted
from torchgmm._tree import Tensors
from torchgmm.families._any_gaussian import is_gaussian


@holding("_logits", "_outputs", "_units", "_made", "_ask_units")
class Prediction(Mixture):
    """It holds all that it needs of the head, which may change. Its `logits` are `(K, n)`."""

    _ask_units: Callable[[Tensor], Tensors | None] | None = None  # of a head that awaits targets

    def __init__(
        self,
        link: Link,
        logits: Tensor,
        outputs: Outputs,
        units: Tensors,
        batch: torch.Size,
        n_features: int,
    ) -> None:
        self._link, self._logits, self._outputs, self._units = link, logits, outputs, units
        self._made: Parameters | None = None
        self.has_rsample = is_gaussian(link.family)
        Distribution.__init__(self, batch, torch.Size([n_features]), validate_args=False)

    @property
    def _parameters(self) -> Parameters:  # type: ignore[override]
        if self._made is None:
            # Whoever asks first, later callers get the graph if the outputs have one.
            with _keeping_graph(self._logits.requires_grad):
                self._made = self._make(lambda leaf: leaf)
        return self._made

    def _make(self, cast: Callable[[Tensor], Tensor]) -> Parameters:
        logits, outputs = _tree.apply(cast, (self._logits, self._outputs))
        components = self._link.components(outputs, self._units)
        p = Parameters(self._link.family, logits.mT.log_softmax(-1), components)
        return p.reshape(*self.batch_shape)

    def _shifted(self, by: Tensor) -> "Prediction":
        """With each mixture's own row of `by` added to the link's predictors."""
        units = shifted(self._link, self._units, by)
        sizes = self.batch_shape, self.event_shape[0]
        return Prediction(self._link, self._logits, self._outputs, units, *sizes)

    def log_prob(self, value: Tensor) -> Tensor:
        batch, (n_features,) = self.batch_shape, self.event_shape
        if isinstance(value, Tensor) and _is_one_each(value, batch, n_features):
            y = as_targets(value, batch, n_features)
            if self._ask_units is not None and (units := self._ask_units(y)) is not None:
                self._units, self._made, self._ask_units = units, None, None
            return self._score(y)
        return super().log_prob(value)

    def _with(self, value: Any, width: int) -> tuple[Parameters, Tensor]:
        """Targets of one feature may lack its axis, as for the head."""
        if not isinstance(value, Tensor):
            value = as_floats(value, self._logits)
        lacks = width == 1 and value.shape == self.batch_shape and value.ndim
        return super()._with(value.unsqueeze(-1) if lacks else value, width)

    def _score(self, y: Tensor, seen: Tensor | None = None) -> Tensor:
        """Of the `seen` cells of one target for each mixture."""
        rows = y.reshape(-1, y.shape[-1])
        seen = None if seen is None else seen.reshape(rows.shape)
        lost = rows.isnan() if seen is None else rows.isnan() & seen
        # Such a row scores NaN, and has no gradient, which would spoil that of all the others.
        spoilt = any_or_unknown(lost)
        rows = rows.masked_fill(lost, 0) if spoilt else rows
        each = self._link.log_probs(self._outputs, self._units, rows, seen)
        log_prob = (self._logits + each).logsumexp(0) - self._logits.logsumexp(0)
        log_prob = log_prob.masked_fill(lost.any(-1), torch.nan) if spoilt else log_prob
        return log_prob.reshape(y.shape[:-1])


def _is_one_each(y: Tensor, batch: torch.Size, n_features: int) -> bool:
    if y.ndim == len(batch):
        return n_features == 1 and y.shape == batch
    return y.ndim == len(batch) + 1 and y.shape == (*batch, n_features)


def as_targets(y: Tensor, batch: torch.Size | None, n_features: int) -> Tensor:
    """With the axis of the features, which one alone may lack."""
    if batch is None:
        batch = y.shape if n_features == 1 and y.shape[-1:] != (1,) else y.shape[:-1]
    if not _is_one_each(y, batch, n_features):
        raise ValueError(
            f"y must have shape {(*batch, n_features)}, one target of {n_features} feature(s) for "
            f"each row of h, not {tuple(y.shape)}. To broadcast, call head(h).log_prob(y)."
        )
    return y if y.ndim > len(batch) else y.unsqueeze(-1)


def _keeping_graph(wanted: bool) -> AbstractContextManager[object]:
    if wanted and not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():
        return torch.inference_mode(False)  # which also turns gradients on
    return torch.set_grad_enabled(wanted)
