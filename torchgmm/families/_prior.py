"""The conjugate prior of a maximum a posteriori fit."""

from dataclasses import dataclass
from typing import Any

from torchgmm._checks import real


@dataclass(frozen=True, kw_only=True, eq=False)
class Prior:
    """A Dirichlet prior on the weights and a normal-inverse-Wishart prior on each Gaussian.

    `Σ ~ InverseWishart(dof, scale)` and `μ ~ N(mean, Σ / mean_precision)`. What is left out is
    scaled from the data. Other families take `mean_precision` as a number of imagined rows at
    the data's mean.

    Args:
        concentration: Of the symmetric Dirichlet, at least 1. At 1 it is flat.
        mean: A number or `(D,)`. By default the data's mean.
        mean_precision: How many rows the prior on a mean is worth.
        dof: By default `D + 2`.
        scale: A variance, `(D,)` variances or a `(D, D)` matrix. By default the data's
            covariance over `K^(2/D)`. Beyond 16 features, both follow the rows of a component.
    """

    concentration: float = 1.0
    mean: Any = None
    mean_precision: float = 0.01
    dof: float | None = None
    scale: Any = None

    def __post_init__(self) -> None:
        if real("concentration", self.concentration) < 1:
            raise ValueError(
                f"concentration must be at least 1, not {self.concentration}: "
                "below 1 the posterior has no maximum."
            )
        real("mean_precision", self.mean_precision)
        if self.dof is not None:
            real("dof", self.dof, positive=True)


def check_prior(prior: object) -> None:
    """As a method's option."""
    if not (prior is None or isinstance(prior, Prior) or prior == "auto"):
        raise ValueError(f"prior must be None, 'auto' or a Prior, not {prior!r}.")
