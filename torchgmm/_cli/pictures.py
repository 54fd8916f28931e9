"""The pictures of a run."""

from collections.abc import Iterator

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchgmm import _tree, plot
from torchgmm._distribution.levels import level_probabilities
from torchgmm._modules.model import MixtureModel
from torchgmm.families._tabular import tabular
from torchgmm.lightning import DensityRegressor, MixtureModule, TableDataModule
from torchgmm.lightning._batches import Batch
from torchgmm.plot._canvas import as_text
from torchgmm.plot._groups import side_by_side
from torchgmm.plot._predictive import calibration

_ROWS, _GROUPS = 5000, 12


def draw(
    module: MixtureModule | DensityRegressor, data: TableDataModule
) -> Iterator[tuple[str, Figure]]:
    """Each picture, after the name of its file."""
    if isinstance(module, DensityRegressor):
        yield "fit.png", _predictions(module, data)
        return
    if data.groups is None:
        rows = _as_counted(_some_rows(data, held_out=False))
        figure = plot.mixture(module.model, rows)
        if len(rows) < data.n_rows:
            figure.suptitle(f"A sample of the {data.n_rows:,} rows", fontsize="medium")
        yield "fit.png", figure
    else:
        yield "fit.png", _largest_groups(module.model, data)
    yield "convergence.png", plot.convergence(module.model)
    if module._selection is not None:
        yield "selection.png", plot.selection(module._selection)


def _largest_groups(model: MixtureModel, data: TableDataModule) -> Figure:
    keys, rows = model.group_names or [], _tree.cat(list(data._batches(held_out=False).whole()))
    largest = model.seen.argsort(descending=True, stable=True)[:_GROUPS].sort().values.tolist()
    own = {keys[g]: _as_counted(_tree.take(rows, rows["groups"] == g)) for g in largest}
    title = f"The {len(own)} largest of {len(keys):,} groups" if len(own) < len(keys) else ""
    return side_by_side(model, own, title)


def _as_counted(rows: Batch) -> Tensor:
    """Rows show as often as they count."""
    x, weight = rows["x"], rows.get("sample_weight")
    if weight is None or not len(x):
        return x
    marks = (torch.arange(_ROWS, dtype=torch.float64) + 0.5) / _ROWS * weight.sum()
    return x[torch.searchsorted(weight.double().cumsum(0), marks).clamp(max=len(x) - 1)]


@torch.no_grad()
def _predictions(module: DensityRegressor, data: TableDataModule) -> Figure:
    """The first target along the one input, or if there are more, along what is predicted."""
    rows, schema = _some_rows(data, held_out=bool(data.n_val)), data._schema
    p, y, target = module.eval()(rows["x"]).marginal(0), rows["y"][:, 0], schema.targets[0]
    if tabular(family := p._parameters.family).most_levels:
        shares = level_probabilities(p)
        figure = calibration(shares, y, schema.levels.get(target, ["0", "1"]))
    else:
        if len(schema.columns) == 1:
            along, label = rows["x"][:, 0], schema.columns[0]
        elif family.is_elliptical:
            along, label = p.icdf(0.5)[:, 0], f"predicted median of {target}"
        else:  # many rows may share their median
            along, label = p.mean[:, 0], f"predicted mean of {target}"
        figure = plot.predictive(p, along, y)
        figure.axes[0].set(xlabel=as_text(label), ylabel=as_text(target))
    figure.axes[0].set(title="Held-out rows" if data.n_val else "Training rows")
    return figure


def _some_rows(data: TableDataModule, held_out: bool) -> Batch:
    batches = data._batches(held_out).whole()
    share = min(_ROWS / sum(batches.sizes), 1)
    generator = torch.Generator().manual_seed(0)
    return _tree.cat(
        [_tree.take(b, torch.rand(len(b["x"]), generator=generator) < share) for b in batches]
    )
