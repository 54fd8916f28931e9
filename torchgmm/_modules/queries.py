"""What a model answers, once it has parameters."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._checks import whole
from torchgmm._devices import seeded, widen
from torchgmm._distribution import overlap
from torchgmm._distribution.mixture import Mixture
from torchgmm._distribution.parameters import Parameters
from torchgmm._inputs.frames import match_columns
from torchgmm._inputs.groups import buckets, group_codes
from torchgmm._inputs.observations import Observations
from torchgmm._math import criteria
from torchgmm._math.moments import ratio
from torchgmm._modules.holder import Holder
from torchgmm._passes import sweep


class Queries(Holder):
    """The part of `MixtureModel` that changes nothing."""

    feature_names: list[str] | None = None

    # Parameters

    @property
    def weights(self) -> Tensor:
        """`(*B, K)`."""
        return self._current().weights

    @property
    def means(self) -> Tensor:
        """Each component's expected value, `(*B, K, D)`."""
        return self.family.means(self._current().components)

    @property
    def covariances(self) -> Tensor:
        """Of Gaussian components, in the shape of their `covariance_type`."""
        normal = self._current().normal("covariances")
        return normal.structure.publish(normal.rounded_covariance())

    @property
    def scale_tril(self) -> Tensor:
        """The Cholesky factors of Gaussian components, `(*B, K, D, D)` for every type."""
        return self.distribution().scale_tril

    @property
    def components(self) -> Any:
        """The family's parameters by name, or for a `Product` a list of each part's."""
        return self.family.describe(self._current().components)

    def distribution(self) -> Mixture:
        """The model as a torch distribution, differentiable in its parameters."""
        return Mixture._of(self._current(), self._gaps)

    @property
    def _gaps(self) -> bool:
        return self.missing == "marginalize"

    # Queries that check only shapes, and are differentiable

    def _table(self, x: Any, sample_weight: Any = None) -> Observations:
        self._require_parameters()
        table = Observations.of(
            match_columns(x, self.feature_names), sample_weight, None, self.n_features
        )
        return table.to(*self._placement(table.x))

    def _by_row(
        self, query: Callable[[Parameters, Tensor], Tensor], table: Observations, groups: Any
    ) -> Tensor:
        p = self._current()
        if groups is None:
            table.batch_shape(p.batch_shape)
            return query(p, table.x)
        codes, n_groups = group_codes(groups, table, p.batch_shape)
        if not len(codes):
            return query(_tree.take(p, slice(1)), table.x)[0]
        found = buckets(codes, n_groups)
        answers = [query(_tree.take(p, b.groups), table.x[b.rows])[b.real] for b in found]
        return _tree.join(answers, [b.rows[b.real] for b in found])

    def _score(self, table: Observations, want: str, gaps: bool, groups: Any = None) -> Tensor:
        return self._by_row(lambda p, x: sweep.score(p, x, want, gaps), table, groups)

    def forward(self, x: Any, *, groups: Any = None) -> Tensor:
        return self.log_prob(x, groups=groups)

    def log_prob(self, x: Any, *, groups: Any = None) -> Tensor:
        """The log-density of each row, `(*B, N)`. With `groups`, under its own group's model."""
        return self._score(self._table(x), "log_prob", self._gaps, groups)

    def elbo(self, x: Any, responsibilities: Any, *, groups: Any = None) -> Tensor:
        """`log_prob` less `KL(q ‖ posterior)`, for responsibilities `q` of shape `(*B, N, K)`."""
        joint = self._score(self._table(x), "joint", self._gaps, groups)
        q = torch.as_tensor(responsibilities).to(joint)
        if q.shape[-2:] != joint.shape[-2:]:
            raise ValueError(
                f"responsibilities must have shape {tuple(joint.shape)}, not {tuple(q.shape)}."
            )
        return (q * (joint.where(q != 0, 0) - q.where(q != 0, 1).log())).sum(-1)

    def l2e_loss(self, x: Any, sample_weight: Any = None, normalize: bool = False) -> Tensor:
        """`∫p² − 2 mean p(x)`, `(*B,)`: a loss to which a far row adds almost nothing.

        It vanishes as D or the units grow. For training, `normalize` divides it by `∫φ²` of the
        Gaussian φ that has the stored scale.
        """
        self._require_l2e()
        table, p, scale = self._table(x, sample_weight), self._current(), widen(self.scale)
        log_unit = overlap.log_self_overlap(scale) * normalize
        density = (widen(self._score(table, "log_prob", gaps=False)) - log_unit.unsqueeze(-1)).exp()
        return (overlap.inner(p, p, log_unit) - 2 * _mean(density, table.weight)).to(table.x.dtype)

    def _require_l2e(self) -> None:
        self._current().normal("L2E")

    # Queries that check values

    def _check(self, table: Observations, gaps: bool = False) -> bool:
        p = self._flat()
        if not p.is_finite().all():
            raise ValueError(
                "The model has NaN or infinite parameters, from a bad step. Fit it again."
            )
        first = _tree.take(p.components, 0)  # the models of a batch share their support
        return table.check(self.family, first, self.n_components, gaps or self._gaps)

    def _checked(self, table: Observations, want: str, groups: Any) -> Tensor:
        gaps, x = self._check(table), table.x
        # A wild value, or a new one in a column that never varied, lowers every component's
        # log-density by so much that float32 loses the differences between them.
        propped = self.reg_covar is None and want != "log_prob" and self.ridge.any()
        if not (propped or (x.numel() and x.amax().maximum(-x.amin()) > 1e15)):
            return self._score(table, want, gaps, groups)
        return self._by_row(
            lambda p, x: sweep.score(*_tree.apply(widen, (p, x)), want, gaps), table, groups
        )

    @torch.no_grad()
    def predict(self, x: Any, *, groups: Any = None) -> Tensor:
        """The likeliest component of each row, `(*B, N)`."""
        return self._checked(self._table(x), "label", groups)

    @torch.no_grad()
    def predict_proba(self, x: Any, *, groups: Any = None) -> Tensor:
        """The probability of each component for each row, `(*B, N, K)`."""
        table = self._table(x)
        return self._checked(table, "posterior", groups).to(table.x.dtype)

    @torch.no_grad()
    def impute(self, x: Any, *, groups: Any = None) -> Tensor:
        """`x` with each NaN replaced by its expected value, or by the likeliest category."""
        table = self._table(x)
        self._check(table, gaps=True)
        return self._by_row(Parameters.impute, table, groups)

    @torch.no_grad()
    def _totals(self, x: Any, sample_weight: Any, groups: Any) -> tuple[Tensor, Tensor]:
        """The summed log-likelihood and the summed weight of each model's rows."""
        table = self._table(x, sample_weight)
        log_prob = widen(self._checked(table, "log_prob", groups))
        weight = log_prob.new_ones(log_prob.shape[-1])
        if table.weight is not None:
            weight = widen(table.weight)
            log_prob = (log_prob * weight).where(weight > 0, 0)
        if not weight.any():
            raise ValueError("x has no rows of positive weight to score. Pass some.")
        if groups is None:
            return log_prob.sum(-1), weight.sum(-1).expand(log_prob.shape[:-1])
        codes, n_groups = group_codes(groups, table, self.batch_shape)
        sums = log_prob.new_zeros(2, n_groups).index_add_(1, codes, torch.stack([log_prob, weight]))
        return sums[0], sums[1]

    def _n_parameters(self) -> Tensor | int:
        return self.n_components - 1 + self.family.n_parameters(self._current().components)

    def score(self, x: Any, sample_weight: Any = None, *, groups: Any = None) -> Tensor:
        """The mean log-likelihood of a row, `(*B,)`. NaN for a model with no rows."""
        log_likelihood, n = self._totals(x, sample_weight, groups)
        return (log_likelihood / n).to(self.scale.dtype)

    def bic(self, x: Any, sample_weight: Any = None, *, groups: Any = None) -> Tensor:
        """The Bayesian information criterion, with N the sum of the weights. Lower is better."""
        log_likelihood, n = self._totals(x, sample_weight, groups)
        bic = criteria.bic(log_likelihood, self._n_parameters(), n)
        return bic.where(n > 0, torch.nan).to(self.scale.dtype)

    def aic(self, x: Any, sample_weight: Any = None, *, groups: Any = None) -> Tensor:
        """Akaike's information criterion. Lower is better."""
        log_likelihood, n = self._totals(x, sample_weight, groups)
        aic = criteria.aic(log_likelihood, self._n_parameters())
        return aic.where(n > 0, torch.nan).to(self.scale.dtype)

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """`(*B, n, D)`, in random order."""
        p = self._current()
        with seeded(seed, p.logits.device):
            return p.sample(whole("n", n, 0))


def _mean(values: Tensor, weight: Tensor | None) -> Tensor:
    if weight is None:
        return values.mean(-1)
    return ratio((values * weight).sum(-1), weight.to(values.dtype).sum(-1))
