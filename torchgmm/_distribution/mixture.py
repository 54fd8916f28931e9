"""The mixture as a torch distribution."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, register_kl

from torchgmm import _tree
from torchgmm._checks import real, whole
from torchgmm._devices import full_precision, moved, upload, working_dtype
from torchgmm._distribution import clustering, conditionals, divergences, modes, quantiles, tails
from torchgmm._distribution.arguments import Spread, gaussian_parameters
from torchgmm._distribution.containers import holding
from torchgmm._distribution.parameters import Parameters
from torchgmm._distribution.support import support
from torchgmm._formats.migrations import upgrade
from torchgmm._math import matrices as mx
from torchgmm._vocabulary import Vocabulary
from torchgmm.families import Gaussian
from torchgmm.families._any_gaussian import is_gaussian
from torchgmm.families._gaussian import given

Shape = torch.Size | Sequence[int]
Dims = int | str | Sequence[int | str]


@holding("_parameters")
class Mixture(Distribution, _tree.Opaque):
    """`p(x) = Σ_k w_k N(x | μ_k, Σ_k)`, with batch shape `B` and event shape `(D,)`.

    It keeps the autograd graph of its arguments. `MixtureModel.distribution()` also makes these
    for other families.

    Args:
        weights: `(*B, K)`, which are normalized. Give these or `logits`.
        means: `(*B, K, D)`.
        covariances: In the shape of `covariance_type`. Give these or `scale_tril`.
        scale_tril: Lower Cholesky factors, `(*B, K, D, D)`.
        validate_args: Have `log_prob` refuse values outside the support. It is off unless given,
            since it waits for a GPU.
        loadings: `W`, `(*B, K, D, rank)`, for covariances `W Wᵀ + diag(variances)`.
        variances: With those, `(*B, K, D)`.

    >>> p = Mixture([0.5, 0.5], [[-1.0], [1.0]], covariances=torch.ones(2, 1, 1))
    >>> p.variance
    tensor([2.])
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    has_rsample = True
    _missing = False
    _vocabulary = Vocabulary()

    def __init__(
        self,
        weights: Any = None,
        means: Any = None,
        *,
        logits: Any = None,
        covariances: Any = None,
        scale_tril: Any = None,
        covariance_type: str = "full",
        validate_args: bool | None = None,
        loadings: Any = None,
        variances: Any = None,
    ) -> None:
        spread = Spread(covariance_type, covariances, scale_tril, loadings, variances)
        self._hold(gaussian_parameters(weights, logits, means, spread))
        self._validate_args = bool(validate_args)

    @staticmethod
    def from_responsibilities(
        x: Any,
        responsibilities: Any,
        *,
        covariance_type: str = "full",
        reg_covar: float | None = None,
    ) -> "Mixture":
        """One M-step, differentiable in the rows, `(*B, N, D)`, and their shares, `(*B, N, K)`.

        A row counts by the sum of its shares. A component with none has weight 0.
        """
        family = Gaussian(covariance_type)
        return Mixture._of(clustering.from_responsibilities(family, x, responsibilities, reg_covar))

    @staticmethod
    def _of(
        parameters: Parameters, missing: bool = False, names: Vocabulary | None = None
    ) -> "Mixture":
        mixture = Mixture.__new__(Mixture)
        mixture._hold(parameters)
        mixture._missing, mixture._vocabulary = missing, names or Mixture._vocabulary
        return mixture

    def _like(self, parameters: Parameters, dims: list[int] | None = None) -> "Mixture":
        """Another over the same features, or over some."""
        names = self._vocabulary if dims is None else self._vocabulary.of_features(dims)
        other = Mixture._of(parameters, self._missing, names)
        other._validate_args = self._validate_args
        return other

    def _hold(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self.has_rsample = is_gaussian(parameters.family)
        event_shape = torch.Size([parameters.n_features])
        super().__init__(parameters.batch_shape, event_shape, validate_args=False)

    def expand(self, batch_shape: Shape, _instance: Any = None) -> "Mixture":
        return self._like(self._parameters.broadcast(batch_shape))

    def __getitem__(self, index: Any) -> "Mixture":
        """Some mixtures of the batch, indexed as a tensor of shape `B` would be."""
        p, count = self._parameters, self.batch_shape.numel()
        places = torch.arange(count, device=p.logits.device).reshape(self.batch_shape)[index]
        return self._like(p.at(places))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgrade("pickled distribution", state))

    def __repr__(self) -> str:
        p = self._parameters
        return (
            f"Mixture({p.family}, n_components={p.n_components}, n_features={p.n_features}, "
            f"batch_shape={tuple(self.batch_shape)})"
        )

    @property
    def support(self) -> constraints.Constraint:
        return support(self._parameters)

    # Parameters and moments

    @property
    def weights(self) -> Tensor:
        """`(*B, K)`. They leave out the share of a model's noise."""
        return self._parameters.shares

    @property
    def means(self) -> Tensor:
        """Each component's expected value, `(*B, K, D)`."""
        return self._parameters.family.means(self._parameters.components)

    @property
    def scale_tril(self) -> Tensor:
        """`(*B, K, D, D)` for every covariance type."""
        return self._each(self._parameters.ellipsoids("scale_tril").scale_tril())

    @property
    def covariance_matrices(self) -> Tensor:
        """`(*B, K, D, D)` for every covariance type."""
        return self._each(self._parameters.ellipsoids("covariance_matrices").rounded_covariance())

    def _each(self, matrix: Tensor) -> Tensor:
        return mx.to_dense(matrix).expand(*self._parameters.logits.shape, -1, -1)

    @property
    def mean(self) -> Tensor:
        return self._parameters.mean()

    @property
    def mode(self) -> Tensor:
        """The highest point of the density that a climb from the components finds, `(*B, D)`."""
        with full_precision(self._parameters.logits.device):
            return modes.mode(self._parameters.with_matrices("mode"))

    @property
    def variance(self) -> Tensor:
        return self._parameters.variance()

    @property
    def covariance_matrix(self) -> Tensor:
        """Of the whole mixture, `(*B, D, D)`."""
        p = self._parameters.with_matrices("covariance_matrix")
        each = mx.to_dense(p.normal().rounded_covariance())
        weights, apart = self.weights, self.means - self.mean.unsqueeze(-2)
        with full_precision(each.device):
            within = torch.einsum("...k,...kij->...ij", weights, each)
            between = (weights.unsqueeze(-1) * apart).mT @ apart
        return within + (between + between.mT) / 2

    # Densities

    def log_prob(self, value: Tensor) -> Tensor:
        """In torch's axis order: `(..., *B, D)` to `(..., *B)`."""
        if self._validate_args:
            self._validate_sample(self._with(value, self.event_shape[0])[1])
        found = self._at(value, lambda p, rows: p.log_prob(rows, self._missing).unsqueeze(-1))
        return found[..., 0]

    def posterior(self, value: Tensor) -> Tensor:
        """The probability of each component: `(..., *B, D)` to `(..., *B, K)`."""
        return self._at(value, lambda p, rows: p.posterior(rows, self._missing))

    def tail_probability(self, value: Tensor) -> Tensor:
        """The share of the mass whose density is no higher, as in `MixtureModel`: `(..., *B)`."""
        return self._at(value, lambda p, rows: tails.tail_probability(p, rows)[..., None])[..., 0]

    def log_prob_rows(self, x: Tensor) -> Tensor:
        """In the module's axis order: `(*B, N, D)` to `(*B, N)`."""
        p, x = self._with_rows(x, "log_prob")
        return p.log_prob(x, self._missing)

    def posterior_rows(self, x: Tensor) -> Tensor:
        """In the module's axis order: `(*B, N, D)` to `(*B, N, K)`."""
        p, x = self._with_rows(x, "posterior")
        return p.posterior(x, self._missing)

    def _with_rows(self, x: Tensor, counterpart: str) -> tuple[Parameters, Tensor]:
        p, x = self._with(self._vocabulary.encode(x), self.event_shape[0])
        if x.ndim < 2:
            raise ValueError(f"x must have shape (*B, N, D), not {tuple(x.shape)}.")
        self._broadcast(x.shape[:-2], f"For shape (..., *B, D), call {counterpart}.")
        return p, x

    def _with(self, value: Any, width: int) -> tuple[Parameters, Tensor]:
        """The parameters and `value` in the more precise of their dtypes."""
        p = self._parameters
        if not isinstance(value, Tensor):
            value = as_floats(value, p.logits)
        if value.shape[-1:] != (width,):
            raise ValueError(
                f"Values must have {width} feature(s) on their last axis, but their shape is "
                f"{tuple(value.shape)}. For one feature, add that axis with unsqueeze(-1)."
            )
        dtype = working_dtype(torch.promote_types(p.logits.dtype, value.dtype))
        return _tree.cast(p, dtype), value.to(dtype)

    def _broadcast(self, shape: Shape, remedy: str) -> torch.Size:
        try:
            return torch.broadcast_shapes(shape, self.batch_shape)
        except RuntimeError:
            raise ValueError(
                f"The values' leading shape {tuple(shape)} does not broadcast with the batch "
                f"shape {tuple(self.batch_shape)}. {remedy}"
            ) from None

    def _at(self, value: Tensor, query: Callable[[Parameters, Tensor], Tensor]) -> Tensor:
        """Turn the sample axes into rows, answer `(*B, N, ·)`, and turn them back."""
        p, value = self._with(self._vocabulary.encode(value), self.event_shape[0])
        shape = self._broadcast(
            value.shape[:-1], "For shape (*B, N, D), call log_prob_rows or posterior_rows."
        )
        samples = shape[: len(shape) - len(self.batch_shape)]
        rows = value.reshape(samples.numel(), *value.shape[len(samples) :]).movedim(0, -2)
        answer = query(p, rows).movedim(-2, 0)
        return answer.reshape(*shape, answer.shape[-1])

    # Sampling

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        rows = self._parameters.sample(math.prod(sample_shape))
        return rows.movedim(-2, 0).reshape(*sample_shape, *self.batch_shape, *self.event_shape)

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        """Samples whose gradients are unbiased for the weights, the means and the covariances."""
        if not self.has_rsample:
            self._parameters.normal("rsample")
        x = self.sample(sample_shape)
        if not torch.is_grad_enabled():
            return x
        with full_precision(x.device):
            return conditionals.reparameterize(self._parameters, x)

    # Derived distributions

    def marginal(self, dims: Dims) -> "Mixture":
        """The mixture of the features `dims`, by position or by name, in that order."""
        kept = self._dims(dims)
        return self._like(conditionals.marginal(self._parameters, kept), kept)

    def condition(self, dims: Dims, values: Any) -> "Mixture":
        """The mixture of the other features, given `values`, `(..., len(dims))`, for `dims`.

        The values can be a data frame, and for a column of words they can be words.
        """
        given = self._dims(dims)
        rest = [dim for dim in range(self.event_shape[0]) if dim not in given]
        if not rest:
            raise ValueError("dims names every feature. Leave at least one to describe.")
        values = self._vocabulary.of_features(given).encode_values(values)
        p, values = self._with(values, len(given))
        self._broadcast(values.shape[:-1], "Give values of shape (..., *B, len(dims)).")
        with full_precision(values.device):
            return self._like(conditionals.condition(p, given, values), rest)

    def temper(self, t: float) -> "Mixture":
        """With the logits over `t`, and the covariances times `t`. Below 1 it is sharper."""
        p, t = self._parameters, real("t", t, positive=True)
        if p.background is not None:
            raise ValueError("Noise has no temperature. Temper a model without it.")
        p = p.with_normal(p.shapes("temper").stretched(t**0.5))
        return self._like(Parameters(p.family, (p.logits / t).log_softmax(-1), p.components))

    def _dims(self, dims: Dims) -> list[int]:
        size, each = self.event_shape[0], [dims] if isinstance(dims, str) else dims
        if not isinstance(each, Tensor) and np.ndim(each) == 1:
            each = [self._vocabulary.place_of(d) if isinstance(d, str) else d for d in each]  # type: ignore[union-attr]
        listed = torch.as_tensor(each, device="cpu").reshape(-1).tolist()
        valid = [dim % size for dim in listed if type(dim) is int and -size <= dim < size]
        if not listed or len(set(valid)) != len(listed):
            raise ValueError(f"dims must be distinct features from 0 to {size - 1}, not {dims}.")
        return valid

    def cdf(self, value: Tensor) -> Tensor:
        """For one feature: values `(..., 1)` to probabilities `(...)`."""
        self._require_line("cdf")
        return quantiles.cdf(*self._with(value, 1)).squeeze(-1)

    def icdf(self, value: Tensor | float) -> Tensor:
        """For one feature: probabilities `(...)` to values `(..., 1)`. See `quantiles`."""
        self._require_line("icdf")
        return quantiles.icdf(self._parameters, self._levels(value).unsqueeze(-1))

    def quantiles(self, q: Any) -> Tensor:
        """Of each feature, at the probabilities `q`: `(len(q), *B, D)`.

        They are differentiable, except for counts: the least whose CDF reaches `q`.
        """
        q = self._levels(q)
        if q.ndim > 1:
            raise ValueError(f"q must be a list of probabilities, not of shape {tuple(q.shape)}.")
        given.refuse(~((q >= 0) & (q <= 1)), "q must be from 0 to 1. Divide percentages by 100.")
        return quantiles.icdf(self._parameters, q.reshape(-1, *[1] * len(self.batch_shape), 1))

    def _levels(self, q: Any) -> Tensor:
        like = self._parameters.logits
        return moved(q, like.device) if isinstance(q, Tensor) else as_floats(q, like)

    def _require_line(self, purpose: str) -> None:
        if self.event_shape[0] != 1:
            raise ValueError(
                f"{purpose} needs one feature, not {self.event_shape[0]}. Call marginal first."
            )

    # Divergences

    def l2_distance(self, other: "Mixture", normalize: bool = False) -> Tensor:
        """`∫ (p − q)²`, exactly.

        It overflows or vanishes as D grows. `normalize` divides it by `∫p² + ∫q²`, which leaves a
        number from 0 to 1 in any units.
        """
        if not isinstance(other, Mixture):
            raise TypeError("l2_distance needs another Mixture. Pass model.distribution().")
        self._require_same_space(other)
        return divergences.l2_distance(self._parameters, other._parameters, normalize)

    def kl(self, other: Distribution, n_samples: int = 1000) -> Tensor:
        """An unbiased estimate of `KL(p ‖ q)`, differentiable in both.

        Gaussian components are summed over, each with its own draws: twice `n_samples` in all.
        """
        scalar = other.event_shape == () and self.event_shape == (1,)
        if not scalar:
            self._require_same_space(other)
        p = self.expand(self._broadcast(other.batch_shape, "Give a q of the same batch shape."))

        def log_ratio(x: Tensor) -> Tensor:
            return p.log_prob(x) - other.log_prob(x.squeeze(-1) if scalar else x)

        if p.has_rsample:
            return divergences.expectation(p._parameters, log_ratio, whole("n_samples", n_samples))
        return divergences.sampled_kl(p, log_ratio, whole("n_samples", n_samples))

    def entropy(self, n_samples: int = 1000) -> Tensor:
        """An unbiased estimate of `−E log p(x)`, `(*B,)`, from `n_samples` draws.

        It is differentiable. For Gaussian components only their overlap is estimated, so it is
        exact for one.
        """
        n_samples = whole("n_samples", n_samples)
        if self.has_rsample:
            return divergences.gaussian_entropy(self._parameters, n_samples)
        return divergences.sampled_kl(self, lambda x: -self.log_prob(x), n_samples)

    def _require_same_space(self, other: Distribution) -> None:
        if other.event_shape != self.event_shape:
            raise ValueError(
                f"The other distribution has event shape {tuple(other.event_shape)}, and this one "
                f"{tuple(self.event_shape)}. Wrap an elementwise one in Independent(q, 1)."
            )


@register_kl(Mixture, Mixture)
@register_kl(Mixture, Distribution)
def _kl(p: Mixture, q: Distribution) -> Tensor:
    return p.kl(q)


@register_kl(Distribution, Mixture)
def _kl_from(p: Distribution, q: Mixture) -> Tensor:
    scalar = p.event_shape == () and q.event_shape == (1,)
    if not scalar:
        q._require_same_space(p)
    p = p.expand(q._broadcast(p.batch_shape, "Give distributions of the same batch shape."))
    return divergences.sampled_kl(
        p, lambda x: p.log_prob(x) - q.log_prob(x[..., None] if scalar else x), 1000
    )


def as_floats(value: Any, like: Tensor) -> Tensor:
    if hasattr(value, "__array__") and not isinstance(value, Tensor):
        value = np.array(value, dtype=np.float64)  # torch takes few layouts
    if isinstance(value, Tensor):
        return value.to(like.device, like.dtype)
    return upload(torch.as_tensor(value, dtype=like.dtype, device="cpu"), like.device)
