"""A prediction of a category."""

from torch import Tensor

from torchgmm._distribution.mixture import Mixture
from torchgmm.families._tabular import tabular


def level_probabilities(p: Mixture) -> Tensor:
    """Of `n` mixtures over one column, `(n, levels)`. A Bernoulli's levels are 0 and 1."""
    mixtures = p._parameters.expand(p.batch_shape)
    table = tabular(mixtures.family).level_probabilities(mixtures.components)[0]
    return (mixtures.weights.unsqueeze(-1) * table).sum(-2)
