"""A learning rate that falls when the loss stops falling, until that no longer helps."""

import math

from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

_PATIENCE = 4, 200  # epochs and updates without progress, after both of which the rate is cut
_DECAY, _CUTS = 0.3, 3  # one more cut ends the run


def plateau(optimizer: Optimizer, n_batches: float) -> ReduceLROnPlateau:
    """To be stepped once in each epoch of so many batches."""
    epochs, updates = _PATIENCE
    patience = max(epochs, math.ceil(updates / n_batches)) - 1
    return ReduceLROnPlateau(
        optimizer, factor=_DECAY, patience=patience, threshold=1e-3, threshold_mode="abs", eps=0
    )


def is_spent(optimizer: Optimizer, first_rate: float) -> bool:
    return optimizer.param_groups[0]["lr"] < first_rate * _DECAY ** (_CUTS + 0.5)
