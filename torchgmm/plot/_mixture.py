"""A mixture over its data: the choice and the layout of the panels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchgmm._distribution.mixture import Mixture
from torchgmm._modules.model import MixtureModel
from torchgmm.plot._canvas import panels
from torchgmm.plot._scene import Scene

_PAIRED, _PANELS = 5, 12  # the most features that are shown in pairs, and one by one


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
    deviations, and more give each pair of the first five. Families that have no ellipses get a
    histogram for each of the first twelve features. Far outliers are counted and left out of view.

    Args:
        x: `(N, D)`. It may have NaN. Of many rows, a sample is drawn.
        names: Of the features. By default those that the model or `x` has.
        ax: Where to draw. Several panels take its place.
    """
    scene = Scene.of(model, x, names)
    n_features = len(scene.names)
    if not scene.p.family.is_elliptical or n_features == 1:
        shown = min(n_features, _PANELS)
        columns = math.ceil(math.sqrt(shown))
        figure, grid = panels(ax, math.ceil(shown / columns), columns)
        for j, panel in enumerate(grid.flat):
            scene.draw_feature(panel, j) if j < shown else panel.remove()
        scene.draw_legend(grid[0, 0], shown, "best")
    elif n_features == 2:
        figure, grid = panels(ax)
        scene.draw_pair(grid[0, 0], 0, 1)
        scene.draw_legend(grid[0, 0], 2, "best")
    else:
        shown = min(n_features, _PAIRED)
        figure, grid = panels(ax, shown, shown, size=(2.1, 2.0))
        _draw_pairs(scene, grid)
        scene.draw_legend(grid[0, -1], shown, "upper right")
    return figure


def _draw_pairs(scene: Scene, grid: np.ndarray) -> None:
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
