"""What a regressor reports of its predictions, for each family."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchgmm import metrics
from torchgmm._distribution.levels import level_probabilities
from torchgmm._distribution.mixture import Mixture
from torchgmm._fit.report import warn
from torchgmm.families._family import Family
from torchgmm.families._tabular import tabular
from torchgmm.lightning._base import Metrics
from torchgmm.lightning._pairs import Pairs

_LEVEL, _LEVELS = 0.9, (0.5, 0.8, 0.9, 0.95)


class Mean(metrics.NegativeLogLikelihood):
    """Of losses that are at hand."""

    def update(self, losses: Tensor, weight: Tensor) -> None:  # type: ignore[override]
        self._add(losses, weight)


class Accuracy(metrics._RowMean):
    higher_is_better = True

    def _score(self, p: Mixture, x: Tensor) -> Tensor:
        return level_probabilities(p).argmax(-1) == x.squeeze(-1)


def for_targets(family: Family, suffixes: Sequence[str], quick: bool, **options: Any) -> Metrics:
    """The metrics of each target alone."""
    found: Metrics = {}
    for suffix, levels in zip(suffixes, tabular(family).level_limits(len(suffixes)), strict=True):
        if levels:
            found[f"accuracy{suffix}"] = Accuracy(**options)
            continue
        if not quick:
            found[f"crps{suffix}"] = metrics.CRPS(**options)
        found[f"coverage{suffix}"] = metrics.IntervalCoverage(_LEVEL, **options)
    return found


def measure_targets(found: Metrics, suffixes: Sequence[str], p: Mixture, pairs: Pairs) -> None:
    for j, suffix in enumerate(suffixes):
        marginal = p.marginal(j) if suffix else p
        weight = pairs.weight if pairs.seen is None else pairs.weight * pairs.seen[:, j]
        for name in ("crps", "coverage", "accuracy"):
            if name + suffix in found:
                found[name + suffix].update(marginal, pairs.y[:, j], weight)


def calibration(p: Mixture, pairs: Pairs) -> list[dict[str, float]]:
    """For each target that is no category: the share of the rows in each central interval."""
    found = []
    for j, levels in enumerate(tabular(p._parameters.family).level_limits(p.event_shape[0])):
        each = (
            {}
            if levels
            else {f"{q:.0%}": metrics.IntervalCoverage(q, sync_on_compute=False) for q in _LEVELS}
        )
        for metric in each.values():
            metric.update(p.marginal(j), pairs.y[:, j], pairs.weight)
        found.append({name: float(metric.compute()) for name, metric in each.items()})
    return found


def warn_of_coverage(scores: dict[str, float], n_rows: int) -> None:
    """Where it is 4 points off, beyond two standard errors."""
    covered = {name: value for name, value in scores.items() if name.startswith("coverage")}
    name = max(covered, key=lambda name: abs(covered[name] - _LEVEL), default=None)
    error = math.sqrt(_LEVEL * (1 - _LEVEL) / max(n_rows, 1))
    if name is not None and abs(covered[name] - _LEVEL) > 0.04 + 2 * error:
        of = name.replace("coverage_", " of target ", 1).removeprefix("coverage")
        warn(
            f"The 90% intervals{of} cover {covered[name]:.0%} of {n_rows:,} held-out rows, so do "
            "not trust them. Check that those rows are like the others, train for longer, or try "
            'another family, such as "student_t", "gamma", or for counts "negative_binomial".'
        )
