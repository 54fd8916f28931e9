"""What a pass asks of a kernel, and the shapes by which a kernel is chosen."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchgmm._distribution.parameters import Parameters
from torchgmm._math.kmeans import Points
from torchgmm._passes.precision import Precision
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm.families._family import Family

# For each row: `log p(x)`, each `log w_k p_k(x)`, the responsibilities, or the likeliest component.
Want = Literal["log_prob", "joint", "posterior", "label"]

# Under this many multiplications, a pass of torch operations is all overhead.
SMALL = 2**21


@dataclass(frozen=True)
class Workload:
    """The shape of the passes to be made. It holds no value, so that a seed repeats its choice.

    Attributes:
        n_rows: Of each model.
        purpose: The passes of a `"fit"` go over the same rows. A `"step"` or a `"score"` must not
            wait for a device.
        normalize: As `expect` will mostly be called.
        n_passes: About how many will be made. Steps and scores too come again and again.
    """

    family: Family
    n_models: int
    n_components: int
    n_rows: int
    n_features: int
    dtype: torch.dtype
    device: torch.device
    missing: bool = False
    labels: bool = False
    purpose: Literal["fit", "step", "score"] = "fit"
    normalize: bool = True
    n_passes: int = 20

    @staticmethod
    def of(family: Family, n_models: int, n_components: int, rows: Rows) -> "Workload":
        x, labels = rows.x, rows.labels is not None
        shape = n_models, n_components, x.shape[-2], x.shape[-1]
        return Workload(rows.family_for(family), *shape, x.dtype, x.device, rows.missing, labels)

    @property
    def work(self) -> int:
        """Roughly the multiplications of a pass, with the softmax as 16."""
        per_row = self.n_components * (self.family.width(self.n_features) + 16)
        return self.n_models * self.n_rows * per_row * (4 if self.missing else 1)

    @property
    def is_tied_fit(self) -> bool:
        """Whether the scatter of the rows, computed once, can serve all its passes."""
        shared = any(each.shared and each.dense for each in self.family.structures())
        return shared and self.family.is_normal and self.purpose == "fit" and self.normalize


class Kernel(ABC):
    """One way to make a pass of `M` models, `p`, over their `rows`."""

    # The multiplications that a search may spend on one pass over all of its starts.
    budget = 24e6
    # Whether many k-means starts take about as long as one.
    batches_kmeans = False

    @abstractmethod
    def declines(self, workload: Workload) -> str | None:
        """Why it cannot make these passes, or would be slower than the kernels listed after it."""

    @abstractmethod
    def precisions(self, p: Parameters, rows: Rows) -> list[Precision]:
        """Those to try for this pass, the fastest first."""

    @abstractmethod
    def expect(
        self, p: Parameters, rows: Rows, precision: Precision, normalize: bool
    ) -> Statistics:
        """The statistics, in the dtype of `p`, which is the widest.

        Rows count by `exp(logit_k) p_k(x)`, which `normalize` turns into responsibilities.
        """

    @abstractmethod
    def score(self, p: Parameters, rows: Rows, precision: Precision, want: Want) -> Tensor:
        """`(M, N)` or `(M, N, K)`, in the dtype of the rows."""

    def prepare(self, family: Family, rows: Rows) -> Rows:
        """Rows that will be passed over many times, with what is computed of them only once."""
        return rows

    def origin(self, p: Parameters, rows: Rows, normalize: bool) -> Tensor:
        """The point, `(M or 1, 1, D)`, that the components share where they are not centred."""
        normal = p.ellipsoids()
        weights = p.weights if normalize else (p.logits + normal.log_peak).softmax(-1)
        return weights.unsqueeze(-2) @ normal.means

    def for_kmeans(self, points: Points, n_clusters: int) -> Points:
        """The same points, with this kernel's k-means if it has one."""
        return points

    def __str__(self) -> str:
        return type(self).__name__


def is_small(p: Parameters, rows: Rows) -> bool:
    """Whether the pass is all overhead, so that float64 adds no time."""
    return Workload.of(p.family, len(p.logits), p.n_components, rows).work < SMALL


def requested() -> str:
    """What the user has asked for: `"torch"`, `"fused"`, or `""` to leave it to the shapes."""
    choice = os.environ.get("TORCHGMM_KERNEL", "")
    if choice not in ("", "torch", "fused"):
        raise ValueError(f'TORCHGMM_KERNEL is {choice!r}. Unset it, or choose "torch" or "fused".')
    return choice
