"""What the rest of the library asks of a kind of component."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from torchgmm import _tree
from torchgmm._devices import columns_of
from torchgmm._math.moments import Moments, ratio
from torchgmm._tree import Tensors
from torchgmm.families._estimator import Estimator, Held
from torchgmm.families._gaussian.structures import Structure
from torchgmm.families._prior import Prior
from torchgmm.families._summary import ColumnSummary, standardize


class Family(_tree.Opaque, ABC):
    """The formulas of one kind of component. A family holds no fitted parameters.

    `components` are the parameters of K components, each of shape `(*B, K, ...)`, or
    `(*B, 1, ...)` when all share it. Rows come as `(*B, N, D)`, and values for each component and
    row as `(*B, K, N)`. With `missing`, NaN in a row means not observed.

    The abstract methods are enough for EM, gradient ascent and the queries. The defaults of the
    others suit independent columns, whose parameters are `(*B, K, D)` and can be any real numbers.
    What only some families can do is in `HasMarginals`, `Tabular`, `Correlated` and
    `HasEllipsoids`.

    These members are internal. Users extend `ExponentialFamily`, so a new one must not have a name
    that they would give an attribute, such as `size`.
    """

    is_robust = False  # a stray row costs it little, and needs no component of its own
    is_elliptical = False  # it has means and covariances, even if behind a background
    is_normal = False  # the density is exactly normal, as the fast kernels require
    closed_form = False  # its M-step reaches the maximum, and does not merely go toward it
    has_atoms = False  # a column has both a density and a value with a probability of its own
    n_moments = 1  # that `moments` returns
    constraint: Constraint | None = None  # of each value, if torch has one for it

    @abstractmethod
    def log_prob(self, components: Tensors, x: Tensor, missing: bool = False) -> Tensor:
        """Each component's log-density at each row, which is −inf outside the support."""

    @abstractmethod
    def draw(
        self, components: Tensors, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """A row, `(*B, n, D)`, from each of the `chosen` components, `(*B, n)`."""

    @abstractmethod
    def means(self, components: Tensors) -> Tensor:
        """Each component's expected row, `(*B, K, D)`."""

    @abstractmethod
    def variances(self, components: Tensors) -> Tensor:
        """Each component's variance in each column, `(*B, K, D)`."""

    @abstractmethod
    def moments(
        self, components: Tensors, x: Tensor, shares: Tensor, missing: bool = False
    ) -> tuple[Moments, ...]:
        """Expected sufficient statistics, under `shares`, `(*B, K, N)`, that sum to 1 over N."""

    @abstractmethod
    def estimator(self, origin: Tensors, ridge: Tensor, dtype: torch.dtype) -> Estimator:
        """The M-step of `M` models held in `dtype`, made without a look at the data.

        Args:
            origin: Components, `(M, K or 1, ...)`, in whose units a floor can be set.
            ridge: What `reg_covar` adds to each column's variance, `(M, D)`.
        """

    @abstractmethod
    def placeholder(self, n_components: int, n_features: int) -> Tensors:
        """Distinct components for a model that has seen no data."""

    # The support

    def discrete_columns(self, n_features: int) -> list[bool]:
        """Which columns hold whole numbers only."""
        return [False] * n_features

    def unsupported(self, x: Tensor, components: Tensors | None) -> tuple[Tensor, str] | None:
        """The finite cells that no component can produce, and what is wanted in their place."""
        return None

    # Queries

    def describe(self, components: Tensors) -> Any:
        """The parameters as users read them."""
        return components

    def guess(self, components: Tensors, x: Tensor, posterior: Tensor) -> Tensor:
        """The best value for each cell of `x` if it is missing, `(*B, N, D)`."""
        return posterior.mT @ self.means(components)

    def marginal(self, components: Tensors, dims: list[int]) -> tuple["Family", Tensors]:
        """The components over these features alone, and their family."""
        return self, _tree.apply(lambda leaf: columns_of(leaf, dims), components)

    # Sizes

    def tensor_names(self) -> list[str]:
        """Of the tensors in `components`."""
        return list(self.placeholder(1, 1))

    def structures(self) -> list[Structure]:
        """Of the covariances that the components have, if any."""
        return []

    def n_features(self, components: Tensors) -> int:
        return self.means(components).shape[-1]

    def n_parameters(self, components: Tensors) -> Tensor | int:
        """Free parameters of all K components together."""
        n_axes = self.means(components).ndim - 2
        return sum(leaf.shape[n_axes:].numel() for leaf in components.values())

    def n_held(self, components: Tensors, held: Held) -> Tensor:
        """How many of those a fit leaves alone."""
        return self.n_parameters(components) * held.means.sum(-1) // held.means.shape[-1]

    def width(self, n_features: int) -> int:
        """Roughly how many numbers describe a component, which is also what a row costs it."""
        return 2 * n_features

    def row_cost(self, components: Tensors, n_components: int, missing: bool) -> int:
        """Elements of temporaries that one row takes in a pass of one model."""
        return self.n_features(components) * (1 + n_components) * (1 + missing)

    def min_rows(self, n_features: int) -> int:
        """The fewest rows that determine a component."""
        return 1

    # Fitting

    @property
    def has_spread(self) -> bool:
        """Whether a component can narrow without bound, so that a fit is regularized by default."""
        return bool(self.structures())

    def determining_share(self, components: Tensors) -> Tensor | float:
        """Of each component's rows, those that tell of its spread, `(*B, K)`."""
        return 1.0

    def estimator_for(
        self,
        summary: ColumnSummary,
        n_components: int,
        reg_covar: float | None,
        prior: Prior | None,
    ) -> Estimator:
        """For a whole fit, with floors and a prior that are scaled from its data."""
        if prior is not None:
            raise ValueError(f"{self} has no prior. Leave it out.")
        origin = self.origin(self.broad(summary), summary.scale)
        ridge = torch.full_like(summary.scale, reg_covar or 0)
        return self.estimator(origin, ridge, summary.x.dtype)

    def implied_moments(self, components: Tensors) -> tuple[Moments, ...]:
        """The moments of endless rows drawn from each component, for online EM."""
        raise ValueError(f"{self} cannot be fitted online. Call fit or em_step.")

    # Starts

    def broad(self, summary: ColumnSummary) -> Tensors:
        """One component, `(M, 1, ...)`, to stand in for any that a start finds no rows for."""
        n_models, n_features = summary.mean.shape
        one = self.placeholder(1, n_features)
        return _tree.apply(lambda leaf: leaf.to(summary.mean).expand(n_models, *leaf.shape), one)

    def convert(self, family: "Family", components: Tensors, weights: Tensor) -> Tensors:
        """The components of another family, as a start for this one."""
        raise ValueError(f"The start has {family} components, but the model has {self}.")

    def with_means(self, components: Tensors, means: Tensor) -> Tensors:
        """The components, moved to have these `means`, `(*B, K, D)`."""
        raise ValueError(
            f"{self} components cannot be set by their means. To give all their parameters, "
            "pass another model's distribution() as init, or load its state dict."
        )

    def views(self, x: Tensor, weight: Tensor, most: int) -> list[Tensor]:
        """Up to `most` sets of coordinates, free of units, in which to look for clusters."""
        return [standardize(x, weight)]

    def soften(
        self, count: Tensor, moments: tuple[Moments, ...], rows: Tensor
    ) -> tuple[Moments, ...]:
        """Mix some `rows` of what all clusters share into each, so that EM can leave a start."""
        # Where means are all that tells clusters apart, one row is enough: it rules out zeros.
        shares = ratio(count, count.sum(-1, keepdim=True)).unsqueeze(-2)
        share = (count + 1).reciprocal().unsqueeze(-1)

        def soften(leaf: Tensor) -> Tensor:
            flat = leaf.flatten(count.ndim)
            return flat.lerp(shares @ flat, share).reshape(leaf.shape)

        return _tree.apply(soften, moments)

    # Unconstrained coordinates, for gradients

    def origin(self, components: Tensors, scale: Tensor | None) -> Tensors:
        """A frame at `components` in which steps have no units.

        Its lengths are the columns' `scale`, `(*B, D)`, or else each component's own.
        """
        return components

    def move(self, origin: Tensors, step: Tensors) -> Tensors:
        """The components at `step` in a frame."""
        return _tree.apply(torch.add, origin, step)

    def step_to(self, origin: Tensors, components: Tensors) -> Tensors:
        """The inverse of `move`."""
        return _tree.apply(torch.sub, components, origin)

    # Identity

    def config(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON can hold them."""
        return {}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.config().items())
        return f"{type(self).__name__}({arguments})"


def outside(family: Family, x: Tensor) -> Tensor:
    """The cells that are outside its support."""
    found = family.unsupported(x, None)
    return torch.zeros_like(x, dtype=torch.bool) if found is None else found[0]


def is_linear(family: Family) -> bool:
    """Whether steps in a straight line keep to its covariance structures."""
    return all(structure.is_linear for structure in family.structures())


def require_linear(family: Family, purpose: str) -> None:
    """Refuse a structure that only its own M-step keeps."""
    for structure in family.structures():
        if not structure.is_linear:
            raise ValueError(
                f"{purpose} cannot keep to covariance_type={structure.name!r}. Fit it by EM, "
                "or use another type."
            )


def total_width(family: Family, n_components: int, n_features: int) -> int:
    """Roughly how many numbers describe all components."""
    shared = family.is_elliptical and family.structures()[0].shared
    return (1 if shared else n_components) * family.width(n_features)


def spread_out(n_components: int, n_features: int) -> Tensor:
    """Distinct points in (0, 1)^D, evenly spaced in each column, and on no axis or diagonal."""
    columns = torch.arange(n_features, device="cpu")
    keys = torch.arange(n_components, device="cpu").unsqueeze(-1) * (0.618034 * columns**1.5)
    even = ((keys % 1).argsort(dim=0, stable=True) + 0.5) / n_components
    return 0.5 + (even - 0.5) * torch.linspace(1, 0.5, n_features, device="cpu")
