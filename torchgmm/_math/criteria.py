"""Information criteria, from the total log-likelihood of `n` rows. Lower is better."""

from torch import Tensor


def bic(log_likelihood: Tensor, n_parameters: Tensor | int, n: Tensor) -> Tensor:
    return n_parameters * n.log() - 2 * log_likelihood


def aic(log_likelihood: Tensor, n_parameters: Tensor | int) -> Tensor:
    return 2 * n_parameters - 2 * log_likelihood
