"""Pictures of mixtures, of fits and of model selection.

Each function returns its `Figure`: call `savefig` on it, or end a notebook cell with it. pyplot
does not know of these figures, so they need no display and no closing. For a window, pass an `ax`
from `plt.subplots()`.
"""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchgmm import _tree
from torchgmm._distribution import conditionals
from torchgmm._distribution.mixture import Mixture
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.report import Report
from torchgmm._inputs.arrays import as_tensor
from torchgmm._inputs.frames import column_names, match_columns
from torchgmm._inputs.observations import Observations
from torchgmm._modules.model import MixtureModel
from torchgmm._selection import Selection
from torchgmm.families import Gaussian

__all__ = ["convergence", "mixture", "predictive", "selection"]

# The most that a picture shows of each, beyond which it is slow and no clearer.
_ROWS, _POINTS, _PAIRED, _PANELS, _LEGEND, _CURVES, _BINS = 20_000, 3_000, 5, 12, 12, 50, 60
_INK = "0.15"

Limits = tuple[float, float]


@torch.no_grad()
def mixture(
    model: MixtureModel | Mixture,
    x: Any = None,
    *,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The data, coloured by component, under the model.

    One feature gives a density over a histogram. Two give ellipses at one and two standard
    deviations, and more give each pair of the first five. Other families than the Gaussian get a
    histogram for each of the first twelve features. Far outliers are counted and left out of view.

    Args:
        x: `(N, D)`. It may have NaN. Of many rows, a sample is drawn.
        names: Of the features. By default those that the model or `x` has.
        ax: Where to draw. Several panels take its place.
    """
    scene = _Scene.of(model, x, names)
    n_features = len(scene.names)
    if not isinstance(scene.p.family, Gaussian) or n_features == 1:
        shown = min(n_features, _PANELS)
        columns = math.ceil(math.sqrt(shown))
        figure, grid = _panels(ax, math.ceil(shown / columns), columns)
        for j, panel in enumerate(grid.flat):
            scene.draw_feature(panel, j) if j < shown else panel.remove()
        scene.draw_legend(grid[0, 0], shown, "best")
    elif n_features == 2:
        figure, grid = _panels(ax)
        scene.draw_pair(grid[0, 0], 0, 1)
        scene.draw_legend(grid[0, 0], 2, "best")
    else:
        shown = min(n_features, _PAIRED)
        figure, grid = _panels(ax, shown, shown, size=(2.1, 2.0))
        _draw_pairs(scene, grid)
        scene.draw_legend(grid[0, -1], shown, "upper right")
    return figure


def convergence(model: MixtureModel | Report, *, ax: Axes | None = None) -> Figure:
    """The objective at each iteration of the last fit: a curve for each model of a batch."""
    report = model.report if isinstance(model, MixtureModel) else model
    if not isinstance(report, Report):
        raise ValueError("There is no report to draw. Pass a model after fit, or its report.")
    n_iter = report.n_iter.flatten().tolist()
    history = _array(report.history).reshape(len(report.history), len(n_iter))
    figure, grid = _panels(ax)
    ax = grid[0, 0]
    for curve, length in zip(history.T[:_CURVES], n_iter, strict=False):
        steps = np.arange(1, len(curve[:length]) + 1)
        ax.plot(steps, curve[:length], marker="o", markersize=3, markevery=[-1] if length else [])
    if report.converged.ndim:
        title = f"{int(report.converged.sum())} of {len(n_iter)} converged"
        title += f" (the first {_CURVES} are drawn)" if len(n_iter) > _CURVES else ""
    else:
        status = "Converged" if report.converged else "Not converged"
        title = f"{status} after {n_iter[0]} iteration{'s' * (n_iter[0] != 1)}"
    objective = "objective per row" if report.smoothing is None else "L2E objective"
    ax.set(xlabel="iteration", ylabel=objective, title=title)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    return figure


@torch.no_grad()
def predictive(distribution: Mixture, x: Any, y: Any = None, *, ax: Axes | None = None) -> Figure:
    """The density of one target along one input.

    Args:
        distribution: A head's output for `n` inputs, so of batch shape `(n,)`.
        x: Those inputs, `(n,)`, in any order.
        y: The observed targets, `(n,)`, to draw on top.
    """
    if not isinstance(distribution, Mixture):
        raise TypeError("predictive draws a Mixture. Pass head(h), the output of the head.")
    if len(distribution.batch_shape) != 1 or distribution.event_shape != (1,):
        raise ValueError(
            f"predictive needs batch shape (n,) and one target, not {distribution}. "
            "Flatten the inputs, and choose a target with marginal."
        )
    n = distribution.batch_shape[0]
    inputs = _column(x, "x", n)
    targets = np.empty(0) if y is None else _column(y, "y", n)
    along, rows = np.unique(inputs, return_index=True)
    along, rows = along[np.isfinite(along)], rows[np.isfinite(along)]
    if len(along) < 2:
        raise ValueError("x needs at least two different finite values to draw along.")
    # Evenly in x and not in rank, so that sparse stretches keep all their rows.
    chosen = np.unique(along.searchsorted(np.linspace(along[0], along[-1], 400)))
    p = _tree.take(_on_host(distribution), torch.from_numpy(rows[chosen]))
    tails = _array(Mixture._of(p).icdf(torch.tensor([[0.005], [0.995]], dtype=torch.float64)))
    low, high = _extent(np.append(tails, targets), *_fences(tails))
    # The mass of each cell, because a density that is narrower than one would slip through.
    edges = torch.linspace(low, high, 301, dtype=torch.float64)
    density = _array(Mixture._of(p).cdf(edges[:, None, None]).diff(dim=0)) / (high - low) * 300

    figure, grid = _panels(ax)
    ax = grid[0, 0]
    norm = PowerNorm(0.6, 0, np.nanquantile(density.max(0), 0.9))
    heights = _array(edges[1:] + edges[:-1]) / 2
    mesh = ax.pcolormesh(along[chosen], heights, density, cmap="Blues", norm=norm, rasterized=True)
    figure.colorbar(mesh, ax=ax, label="density", extend="max")
    if y is not None:
        some = _some(n, _POINTS)
        ax.scatter(inputs[some], targets[some], s=5, color="C1", alpha=0.6, linewidths=0)
    ax.set(xlabel="x", ylabel="y", ylim=(low, high))
    return figure


def selection(selection: Selection, *, ax: Axes | None = None) -> Figure:
    """The criterion of each candidate of `torchgmm.select`: a line for each covariance type."""
    if not isinstance(selection, Selection):
        raise TypeError("selection draws the result of torchgmm.select. Pass that.")
    criterion = selection.criterion
    figure, grid = _panels(ax)
    ax = grid[0, 0]
    for kind in sorted({row["covariance_type"] or "" for row in selection.table}):
        rows = [row for row in selection.table if (row["covariance_type"] or "") == kind]
        rows.sort(key=lambda row: row["n_components"])
        scores = [math.nan if row["degenerate"] else row[criterion] for row in rows]
        ax.plot([row["n_components"] for row in rows], scores, "o-", markersize=4, label=kind)
    best = selection.table[0]
    ring: dict[str, Any] = {"s": 160, "facecolors": "none", "edgecolors": _INK, "zorder": 3}
    ax.scatter(best["n_components"], best[criterion], label="best", **ring)
    if failed := [row for row in selection.table if row["degenerate"]]:
        # A collapsed fit can score anything, so it goes at the edge of the view of the others.
        limits = ax.get_ylim()
        scores = list(np.clip([row[criterion] for row in failed], *limits))
        sizes = [row["n_components"] for row in failed]
        ax.scatter(sizes, scores, marker="x", color="0.4", label="degenerate", clip_on=False)
        ax.set_ylim(limits)
    label = f"{criterion.upper()} (lower is better)"
    if criterion == "heldout":
        label = "held-out log-likelihood per row (higher is better)"
    ax.set(xlabel="components", ylabel=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(frameon=False)
    return figure


@dataclass(frozen=True)
class _Scene:
    """One mixture on the host, and a sample of its data with the component of each row."""

    p: Parameters
    x: np.ndarray
    labels: np.ndarray
    names: list[str]
    n_rows: int

    @staticmethod
    def of(model: MixtureModel | Mixture, x: Any, names: Sequence[str] | None) -> "_Scene":
        known = None
        if isinstance(model, MixtureModel):
            known, model = model.feature_names, model.distribution()
        if not isinstance(model, Mixture):
            raise TypeError(f"mixture draws a model or a Mixture, not {type(model).__name__}.")
        p = _on_host(model)
        given = torch.empty(0, p.n_features) if x is None else match_columns(x, known)
        rows = Observations.of(given, None, None, p.n_features).x
        if batch := p.batch_shape or rows.shape[:-2]:
            raise ValueError(
                f"mixture draws one model and one data set, not a batch of shape {tuple(batch)}. "
                "Make a Mixture from the weights, means and covariances of one of them."
            )
        if names is None:
            names = known or column_names(x) or [f"x{j}" for j in range(p.n_features)]
        if len(names) != p.n_features:
            raise ValueError(f"names must have {p.n_features} entries, one for each feature.")
        sample = rows[_some(len(rows), _ROWS)].cpu().double()
        sample = sample.where(sample.isfinite(), torch.nan)
        labels = p.predict(sample, gaps=True).numpy() if len(sample) else np.empty(0, int)
        # Between dollar signs, matplotlib would read a name as a formula.
        plain = [str(name).replace("$", r"\$") for name in names]
        return _Scene(p, _array(sample), labels, plain, len(rows))

    @property
    def colours(self) -> np.ndarray:
        n = self.p.n_components
        return colormaps["tab10"](range(n)) if n <= 10 else colormaps["turbo"](np.arange(n) / n)

    @property
    def live(self) -> np.ndarray:
        return np.flatnonzero(_array(self.p.weights) > 0)

    def limits(self, j: int) -> Limits:
        """The bulk of the data, and each component but the slight and those that net outliers."""
        p, column = self.p, self.x[:, j]
        weights, means = _array(p.weights), _array(p.family.means(p.components))[:, j]
        deviations = np.sqrt(_array(p.family.variances(p.components))[:, j])
        deviations = np.broadcast_to(deviations, means.shape)
        shown = weights >= 0.05 / len(weights)
        if np.isnan(column).all():
            return _extent(np.outer([-3, 3], deviations[shown]) + means[shown])
        low, high = _fences(column, least=deviations[weights.argmax()])
        shown &= deviations < (high - low) / 4
        reach = np.outer([-1, 1], deviations[shown])
        low = (means[shown] + 4 * reach).min(initial=low)
        high = (means[shown] + 4 * reach).max(initial=high)
        return _extent(np.append(column, means[shown] + 2 * reach), low, high)

    def marginal(self, j: int, values: np.ndarray) -> np.ndarray:
        """The weighted density of each component in feature `j`, `(len(values), K)`."""
        column = torch.from_numpy(values)
        if isinstance(self.p.family, Gaussian):
            return _array(conditionals.marginal(self.p, [j]).log_joint(column[:, None]).exp())
        rows = column.new_full((len(column), self.p.n_features), torch.nan)
        rows[:, j] = column
        return _array(self.p.log_joint(rows, gaps=True).exp())

    def draw_feature(self, ax: Axes, j: int) -> None:
        low, high = self.limits(j)
        means = _array(self.p.family.means(self.p.components))[:, j]
        between = np.floor(means) + 0.5
        discrete = not isinstance(self.p.family, Gaussian) and not self.marginal(j, between).any()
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
            ax.plot(values, densities.sum(1), "o", color=_INK, markersize=4)
        else:
            for k in self.live:
                ax.plot(values, densities[:, k], color=self.colours[k], linewidth=1.2)
            ax.plot(values, densities.sum(1), color=_INK, linewidth=1.2)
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
        some = _some(len(self.x), _POINTS)
        x, y, colours = self.x[some, across], self.x[some, up], self.colours
        size *= 1 if len(some) < 1000 else 0.5
        ax.scatter(x, y, s=size, c=colours[self.labels[some]], alpha=0.5, linewidths=0)
        pair = Mixture._of(conditionals.marginal(self.p, [across, up]))
        means, factors = _array(pair.means), _array(pair.scale_tril)
        angles = np.linspace(0, 2 * np.pi, 100)
        for k in self.live:
            ring = factors[k] @ [np.cos(angles), np.sin(angles)]
            for radius, width in (1, 1.6), (2, 0.8):
                ax.plot(*(means[k, :, None] + radius * ring), color=0.8 * colours[k, :3], lw=width)
        ax.set(xlabel=self.names[across], xlim=self.limits(across))
        ax.set(ylabel=self.names[up], ylim=self.limits(up))

    def draw_legend(self, ax: Axes, n_shown: int, place: str) -> None:
        """The heaviest components, under a note of what the picture leaves out."""
        weights, notes = _array(self.p.weights), []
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
        handles = [
            Line2D([], [], marker="o", ls="", color=self.colours[k], label=f"{k}: {weights[k]:.1%}")
            for k in sorted(np.argsort(-weights)[:_LEGEND])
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


def _draw_pairs(scene: _Scene, grid: np.ndarray) -> None:
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.set_axis_off()
            continue
        if column == row:
            scene.draw_feature(ax, row)
            ax.set(yticks=[], ylabel="")
            ax.spines["left"].set_visible(False)
        else:
            scene.draw_pair(ax, column, row, size=6)
        ax.locator_params(nbins=4)
        ax.tick_params(labelsize="small", labelleft=column == 0, labelbottom=row == len(grid) - 1)
        ax.yaxis.label.set_visible(column == 0)
        ax.xaxis.label.set_visible(row == len(grid) - 1)


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show it, even if pyplot has never been loaded."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def _panels(
    ax: Axes | None, rows: int = 1, columns: int = 1, size: tuple[float, float] = (3.2, 2.6)
) -> tuple[Figure, np.ndarray]:
    """A grid of axes in a new figure, or in the place of `ax`."""
    if ax is None:
        figsize = max(6.4, size[0] * columns), max(4.4 if columns == 1 else 0, size[1] * rows)
        figure: Any = _Figure(figsize, layout="constrained")
        grid = figure.subplots(rows, columns, squeeze=False)
    else:
        figure, place = ax.figure.figure, ax.get_subplotspec()
        if rows * columns == 1:
            return figure, np.array([[ax]])
        if place is None:
            raise ValueError("This picture has several panels. Pass an ax from subplots, or none.")
        cells, parent = place.subgridspec(rows, columns), ax.figure
        ax.remove()
        grid = np.reshape([parent.add_subplot(cell) for cell in cells], (rows, columns))  # type: ignore
    for panel in grid.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, grid


def _fences(values: np.ndarray, least: float = 0.0) -> Limits:
    """Beyond these, a value is a far outlier. `least` stands in for a smaller spread."""
    low, high = np.nanquantile(values, [0.2, 0.8])
    spread = max(high - low, least)
    return low - 3 * spread, high + 3 * spread


def _extent(values: np.ndarray, low: float = -math.inf, high: float = math.inf) -> Limits:
    """The range of the values between `low` and `high`, with a margin."""
    values = values[(values >= low) & (values <= high)]
    margin = max(0.05 * np.ptp(values), 1e-9 * np.abs(values).max()) or 1.0
    return values.min() - margin, values.max() + margin


def _bin_edges(column: np.ndarray, low: float, high: float) -> np.ndarray:
    """If the values were rounded, each bin holds equally many of their steps, or it would comb."""
    width = (high - low) / np.clip(2 * len(column) ** 0.5, 10, _BINS)
    values = np.unique(column[(column >= low) & (column <= high)])
    if len(values) > 10 and (step := np.median(np.diff(values))) > width / 10:
        width, low = step * math.ceil(width / step), values[0] - step / 2
    return np.arange(low, high + width, width)


def _some(n: int, most: int) -> np.ndarray:
    """Rows in random order, so that no component covers another. The same at each call."""
    return np.random.default_rng(0).choice(n, min(n, most), replace=False)


def _on_host(distribution: Mixture) -> Parameters:
    p = _tree.apply(lambda leaf: leaf.cpu().double(), distribution._parameters.detach())
    if not p.is_finite().all():
        raise ValueError("The mixture has NaN or infinity in its parameters, so it has no picture.")
    return p


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def _column(values: Any, name: str, n: int) -> np.ndarray:
    array = _array(as_tensor(values, name))
    if array.shape not in [(n,), (n, 1)]:
        raise ValueError(
            f"{name} must have shape ({n},), one value for each mixture, not {array.shape}."
        )
    return array.reshape(n)
