"""Components over category codes."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgmm import _random
from torchgmm._checks import whole
from torchgmm._devices import block_size, upload, widen
from torchgmm._math.repeatable import look_up, running_sum, sums_by
from torchgmm._memory import require_memory
from torchgmm._tree import Tensors
from torchgmm.families._counts import RAREST, UNSEEN, is_count
from torchgmm.families._family import Family, spread_out
from torchgmm.families._marginals import CountMarginals, HasMarginals
from torchgmm.families._matching import MomentMatching
from torchgmm.families._summary import ColumnSummary, standardize
from torchgmm.families._tabular import Tabular

# The logit of a level that a column does not have: finite, so that it can be multiplied by 0.
_ABSENT = -1e4
# Up to so many levels, a product with indicators is faster than looking each code up.
_FEW = 16
_IN_VIEW = 32  # the levels of a column that starts tell apart. Further ones share their places


class Categorical(MomentMatching, HasMarginals, Tabular):
    """Columns of categories, independent within a component: strings, or codes `0, 1, ...`.

    Args:
        n_levels: The number of levels of all columns, or of each. By default a column has as
            many as its strings, or its largest code in the data, call for.
    """

    most_levels = math.inf

    def __init__(self, n_levels: int | Sequence[int] | None = None) -> None:
        self.n_levels: int | list[int] | None = None
        if isinstance(n_levels, Sequence):
            self.n_levels = [whole("n_levels", count) for count in n_levels]
        elif n_levels is not None:
            self.n_levels = whole("n_levels", n_levels)

    def config(self) -> dict[str, Any]:
        return {} if self.n_levels is None else {"n_levels": self.n_levels}

    def discrete_columns(self, n_features: int) -> list[bool]:
        return [True] * n_features

    def with_columns(self, columns: list[str], levels: dict[str, list[str]]) -> Family | None:
        if not all(name in levels for name in columns):
            return None
        counts = torch.tensor([len(levels[name]) for name in columns], device="cpu")
        return self._with_levels(counts.maximum(self._levels(counts)).tolist())

    def _with_levels(self, n_levels: list[int]) -> Family:
        family = copy.copy(self)
        family.n_levels = n_levels
        return family

    def marginal(self, components: Tensors, dims: list[int]) -> tuple[Family, Tensors]:
        family, some = super().marginal(components, dims)
        if isinstance(self.n_levels, list):
            family = self._with_levels([self.n_levels[dim] for dim in dims])
        return family, some

    def level_probabilities(self, components: Tensors) -> dict[int, Tensor]:
        natural = components["natural"]
        sizes = self._present(natural).flatten(0, -3).any(0).sum(-1).tolist()
        return {j: natural[..., j, :size].softmax(-1) for j, size in enumerate(sizes)}

    def convert(self, family: Family, components: Tensors, weights: Tensor) -> Tensors:
        """From one that has the same levels, however it came by them."""
        if type(family) is type(self):
            levels = self._present(components["natural"]).sum(-1)
            if (levels == self._levels(levels)).all():
                return components
        return super().convert(family, components, weights)

    @property
    def awaits_levels(self) -> bool:
        return self.n_levels is None

    def grows(self, name: str) -> bool:
        return name in ("natural", "unit")

    def _levels(self, otherwise: Tensor) -> Tensor:
        """How many levels each column has: as declared, or else as given here."""
        if self.n_levels is None:
            return otherwise
        if isinstance(self.n_levels, list) and len(self.n_levels) != otherwise.shape[-1]:
            raise ValueError(
                f"n_levels has {len(self.n_levels)} entries, but there are "
                f"{otherwise.shape[-1]} categorical columns. Give one for each."
            )
        return upload(self.n_levels, otherwise.device).to(otherwise.dtype).expand_as(otherwise)

    @staticmethod
    def _uniform(levels: Tensor) -> Tensor:
        most = int(levels.max())
        remedy = "Recode the categories as 0, 1, 2 and so on."
        require_memory(2e3 * most * levels.shape[-1], levels.device, f"Code {most - 1}", remedy)
        absent = torch.arange(most, device=levels.device) >= levels.unsqueeze(-1)
        return (absent * _ABSENT).to(levels.dtype)

    @staticmethod
    def _present(natural: Tensor) -> Tensor:
        return natural > _ABSENT / 2

    def _statistics(self, x: Tensor, natural: Tensor) -> Tensor:
        return (x.unsqueeze(-1) == torch.arange(natural.shape[-1], device=x.device)).to(x.dtype)

    def _products(self, natural: Tensor, x: Tensor, missing: bool) -> Tensor:
        if natural.shape[-1] <= _FEW:
            return super()._products(natural, x, missing)
        batch = torch.broadcast_shapes(natural.shape[:-2], (*x.shape[:-2], 1))
        table = pad(natural, (0, 1)).expand(*batch, -1, -1)
        return look_up(table, _places(x, natural).expand(*batch, -1, -1)).sum(-2)

    def _sums(self, natural: Tensor, x: Tensor, shares: Tensor, missing: bool) -> Tensor:
        size = natural.shape[-1]
        if size <= _FEW:
            return super()._sums(natural, x, shares, missing)
        places, shares = torch.broadcast_tensors(_places(x, natural), shares.unsqueeze(-2))
        return sums_by(places, shares, size + 1)[..., :size].flatten(-2)

    def row_cost(self, components: Tensors, n_components: int, missing: bool) -> int:
        n_features, size = components["natural"].shape[-2:]
        return n_features * (min(size, _FEW) + n_components) * (1 + missing)

    def extra_width(self, summary: ColumnSummary) -> int:
        most = int(self._levels(summary.maximum.clamp(min=0) + 1).max())
        return summary.maximum.shape[-1] * max(most - 2, 0)

    def _log_partition(self, natural: Tensor) -> Tensor:
        return natural.logsumexp(-1)

    def _expectation(self, natural: Tensor) -> Tensor:
        return natural.softmax(-1)

    def _match(self, target: Tensor, natural: Tensor) -> Tensor:
        return target.clamp(min=RAREST).log().where(self._present(natural), _ABSENT)

    def _unit(self, natural: Tensor) -> Tensor:
        return self._present(natural).to(natural.dtype)

    def log_prob(self, components: Tensors, x: Tensor, missing: bool = False) -> Tensor:
        unknown, _ = self.unsupported(x, components)
        log_prob = super().log_prob(components, x, missing)
        log_prob = log_prob.masked_fill((unknown | x.isinf()).any(-1).unsqueeze(-2), -torch.inf)
        if missing:
            return log_prob
        return log_prob.masked_fill(x.isnan().any(-1).unsqueeze(-2), torch.nan)

    def unsupported(self, x: Tensor, components: Tensors | None) -> tuple[Tensor, str]:
        if components is None:
            levels = self._levels(x.new_full(x.shape[-1:], torch.inf))
        else:
            levels = self._present(components["natural"][..., :1, :, :]).sum(-1)
        wanted = "a category code from 0 to its last known level. To allow more, give n_levels"
        return ~(is_count(x) & (x < levels)) & x.isfinite(), wanted

    def means(self, components: Tensors) -> Tensor:
        return components["natural"].softmax(-1) @ _codes(components["natural"])

    def variances(self, components: Tensors) -> Tensor:
        deviations = _codes(components["natural"]) - self.means(components).unsqueeze(-1)
        return (components["natural"].softmax(-1) * deviations.square()).sum(-1)

    def marginals(self, components: Tensors) -> CountMarginals:
        return CountMarginals.of_levels(components["natural"].softmax(-1))

    def draw(
        self, components: Tensors, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        # Component k's cumulative probabilities run from k to k + 1, so one search serves all.
        natural = components["natural"]
        edges, (k, _, size) = running_sum(widen(natural).softmax(-1)), natural.shape[-3:]
        edges = edges / edges[..., -1:] + torch.arange(k, device=edges.device)[:, None, None]
        edges, chosen = edges.transpose(-3, -2).flatten(-2).contiguous(), chosen.unsqueeze(-2)
        shape = *edges.shape[:-1], chosen.shape[-1]
        draws = _random.uniform(shape, edges, generator)
        draws = (chosen + draws).minimum((chosen + 1).to(edges).nextafter(chosen.to(edges)))
        return (torch.searchsorted(edges, draws, right=True) - chosen * size).mT.to(natural.dtype)

    def describe(self, components: Tensors) -> Tensors:
        return {"probabilities": components["natural"].softmax(-1)}

    def guess(self, components: Tensors, x: Tensor, posterior: Tensor) -> Tensor:
        probabilities = components["natural"].softmax(-1)
        table, shape = probabilities.flatten(-2), probabilities.shape[-2:]
        step = block_size(x.device, 4) // (posterior.shape[:-2].numel() * shape.numel() + 1)
        blocks = posterior.mT.split(max(step, 1), -2)
        likeliest = [(some @ table).unflatten(-1, shape).max(-1).indices for some in blocks]
        return torch.cat(likeliest, -2).to(x.dtype)

    def n_parameters(self, components: Tensors) -> Tensor:
        """Of the levels that some row had, so that it does not matter how they are coded."""
        natural = components["natural"]
        seen = (natural.softmax(-1) > UNSEEN).any(-3)
        return natural.shape[-3] * (seen.sum(-1) - 1).sum(-1)

    def placeholder(self, n_components: int, n_features: int) -> Tensors:
        uniform = self._uniform(self._levels(torch.full((n_features,), 2.0, device="cpu")))
        tilt = 2 * spread_out(n_components, n_features).unsqueeze(-1) - 1
        offsets = tilt * torch.linspace(-1, 1, uniform.shape[-1], device="cpu")
        return {"natural": uniform + offsets * self._present(uniform)}

    def broad(self, summary: ColumnSummary) -> Tensors:
        uniform = self._uniform(self._levels(summary.maximum.clamp(min=0) + 1)).unsqueeze(-3)
        return {"natural": self._match(self._observed_mean(summary, uniform), uniform)}

    def views(self, x: Tensor, weight: Tensor, most: int) -> list[Tensor]:
        ordered, order = x.round().sort(-2)  # the means of a start need not be whole
        ranks = (ordered.diff(dim=-2, prepend=ordered[..., :1, :]) > 0).cumsum(-2).to(x.dtype)
        codes = ranks.scatter(-2, order, ranks % _IN_VIEW).masked_fill_(x.isnan(), torch.nan)
        highest = codes.nan_to_num().flatten(0, -2).amax(0, keepdim=True)
        in_use = torch.arange(_IN_VIEW, device=x.device) <= highest.mT
        columns, levels = in_use.nonzero(as_tuple=True)
        codes = codes[..., columns]
        indicators = (codes == levels).to(x.dtype).masked_fill_(codes.isnan(), torch.nan)
        return [standardize(indicators, weight, common=True)]


def _codes(natural: Tensor) -> Tensor:
    return torch.arange(natural.shape[-1], dtype=natural.dtype, device=natural.device)


def _places(x: Tensor, natural: Tensor) -> Tensor:
    """The codes, `(*B, 1, D, N)`. NaN, or any other value, is one past the last level."""
    size = natural.shape[-1]
    return x.where((x >= 0) & (x < size), size).long().mT.contiguous().unsqueeze(-3)
