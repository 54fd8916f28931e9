"""`torchgmm predict` and `torchgmm sample`: a saved model's answers, as tables."""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgmm._checks import whole
from torchgmm._cli import saved
from torchgmm._cli.saved import Saved
from torchgmm._distribution import tails
from torchgmm._distribution.levels import level_probabilities
from torchgmm._distribution.mixture import Mixture
from torchgmm._modules.model import MixtureModel
from torchgmm._modules.scoring import likeliest
from torchgmm._random import generator_from
from torchgmm._tables import Table, write_table
from torchgmm._tables.names import default_name, has
from torchgmm._tables.table import choose, open_source

_CHUNK_CELLS = 2**20
Answers = dict[str, Tensor]


@torch.no_grad()
def predict(model: str, path: str, out: str | None, **text: Any) -> None:
    """Write one row for each of the table's, which is empty where that one is incomplete."""
    found = _open(model)
    if out is not None and Path(out).expanduser().resolve() == Path(path).expanduser().resolve():
        raise ValueError(f"--out would replace the table {path}. Give another name.")
    table = _matching(found, path, text)
    for note in table.notes:
        print(note, file=sys.stderr)
    write_table(out, _predictions(found, table))


def _open(name: str) -> Saved:
    found = saved.read(name)
    if isinstance(found.model, MixtureModel) and found.model.batch_shape:
        raise ValueError(f"{found.path} holds a batch of models. Use torchgmm.load in Python.")
    return found


def _matching(found: Saved, path: str, text: dict[str, Any]) -> Table:
    """The model's columns by name, or by position if it or the table has no names."""
    source = open_source(path, **text)
    nameless = source.names == [default_name(j) for j in range(len(source.names))]
    names, levels = found.columns, found.levels
    if names is None or (nameless and not has(source.names, names)):
        width = len(names) if names else found.model.n_features
        coded = {default_name(j): levels[n] for j, n in enumerate(names or ()) if n in levels}
        table = choose(path, source, categorical=coded)
        if len(table.columns) != width:
            raise ValueError(
                f"{path} has {len(table.columns)} usable columns, and the model has {width}. With "
                "no names to match, they go by position: save exactly the model's columns."
            )
        print("Matched the columns by position.", file=sys.stderr)
        return table
    targets = found.targets if has(source.names, found.targets) else []
    levels = {name: words for name, words in levels.items() if name in (*names, *targets)}
    return choose(path, source, names, extra=targets, categorical=levels)


def _predictions(found: Saved, table: Table) -> Iterator[dict[str, np.ndarray]]:
    model = found.model
    if isinstance(model, MixtureModel):
        answer, width, gaps = _mixture(model), model.n_features, model.missing == "marginalize"
    else:
        answer, width, gaps = _head(found), len(found.columns or ()), False
    length, n_incomplete = max(_CHUNK_CELLS // (len(table.columns) + 64), 1), 0
    for start in range(0, table.n_rows, length):
        x = torch.from_numpy(table.read(start, start + length))
        usable = ~x[:, :width].isnan().any(-1) | gaps
        if isinstance(model, MixtureModel):
            _require_support(model, x, table, start)
        n_incomplete += int((~usable).sum())
        columns = {name: _in_line(values, usable) for name, values in answer(x[usable]).items()}
        if found.classes:
            names = [*found.classes, *[""] * model.n_components]  # type: ignore[operator]
            columns["class"] = np.ma.array(names)[np.ma.filled(columns["component"], -1)]
            columns["class"][columns["class"] == ""] = np.ma.masked
        for name in found.levels.keys() & found.targets:
            codes = columns[f"{name}_likeliest"]
            words = np.array(found.levels[name])[np.ma.filled(codes, 0)]
            columns[f"{name}_likeliest"] = np.ma.array(words, mask=np.ma.getmask(codes))
        yield columns
    if n_incomplete:
        print(f"Left {n_incomplete:,} incomplete row(s) empty.", file=sys.stderr)


def _require_support(model: MixtureModel, x: Tensor, table: Table, start: int) -> None:
    outside = model.family.unsupported(x, model._current().components)
    if outside is not None and outside[0].any():
        row, j = outside[0].nonzero()[0].tolist()
        raise ValueError(
            f"{table.path}: row {start + row + 1}, column {table.columns[j]!r} has "
            f"{float(x[row, j]):g}, but must hold {outside[1]}. Correct or empty the cell."
        )


def _in_line(values: Tensor, usable: Tensor) -> np.ndarray:
    column = np.ma.masked_all(len(usable), values.numpy().dtype)
    column[usable.numpy()] = np.ma.masked_where(values.isnan().numpy(), values.numpy())
    return column


def _mixture(model: MixtureModel) -> Callable[[Tensor], Answers]:
    p = model._current()
    reference = tails.reference(p, tails.n_draws(p))

    def answer(x: Tensor) -> Answers:
        log_density = model.log_prob(x)
        # A row that no component can produce has no posterior.
        possible = log_density > -torch.inf
        probabilities = model.distribution().posterior(x)
        rarer = tails.share(reference, log_density).double()
        return {
            "log_density": log_density,
            "component": likeliest(probabilities).where(possible, -1),
            **{f"probability_{k}": column for k, column in enumerate(probabilities.unbind(-1))},
            "tail_probability": rarer.masked_fill(x.isnan().any(-1), torch.nan),
        }

    return answer


def _head(found: Saved) -> Callable[[Tensor], Answers]:
    width = len(found.columns or ())

    def answer(rows: Tensor) -> Answers:
        p, y = found.model(rows[:, :width]), rows[:, width:]
        answers = {"log_density": p.log_prob(y)} if y.shape[-1] else {}
        for j, name in enumerate(found.targets):
            each = _target(p.marginal(j), found.levels.get(name, ["0", "1"]))
            answers |= {f"{name}_{what}": values for what, values in each.items()}
        return answers

    return answer


def _target(p: Mixture, levels: list[str]) -> Answers:
    if not p._parameters.family.most_levels:
        quantiles = {f"q{q:02}": p.icdf(q / 100)[:, 0] for q in (5, 50, 95)}
        return {"mean": p.mean[:, 0], "sd": p.stddev[:, 0]} | quantiles
    shares = level_probabilities(p)
    named = zip(levels, shares.unbind(-1), strict=False)
    return {"likeliest": shares.argmax(-1)} | {f"probability_{word}": t for word, t in named}


@torch.no_grad()
def sample(model: str, n: int, seed: int | None, out: str | None) -> None:
    found = _open(model)
    if not isinstance(found.model, MixtureModel):
        raise ValueError(
            f"{found.path} is a density head, which needs inputs. Use torchgmm predict."
        )
    whole("-n", n)
    seed = seed if seed is None else whole("--seed", seed, 0) % 2**63
    write_table(out, _draws(found.model, found, n, generator_from(seed, torch.device("cpu"))))


def _draws(
    model: MixtureModel, found: Saved, n: int, generator: torch.Generator | None
) -> Iterator[dict[str, np.ndarray]]:
    assert model.n_features is not None
    names = found.columns or [default_name(j) for j in range(model.n_features)]
    discrete = model.family.discrete(len(names))
    p, length = model._current(), max(_CHUNK_CELLS // len(names), 1)
    for start in range(0, n, length):
        x = p.sample(min(length, n - start), generator).numpy()
        columns = {
            name: x[:, j].astype(int) if discrete[j] else x[:, j] for j, name in enumerate(names)
        }
        yield columns | {
            name: np.array(words)[columns[name]] for name, words in found.levels.items()
        }
