"""Metrics for mixtures and density heads, exact over any split into batches and processes.

Each is updated with `(p, x, sample_weight=None)`. `p` is a model with rows `x`, `(N, D)`, or a
`Mixture`, such as a head's, with one value for each entry of its batch, `(..., D)`. The `options`
are those of torchmetrics' `Metric`.

>>> p = Mixture([1.0], [[0.0]], covariances=[[[1.0]]])
>>> IntervalCoverage(0.9)(p, torch.tensor([0.0, 1.0, 2.0, 3.0]))
tensor(0.5000, dtype=torch.float64)
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from torchgmm._checks import real
from torchgmm._devices import moved, wide, widen
from torchgmm._distribution import overlap
from torchgmm._distribution.crps import crps
from torchgmm._distribution.mixture import Mixture
from torchgmm._inputs.arrays import as_tensor
from torchgmm._math import criteria
from torchgmm._modules.model import MixtureModel
from torchgmm.families._gaussian.given import refuse

__all__ = ["AIC", "BIC", "CRPS", "IntervalCoverage", "L2ELoss", "NegativeLogLikelihood"]


class _RowMean(Metric):
    """The weighted mean of a score for each row. Its sums are kept in float64."""

    is_differentiable = False
    higher_is_better: bool | None = False
    full_state_update = False
    total: Tensor
    weight: Tensor
    _setting: float | None = None

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # A MetricCollection shares the states of metrics that agree on their first batch, unless
        # those have other names. So each kind has an idle one of its own.
        for name in ("total", "weight", f"of {type(self).__name__} {self._setting}"):
            self.add_state(name, torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **options: Any) -> Any:
        """The sums follow to a device, unless it has no float64, and to no other dtype."""
        device = fn(torch.zeros((), dtype=torch.int64, device=self.device)).device
        if wide(device) != torch.float64:
            return self
        return super()._apply(lambda tensor: tensor.to(device), *args, **options)

    @abstractmethod
    def _score(self, p: Mixture, x: Tensor) -> Tensor: ...

    @torch.no_grad()
    def update(self, p: MixtureModel | Mixture, x: Any, sample_weight: Any = None) -> None:
        if isinstance(p, MixtureModel):
            if isinstance(sample_weight, str):
                sample_weight = p._spec.read(x, sample_weight).weight
            x, p = p._spec.vocabulary.encode(x), p.distribution()
        x = _values(p, moved(as_tensor(x), p.weights.device))
        weight = x.new_ones(x.shape[:-1]) if sample_weight is None else as_tensor(sample_weight)
        if weight.shape != x.shape[:-1]:
            raise ValueError(
                f"sample_weight must have shape {tuple(x.shape[:-1])}, one entry for each row, "
                f"not {tuple(weight.shape)}."
            )
        refuse(weight < 0, "sample_weight must be at least 0.")
        if weight.numel():
            self._add(self._score(p, x), weight)

    def _add(self, score: Tensor, weight: Tensor) -> None:
        score, weight = (t.to(self.device).double() for t in (score, weight))
        self.total += (score * weight).where(weight != 0, 0).sum()
        self.weight += weight.sum()

    def compute(self) -> Tensor:
        return self.total / self.weight


def _values(p: Mixture, x: Tensor) -> Tensor:
    """`x` with its feature axis, unless it would broadcast into more scores than it has rows."""
    if p.event_shape == (1,) and (x.shape == p.batch_shape or (x.ndim == 1 and not p.batch_shape)):
        x = x.unsqueeze(-1)
    wanted = p.batch_shape + p.event_shape
    if x.shape[-len(wanted) :] != wanted:
        raise ValueError(
            f"x must have a shape that ends in {tuple(wanted)}, a value for each distribution, "
            f"not {tuple(x.shape)}. Score a batch of models with their own score method."
        )
    return x


class NegativeLogLikelihood(_RowMean):
    """`−mean log p(x)`."""

    def _score(self, p: Mixture, x: Tensor) -> Tensor:
        return -p.log_prob(x)


class _Criterion(NegativeLogLikelihood):
    n_parameters: Tensor
    squares: Tensor
    fractions: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("n_parameters", torch.zeros((), dtype=torch.float64), dist_reduce_fx="max")
        for name in ("squares", "fractions"):
            self.add_state(name, torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def _add(self, score: Tensor, weight: Tensor) -> None:
        super()._add(score, weight)
        sums = criteria.WeightSums.of(weight.to(self.device).flatten())
        self.squares += sums.squares
        self.fractions += sums.fractions

    def _by(self, formula: Callable[..., Tensor]) -> Tensor:
        n_rows = criteria.WeightSums(self.weight, self.squares, self.fractions).n_rows
        return formula(-self.total / self.weight, self.n_parameters, n_rows)

    def update(self, p: MixtureModel | Mixture, x: Any, sample_weight: Any = None) -> None:
        if not isinstance(p, MixtureModel) or p.batch_shape:
            raise ValueError(
                f"{type(self).__name__} counts the parameters of one model. Pass a "
                "GaussianMixture or MixtureModel with no batch shape."
            )
        super().update(p, x, sample_weight)
        self.n_parameters.fill_(int(p._snapshot().n_parameters))


class BIC(_Criterion):
    """`k log N − 2 log L` of a model, with N as for its `bic`."""

    def compute(self) -> Tensor:
        return self._by(criteria.bic)


class AIC(_Criterion):
    """`2 k − 2 log L` of a model."""

    def compute(self) -> Tensor:
        return self._by(criteria.aic)


class L2ELoss(_RowMean):
    """`mean(∫p² − 2 p(x))`, for Gaussian components: a score that resists outliers."""

    def _score(self, p: Mixture, x: Tensor) -> Tensor:
        parameters = p._parameters
        parameters = parameters.with_matrices("L2ELoss")
        square = overlap.inner(parameters, parameters, widen(x.new_zeros(())))
        return square - 2 * widen(p.log_prob(x)).exp()


class CRPS(_RowMean):
    """The continuous ranked probability score, `E|X − x| − E|X − X′| / 2`.

    For one feature, in its units. Of several, take a `marginal`. It is exact for Gaussian
    components, and for others a quadrature that is good to about three digits.
    """

    def _score(self, p: Mixture, x: Tensor) -> Tensor:
        p._require_line("CRPS")
        return crps(p._parameters, x)


class IntervalCoverage(_RowMean):
    """The share of values in the region of probability `level`.

    Over one feature that is the central interval. Over several it is the region of highest density,
    which takes 10,000 draws or more from each distribution, and is NaN if a row has NaN. A count or
    a hurdle's zero on the edge of the interval is covered by the share of its probability that lies
    inside, so that a right model scores `level`.
    """

    higher_is_better = None

    def __init__(self, level: float = 0.9, **options: Any) -> None:
        self._setting = self.level = real("level", level, positive=True, below=1)
        super().__init__(**options)

    def _score(self, p: Mixture, x: Tensor) -> Tensor:
        if p.event_shape != (1,):
            inner = 1 - p.tail_probability(x)
            return (inner <= self.level).to(inner.dtype).masked_fill(inner.isnan(), torch.nan)
        x = widen(x)
        high, edges = p.cdf(x), (0.5 - self.level / 2, 0.5 + self.level / 2)
        family, info = p._parameters.family, torch.finfo(x.dtype)
        jumps = family.discrete_columns(1)[0] or family.has_atoms
        low = p.cdf(x - x.abs() * info.eps - info.tiny) if jumps else high
        share = (high.clamp(*edges) - low.clamp(*edges)) / (high - low)
        inside = (high == high.clamp(*edges)).to(high.dtype)
        return inside.where(high <= low, share)
