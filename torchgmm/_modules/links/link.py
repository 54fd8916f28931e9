"""What a head asks of its family."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from torch import Tensor

from torchgmm._tree import Tensors
from torchgmm.families._family import Family

# Each is `(size, n)`. Rows come last, where operations on them vectorize.
Outputs = Sequence[Tensor]


class Link(ABC):
    """It holds no tensors. The head keeps its `units`: the frame in which outputs are about 1.

    Attributes:
        family: Of the predictions.
        sizes: Of the outputs that it needs for each row.
        predictors: The units to which a linear model's prediction for each row can be added.
        widening: For each output, what to add to it to make the components e times as wide.
    """

    family: Family
    sizes: list[int]
    predictors: tuple[str, ...]
    widening: list[float]

    @abstractmethod
    def start(self, y: Tensor | None) -> tuple[Tensors, list[Tensor]]:
        """The units, and biases for the first outputs, from any targets, `(N, D)` with NaN."""

    @abstractmethod
    def log_probs(self, outputs: Outputs, units: Tensors, y: Tensor, seen: Tensor | None) -> Tensor:
        """Each component's, `(K, n)`, of the `seen` cells of `y`, `(n, D)`, or else of all."""

    @abstractmethod
    def components(self, outputs: Outputs, units: Tensors) -> Tensors:
        """Of batch shape `(n,)`."""

    @property
    def n_predictors(self) -> int:
        """The numbers in those units."""
        units, _ = self.start(None)
        return sum(units[name].numel() for name in self.predictors)

    def best_order(self, seen: Tensor) -> Tensor | None:
        """Of the rows, if `log_probs` is faster in one."""
        return None


def start_from(link: Link, y: Tensor) -> tuple[Tensors, list[Tensor]]:
    """`link.start`, once the targets are checked."""
    if y.isinf().any():
        raise ValueError("y has infinity. Drop such targets, or make them NaN and mask them.")
    if (empty := y.isnan().all(0)).any():
        raise ValueError(
            f"y has no value in column {int(empty.nonzero()[0])}. Give rows that have some."
        )
    require_support(link.family, y)
    return link.start(y)


def shifted(link: Link, units: Tensors, by: Tensor) -> Tensors:
    """Units for each row of `by`, `(n, ·)`, which has the link's predictors side by side."""
    parts = by.split([units[name].numel() for name in link.predictors], -1)
    pairs = zip(link.predictors, parts, strict=True)
    return units | {k: units[k] + part.unflatten(-1, units[k].shape) for k, part in pairs}


def require_support(family: Family, y: Tensor, first_row: int = 0) -> None:
    if (outside := family.unsupported(y, None)) is not None and outside[0].any():
        row, column = outside[0].nonzero()[0].tolist()
        raise ValueError(
            f"y has {float(y[row, column]):g} in row {first_row + row}, column {column}, but must "
            f"hold {outside[1]}. Correct it, or choose another family."
        )


def require_unwhitened(family: Family, whiten: bool | None) -> None:
    if whiten:
        raise ValueError(f"{family} has no covariances to whiten. Leave whiten out.")


def softly_within(bound: float, values: Tensor) -> Tensor:
    return (values * (1 / bound)).tanh() * bound
