"""Components over category codes."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchgmm._checks import whole
from torchgmm._devices import require_memory
from torchgmm._tree import Tensors
from torchgmm.families._counts import RAREST, UNSEEN, is_count
from torchgmm.families._family import spread_out
from torchgmm.families._matching import MomentMatching
from torchgmm.families._summary import Summary, standardize

# The logit of a level that a column does not have: finite, so that it can be multiplied by 0.
_ABSENT = -1e4


class Categorical(MomentMatching):
    """Columns of category codes `0, 1, ...`, independent within a component.

    Args:
        n_levels: The number of levels of all columns, or of each. By default a column has as
            many as its largest code in the data calls for.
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

    def discrete(self, n_features: int) -> list[bool]:
        return [True] * n_features

    def grows(self, name: str) -> bool:
        return True

    def _levels(self, otherwise: Tensor) -> Tensor:
        """How many levels each column has: as declared, or else as given here."""
        if self.n_levels is None:
            return otherwise
        if isinstance(self.n_levels, list) and len(self.n_levels) != otherwise.shape[-1]:
            raise ValueError(
                f"n_levels has {len(self.n_levels)} entries, but there are "
                f"{otherwise.shape[-1]} categorical columns. Give one for each."
            )
        return otherwise.new_tensor(self.n_levels).expand_as(otherwise)

    @staticmethod
    def _uniform(levels: Tensor) -> Tensor:
        most = int(levels.max())
        remedy = "Recode the categories as 0, 1, 2 and so on."
        require_memory(8e4 * most * levels.shape[-1], levels.device, f"Code {most - 1}", remedy)
        absent = torch.arange(most, device=levels.device) >= levels.unsqueeze(-1)
        return (absent * _ABSENT).to(levels.dtype)

    @staticmethod
    def _present(natural: Tensor) -> Tensor:
        return natural > _ABSENT / 2

    def _statistics(self, x: Tensor, natural: Tensor) -> Tensor:
        return (x.unsqueeze(-1) == torch.arange(natural.shape[-1], device=x.device)).to(x.dtype)

    def _log_partition(self, natural: Tensor) -> Tensor:
        return natural.logsumexp(-1)

    def _expectation(self, natural: Tensor) -> Tensor:
        return natural.softmax(-1)

    def _match(self, target: Tensor, natural: Tensor) -> Tensor:
        return target.clamp(min=RAREST).log().where(self._present(natural), _ABSENT)

    def _unit(self, natural: Tensor) -> Tensor:
        return self._present(natural).to(natural.dtype)

    def log_prob(self, components: Tensors, x: Tensor, gaps: bool = False) -> Tensor:
        unknown, _ = self.unsupported(x, components)
        log_prob = super().log_prob(components, x, gaps)
        log_prob = log_prob.masked_fill((unknown | x.isinf()).any(-1).unsqueeze(-2), -torch.inf)
        return (
            log_prob if gaps else log_prob.masked_fill(x.isnan().any(-1).unsqueeze(-2), torch.nan)
        )

    def unsupported(self, x: Tensor, components: Tensors | None) -> tuple[Tensor, str]:
        if components is None:
            levels = self._levels(x.new_full(x.shape[-1:], torch.inf))
        else:
            levels = self._present(components["natural"][..., :1, :, :]).sum(-1)
        wanted = "a category code from 0 to its last known level. To allow more, give n_levels"
        return ~(is_count(x) & (x < levels)) & x.isfinite(), wanted

    def _code_moment(self, components: Tensors, power: int) -> Tensor:
        natural = components["natural"]
        return natural.softmax(-1) @ torch.arange(natural.shape[-1]).to(natural).pow(power)

    def means(self, components: Tensors) -> Tensor:
        return self._code_moment(components, 1)

    def variances(self, components: Tensors) -> Tensor:
        return self._code_moment(components, 2) - self.means(components).square()

    def draw(self, components: Tensors) -> Tensor:
        natural = components["natural"]
        race = natural.softmax(-1) / natural.new_empty(natural.shape).exponential_()
        return race.argmax(-1).to(natural.dtype)

    def describe(self, components: Tensors) -> Tensors:
        return {"probabilities": components["natural"].softmax(-1)}

    def guess(self, components: Tensors, x: Tensor, posterior: Tensor) -> Tensor:
        probabilities = components["natural"].softmax(-1)
        mixed = (posterior.mT @ probabilities.flatten(-2)).unflatten(-1, probabilities.shape[-2:])
        return mixed.argmax(-1).to(x.dtype)

    def n_parameters(self, components: Tensors) -> Tensor:
        """Of the levels that some row had, so that it does not matter how they are coded."""
        natural = components["natural"]
        seen = (natural.softmax(-1) > UNSEEN).any(-3)
        return natural.shape[-3] * (seen.sum(-1) - 1).sum(-1)

    def placeholder(self, n_components: int, n_features: int) -> Tensors:
        uniform = self._uniform(self._levels(torch.full((n_features,), 2.0, device="cpu")))
        tilt = 2 * spread_out(n_components, n_features).unsqueeze(-1) - 1
        offsets = tilt * torch.linspace(-1, 1, uniform.shape[-1])
        return {"natural": uniform + offsets * self._present(uniform)}

    def broad(self, summary: Summary) -> Tensors:
        uniform = self._uniform(self._levels(summary.maximum.clamp(min=0) + 1)).unsqueeze(-3)
        return {"natural": self._match(self._observed_mean(summary, uniform), uniform)}

    def views(self, x: Tensor, weight: Tensor, most: int) -> list[Tensor]:
        codes = torch.arange(int(x.nan_to_num().max()) + 1, device=x.device)
        indicators = self._statistics(x, codes).masked_fill(x.isnan().unsqueeze(-1), torch.nan)
        return [standardize(indicators.flatten(-2), weight, common=True)]
