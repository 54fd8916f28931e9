"""The panels of a mixture over its data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from torchgmm._distribution import conditionals
from torchgmm._distribution.mixture import Mixture
from torchgmm._distribution.parameters import Parameters
from torchgmm._inputs.observations import Observations
from torchgmm._modules.model import MixtureModel
from torchgmm._passes.choice import score
from torchgmm._vocabulary import column_names
from torchgmm.plot._canvas import (
    INK,
    POINTS,
    Limits,
    as_array,
    as_text,
    extent,
    fences,
    on_cpu,
    some_rows,
)

# The most that a picture shows of each, beyond which it is slow and no clearer.
_ROWS, _LEGEND, _BINS = 20_000, 12, 60


@dataclass(frozen=True)
class Scene:
    """One mixture on the host, and a sample of its data with the component of each row."""

    p: Parameters
    x: np.ndarray
    labels: np.ndarray
    names: list[str]
    n_rows: int

    @staticmethod
    def of(model: MixtureModel | Mixture, x: Any, names: Sequence[str] | None) -> "Scene":
        if isinstance(model, MixtureModel):
            model = model.distribution()
        if not isinstance(model, Mixture):
            raise TypeError(f"mixture draws a model or a Mixture, not {type(model).__name__}.")
        p = on_cpu(model)
        given = torch.empty(0, p.n_features) if x is None else model._vocabulary.encode(x)
        rows = Observations.of(given, None, None, p.n_features).x
        if batch := p.batch_shape or rows.shape[:-2]:
            raise ValueError(
                f"mixture draws one model and one data set, not a batch of shape {tuple(batch)}. "
                "Take one of them, as in model[0]."
            )
        if names is None:
            names = model._vocabulary.features or column_names(x)
            names = names or [f"x{j}" for j in range(p.n_features)]
        if len(names) != p.n_features:
            raise ValueError(f"names must have {p.n_features} entries, one for each feature.")
        sample = rows[some_rows(len(rows), _ROWS)].cpu().double()
        sample = sample.where(sample.isfinite(), torch.nan)
        labels = score(p, sample, "label", gaps=True).numpy() if len(sample) else np.empty(0, int)
        return Scene(p, as_array(sample), labels, list(map(as_text, names)), len(rows))

    @property
    def colours(self) -> np.ndarray:
        """Of each component, and last that of noise."""
        n = self.p.n_components
        own = colormaps["tab10"](range(n)) if n <= 10 else colormaps["turbo"](np.arange(n) / n)
        return np.vstack([own, to_rgba(INK)])

    @property
    def live(self) -> np.ndarray:
        return np.flatnonzero(as_array(self.p.weights) > 0)

    def limits(self, j: int) -> Limits:
        """The bulk of the data, and each component but the slight and those that net outliers."""
        p, column = self.p, self.x[:, j]
        weights, means = as_array(p.weights), as_array(p.family.means(p.components))[:, j]
        # A heavy tail can make a variance infinite.
        spread = (
            p.ellipsoids().variance if p.family.is_elliptical else p.family.variances(p.components)
        )
        deviations = np.sqrt(as_array(spread)[:, j])
        deviations = np.broadcast_to(deviations, means.shape)
        shown = weights >= 0.05 / len(weights)
        if np.isnan(column).all():
            return extent(np.outer([-3, 3], deviations[shown]) + means[shown])
        low, high = fences(column, least=deviations[weights.argmax()])
        shown &= deviations < (high - low) / 4
        reach = np.outer([-1, 1], deviations[shown])
        low = (means[shown] + 4 * reach).min(initial=low)
        high = (means[shown] + 4 * reach).max(initial=high)
        return extent(np.append(column, means[shown] + 2 * reach), low, high)

    def marginal(self, j: int, values: np.ndarray) -> np.ndarray:
        """The weighted density in feature `j` of each component, and last that of any noise."""
        p, rows = self.p, torch.from_numpy(values).unsqueeze(-1)
        if p.family.is_elliptical:
            p = conditionals.marginal(p, [j])
        else:
            rows = rows.where(torch.arange(p.n_features) == j, torch.nan)
        each = score(p, rows, "joint", gaps=True).exp()
        if p.background is not None:  # whose level for assigning rows goes on beyond its range
            each[:, -1] = (p.log_prob(rows, gaps=True).exp() - each[:, :-1].sum(-1)).clamp(min=0)
        return as_array(each)

    def draw_feature(self, ax: Axes, j: int) -> None:
        low, high = self.limits(j)
        means = as_array(self.p.family.means(self.p.components))[:, j]
        discrete = self.p.family.discrete(len(self.names))[j]
        if discrete:
            low, high = max(math.ceil(low), 0), math.ceil(high)
            width = 1 + (high - low) // _BINS
            values = np.arange(low, high + 1.0, 1 + width // 8)
            values = values[: 1 + np.flatnonzero(self.marginal(j, values).any(1)).max(initial=0)]
            edges = np.arange(low, values[-1] + width + 1, width) - 0.5
            low, high = edges[0], edges[-1]
            ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        else:
            # With the means among them, no narrow peak falls between two values.
            values = np.union1d(np.linspace(low, high, 400), means.clip(low, high))
            edges = _bin_edges(self.x[:, j], low, high)
        densities, tallest = self.marginal(j, values), self._draw_histogram(ax, j, edges)
        if discrete and len(values) <= _BINS:
            ax.plot(values, densities.sum(1), "o", color=INK, markersize=4)
        else:
            for k in self.live:
                ax.plot(values, densities[:, k], color=self.colours[k], linewidth=1.2)
            ax.plot(values, densities.sum(1), color=INK, linewidth=1.2)
        ylabel = "probability" if discrete else "density"
        ax.set(xlabel=self.names[j], ylabel=ylabel, xlim=(low, high))
        ax.set_ylim(0, min(ax.get_ylim()[1], 3 * tallest or math.inf))

    def _draw_histogram(self, ax: Axes, j: int, edges: np.ndarray) -> float:
        """Stacked by component, on the scale of the density. Returns its height."""
        column, top = self.x[:, j], np.zeros(len(edges) - 1)
        unit = np.isfinite(column).sum() * np.diff(edges)
        for k in np.unique(self.labels[np.isfinite(column)]):
            base, top = top, top + np.histogram(column[self.labels == k], edges)[0] / unit
            ax.stairs(top, edges, baseline=base, fill=True, color=self.colours[k], alpha=0.35)
        return top.max()

    def draw_pair(self, ax: Axes, across: int, up: int, size: float = 12) -> None:
        some = some_rows(len(self.x), POINTS)
        x, y, colours = self.x[some, across], self.x[some, up], self.colours
        size *= 1 if len(some) < 1000 else 0.5
        ax.scatter(x, y, s=size, c=colours[self.labels[some]], alpha=0.5, linewidths=0)
        pair = Mixture._of(conditionals.marginal(self.p, [across, up]))
        means, factors = as_array(pair.means), as_array(pair.scale_tril)
        angles = np.linspace(0, 2 * np.pi, 100)
        for k in self.live:
            ring = factors[k] @ [np.cos(angles), np.sin(angles)]
            for radius, width in (1, 1.6), (2, 0.8):
                ax.plot(*(means[k, :, None] + radius * ring), color=0.8 * colours[k, :3], lw=width)
        ax.set(xlabel=self.names[across], xlim=self.limits(across))
        ax.set(ylabel=self.names[up], ylim=self.limits(up))

    def draw_legend(self, ax: Axes, n_shown: int, place: str) -> None:
        """The heaviest components, under a note of what the picture leaves out."""
        weights, notes = as_array(self.p.shares), []
        if n_shown < len(self.names):
            notes.append(f"{n_shown} of {len(self.names)} features")
        low, high = np.transpose([self.limits(j) for j in range(n_shown)])
        outside = ((self.x[:, :n_shown] < low) | (self.x[:, :n_shown] > high)).any(1)
        if outside.any():
            about = "about " if self.n_rows > len(self.x) else ""
            count = round(outside.mean() * self.n_rows)
            notes.append(f"{about}{count:,} of {self.n_rows:,} rows out of view")
        if len(weights) > _LEGEND:
            notes.append(f"the heaviest {_LEGEND} of {len(weights)}")
        entries = {k: f"{k}: {weights[k]:.1%}" for k in sorted(np.argsort(-weights)[:_LEGEND])}
        if self.p.background is not None:
            entries[-1] = f"noise: {1 - weights.sum():.1%}"
        handles = [
            Line2D([], [], marker="o", ls="", color=self.colours[k], label=label)
            for k, label in entries.items()
        ]
        ax.legend(
            handles=handles,
            title="\n".join([*notes, "component: weight"]),
            loc=place,  # type: ignore[call-overload]
            ncols=1 + (len(handles) > 6),
            fontsize="small",
            title_fontsize="small",
            edgecolor="none",
        )


def _bin_edges(column: np.ndarray, low: float, high: float) -> np.ndarray:
    """If the values were rounded, each bin holds equally many of their steps, or it would comb."""
    width = (high - low) / np.clip(2 * len(column) ** 0.5, 10, _BINS)
    values = np.unique(column[(column >= low) & (column <= high)])
    if len(values) > 10 and (step := np.median(np.diff(values))) > width / 10:
        width, low = step * math.ceil(width / step), values[0] - step / 2
    return np.arange(low, high + width, width)
