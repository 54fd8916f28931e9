"""The shapes that are timed, and the seeded data and start that every contender gets."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Case:
    n_rows: int
    n_features: int
    n_components: int
    covariance_type: str = "full"
    n_sets: int = 1
    dtype: str = "float32"

    def scaled(self, scale: float) -> "Case":
        """Fewer data sets, or else fewer rows, and no more components than those can determine."""
        if self.n_sets > 1:
            return replace(self, n_sets=max(round(scale * self.n_sets), 2))
        enough = 3 * self.n_features + 30
        n_rows = max(round(scale * self.n_rows), 2 * enough)
        return replace(self, n_rows=n_rows, n_components=min(self.n_components, n_rows // enough))

    @property
    def flops(self) -> float:
        """Of one matrix product with the lifted rows (1, x, xx'). An EM iteration has two."""
        d = self.n_features
        width = 1 + d + (d * (d + 1) // 2 if self.covariance_type == "full" else d)
        return 2.0 * self.n_sets * self.n_rows * self.n_components * width

    def __str__(self) -> str:
        batch = f"B={self.n_sets:,} " * (self.n_sets > 1)
        sizes = f"N={self.n_rows:,} D={self.n_features} K={self.n_components}"
        return f"{batch}{sizes} {self.covariance_type}"


CASES = {
    "tall": Case(1_000_000, 2, 8),
    "medium": Case(200_000, 16, 16),
    "wide": Case(50_000, 64, 32),
    "codebook": Case(200_000, 64, 256, "diag"),
    "many-small": Case(500, 2, 3, n_sets=2_000),
    "many-medium": Case(2_000, 8, 4, n_sets=200),
    "embeddings-full": Case(20_000, 384, 16),
    "embeddings-diag": Case(20_000, 384, 16, "diag"),
}


@dataclass(frozen=True)
class Problem:
    """Data and a start. Each array is in the case's dtype, and has one entry for each data set."""

    case: Case
    x: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    precisions: np.ndarray

    @staticmethod
    def of(case: Case) -> "Problem":
        rng = np.random.default_rng(0)
        x = np.empty((case.n_sets, case.n_rows, case.n_features), case.dtype)
        for rows in x:
            _fill(rows, case.n_components, rng)
        starts = zip(*(_start(rows, case) for rows in x), strict=True)
        return Problem(case, x, *(np.stack(parts).astype(case.dtype) for parts in starts))


def _fill(x: np.ndarray, n_components: int, rng: np.random.Generator) -> None:
    """Draw from a mixture whose neighbours are about four standard deviations apart at any D."""
    d = x.shape[1]
    loadings = rng.normal(size=(d, d))
    shared = np.linalg.cholesky((np.eye(d) + loadings @ loadings.T / d) / 2)
    spread = 4 * n_components ** (1 / d) / (2 * d) ** 0.5
    labels = rng.choice(n_components, len(x), p=rng.dirichlet(np.full(n_components, 10)))
    for k in range(n_components):
        # Shapes differ by less as D grows, or they alone would separate the components.
        change = rng.normal(size=(d, d)) / max(d, 3)
        factor = shared @ (np.tril(change, -1) + np.diag(np.exp(change.diagonal())))
        mean, rows = shared @ rng.normal(0, spread, d), np.flatnonzero(labels == k)
        x[rows] = mean + rng.normal(size=(len(rows), d)) @ factor.T


def _start(x: np.ndarray, case: Case) -> tuple[np.ndarray, ...]:
    """Broad components around random rows, drawn in towards the centre so that none starves."""
    k, sample = case.n_components, x[:5_000].astype(np.float64)
    centre, covariance = sample.mean(0), np.cov(sample.T)
    means = centre + (sample[:k] - centre) * min(1, 2 / case.n_features**0.5)
    if case.covariance_type == "full":
        precision = np.linalg.inv(covariance)
        precision = (precision + precision.T) / 2
    else:
        covariance, precision = covariance.diagonal(), 1 / covariance.diagonal()
    return np.full(k, 1 / k), means, np.stack([covariance] * k), np.stack([precision] * k)
