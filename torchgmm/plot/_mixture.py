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
from torchgmm.plot._canvas import legend_beside, panels, say_what_is_hidden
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
    deviations, and more give each pair of the five that separate the components best. Families that
    have no ellipses get a panel for each of the best twelve. A cross marks a row whose tail
    probability is under 0.001. Far outliers are counted, and marked at the edge of the view.

    Args:
        x: `(N, D)`. It may have NaN. Of many rows, a sample is drawn.
        names: Of the features. By default those that the model or `x` has.
        ax: Where to draw. Several panels take its place.
    """
    scene = Scene.of(model, x, names)
    n_features = len(scene.names)
    shown = [0, 1]
    if not scene.p.family.is_elliptical or n_features == 1:
        shown = scene.best(_PANELS)
        columns = math.ceil(math.sqrt(len(shown)))
        figure, grid = panels(ax, math.ceil(len(shown) / columns), columns)
        for place, panel in enumerate(grid.flat):
            scene.draw_feature(panel, shown[place]) if place < len(shown) else panel.remove()
        legend = scene.legend(shown, crosses=n_features == 1 and not scene.levels)
        if ax is None and len(grid) > 1:  # where it may be taller than a panel
            figure.legend(loc="outside right upper", frameon=False, **legend)
        else:
            legend_beside(grid[0, -1], **legend)
    elif n_features == 2:
        figure, grid = panels(ax)
        scene.draw_pair(grid[0, 0], 0, 1)
        legend_beside(grid[0, 0], **scene.legend(shown, crosses=True))
    else:
        shown = scene.best(_PAIRED)
        figure, grid = panels(ax, len(shown), len(shown), size=(2.1, 2.0))
        _draw_pairs(scene, grid, shown)
        legend = scene.legend(shown, crosses=True)
        grid[0, -1].legend(loc="upper right", frameon=False, **legend).set_in_layout(False)
    say_what_is_hidden(figure, scene.outside({j: scene.limits(j) for j in shown}))
    return figure


def _draw_pairs(scene: Scene, grid: np.ndarray, shown: list[int]) -> None:
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.set_axis_off()
            continue
        if column == row:
            scene.draw_feature(ax, shown[row])
            ax.set(yticks=[], ylabel="")
            ax.spines["left"].set_visible(False)
        else:
            scene.draw_pair(ax, shown[column], shown[row], size=6)
        ax.locator_params(nbins=4)
        ax.tick_params(labelsize="small", labelleft=column == 0, labelbottom=row == len(grid) - 1)
        ax.yaxis.label.set_visible(column == 0)
        ax.xaxis.label.set_visible(row == len(grid) - 1)
