"""What one pass over data yields."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

from torch import Tensor

from torchgmm._math.moments import Moments, ratio


class Mergeable(Protocol):
    """A summary of rows. Blocks, batches, online updates and processes all combine by `merge`."""

    def merge(self, other: Self) -> Self: ...


# Merges a summary with those of the other processes. A process that had no rows passes None.
Combine = Callable[[Any], Any]


def alone(summary: Any) -> Any:
    return summary


def merged(total: Any, other: Mergeable) -> Any:
    return other if total is None else total.merge(other)


@dataclass(frozen=True)
class Statistics:
    """For `M` models. A row counts toward a component by its weight times `r`.

    For EM, `r` is the posterior, and `score` the sum of weighted log-densities, `(M,)`.
    For L2E, `r` is the component's density, and `score` the weighted sum of `r²`, `(M, K)`.
    """

    count: Tensor
    moments: tuple[Moments, ...]
    score: Tensor

    @property
    def log_likelihood(self) -> Tensor:
        """For EM, the mean over the rows."""
        return ratio(self.score, self.count.sum(-1))

    def merge(self, other: "Statistics") -> "Statistics":
        pairs = zip(self.moments, other.moments, strict=True)
        moments = tuple(mine.merge(theirs, self.count, other.count) for mine, theirs in pairs)
        return Statistics(self.count + other.count, moments, self.score + other.score)

    def scaled(self, factor: Tensor) -> "Statistics":
        """As if each model's rows had `factor`, `(M,)`, times their weight."""
        return replace(self, count=self.count * factor.unsqueeze(-1), score=self.score * factor)
