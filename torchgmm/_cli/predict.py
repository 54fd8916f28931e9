"""`torchgmm predict`: a saved model's answer for each row of a table."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgmm._cli import saved
from torchgmm._cli.matching import Matched
from torchgmm._cli.saved import Saved
from torchgmm._distribution import tails
from torchgmm._distribution.levels import level_probabilities
from torchgmm._distribution.mixture import Mixture
from torchgmm._modules.model import MixtureModel
from torchgmm._modules.scoring import likeliest
from torchgmm._tables import write_table
from torchgmm._tables.names import has, unused
from torchgmm.families._tabular import tabular

Answers = dict[str, Tensor]
Answer = Callable[..., Answers]  # from rows, and what goes with them


@torch.no_grad()
def predict(model: str, out: str | None, keep: list[str], **table: Any) -> None:
    """Write one row for each of the table's, which is empty where the model has no answer."""
    found = saved.read(model)
    rows = Matched.of(found, out=out, **table)
    keys = [*_id(found, rows), *filter(None, [rows.groups])]
    write_table(out, _predictions(found, rows, list(dict.fromkeys(rows.positions([*keys, *keep])))))
    for note in *rows.table.remarks(), *found.caveats():
        print(note, file=sys.stderr)


def _id(found: Saved, rows: Matched) -> list[str]:
    """The run's column of ids, if the table has it."""
    name, source = found.schema.id, rows.source
    if name is None:
        return []
    if not has(source.names, [name]):
        print(f"The table has no {name!r}. The rows are in its order.", file=sys.stderr)
        return []
    ids = source.stored(rows.positions([name])[0], 0, source.n_rows)
    if unclear := int((ids.is_null() | ids.is_duplicated()).sum()):
        print(
            f"{unclear:,} row(s) share their {name!r} or have none, so a join by it will go wrong. "
            "The rows are in the table's order.",
            file=sys.stderr,
        )
    return [name]


def _predictions(found: Saved, rows: Matched, kept: list[int]) -> Iterator[dict[str, Any]]:
    model, schema, n_incomplete = found.model, found.schema, 0
    if isinstance(model, MixtureModel):
        answer, missing = _mixture(found.mixture()), model._spec.marginalizes
    else:
        answer, missing = _head(found), True
    is_head, n_filled = not isinstance(model, MixtureModel), 0
    for chunk in rows.chunks(model):
        n_filled += is_head and int(
            chunk.x[~chunk.is_total, : len(schema.columns)].isnan().any(-1).sum()
        )
        complete = (~chunk.x.isnan().any(-1) | missing) & ~chunk.keyless
        usable = complete & chunk.known & ~chunk.is_total
        n_incomplete += int((~complete & ~chunk.is_total).sum())
        answers = answer(chunk.x[usable], **chunk.beside(usable))
        columns = {name: _in_line(values, usable) for name, values in answers.items()}
        if schema.classes:
            names = [*schema.classes, *[""] * model.n_components]  # type: ignore[operator]
            columns["class"] = np.ma.array(names)[np.ma.filled(columns["component"], -1)]
            columns["class"][columns["class"] == ""] = np.ma.masked
        for name in schema.levels.keys() & schema.targets:
            codes = columns[f"{name}_likeliest"]
            labels = np.array(schema.levels[name])[np.ma.filled(codes, 0)]
            columns[f"{name}_likeliest"] = np.ma.array(labels, mask=np.ma.getmask(codes))
        own = {unused(rows.source.names[j], columns, "input"): rows.stored(j, chunk) for j in kept}
        yield own | columns
    if n_incomplete:
        print(f"Left {n_incomplete:,} incomplete row(s) empty.", file=sys.stderr)
    if n_filled:
        print(f"Answered {n_filled:,} row(s) that lack some inputs.", file=sys.stderr)


def _in_line(values: Tensor, usable: Tensor) -> np.ndarray:
    column = np.ma.masked_all(len(usable), values.numpy().dtype)
    column[usable.numpy()] = np.ma.masked_where(values.isnan().numpy(), values.numpy())
    return column


def _mixture(model: MixtureModel) -> Answer:
    p = model._current()
    reference = None if p.batch_shape else tails.reference(p, tails.n_draws(p))

    def answer(x: Tensor, groups: Tensor | None, error_covariance: Tensor | None) -> Answers:
        log_density = model.log_prob(x, groups=groups, error_covariance=error_covariance)
        # A row that no component can produce has no posterior.
        possible, each = log_density > -torch.inf, model.distribution()
        if error_covariance is None:
            probabilities = (each if groups is None else each[groups]).posterior(x)
        else:
            probabilities = model.predict_proba(x, groups=groups, error_covariance=error_covariance)
        if error_covariance is not None:  # under which each row has a density of its own
            rarer = torch.full_like(log_density, torch.nan)
        elif reference is None:
            rarer = model.tail_probability(x, groups=groups).double()
        else:
            rarer = tails.share(reference, log_density).double()
        return {
            "log_density": log_density,
            "component": likeliest(probabilities).where(possible, -1),
            **{f"probability_{k}": column for k, column in enumerate(probabilities.unbind(-1))},
            "tail_probability": rarer.masked_fill(x.isnan().any(-1), torch.nan),
        }

    return answer


def _head(found: Saved) -> Answer:
    width = len(found.schema.columns)

    def answer(rows: Tensor, **_: Any) -> Answers:
        p, y = found.model(rows[:, :width]), rows[:, width:]
        answers = {"log_density": p.log_prob(y)} if y.shape[-1] else {}
        for j, name in enumerate(found.schema.targets):
            each = _target(p.marginal(j), found.schema.levels.get(name, ["0", "1"]))
            answers |= {f"{name}_{what}": values for what, values in each.items()}
        return answers

    return answer


def _target(p: Mixture, levels: list[str]) -> Answers:
    if not tabular(p._parameters.family).most_levels:
        quantiles = {f"q{q:02}": p.icdf(q / 100)[:, 0] for q in (5, 50, 95)}
        return {"mean": p.mean[:, 0], "sd": p.stddev[:, 0]} | quantiles
    shares = level_probabilities(p)
    named = zip(levels, shares.unbind(-1), strict=False)
    return {"likeliest": shares.argmax(-1)} | {f"probability_{label}": t for label, t in named}
