"""A second sample, in which the rows that a fitted mixture explains worst are over-represented."""

import torch
from torch import Tensor

from torchgmm._devices import block_size, spans, widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.fit import Fit
from torchgmm._fit.sample import Sample, generator_for
from torchgmm._math.repeatable import median
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import merged

_FAR = 100  # an importance that fewer than one Gaussian row in a million has


def resample(fit: Fit, p: Parameters, size: int) -> tuple[Rows, Tensor]:
    """Rows for each model, and whether any lies far from it. Costs a pass.

    A far cluster is sure to be among them, however small it is.
    """
    score = fit.problem.pass_.score
    log_prob = score(p, fit.sample, "log_prob").masked_fill(fit.sample.weights() == 0, torch.nan)
    usual = median(log_prob, -1).nan_to_num()
    spread = median((log_prob - usual).abs(), -1).nan_to_num().clamp(min=0.5)
    generator, drawn = generator_for(fit.rank, 1), None
    for rows in fit.data:
        for span in spans(rows.x.shape[-2], max(block_size(fit.device) // len(p.logits), 4 * size)):
            block = rows.block(span)
            # 1 for most rows. It grows as the fourth power of a row's distance from the mixture.
            deviations = (usual - score(p, block, "log_prob")) / (3 * spread)
            importance = widen(deviations.nan_to_num_(1e4).clamp_(1, 1e4).square_())
            drawn = merged(drawn, Sample.of(fit.each(block), size, generator, importance))
    drawn = fit.combine(drawn)
    return drawn.rows(fit.data_summary.length), drawn.importance.amax(-1) > _FAR
