"""The Trainer's own tools that a module must allow for, by the names that both packages use."""

from typing import Any

AVERAGING = "WeightAveraging", "StochasticWeightAveraging"
RATE_FINDER = ("LearningRateFinder",)
RATE_TRIAL = ("_LRCallback",)  # which is the only callback while rates are tried
SIZE_FINDER = ("BatchSizeFinder",)


def uses(trainer: Any, kinds: tuple[str, ...]) -> bool:
    return any(kind.__name__ in kinds for each in trainer.callbacks for kind in type(each).__mro__)
