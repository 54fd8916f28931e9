"""The options of a fit, checked against each other before any work is done."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchgmm._checks import one_of, real, whole
from torchgmm._distribution.parameters import Parameters
from torchgmm._memory import require_memory
from torchgmm._methods.method import Method, Robust
from torchgmm._methods.monotone import Monotone
from torchgmm._passes.kernel import Workload
from torchgmm._passes.rows import Rows
from torchgmm._tree import Tensors
from torchgmm.families._estimator import Held
from torchgmm.families._family import Family, total_width

INITS = ("kmeans", "kmeans++", "trimmed", "random")
SMALLER = 'Use covariance_type="diag", or fewer features, components or models at once.'


def require_room(
    family: Family, n_components: int, n_features: int, copies: float, device: torch.device
) -> None:
    """Refuse unless `copies` of the parameters, in float64, fit in memory."""
    what = f"A mixture of {n_components} {family} components over {n_features:,} features"
    size = n_components * family.width(n_features)
    if copies < 2:  # no fit, whose statistics would be each component's own even where tied
        size = total_width(family, n_components, n_features)
    require_memory(16 * copies * size, device, what, SMALLER)


@dataclass(frozen=True)
class Plan:
    """How to fit `M` models. Each tensor here has one entry for each.

    Attributes:
        init: A kind of start, the means of one, or the start itself. None: the method's own.
        present: The model's own parameters, where it goes on from them or `frozen` keeps some.
        sizes: The components that each model uses. Those after them have weight 0. None: all.
        warm_starts: Fits of other kinds of model, which replace most of its own starts.
        regularize: Whether the default regularization is on.
        counts: Whether the weights count rows even if they are not whole.
        n_classes: That the labels are known to have, whether or not these rows show them all.
        floor: Under the variances, `(M, D)`, beside that of the default regularization.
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
    sizes: Tensor | None = None
    warm_starts: tuple[Parameters, ...] = ()
    resumed: bool = False  # from a checkpoint, which holds its floors and its prior
    regularize: bool = False
    counts: bool = False
    n_classes: int = 0
    floor: Tensor | None = None
    frozen: Tensors = field(default_factory=dict)
    seed: int = 0
    progress: bool | None = None
    columns: list[str] | None = None  # their names, for messages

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
        self.method._check(self.family, self.frozen)
        if self.kind == "trimmed" and not self.family.is_elliptical:
            raise ValueError(
                f"Trimmed starts need Gaussian components, but these are {self.family}. "
                "Use another init."
            )

    def column(self, place: int) -> str:
        return f"Column {self.columns[place]!r}" if self.columns else f"Column {place}"

    @property
    def searches(self) -> bool:
        return self.init is None or isinstance(self.init, str)

    @property
    def own_parameters(self) -> Parameters | None:
        """The parameters that the fit goes on from, or keeps some of."""
        return self.init if isinstance(self.init, Parameters) else self.present

    @property
    def is_varied(self) -> bool:
        """Whether the starts are the library's own mix of kinds."""
        return self.init is None and self.kind == "varied"

    @property
    def is_default(self) -> bool:
        """Whether the user has left it to the library to find the best start."""
        return self.is_varied and self.n_init is None

    @property
    def may_move(self) -> bool:
        """Whether the search may put components in each other's places."""
        return self.is_default and self.n_components > 1 and not self.frozen and self.sizes is None

    @property
    def may_add_prior(self) -> bool:
        """Whether components that their rows do not determine get the default prior."""
        by_likelihood = self.method._loss == "nll" and self.method._prior is None
        return self.regularize and by_likelihood

    @property
    def kind(self) -> str:
        """The kind of start."""
        own = "trimmed" if isinstance(self.method, Robust) else "varied"
        return self.init if isinstance(self.init, str) else own

    @property
    def ends_with_search(self) -> bool:
        """Whether the search's run is the fit itself, given that its sample is the data."""
        return isinstance(self.method, Monotone) and self.max_iter is None and self.tol is None

    @property
    def most_passes(self) -> int:
        return self.method._max_iter if self.max_iter is None else self.max_iter

    @property
    def n_passes(self) -> int:
        """Roughly those that the fit will make."""
        return 200 if self.max_iter is None else max(min(self.max_iter, 200), Workload.n_passes)

    def n_frozen(self, p: Parameters, unused: Tensor) -> Tensor:
        """How many of the free parameters of the fitted `p` were not estimated, `(M,)`."""
        weights = self.frozen.get("weights", unused).sum(-1).clamp(max=self.n_components - 1)
        return weights + self.family.n_held(p.components, Held.of(self.frozen, unused))

    def sample_size(self, n_features: int) -> int:
        """Rows enough to tell the starts apart, and to start each covariance from."""
        per_parameter = min(6 * self.n_components * self.family.width(n_features), 20_000)
        return max(
            2000, per_parameter, self.n_components * max(24, 4 * self.family.min_rows(n_features))
        )

    def check(self, rows: Rows) -> None:
        """Refuse data that the method or the start cannot use, and what memory cannot hold."""
        self.method._check(self.family, self.frozen, rows)
        if rows.family_for(self.family) is not self.family and not self.method._deconvolves:
            raise ValueError(
                f'{type(self.method).__name__} cannot use error_covariance. Use method="em" or '
                '"gradient".'
            )
        if rows.labels is not None and self.kind == "trimmed":
            raise ValueError("Trimmed starts cannot use labels. Use another init.")
        copies = 12 * self.n_models * (self.n_init or 1)
        if self.method._loss == "l2e":  # which has a term for each pair of components
            copies *= 3 + self.n_components // 2
        require_room(self.family, self.n_components, rows.x.shape[-1], copies, rows.x.device)

    def check_extent(self, extent: int, n_features: int, device: torch.device) -> None:
        """Refuse components that the data has made larger than `check` could know."""
        if extent > self.family.width(n_features):
            size = 500 * extent * self.n_components * self.n_models * (self.n_init or 2)
            what = f"A fit with codes up to about {extent // n_features:,}"
            remedy = "Recode the categories as 0, 1, 2 and so on, or merge the rare ones."
            require_memory(size, device, what, remedy)
