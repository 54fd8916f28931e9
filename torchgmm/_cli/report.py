"""What `report.json` holds. Format 1: keys may be added, and none is taken away or changed."""

from dataclasses import asdict, replace
from typing import Any

import torch

from torchgmm import _tree
from torchgmm._fit.settings import PER_ROW
from torchgmm._formats.plain import finite, plain
from torchgmm._inputs.observations import Observations
from torchgmm._modules.summary import summarize
from torchgmm.lightning import DensityRegressor, MixtureModule, TableDataModule, _measures
from torchgmm.lightning._baselines import baselines
from torchgmm.lightning._batches import Batches
from torchgmm.lightning._pairs import sample_pairs

FORMAT = 1


@torch.no_grad()
def report(module: MixtureModule | DensityRegressor, data: TableDataModule) -> dict[str, Any]:
    mixture = isinstance(module, MixtureModule)
    if not (getattr(module.model, "report", None) if mixture else module._epochs):
        raise ValueError(
            "The Trainer ran no epoch. Raise --trainer.max_epochs or its other limits."
        )
    facts = {
        "format": FORMAT,
        "module": module._kind,
        "path": data.path,
        **asdict(data._schema),
        "left_out": data._table.left_out,
        "n_rows": data.n_rows,
        "n_dropped": data.n_dropped,
        "n_val": data.n_val,
        "validation": None,
    }
    if isinstance(module, MixtureModule):
        facts |= _mixture(module, data)
    else:
        facts |= _regressor(module, data)
    if data.n_val:
        facts["validation"] = _scores(module, data._batches(held_out=True))
    return finite(plain(facts))


def _mixture(module: MixtureModule, data: TableDataModule) -> dict[str, Any]:
    model, selection = module.model, module._selection
    assert model.report is not None
    tables = (
        Observations(batch["x"], *map(batch.get, PER_ROW))
        for batch in data._batches(held_out=False).whole(most=2**16)
    )
    summary = summarize(
        model._snapshot(), (table.to(*model._spec.placement(table.x)) for table in tables)
    )
    return {
        "method": module.hparams["method"],
        "family": model.family,
        "n_components": model.n_components,
        "weights": model.weights,
        **({"noise_weight": model.noise_weight} if model.noise else {}),
        "means": model.means,
        "covariances": model.covariances if model.family.is_elliptical else None,
        **({} if model.family.is_normal else {"components": model.components}),
        "total_log_likelihood": float(
            (model.report.log_likelihood.cpu().double() * model.seen.cpu()).nansum()
        ),
        **{name: value for name, value in vars(model.report).items() if value is not None},
        **({"selection": selection.table, "criterion": selection.criterion} if selection else {}),
        "summary": summary.to_dict(),
    }


def _regressor(module: DensityRegressor, data: TableDataModule) -> dict[str, Any]:
    held_back = module._held_back
    return {
        "loss": module.hparams["loss"],
        "family": module.head.family,
        "family_name": str(module.head.family),
        "family_chosen": module._chooses_family,
        "n_held_back": held_back.n_rows if held_back else 0,
        "validation": held_back and module._score_held_back(),
        **_held_out(module, data),
        "n_components": module.head.n_components,
        "log_likelihood": -_scores(module, data._batches(held_out=False))["nll"],
        "converged": module._converged,
        "n_iter": len(module._history),
        "history": module._history,
    }


def _held_out(module: DensityRegressor, data: TableDataModule) -> dict[str, Any]:
    """The baselines and the calibration, from all rows or a large sample of them."""
    train, test = _sample(data, held_out=False), data.n_val and _sample(data, held_out=True)
    if (held_back := _tree.apply(torch.Tensor.cpu, module._held_back)) is not None:
        train, test = held_back.rest_of(train), held_back.rows
    if not test:
        return {"baselines": None, "calibration": None}
    calibration = _measures.calibration(module.eval()(test.x), test)
    train, test = (replace(rows, x=module._linear(rows.x).cpu()) for rows in (train, test))
    return {
        "baselines": baselines(module.head.family, module.head.n_components, train, test),
        "calibration": dict(zip(data._schema.targets, calibration, strict=True)),
    }


def _sample(data: TableDataModule, held_out: bool) -> Any:
    return sample_pairs(data._batches(held_out).whole(), 1, None)[0]


def _scores(module: MixtureModule | DensityRegressor, batches: Batches) -> dict[str, float]:
    """Of the final parameters on the rows of all processes, whatever the Trainer last looked at."""
    metrics = module.eval()._metrics(sync_on_compute=False)
    for batch in batches.whole(most=2**14):
        module._measure(metrics, batch)
    return module._scores(metrics)
