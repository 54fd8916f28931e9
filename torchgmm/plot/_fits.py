"""How a fit converged, and how its candidates compared."""

import math
from collections import Counter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchgmm._fit.report import Report
from torchgmm._messages import counted
from torchgmm._modules.model import MixtureModel
from torchgmm._selection.comparison import Selection, winners
from torchgmm.plot._canvas import INK, as_array, legend_beside, panels

_CURVES = 50  # the most that are drawn of a batch


def convergence(model: MixtureModel | Report, *, ax: Axes | None = None) -> Figure:
    """The objective at each iteration of the last fit: a curve for each model of a batch."""
    report = model.report if isinstance(model, MixtureModel) else model
    if not isinstance(report, Report):
        raise ValueError("There is no report to draw. Pass a model after fit, or its report.")
    n_iter = report.n_iter.flatten().tolist()
    history = as_array(report.history).reshape(len(report.history), len(n_iter))
    figure, grid = panels(ax)
    ax = grid[0, 0]
    for curve, length in zip(history.T[:_CURVES], n_iter, strict=False):
        steps = np.arange(1, len(curve[:length]) + 1)
        ax.plot(steps, curve[:length], marker="o", markersize=3, markevery=[-1] if length else [])
    if report.converged.ndim:
        title = f"{int(report.converged.sum())} of {len(n_iter)} converged"
        title += f" (the first {_CURVES} are drawn)" if len(n_iter) > _CURVES else ""
    else:
        status = "Converged" if report.converged else "Not converged"
        title = f"{status} after {counted(n_iter[0], 'iteration')}"
    objective = "objective per row" if report.smoothing is None else "L2E objective"
    ax.set(xlabel="iteration", ylabel=objective, title=title)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    return figure


def selection(selection: Selection, *, ax: Axes | None = None) -> Figure:
    """The criterion of each candidate of `torchgmm.select`: a line for each covariance type.

    For groups, how many of them chose each number of components.
    """
    if not isinstance(selection, Selection):
        raise TypeError("selection draws the result of torchgmm.select. Pass that.")
    criterion = selection.criterion
    figure, grid = panels(ax)
    ax = grid[0, 0]
    if "group" in selection.table[0]:
        _winners(selection, ax)
        return figure
    for i, kind in enumerate(sorted({row["covariance_type"] or "" for row in selection.table})):
        rows = [row for row in selection.table if (row["covariance_type"] or "") == kind]
        rows.sort(key=lambda row: row["n_components"])
        scores = [math.nan if row["degenerate"] else row[criterion] for row in rows]
        style = "o-" if i < 10 else "s--"  # when the colours have run out
        ax.plot([row["n_components"] for row in rows], scores, style, markersize=4, label=kind)
    best = selection.table[0]
    ring: dict[str, Any] = {"s": 160, "facecolors": "none", "edgecolors": INK, "zorder": 3}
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
    legend_beside(ax)
    return figure


def _winners(selection: Selection, ax: Axes) -> None:
    chosen = winners(selection.table)
    counts = Counter((row["covariance_type"] or "", row["n_components"]) for row in chosen)
    sizes = sorted({row["n_components"] for row in selection.table})
    below = np.zeros(len(sizes))
    for kind in sorted({kind for kind, _ in counts}):
        heights = [counts[kind, size] for size in sizes]
        ax.bar(sizes, heights, bottom=below, label=kind)
        below = below + heights
    ax.set(xlabel=f"components chosen by {selection.criterion.upper()}", ylabel="groups")
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend_beside(ax)
