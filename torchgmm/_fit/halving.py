"""Successive halving: many trials of each model in one run, from which the worst drop out."""

import math

import numpy as np

from torchgmm._fit.run import Run
from torchgmm._passes.rows import Data

# After so many passes, this share of a model's trials goes on.
_CUTS = {10: 1 / 4, 24: 1 / 24, 64: 0}
FIRST_CUT = min(_CUTS)
_ALIKE = 1e-3  # in the mean objective: two trials that are this close have reached one optimum


def halve(run: Run, data: Data, n_models: int) -> None:
    """Advance the run to its end. Where most trials agree, the others have nothing to show."""
    n_trials = len(run.n_iter) // n_models
    for n_passes, share in _CUTS.items():
        if run.advance(data, until=n_passes).finished:
            return
        scores = objectives(run, n_models)
        keep = np.where(agree(run, scores), 1, max(math.ceil(share * n_trials), 1))
        run.stopped |= (ranking(scores).argsort() >= keep[:, None]).flatten()
    run.advance(data)


def objectives(run: Run, n_models: int) -> np.ndarray:
    """`(M, trials)`, with −inf for a degenerate trial."""
    return run.estimate()[1].cpu().numpy().astype(float).reshape(n_models, -1)


def ranking(scores: np.ndarray) -> np.ndarray:
    """The trials of each model, the best first.

    Near ties keep their order, or rounding would choose among numberings of one optimum. So do
    degenerate trials, whose likelihood means nothing.
    """
    best = scores.max(-1, keepdims=True, initial=-1e30)
    return np.floor((best - scores) * 1e5).argsort(kind="stable")


def best_trials(scores: np.ndarray) -> np.ndarray:
    """The place in the run of each model's best trial."""
    return np.arange(len(scores)) * scores.shape[-1] + ranking(scores)[:, 0]


def agree(run: Run, scores: np.ndarray, quorum: float = math.inf) -> np.ndarray:
    """For each model, whether its best optimum is that of most trials that ran, or of a quorum."""
    alike = scores > scores.max(-1, keepdims=True) - _ALIKE
    tried = (run.n_iter.reshape(scores.shape) > 0).sum(-1)
    return alike.sum(-1) >= np.clip(tried / 2, 3, quorum)
