"""A pass of components before a background, as two passes of the components alone.

The first finds how much of each row is no noise. The second has that as the row's weight.
"""

from collections.abc import Callable

from torch import Tensor
from torch.nn.functional import logsigmoid

from torchgmm import _tree
from torchgmm._devices import block_size, spans
from torchgmm._distribution.parameters import Parameters
from torchgmm._math.moments import ratio
from torchgmm._passes.rows import Rows
from torchgmm._passes.statistics import Statistics
from torchgmm.families._wrapper import thinned

Score = Callable[[Parameters, Rows], Tensor]
Expect = Callable[[Parameters, Rows, slice], Statistics]  # of these models of the batch


def expect(p: Parameters, rows: Rows, log_prob: Score, clusters: Expect) -> Statistics:
    step = block_size(rows.x.device, 8) // rows.x[0].numel()  # each model has a copy of the rows
    parts = []
    for models in spans(len(p.logits), step):
        some, theirs = _tree.take(p, models), rows.for_models(models).block(slice(None))
        x, weight = theirs.x, theirs.weights()
        background = _tree.cast(some, x.dtype).background
        assert background is not None
        level = background.level(x, missing=False)
        log_odds = log_prob(some.clusters, theirs) + background.log_rest - level
        score = weight * (level - logsigmoid(-log_odds))

        kept = weight * log_odds.sigmoid()
        found = clusters(some.clusters, Rows(x.expand(len(kept), -1, -1), kept), models)
        lost = (weight * (-log_odds).sigmoid()).sum(-1, keepdim=True, dtype=p.logits.dtype)
        lost = lost * some.weights
        count = found.count + lost
        moments = thinned(found.moments, ratio(found.count, count), ratio(lost, count))
        parts.append(Statistics(count, moments, score.sum(-1, dtype=p.logits.dtype)))
    return _tree.cat(parts)
