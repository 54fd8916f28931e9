"""What a pass asks of a kernel, and what a kernel is told before it offers itself."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchgmm._distribution.parameters import Parameters
from torchgmm._passes.precision import Precision
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm._passes.stretch import Climb, Stretch, Thresholds
from torchgmm.families._estimator import Estimator
from torchgmm.families._family import Family

# For each row: `log p(x)`, each `log w_k p_k(x)`, the responsibilities, or the likeliest component.
Want = Literal["log_prob", "joint", "posterior", "label"]
# Under this many multiplications, a pass of torch operations is all overhead.
SMALL = 2**21


@dataclass(frozen=True)
class Workload:
    """The shape of the passes to be made. It holds no value, so that a seed repeats its choice."""

    family: Family
    n_models: int
    n_components: int
    n_rows: int  # for each model
    n_features: int
    dtype: torch.dtype
    device: torch.device
    gaps: bool = False
    labels: bool = False
    plain: bool = True  # ordinary tensors, which neither autograd nor a tracer follows
    scoring: bool = False  # for `score`, and not for `expect`
    guarded: bool = False  # normalized passes of a run, which redoes those that cancel too much
    stepping: bool = False  # those of a step, which no guard follows, and which may not wait
    extent: int = 0  # the numbers that hold a component, where the data decides that
    n_passes: int = 20  # about how many will be made. Steps and queries too come again and again

    @staticmethod
    def of(family: Family, n_models: int, n_components: int, rows: Rows, plain: bool) -> "Workload":
        x, labels = rows.x, rows.labels is not None
        shape = n_models, n_components, x.shape[-2], x.shape[-1]
        return Workload(family, *shape, x.dtype, x.device, rows.gaps, labels, plain)

    @property
    def is_normal(self) -> bool:
        """Whether each row meets a normal density whole."""
        return self.family.is_normal and not self.gaps

    @property
    def on_host(self) -> bool:
        return self.plain and self.device.type == "cpu"

    @property
    def keeps_dtype(self) -> bool:
        """Whether rows are spared float64 where they can be: most GPUs do it at 1/64 the rate."""
        return self.is_normal and self.plain and self.device.type != "cpu"

    @property
    def work(self) -> int:
        """Roughly the multiplications of a pass, with the softmax as 16. Gaps are filled twice."""
        per_row = self.n_components * (self.family.width(self.n_features) + 16)
        return self.n_models * self.n_rows * per_row * (4 if self.gaps else 1)


class Kernel(ABC):
    """One way to make a pass of `M` models, `p`, over their `rows`."""

    review = 1e8  # the work that takes as long as the driver's review of a run

    @abstractmethod
    def wins(self, workload: Workload) -> bool:
        """Whether it is right for these passes, and faster than the kernels listed after it."""

    def free_precision(self, workload: Workload) -> Precision:
        """The most that costs these passes no more than the least does."""
        return Precision.WIDE if workload.work < SMALL else Precision.NATIVE

    def prepare(self, rows: Rows) -> Rows:
        """Rows that will be passed over many times, with what is computed of them only once."""
        return rows

    @abstractmethod
    def expect(
        self, p: Parameters, rows: Rows, precision: Precision, normalize: bool
    ) -> Statistics:
        """The statistics, in the dtype of `p`, which is the widest.

        Rows count by `exp(logit_k) p_k(x)`, which `normalize` turns into responsibilities.
        """

    @abstractmethod
    def score(self, p: Parameters, rows: Rows, want: Want) -> Tensor:
        """`(M, N)` or `(M, N, K)`. Here `p` has the dtype of the rows, and no one guards it."""

    def maximize(
        self, p: Parameters, statistics: Statistics, estimator: Estimator
    ) -> tuple[Parameters, Tensor] | None:
        """A faster M-step with nothing frozen, and the models, `(M,)`, that it is right for."""
        return None

    def iterate(
        self,
        climb: Climb,
        rows: Rows,
        estimator: Estimator,
        thresholds: Thresholds,
        room: Tensor,
        most: int,
    ) -> tuple[Climb, Stretch] | None:
        """Up to `room`, `(M,)`, iterations of EM with nothing frozen. None has more than `most`."""
        return None


def requested() -> str:
    """What the user has asked for: `"torch"`, `"fused"`, or `""` to leave it to the shapes."""
    choice = os.environ.get("TORCHGMM_KERNEL", "")
    if choice not in ("", "torch", "fused"):
        raise ValueError(f'TORCHGMM_KERNEL is {choice!r}. Unset it, or choose "torch" or "fused".')
    return choice
