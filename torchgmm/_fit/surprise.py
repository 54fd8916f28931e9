"""A second sample, which favours the rows that a fitted mixture explains worst."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgmm._devices import block_size, spans, widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.fit import Fit
from torchgmm._fit.sample import Sample, generator_for
from torchgmm._math.repeatable import median
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import merged

_FAR = 100  # a favour that under one Gaussian row in a million has


@dataclass(frozen=True)
class Surprise:
    """What is usual of a row's log-density, `(M, 1)`."""

    median: Tensor
    spread: Tensor

    @staticmethod
    def of(log_prob: Tensor, weight: Tensor) -> "Surprise":
        counted = log_prob.masked_fill(weight == 0, torch.nan)
        middle = median(counted, -1)
        spread = median((counted - middle).abs(), -1)
        return Surprise(middle.nan_to_num(), spread.nan_to_num().clamp(min=0.5))

    def favour(self, log_prob: Tensor) -> Tensor:
        """1 for most rows. It grows as the fourth power of a row's distance from the mixture."""
        deviations = (self.median - log_prob) / (3 * self.spread)
        return widen(deviations.nan_to_num_(1e4).clamp_(1, 1e4).square_())


def resample(fit: Fit, p: Parameters, size: int) -> tuple[Rows, Tensor]:
    """Rows for each model, and whether any lies far from it. Costs a pass.

    A far cluster is sure to be among them, however small it is.
    """
    score = fit.problem.pass_.score
    usual = Surprise.of(score(p, fit.sample, "log_prob"), fit.sample.weights())
    generator, drawn = generator_for(fit.rank, 1), None
    for rows in fit.data:
        for span in spans(rows.x.shape[-2], max(block_size(fit.device) // len(p.logits), 4 * size)):
            block = rows.block(span)
            favour = usual.favour(score(p, block, "log_prob"))
            drawn = merged(drawn, Sample.of(fit.each(block), size, generator, favour))
    drawn = fit.combine(drawn)
    return drawn.rows(fit.survey.length), drawn.favour.amax(-1) > _FAR
