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
from matplotlib.ticker import MaxNLocator, PercentFormatter

from torchgmm._distribution import conditionals, tails
from torchgmm._distribution.mixture import Mixture
from torchgmm._distribution.parameters import Parameters
from torchgmm._inputs.observations import Observations
from torchgmm._modules.model import MixtureModel
from torchgmm._passes.scores import score
from torchgmm._vocabulary import Vocabulary, column_names
from torchgmm.families._tabular import tabular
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
_ROWS, _LEGEND, _BINS, _LEVELS = 20_000, 12, 60, 10
_RARE = 1e-3  # the tail probability of an outlier
_CROSS: dict[str, Any] = {
    "marker": "x",
    "s": 24,
    "color": INK,
    "linewidths": 1,
    "clip_on": False,
    "zorder": 3,
}


@dataclass(frozen=True)
class Scene:
    """One mixture on the host, and a sample of its data with the component of each row."""

    p: Parameters
    x: np.ndarray
    labels: np.ndarray
    names: list[str]
    n_rows: int
    levels: dict[int, list[str]]  # of each column of categories
    classes: list[str | None]
    rare: np.ndarray  # whether each row is an outlier

    @staticmethod
    def of(model: MixtureModel | Mixture, x: Any, names: Sequence[str] | None) -> "Scene":
        if isinstance(model, MixtureModel):
            model = model.distribution()
        if not isinstance(model, Mixture):
            raise TypeError(f"mixture draws a model or a Mixture, not {type(model).__name__}.")
        p, known = on_cpu(model), model._vocabulary
        given = torch.empty(0, p.n_features) if x is None else known.encode(x)
        rows = Observations.of(given, None, None, p.n_features).x
        if batch := p.batch_shape or rows.shape[:-2]:
            raise ValueError(
                f"mixture draws one model and one data set, not a batch of shape {tuple(batch)}. "
                "Take one of them, as in model[0]."
            )
        if names is None:
            names = known.features or column_names(x)
            names = names or [f"x{j}" for j in range(p.n_features)]
        if len(names) != p.n_features:
            raise ValueError(f"names must have {p.n_features} entries, one for each feature.")
        sample = rows[some_rows(len(rows), _ROWS)].cpu().double()
        sample = sample.where(sample.isfinite(), torch.nan)
        labels = (
            score(p, sample, "label", missing=True).numpy() if len(sample) else np.empty(0, int)
        )
        return Scene(
            p,
            as_array(sample),
            labels,
            list(map(as_text, names)),
            len(rows),
            _levels(p, known),
            known.classes or [],
            _rare(p, sample),
        )

    @property
    def colours(self) -> np.ndarray:
        """Of each component, and last that of noise."""
        n = self.p.n_components
        own = colormaps["tab10"](range(n)) if n <= 10 else colormaps["turbo"](np.arange(n) / n)
        return np.vstack([own, to_rgba(INK)])

    @property
    def live(self) -> np.ndarray:
        return np.flatnonzero(as_array(self.p.weights) > 0)

    def _spreads(self) -> np.ndarray:
        """Variances, `(K, D)`, or scales where a heavy tail could make those infinite."""
        p, family = self.p, self.p.family
        spread = p.ellipsoids().variance if family.is_elliptical else family.variances(p.components)
        return np.broadcast_to(as_array(spread), (p.n_components, p.n_features))

    def separation(self) -> np.ndarray:
        """About how many nats each feature alone tells of a row's component."""
        p, weights = self.p, as_array(self.p.weights)
        means = as_array(p.family.means(p.components))
        within = np.nan_to_num(self._spreads(), posinf=0)
        total = weights @ (within + (means - weights @ means) ** 2) + np.finfo(float).tiny
        found = -weights @ np.log(np.maximum(within / total, 1e-4)) / 2 * (total > 1e-300)
        for j, table in self._tables().items():
            each = as_array(torch.special.entr(torch.vstack([p.weights @ table, table])).sum(-1))
            found[j] = each[0] - weights @ each[1:]
        return found

    def best(self, most: int) -> list[int]:
        """The features that separate the components best, in their own order."""
        return sorted(np.argsort(-self.separation(), kind="stable")[:most].tolist())

    def _tables(self) -> dict[int, torch.Tensor]:
        return tabular(self.p.family).level_probabilities(self.p.components)

    def limits(self, j: int) -> Limits:
        """The bulk of the data, and each component but the slight and those that net outliers."""
        p, column = self.p, self.x[:, j]
        weights, means = as_array(p.weights), as_array(p.family.means(p.components))[:, j]
        deviations = np.sqrt(self._spreads()[:, j])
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
        each = score(p, rows, "joint", missing=True).exp()
        if p.background is not None:  # whose level for assigning rows goes on beyond its range
            each[:, -1] = (p.log_prob(rows, missing=True).exp() - each[:, :-1].sum(-1)).clamp(min=0)
        return as_array(each)

    def draw_feature(self, ax: Axes, j: int) -> None:
        if j in self.levels:
            self._draw_levels(ax, j)
            return
        low, high = self.limits(j)
        means = as_array(self.p.family.means(self.p.components))[:, j]
        discrete = self.p.family.discrete_columns(len(self.names))[j]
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
            values = values[values != 0]  # where a hurdle has a probability, and no density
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
        if len(self.names) == 1 and (marks := self.x[self.rare, j].clip(low, high)).size:
            ax.scatter(marks, 0 * marks, **_CROSS)

    def _draw_levels(self, ax: Axes, j: int) -> None:
        """How often each of the commonest levels occurs in each component."""
        table, names, live = as_array(self._tables()[j]), self.levels[j], self.live
        shown = np.sort(np.argsort(-table[live, : len(names)].max(0), kind="stable")[:_LEVELS])
        height = 0.8 / len(live)
        for i, k in enumerate(live):
            places = np.arange(len(shown)) - 0.4 + (i + 0.5) * height
            ax.barh(places, table[k, shown], height, color=self.colours[k])
        cut = [name if len(name) <= 24 else name[:23] + "…" for name in names]
        ax.set_yticks(range(len(shown)), [as_text(cut[level]) for level in shown], fontsize="small")
        some = f" ({len(shown)} of {len(names)} levels)" * (len(shown) < len(names))
        ax.set(xlabel=self.names[j] + some, xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5))
        ax.xaxis.set_major_formatter(PercentFormatter(1))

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
        ax.scatter(
            x, y, s=size, c=colours[self.labels[some]], alpha=0.5, linewidths=0, rasterized=True
        )
        pair = Mixture._of(conditionals.marginal(self.p, [across, up]))
        means, factors = as_array(pair.means), as_array(pair.scale_tril)
        angles = np.linspace(0, 2 * np.pi, 100)
        for k in self.live:
            ring = factors[k] @ [np.cos(angles), np.sin(angles)]
            for radius, width in (1, 1.6), (2, 0.8):
                ax.plot(*(means[k, :, None] + radius * ring), color=0.8 * colours[k, :3], lw=width)
        ax.set(xlabel=self.names[across], xlim=self.limits(across))
        ax.set(ylabel=self.names[up], ylim=self.limits(up))
        if len(rare := self.x[self.rare][:POINTS]):  # at the edge, if they are beyond it
            marks = rare[:, across].clip(*ax.get_xlim()), rare[:, up].clip(*ax.get_ylim())
            ax.scatter(*marks, **_CROSS).set_in_layout(False)

    def handle(self, k: int, label: str) -> Line2D:
        return Line2D([], [], marker="o", ls="", color=self.colours[k], label=label)

    def outside(self, limits: dict[int, Any]) -> np.ndarray:
        """Whether each row is beyond the `limits` of some measured feature."""
        measured = [j for j in limits if j not in self.levels]
        low, high = np.reshape([limits[j] for j in measured], (-1, 2)).T
        return ((self.x[:, measured] < low) | (self.x[:, measured] > high)).any(1)

    def legend(self, shown: list[int], crosses: bool) -> dict[str, Any]:
        """The heaviest components, under a note of what the picture leaves out."""
        weights, notes = as_array(self.p.shares), []
        if len(shown) < len(self.names):
            notes.append(f"{len(shown)} of {len(self.names)} features")
        outside = self.outside({j: self.limits(j) for j in shown})
        if outside.any():
            about = "about " if self.n_rows > len(self.x) else ""
            count = round(outside.mean() * self.n_rows)
            notes.append(f"{about}{count:,} of {self.n_rows:,} rows out of view")
        if len(self.live) > _LEGEND:
            notes.append(f"the heaviest {_LEGEND} of {len(self.live)}")
        classes = {k: f" {as_text(name)}" for k, name in enumerate(self.classes) if name}
        heaviest = sorted(set(np.argsort(-weights)[:_LEGEND]) & set(self.live))
        handles = [self.handle(k, f"{k}{classes.get(k, '')}: {weights[k]:.1%}") for k in heaviest]
        if self.p.background is not None:
            handles.append(self.handle(-1, f"noise: {1 - weights.sum():.1%}"))
        if crosses and self.rare.any():
            label = f"outliers: {self.rare.mean():.1%}"
            handles.append(Line2D([], [], marker="x", ls="", color=INK, label=label))
        title = "\n".join([*notes, "component: weight"])
        return {"handles": handles, "title": title, "fontsize": "small", "title_fontsize": "small"}


def _levels(p: Parameters, known: Vocabulary) -> dict[int, list[str]]:
    names = dict(enumerate(known.features or ()))
    return {
        j: known.levels.get(names.get(j, "")) or [str(code) for code in range(table.shape[-1])]
        for j, table in tabular(p.family).level_probabilities(p.components).items()
    }


def _rare(p: Parameters, x: torch.Tensor) -> np.ndarray:
    try:
        return (tails.tail_probability(p, x) < _RARE).numpy() if len(x) else np.zeros(0, bool)
    except NotImplementedError:  # a family of the user's own, which cannot draw
        return np.zeros(len(x), bool)


def _bin_edges(column: np.ndarray, low: float, high: float) -> np.ndarray:
    """If the values were rounded, each bin holds equally many of their steps, or it would comb."""
    width = (high - low) / np.clip(2 * len(column) ** 0.5, 10, _BINS)
    values = np.unique(column[(column >= low) & (column <= high)])
    if len(values) > 10 and (step := np.median(np.diff(values))) > width / 10:
        width, low = step * math.ceil(width / step), values[0] - step / 2
    return np.arange(low, high + width, width)
