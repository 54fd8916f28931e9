"""`torchgmm score`: how well a saved model predicts the rows of a table."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchgmm._cli import saved
from torchgmm._cli.matching import Chunk, Matched
from torchgmm._cli.saved import Saved
from torchgmm._files import replacing
from torchgmm._formats.plain import finite
from torchgmm._messages import counted, some
from torchgmm._modules.model import MixtureModel
from torchgmm._modules.summary_text import aligned
from torchgmm._tables import write_table


@torch.no_grad()
def score(model: str, out: str | None, as_json: bool, weight: str | None, **table: Any) -> None:
    found = saved.read(model)
    rows = Matched.of(found, out=out, weight=weight or found.weight, **table)
    scores = _of_mixture if isinstance(found.model, MixtureModel) else _of_head
    facts = scores(found, rows)
    facts["n_left_out"] = rows.table.n_rows - len(rows.table.totals) - facts["n_rows"]
    if not facts["n_rows"]:
        raise ValueError(
            f"{rows.table.path} has no row that the model can score. Give one that has."
        )
    _write(facts, out, as_json)
    left_out = [f"Left out {counted(facts['n_left_out'], 'row')}."] * bool(facts["n_left_out"])
    for note in *rows.table.remarks(), *left_out, *found.caveats():
        print(note, file=sys.stderr)


def _counted(rows: Matched, model: Any) -> Iterator[tuple[Chunk, Tensor]]:
    for chunk in rows.chunks(model):
        if (chunk.weight < 0).any():
            raise ValueError(f"{rows.table.path} has a negative weight. They must be at least 0.")
        yield chunk, chunk.weight.nan_to_num() * ~chunk.is_total


def _of_mixture(found: Saved, rows: Matched) -> dict[str, Any]:
    model, n_rows, total, weights = found.mixture(), 0, 0.0, 0.0
    for chunk, weight in _counted(rows, found.model):
        gaps = chunk.x.isnan()
        usable = chunk.known & (weight > 0)
        usable &= ~gaps.all(-1) if model._spec.marginalizes else ~gaps.any(-1)
        log_prob = model.log_prob(chunk.x[usable], **chunk.beside(usable))
        total += float(weight[usable] @ log_prob.double())
        n_rows, weights = n_rows + int(usable.sum()), weights + float(weight[usable].sum())
    return {
        "log_likelihood": total / (weights or 1),
        "total_log_likelihood": total,
        "n_rows": n_rows,
    }


def _of_head(found: Saved, rows: Matched) -> dict[str, Any]:
    module: Any = found.model
    width, n_rows = len(found.schema.columns), 0
    if len(rows.features) == width:
        raise ValueError(
            f"{rows.table.path} lacks {some(found.schema.targets)}, which are what is scored. "
            "Add them, or use torchgmm predict."
        )
    metrics = module._metrics(sync_on_compute=False)
    for chunk, weight in _counted(rows, module):
        x, y = chunk.x[:, :width], chunk.x[:, width:]
        seen = ~y.isnan() & (weight > 0).unsqueeze(-1)
        usable = seen.any(-1)
        batch = {"x": x, "y": y, "sample_weight": weight, "mask": seen}
        module._measure(metrics, {name: values[usable] for name, values in batch.items()})
        n_rows += int(usable.sum())
    scores = module._scores(metrics) if n_rows else {"nll": 0.0}
    scores.pop("loss", None)
    return {"log_likelihood": -scores.pop("nll"), **scores, "n_rows": n_rows}


def _write(facts: dict[str, Any], out: str | None, as_json: bool) -> None:
    if as_json or (out or "").lower().endswith(".json"):
        text = json.dumps(finite(facts), indent=1, ensure_ascii=False)
    elif out is not None:
        return write_table(out, {name: [value] for name, value in facts.items()})
    else:
        text = aligned(
            [
                [name, f"{value:,}" if isinstance(value, int) else f"{value:,.4f}"]
                for name, value in facts.items()
            ]
        )
    if out is None:
        return print(text)
    with replacing(Path(out).expanduser()) as draft:
        draft.write_text(text + "\n", encoding="utf-8")
    return None
