"""What a density head predicts."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from torch import Tensor

from torchgmm import _tree
from torchgmm._distribution.mixture import Mixture
from torchgmm._inputs.arrays import as_tensor
from torchgmm.plot._canvas import (
    POINTS,
    as_array,
    as_text,
    extent,
    fences,
    on_cpu,
    panels,
    say_what_is_hidden,
    some_rows,
)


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
    p = _tree.take(on_cpu(distribution), torch.from_numpy(rows[chosen]))
    tails = as_array(Mixture._of(p).icdf(torch.tensor([[0.005], [0.995]], dtype=torch.float64)))
    low, high = extent(np.append(tails, targets), *fences(tails))
    # The mass of each cell, because a density that is narrower than one would slip through.
    edges = torch.linspace(low, high, 301, dtype=torch.float64)
    if p.family.discrete_columns(1)[0]:  # a whole number of counts in each
        low, step = max(math.floor(low), 0) - 0.5, math.ceil((high - low) / 300)
        edges = torch.arange(low, high + step, step, dtype=torch.float64)
    mass = Mixture._of(p).cdf(edges[:, None, None]).diff(dim=0)
    density = as_array(mass / (edges[1] - edges[0]))

    figure, grid = panels(ax)
    ax = grid[0, 0]
    norm = PowerNorm(0.6, 0, np.nanquantile(density.max(0), 0.9))
    heights = as_array(edges[1:] + edges[:-1]) / 2
    mesh = ax.pcolormesh(along[chosen], heights, density, cmap="Blues", norm=norm, rasterized=True)
    figure.colorbar(mesh, ax=ax, label="density", extend="max")
    if y is not None:
        some = some_rows(n, POINTS)
        ax.scatter(inputs[some], targets[some], s=5, color="C1", alpha=0.6, linewidths=0)
    ax.set(xlabel="x", ylabel="y", ylim=(low, high))
    if hidden := say_what_is_hidden(figure, (targets < low) | (targets > high)):
        ax.text(0.01, 0.99, hidden, transform=ax.transAxes, va="top", fontsize="small")
    return figure


def calibration(probabilities: Tensor, codes: Tensor, levels: Sequence[str]) -> Figure:
    """For the commonest levels: how often each came true, in tenths of the rows by probability."""
    figure, grid = panels(None)
    ax = grid[0, 0]
    ax.plot([0, 1], [0, 1], color="0.7", linewidth=1)
    for code in codes.long().bincount().argsort(descending=True)[:8].sort().values.tolist():
        predicted, order = probabilities[:, code].sort()
        pairs = torch.stack([predicted, (codes == code)[order].to(predicted)], -1)
        tenths = torch.stack([tenth.mean(0) for tenth in pairs.chunk(10)])
        ax.plot(*as_array(tenths).T, marker="o", label=as_text(levels[code]))
    ax.set(xlabel="predicted probability", ylabel="share of the rows")
    figure.legend(loc="outside right upper")
    return figure


def _column(values: Any, name: str, n: int) -> np.ndarray:
    array = as_array(as_tensor(values, name))
    if array.shape not in [(n,), (n, 1)]:
        raise ValueError(
            f"{name} must have shape ({n},), one value for each mixture, not {array.shape}."
        )
    return array.reshape(n)
