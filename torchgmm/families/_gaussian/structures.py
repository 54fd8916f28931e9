"""The covariance structures. A new one is one class here, and its entry in `STRUCTURES`.

Inside the library a covariance or its factor has shape `(*B, K or 1, D, D or 1)`.
"""

from torch import Tensor

from torchgmm._checks import one_of
from torchgmm._math.moments import ratio
from torchgmm.families._gaussian import decomposed


class Structure:
    """What the covariances of a mixture may be. As it stands, anything."""

    name: str
    axes: tuple[str, ...] = ("K", "D", "D")  # as users see it, after the batch
    dense = True
    shared = False  # one matrix is stored for all components

    def estimate(self, scatter: Tensor, count: Tensor, old: Tensor) -> Tensor:
        """The covariances that maximize `−Σ_k count_k (log det Σ_k + tr Σ_k⁻¹ scatter_k)`.

        `scatter` is the mean over each component's rows, and `count`, `(*B, K, 1, 1)`, may be 0.
        An estimate that iterates can begin at the `old` Cholesky factors.
        """
        if self.shared:
            scatter = ratio(self.share(count * scatter), self.share(count))
        return self.restrict(scatter)

    def n_parameters(self, n_components: int, n_features: int) -> int:
        return (1 if self.shared else n_components) * self.size(n_features)

    @property
    def is_linear(self) -> bool:
        """Whether `share` and `restrict` say all of it, so that gradient steps can keep to it."""
        return type(self).estimate is Structure.estimate

    def share(self, values: Tensor) -> Tensor:
        """Add up `(*B, K, ·, ·)` over the components that have one covariance between them."""
        return values

    def restrict(self, matrix: Tensor) -> Tensor:
        """The nearest matrix of this structure."""
        return matrix

    def compact(self, matrix: Tensor) -> Tensor:
        """Drop the entries that only repeat others. Broadcasting brings them back."""
        return matrix

    def publish(self, matrix: Tensor) -> Tensor:
        return matrix

    def adopt(self, covariances: Tensor, n_features: int) -> Tensor:
        """The inverse of `publish`."""
        return covariances

    def size(self, n_features: int) -> int:
        """Free parameters of one covariance."""
        return n_features * (n_features + 1) // 2

    def min_rows(self, n_features: int) -> int:
        return n_features + 1


class Full(Structure):
    """Any covariance for each component."""

    name = "full"


class Tied(Structure):
    """One covariance for all components."""

    name = "tied"
    axes = ("D", "D")
    shared = True

    def share(self, values: Tensor) -> Tensor:
        return values.sum(-3, keepdim=True)

    def publish(self, matrix: Tensor) -> Tensor:
        return matrix.squeeze(-3)

    def adopt(self, covariances: Tensor, n_features: int) -> Tensor:
        return covariances.unsqueeze(-3)

    def min_rows(self, n_features: int) -> int:
        return 1


class Diagonal(Structure):
    """A variance for each component and column."""

    name = "diag"
    axes: tuple[str, ...] = ("K", "D")
    dense = False

    def publish(self, matrix: Tensor) -> Tensor:
        return matrix.squeeze(-1)

    def adopt(self, covariances: Tensor, n_features: int) -> Tensor:
        return covariances.unsqueeze(-1)

    def size(self, n_features: int) -> int:
        return n_features

    def min_rows(self, n_features: int) -> int:
        return 2


class Spherical(Diagonal):
    """One variance for each component."""

    name = "spherical"
    axes = ("K",)

    def restrict(self, matrix: Tensor) -> Tensor:
        return matrix.mean(-2, keepdim=True).expand_as(matrix)

    def compact(self, matrix: Tensor) -> Tensor:
        return matrix[..., :1, :]

    def publish(self, matrix: Tensor) -> Tensor:
        return matrix[..., 0, 0]

    def adopt(self, covariances: Tensor, n_features: int) -> Tensor:
        return covariances[..., None, None].expand(*covariances.shape, n_features, 1)

    def size(self, n_features: int) -> int:
        return 1


class Decomposed(Structure):
    """One of mclust's, by its code for the volume, the shape and the axes."""

    def __init__(self, code: str) -> None:
        self.name = code

    def estimate(self, scatter: Tensor, count: Tensor, old: Tensor) -> Tensor:
        return decomposed.estimate(self.name, self.restrict(scatter), count, old)

    def n_parameters(self, n_components: int, n_features: int) -> int:
        sizes = 1, n_features - 1, n_features * (n_features - 1) // 2
        copies = ({"I": 0, "E": 1, "V": n_components}[letter] for letter in self.name)
        return sum(size * n for size, n in zip(sizes, copies, strict=True))

    def min_rows(self, n_features: int) -> int:
        if self.dense and "V" in self.name[1:]:
            return n_features + 1
        return 2 if "V" in self.name else 1


class Upright(Decomposed, Diagonal):
    """Whose axes are the columns."""


class Round(Decomposed, Spherical):
    """Whose shape is a sphere."""


LOW_RANK = "lowrank"  # which has a family of its own, since it holds no matrix
USUAL = ("full", "tied", "diag", "spherical")
CODES = tuple("EII VII EEI VEI EVI VVI EEE VEE EVE VVE EEV VEV EVV VVV".split())  # noqa: SIM905

STRUCTURES: dict[str, Structure] = {kind.name: kind() for kind in (Full, Tied, Diagonal, Spherical)}
STRUCTURES |= {"VVV": Full(), "EEE": Tied(), "VVI": Diagonal(), "VII": Spherical()}
STRUCTURES |= {
    code: (Decomposed, Upright, Round)[code.count("I")](code)
    for code in CODES
    if code not in STRUCTURES
}


def structure(covariance_type: str) -> Structure:
    if covariance_type == LOW_RANK:
        raise ValueError(
            'covariance_type="lowrank" cannot be used here. GaussianMixture and the head take it '
            "with a rank, and where a family is wanted it is families.LowRank(rank)."
        )
    return STRUCTURES[one_of("covariance_type", covariance_type, [*STRUCTURES, LOW_RANK])]


def named_types(name: str) -> tuple[str, ...]:
    """Those that one word asks a selection to try."""
    return {"auto": USUAL, "all": CODES}.get(name, (name,))
