"""The mixtures of several groups, side by side."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchgmm._modules.model import MixtureModel
from torchgmm.plot._canvas import as_text, panels, say_what_is_hidden
from torchgmm.plot._scene import Scene


@torch.no_grad()
def side_by_side(model: MixtureModel, rows: Mapping[str, Tensor], title: str) -> Figure:
    """A panel for each group in `rows`, all in the one or two features that separate best."""
    scenes = {key: Scene.of(model[key], x, None) for key, x in rows.items()}
    first, columns = next(iter(scenes.values())), math.ceil(math.sqrt(len(scenes)))
    best = np.argsort(-sum(scene.separation() for scene in scenes.values()), kind="stable")
    shown = sorted(best[: 2 if first.p.family.is_elliptical else 1].tolist())
    figure, grid = panels(None, math.ceil(len(scenes) / columns), columns)
    for ax in grid.flat[len(scenes) :]:
        ax.remove()
    limits = np.array([[scene.limits(j) for j in shown] for scene in scenes.values()])
    common = np.stack([limits[..., 0].min(0), limits[..., 1].max(0)], -1)
    for ax, (key, scene) in zip(grid.flat, scenes.items(), strict=False):
        if len(shown) == 2:
            scene.draw_pair(ax, *shown)
            ax.set(xlim=common[0], ylim=common[1])
        else:
            scene.draw_feature(ax, *shown)
            if shown[0] not in scene.levels:
                ax.set(xlim=common[0])
        ax.set_title(as_text(key), fontsize="medium")
    live = sorted({int(k) for scene in scenes.values() for k in scene.live})
    handles = [first.handle(k, str(k)) for k in live]
    figure.legend(handles=handles, title="component", loc="outside right upper", frameon=False)
    limits_of = dict(zip(shown, common, strict=True))
    hidden = say_what_is_hidden(
        figure, np.concatenate([s.outside(limits_of) for s in scenes.values()])
    )
    figure.suptitle(". ".join(filter(None, [title, hidden])))
    return figure
