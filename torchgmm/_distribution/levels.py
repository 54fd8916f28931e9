"""A prediction of a category."""

import torch
from torch import Tensor

from torchgmm._distribution.mixture import Mixture


def level_probabilities(p: Mixture) -> Tensor:
    """Of `n` mixtures over one column, `(n, levels)`. A Bernoulli's levels are 0 and 1."""
    natural = p._parameters.components["natural"]
    codes = torch.arange(max(natural.shape[-1], 2), dtype=natural.dtype, device=natural.device)
    return p.log_prob(codes.view(-1, 1, 1)).exp().mT
