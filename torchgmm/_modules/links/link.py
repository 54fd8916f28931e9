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
    """

    family: Family
    sizes: list[int]

    @abstractmethod
    def start(self, y: Tensor | None) -> tuple[Tensors, list[Tensor]]:
        """The units, and biases for the first outputs, from any targets, `(N, D)` with NaN."""

    @abstractmethod
    def log_probs(self, outputs: Outputs, units: Tensors, y: Tensor, seen: Tensor | None) -> Tensor:
        """Each component's, `(K, n)`, of the `seen` cells of `y`, `(n, D)`, or else of all."""

    @abstractmethod
    def components(self, outputs: Outputs, units: Tensors) -> Tensors:
        """Of batch shape `(n,)`."""

    def best_order(self, seen: Tensor) -> Tensor | None:
        """Of the rows, if `log_probs` is faster in one."""
        return None


def softly_within(bound: float, values: Tensor) -> Tensor:
    return (values * (1 / bound)).tanh() * bound
