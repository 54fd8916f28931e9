"""What all pictures share: panels, the range in view, and values on the host."""

import io
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchgmm import _tree
from torchgmm._distribution.mixture import Mixture
from torchgmm._distribution.parameters import Parameters
from torchgmm._messages import printable

POINTS = 3_000  # the most in a scatter plot, beyond which it is slow and no clearer
INK = "0.15"

Limits = tuple[float, float]


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show it, even if pyplot has never been loaded."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def panels(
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


def fences(values: np.ndarray, least: float = 0.0) -> Limits:
    """Beyond these, a value is a far outlier. `least` stands in for a smaller spread."""
    low, high = np.nanquantile(values, [0.2, 0.8])
    spread = max(high - low, least)
    return low - 3 * spread, high + 3 * spread


def extent(values: np.ndarray, low: float = -math.inf, high: float = math.inf) -> Limits:
    """The range of the values between `low` and `high`, with a margin."""
    values = values[(values >= low) & (values <= high)]
    margin = max(0.05 * np.ptp(values), 1e-9 * np.abs(values).max()) or 1.0
    return values.min() - margin, values.max() + margin


def some_rows(n: int, most: int) -> np.ndarray:
    """Rows in random order, so that no component covers another. The same at each call."""
    return np.random.default_rng(0).choice(n, min(n, most), replace=False)


def on_cpu(distribution: Mixture) -> Parameters:
    p = _tree.apply(lambda leaf: leaf.cpu().double(), distribution._parameters.detach())
    if not p.is_finite().all():
        raise ValueError("The mixture has NaN or infinity in its parameters, so it has no picture.")
    return p.expand(p.batch_shape)


def as_text(name: object) -> str:
    """Between dollar signs, matplotlib would read a name as a formula."""
    return printable(str(name)).replace("$", r"\$")


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def legend_beside(ax: Axes, **options: Any) -> None:
    """Where it covers no data, and if there is anything to name."""
    if options.get("handles") or ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1.01, 1), **options)


def say_what_is_hidden(figure: Figure, outside: np.ndarray) -> str:
    """Of the rows that are `outside` the axes. It becomes the figure's label, for a caption."""
    note = f"{100 * outside.mean():.2g}% of the rows are out of view." if outside.any() else ""
    figure.set_label(note)
    return note
