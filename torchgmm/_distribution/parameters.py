"""A batch of mixtures as plain tensors, and the queries that hold for every family."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchgmm import _tree
from torchgmm._devices import any_or_unknown, block_size, full_precision, on_host, spans, widen
from torchgmm._math.moments import ratio
from torchgmm._math.repeatable import running_sum
from torchgmm._memory import require_memory
from torchgmm._random import uniform
from torchgmm._tree import Tensors
from torchgmm.families._any_gaussian import is_gaussian
from torchgmm.families._background import Background
from torchgmm.families._correlated import correlated
from torchgmm.families._family import Family
from torchgmm.families._gaussian.ellipsoids import HasEllipsoids
from torchgmm.families._gaussian.elliptical import Elliptical
from torchgmm.families._gaussian.normal import Normal
from torchgmm.families._low_rank.family import LowRank
from torchgmm.families._low_rank.normal import LowRankNormal
from torchgmm.families._marginals import HasMarginals, Marginals
from torchgmm.families._noisy import Noisy, inner, without_noise

# The cap on p_k(x) / p(x) in the gradient of a weight that is exactly 0.
_LOG_RATIO = math.log(100)
# A graph with more elements than this is recomputed block by block in the backward pass.
_LARGEST_GRAPH = 2**27


def log_weights(weights: Tensor) -> Tensor:
    """The log of normalized weights, with a finite gradient at 0."""
    weights = ratio(weights, weights.sum(-1, keepdim=True))
    if not weights.requires_grad:
        return weights.log()
    zero_weights = weights == 0
    return weights.masked_fill(zero_weights, 1).log().masked_fill(zero_weights, -torch.inf)


def project_to_simplex(weights: Tensor) -> Tensor:
    """The nearest point whose entries are at least 0 and sum to 1."""
    weights = weights - weights.amax(-1, keepdim=True)
    excess = running_sum(weights.sort(-1, descending=True).values) - 1
    sizes = torch.arange(1, weights.shape[-1] + 1, device=weights.device)
    return (weights - (excess / sizes).amax(-1, keepdim=True)).clamp(min=0)


def _mean_square_missing(x: Tensor) -> int:
    if not on_host(x):
        return x.shape[-1] ** 2
    return int((x.isnan().sum(-1).numpy() ** 2).mean())


def _passed(edges: Tensor, draws: Tensor) -> Tensor:
    """How many of the rising `edges`, less the last, each draw has reached."""
    if torch.compiler.is_compiling():  # which fuses this, and ONNX has no search
        return (draws.unsqueeze(-1) >= edges[..., None, :-1]).sum(-1)
    return torch.searchsorted(edges.contiguous(), draws, right=True).clamp(max=edges.shape[-1] - 1)


@dataclass(frozen=True)
class Parameters:
    """Every tensor here starts with the same batch shape `B`, except as `broadcast` leaves it.

    Attributes:
        logits: Log weights, `(*B, K)`, normalized, and −inf for a weight of 0.
        zero_weights: Zeros that carry the gradient of the weights that are 0, as logs cannot.
    """

    family: Family
    logits: Tensor
    components: Tensors
    zero_weights: Tensor | None = None

    @staticmethod
    def from_weights(family: Family, weights: Tensor, components: Tensors) -> "Parameters":
        zero_weights = ratio(weights, weights.sum(-1, keepdim=True)) * (weights == 0)
        return Parameters(family, log_weights(weights), components, zero_weights)

    @property
    def weights(self) -> Tensor:
        return (
            self.logits.exp()
            if self.zero_weights is None
            else self.logits.exp() + self.zero_weights
        )

    @property
    def batch_shape(self) -> torch.Size:
        return self.logits.shape[:-1]

    @property
    def n_components(self) -> int:
        return self.logits.shape[-1]

    @property
    def n_features(self) -> int:
        return self.family.n_features(self.components)

    def normal(self, purpose: str = "This") -> Normal:
        """The components as normals, or an error that names `purpose`."""
        if not isinstance(self.family, Elliptical):
            kind = "Gaussian components" + " with a covariance matrix" * is_gaussian(self.family)
            raise ValueError(f"{purpose} needs {kind}, but these are {self.family}.")
        return self.family.normal(self.components, purpose)

    def _with_ellipsoids(self, purpose: str) -> HasEllipsoids:
        if not isinstance(family := without_noise(self.family), HasEllipsoids):
            raise ValueError(
                f"{purpose} needs Gaussian components or StudentT, but these are {family}."
            )
        return family

    def ellipsoids(self, purpose: str = "This") -> Normal:
        """The normals whose contours the components have."""
        return self._with_ellipsoids(purpose).ellipsoids(self.components, purpose)

    def shapes(self, purpose: str = "This") -> Normal | LowRankNormal:
        """The same, in the form that the family holds them in."""
        return self._with_ellipsoids(purpose).shapes(self.components, purpose)

    def with_matrices(self, purpose: str) -> "Parameters":
        """As Gaussians that hold their covariance matrices, for what needs those."""
        if isinstance(family := self.family, LowRank):
            components = self.ellipsoids(purpose).components
            return replace(self, family=family.unrestricted(), components=components)
        self.normal(purpose)
        return self

    def marginals(self, purpose: str = "This") -> Marginals:
        """The distribution of each column in each component."""
        if not isinstance(self.family, HasMarginals):
            raise ValueError(
                f"{purpose} is not known for {self.family} components. Estimate it from samples."
            )
        return self.family.marginals(self.components)

    @property
    def background(self) -> Background | None:
        """What takes the rows that belong to no component, if anything does."""
        family = self.family
        return family.background_of(self.components) if isinstance(family, Noisy) else None

    @property
    def clusters(self) -> "Parameters":
        """Without the background."""
        return replace(self, family=without_noise(self.family), components=inner(self.components))

    @property
    def shares(self) -> Tensor:
        """Of all rows, which is what the weights are unless the background takes some."""
        background = self.background
        return self.weights if background is None else self.weights * background.log_rest.exp()

    def with_normal(self, normal: Normal | LowRankNormal) -> "Parameters":
        return replace(self, components=self.components | normal.components)

    def with_means(self, means: Tensor) -> "Parameters":
        return replace(self, components=self.family.with_means(self.components, means))

    def expand(self, shape: Sequence[int]) -> "Parameters":
        skip = len(self.batch_shape)
        return _tree.apply(lambda leaf: leaf.expand(*shape, *leaf.shape[skip:]), self)

    def broadcast(self, shape: Sequence[int]) -> "Parameters":
        """As `expand`, but for queries alone: what the family `broadcasts` only gets axes of 1."""
        whole, axes = self.expand(shape), (None,) * (len(shape) - len(self.batch_shape))
        shared = {
            name: t[axes]
            for name, t in self.components.items()
            if correlated(self.family).broadcasts(name)
        }
        return replace(whole, components=whole.components | shared)

    def reshape(self, *shape: int) -> "Parameters":
        skip, whole = len(self.batch_shape), self.expand(self.batch_shape)
        return _tree.apply(lambda leaf: leaf.reshape((*shape, *leaf.shape[skip:])), whole)

    def flat(self) -> "Parameters":
        """As methods want them: with one batch axis, in the widest dtype, and with no graph."""
        return _tree.apply(widen, self.detach().reshape(self.batch_shape.numel()))

    def at(self, places: Tensor) -> "Parameters":
        """The models at these places in the flattened batch. What all share is not copied."""
        batch, skip = self.batch_shape, len(self.batch_shape)

        def take(leaf: Tensor) -> Tensor:
            own, tail = leaf.shape[:skip], leaf.shape[skip:]
            if own.numel() == 1 and own != batch:
                return leaf.reshape(*[1] * places.ndim, *tail)
            numbers = torch.arange(own.numel(), device=places.device).view(own).expand(batch)
            return leaf.reshape(own.numel(), *tail)[numbers.flatten()[places]]

        return _tree.apply(take, self)

    def detach(self) -> "Parameters":
        return _tree.apply(Tensor.detach, replace(self, zero_weights=None))

    def recast(self, family: Family) -> "Parameters":
        """As a start for `family`. A Gaussian mixture takes on another covariance type."""
        p = self if isinstance(family, Noisy) else self.clusters
        if repr(p.family) == repr(family):
            return replace(p, family=family)  # whose named columns may be in another order
        components = family.convert(p.family, p.components, p.weights)
        return replace(self, family=family, components=components)

    def is_finite(self) -> Tensor:
        axis = len(self.batch_shape)
        numbers = (leaf.flatten(axis) for leaf in self.components.values())
        return sum(((leaf * 0).sum(-1) for leaf in numbers), (self.weights * 0).sum(-1)) == 0

    def row_cost(self, missing: bool) -> int:
        """Elements of temporaries that one row takes in one model."""
        return self.family.row_cost(self.components, self.n_components, missing)

    def fewest_rows(self) -> int:
        """In a block, for the work on the parameters to cost little beside that on the rows."""
        size = sum(leaf.shape[len(self.batch_shape) :].numel() for leaf in self.components.values())
        return min(max(4 * size // self.row_cost(missing=False), 64), 1024)

    def mix(self, log_probs: Tensor) -> Tensor:
        """`log Σ_k w_k p_k` from the components' log-densities, `(*B, K, N)`."""
        log_prob = (log_probs + self.logits.unsqueeze(-1)).logsumexp(-2)
        if self.zero_weights is None:
            return log_prob
        relative = (log_probs - log_prob.unsqueeze(-2)).detach().clamp(max=_LOG_RATIO).exp()
        return log_prob + (self.zero_weights.unsqueeze(-1) * relative.nan_to_num()).sum(-2)

    def log_prob(self, x: Tensor, missing: bool = False) -> Tensor:
        """`(*B, N, D)` to `(*B, N)`."""
        return self._by_rows(lambda _, log_probs: self.mix(log_probs), x, missing)

    def log_joint(self, x: Tensor, missing: bool = False) -> Tensor:
        """`log w_k p_k(x)`: `(*B, N, D)` to `(*B, N, K)`."""
        return self._by_rows(lambda _, each: each + self.logits.unsqueeze(-1), x, missing).mT

    def posterior(self, x: Tensor, missing: bool = False) -> Tensor:
        """`(*B, N, D)` to `(*B, N, K)`, less the background's share."""
        joint = self.clusters.log_joint(x, missing)
        if (background := self.background) is None:
            return joint.softmax(-1)
        return background.posterior(joint, x, missing)

    def mahalanobis(self, x: Tensor, missing: bool = False) -> Tensor:
        """`(*B, N, D)` to `(*B, N, K)`."""
        family = self._with_ellipsoids("mahalanobis")

        def measure(rows: Tensor, missing: bool) -> Tensor:
            squared = family.distances(self.components, rows, missing).to(rows.dtype)
            at_mean = squared <= 0  # where a root has no gradient
            return squared.masked_fill(at_mean, 1).sqrt().masked_fill(at_mean, 0)

        return self._in_blocks(measure, x, missing).mT

    def log_components(self, x: Tensor, missing: bool = False) -> Tensor:
        """`log p_k(x)`: `(*B, N, D)` to `(*B, N, K)`."""
        return self._by_rows(lambda _, each: each, x, missing).mT

    def predict(self, x: Tensor, missing: bool = False) -> Tensor:
        return self._by_rows(
            lambda _, each: (each.mT + self.logits[..., None, :]).argmax(-1), x, missing
        )

    def expected_rows(self, x: Tensor) -> Tensor:
        """The family's best value for each cell, given the row."""

        def guess(rows: Tensor, log_probs: Tensor) -> Tensor:
            posterior = (log_probs + self.logits.unsqueeze(-1)).softmax(-2)
            return self.family.guess(self.components, rows, posterior).mT

        return self._by_rows(guess, x, missing=True).mT

    def impute(self, x: Tensor) -> Tensor:
        return self.expected_rows(x).where(x.isnan(), x)

    def draw_missing(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """`x` with a draw for each NaN, given the rest of its row."""

        def fill(rows: Tensor, log_probs: Tensor) -> Tensor:
            edges = running_sum(widen(log_probs.mT + self.logits.unsqueeze(-2)).softmax(-1))
            draws = uniform((*edges.shape[:-1], 1), edges, generator) * edges[..., -1:]
            rows = rows.expand(*edges.shape[:-1], -1)
            drawn = correlated(self.family).draw_given(
                self.components, rows, _passed(edges, draws)[..., 0], generator
            )
            return torch.where(rows.isnan(), drawn, rows).mT

        return self._by_rows(fill, x, missing=True).mT

    def _by_rows(
        self, query: Callable[[Tensor, Tensor], Tensor], x: Tensor, missing: bool
    ) -> Tensor:
        """Answer `query(rows, log-densities)`, which has rows on its last axis."""

        def measure(rows: Tensor, missing: bool) -> Tensor:
            return query(rows, self.family.log_prob(self.components, rows, missing))

        return self._in_blocks(measure, x, missing)

    def _in_blocks(
        self, measure: Callable[[Tensor, bool], Tensor], x: Tensor, missing: bool
    ) -> Tensor:
        def answer(rows: Tensor) -> Tensor:
            with full_precision(rows.device):
                return measure(rows, missing)

        if torch.compiler.is_compiling():
            return answer(x)
        missing = missing and any_or_unknown(x.isnan())
        n_models = math.prod(_tree.broadcast_shapes(self.batch_shape, x.shape[:-2]))
        cost = max(n_models, 1) * self.row_cost(missing)
        blocks = x.split(max(block_size(x.device, 4) // cost, self.fewest_rows()), -2)
        if len(blocks) == 1:
            return answer(x)
        if missing and torch.is_grad_enabled():
            # The graph also has a matrix for each row's missing values.
            cost += n_models * self.n_components * _mean_square_missing(x)
        huge = cost * x.shape[-2] > _LARGEST_GRAPH and torch.is_grad_enabled()
        if huge and not torch._C._are_functorch_transforms_active():
            return torch.cat([checkpoint(answer, rows, use_reentrant=False) for rows in blocks], -1)
        return torch.cat([answer(rows) for rows in blocks], -1)

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """`(*B, n, D)`, in random order."""
        return self.labelled_sample(n, generator)[0]

    def labelled_sample(self, n: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Also the component of each row, `(*B, n)`, which is −1 for noise."""
        p, device = self.detach(), self.logits.device
        edges, clusters, background = running_sum(widen(p.logits).exp()), p.clusters, p.background

        def draw(n: int) -> tuple[Tensor, Tensor]:
            draws = uniform((*self.batch_shape, n), edges, generator) * edges[..., -1:]
            chosen = _passed(edges, draws)
            with full_precision(device):
                rows = clusters.family.draw(clusters.components, chosen, generator)
                if background is None:
                    return rows, chosen
                rows, is_noise = background.spoil(rows, generator)
            return rows, chosen.masked_fill(is_noise, -1)

        if torch.compiler.is_compiling():
            return draw(n)
        n_models = max(self.batch_shape.numel(), 1)
        size = n * n_models * self.n_features * self.logits.element_size()
        require_memory(size, device, f"A sample of {n:,} rows", "Draw fewer at a time.")
        room = max(block_size(device, 2), *map(Tensor.numel, self.components.values()))
        step = max(room // (n_models * self.n_features), 1)
        if n <= step:
            return draw(n)
        rows = p.logits.new_empty(*self.batch_shape, n, self.n_features)
        labels = torch.empty(rows.shape[:-1], dtype=torch.int64, device=device)
        for some in spans(n, step):
            rows[..., some, :], labels[..., some] = draw(min(step, n - some.start))
        return rows, labels

    def mean(self) -> Tensor:
        mean = (self.shares.unsqueeze(-1) * self.family.means(self.components)).sum(-2)
        noise = self.background
        return mean if noise is None else mean + noise.share * noise.mean.squeeze(-2)

    def variance(self) -> Tensor:
        mean = self.mean().unsqueeze(-2)
        between = (self.family.means(self.components) - mean).square()
        within = self.family.variances(self.components)
        within = within.where(within.isfinite() | (self.weights != 0).unsqueeze(-1), 0)
        variance = (self.shares.unsqueeze(-1) * (within + between)).sum(-2)
        if (noise := self.background) is None:
            return variance
        return variance + noise.share * (noise.variance + (noise.mean - mean).square()).squeeze(-2)
