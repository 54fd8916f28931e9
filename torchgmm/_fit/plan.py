"""The options of a fit, checked against each other before any work is done."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchgmm._checks import one_of, real, whole
from torchgmm._devices import require_memory
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.starts import INITS
from torchgmm._methods.em import EM
from torchgmm._methods.gradient import Gradient
from torchgmm._methods.l2e import L2E
from torchgmm._methods.method import Method
from torchgmm._passes.rows import Rows
from torchgmm._tree import Tensors
from torchgmm.families._family import Family

_METHODS = {"em": EM, "l2e": L2E, "gradient": Gradient}
_SMALLER = 'Use covariance_type="diag", or fewer features, components or models at once.'


def as_method(method: str | Method) -> Method:
    return method if isinstance(method, Method) else _METHODS[one_of("method", method, _METHODS)]()


def require_room(
    family: Family, n_components: int, n_features: int, copies: float, device: torch.device
) -> None:
    """Refuse unless `copies` of the parameters, in float64, fit in memory."""
    what = f"A mixture of {n_components} {family} components over {n_features:,} features"
    # One copy can share a tied covariance. A fit has the statistics of each component.
    size = (
        family.size(n_components, n_features)
        if copies < 2
        else n_components * family.width(n_features)
    )
    n_bytes = 16 * copies * size
    require_memory(n_bytes, device, what, _SMALLER)


@dataclass(frozen=True)
class Plan:
    """How to fit `M` models. Each tensor here has one entry for each.

    Attributes:
        init: A kind of start, the means of one, or the start itself. None: the method's own.
        present: The parameters from which `frozen` takes its values.
    """

    family: Family
    n_components: int
    method: Method
    n_models: int = 1
    reg_covar: float | None = None
    projected: bool = False
    max_iter: int | None = None
    tol: float | None = None
    n_init: int | None = None
    init: str | Tensor | Parameters | None = None
    present: Parameters | None = None
    frozen: Tensors = field(default_factory=dict)
    seed: int = 0
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.max_iter is not None:
            whole("max_iter", self.max_iter, 0)
        if self.tol is not None:
            real("tol", self.tol)
        if isinstance(self.init, str):
            one_of("init", self.init, INITS)
        if self.n_init is not None and whole("n_init", self.n_init) > 1 and not self.searches:
            raise ValueError(
                f"n_init={self.n_init} would repeat the one start that init or warm_start gives. "
                "Leave one of them out."
            )
        gaussian = self.family.is_normal
        if not gaussian and (isinstance(self.method, L2E) or self.kind == "trimmed"):
            raise ValueError(
                f"L2E and its trimmed start need Gaussian components, but these are {self.family}. "
                'Use method="em" or "gradient", with another init.'
            )

    @property
    def searches(self) -> bool:
        return self.init is None or isinstance(self.init, str)

    @property
    def kind(self) -> str:
        """The kind of start."""
        if isinstance(self.init, str):
            return self.init
        return "trimmed" if isinstance(self.method, L2E) else "varied"

    def sample_size(self, n_features: int) -> int:
        """Rows enough to tell the starts apart, and to start each covariance from."""
        per_parameter = min(6 * self.n_components * self.family.width(n_features), 20_000)
        return max(
            2000, per_parameter, self.n_components * max(24, 4 * self.family.min_rows(n_features))
        )

    def check(self, rows: Rows) -> None:
        """Refuse data that the method cannot use, and a fit that memory cannot hold."""
        pairs = 1
        if rows.labels is not None and (isinstance(self.method, L2E) or self.kind == "trimmed"):
            raise ValueError(
                'L2E and its trimmed start cannot use labels. Use method="em" or "gradient", '
                "with another init."
            )
        if isinstance(self.method, L2E):
            if rows.gaps:
                raise ValueError(
                    'L2E cannot marginalize gaps. Drop or impute those rows, or use method="em".'
                )
            if "weights" in self.frozen and not self.frozen["weights"].all():
                raise ValueError("L2E can freeze all of the weights or none. Drop the mask.")
            pairs = 3 + self.n_components // 2
        copies = 12 * pairs * self.n_models * (self.n_init or 1)
        require_room(self.family, self.n_components, rows.x.shape[-1], copies, rows.x.device)
