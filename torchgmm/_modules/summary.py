"""What a model found, by name: as plain data, and as a table to read."""

import copy
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._distribution.parameters import Parameters
from torchgmm._inputs.observations import Observations
from torchgmm._math import criteria
from torchgmm._modules import scoring
from torchgmm._modules.snapshot import Snapshot
from torchgmm._modules.summary_text import Facts, as_text
from torchgmm.families._counts import UNSEEN
from torchgmm.families._gaussian.ties import find_ties
from torchgmm.families._summary import ColumnSummary
from torchgmm.families._tabular import tabular


@dataclass(frozen=True, repr=False)
class ModelSummary:
    """What `model.summary` returns. It prints as a table."""

    _facts: Facts

    def to_dict(self) -> Facts:
        """As JSON can hold it, with None for what is unknown or infinite.

        One model has `family`, `n_components`, `n_rows`, `n_parameters`, `log_likelihood` (mean per
        row), `bic`, `certainty`, `converged`, `degenerate`, `regularized`, `noise` and
        `components`. Each component in use has its `component` number, `name`, `weight`, `rows`,
        `certainty` and `columns`, each with a `mean` and `sd`, or with `probabilities`.
        Where most of its rows share a value, a column's `point_mass` has that `value` and `share`.
        A batch has `family`, and `groups`: one such dict for each model, by name.
        """
        return copy.deepcopy(self._facts)

    def __repr__(self) -> str:
        return as_text(self._facts)


@torch.no_grad()
def summarize(model: Snapshot, tables: Iterable[Observations] | None) -> ModelSummary:
    batch = model.batch_shape
    sums, masses = None, {}
    if tables is not None:
        first = next(rest := iter(tables))
        masses = _point_masses(first)
        sums = scoring.row_sums(model, itertools.chain([first], rest), masses)
    if sums is not None and sums.total.shape != batch:
        raise ValueError(
            f"x has batch shape {tuple(sums.total.shape)}, but the model has {tuple(batch)}. "
            "Pass one data set for each model."
        )
    if sums is not None:
        sums = _tree.apply(lambda t: t.reshape(batch.numel(), *t.shape[len(batch) :]), sums)
    p = model.parameters.flat()
    wholes, components = _wholes(model, p, sums), _components(model, p, sums, masses)
    each = [
        {"family": repr(p.family), "n_components": len(found)} | whole | {"components": found}
        for whole, found in zip(wholes, components, strict=True)
    ]
    if not batch:
        return ModelSummary(each[0])
    positions = (", ".join(map(str, at)) for at in itertools.product(*map(range, batch)))
    groups = dict(zip(model.spec.names.groups or positions, each, strict=True))
    return ModelSummary({"family": repr(p.family), "groups": groups})


def _point_masses(data: Observations) -> dict[int, float]:
    """By their columns: the values that stand out as the zeros of an amount do."""
    x = data.x.detach().flatten(0, -2).cpu().double()
    x = x[:: 1 + len(x) // 2000].unsqueeze(0)
    if not x.numel():
        return {}
    found = find_ties(ColumnSummary.of(x)).point_mass[0].tolist()
    return {j: value for j, value in enumerate(found) if math.isfinite(value)}


def _wholes(model: Snapshot, p: Parameters, sums: scoring.RowSums | None) -> list[Facts]:
    """Without data, the fit's own figures stand in."""
    report = model.report
    unknown = torch.full(p.batch_shape, torch.nan, dtype=torch.float64, device="cpu")
    n_rows = log_likelihood = certainty = unknown
    if sums is not None:
        n_rows, log_likelihood = sums.weights.n_rows, sums.log_likelihood / sums.total
        certainty = sums.sureness.sum(-1) / sums.total
    elif report is not None:
        n_rows = model.buffers["seen"] if model.settings is None else model.settings.n_rows
        n_rows, log_likelihood = (
            t.cpu().double().flatten() for t in (n_rows, report.log_likelihood)
        )
    regularized = None if report is None else report.regularized
    n_parameters = model.n_parameters.cpu().flatten()
    wholes = _records(
        n_rows=n_rows,
        n_parameters=n_parameters,
        log_likelihood=log_likelihood,
        bic=criteria.bic(log_likelihood, n_parameters, n_rows),
        certainty=certainty,
        converged=report.converged if report else unknown,
        degenerate=report.degenerate if report else unknown,
        regularized=unknown if regularized is None else regularized,
    )
    noises: list[Any] = [None] * len(wholes)
    if p.background is not None:
        noises = _sizes(p.background.share, sums, slice(-1, None))
    return [whole | {"noise": noise} for whole, noise in zip(wholes, noises, strict=True)]


def _components(
    model: Snapshot, p: Parameters, sums: scoring.RowSums | None, masses: dict[int, float]
) -> list[list[Facts]]:
    size, classes = p.n_components, dict(enumerate(model.spec.names.classes or ()))
    sizes, columns = _sizes(p.shares, sums, slice(size)), _columns(model, p)
    for place, (j, value) in enumerate(masses.items()):
        assert sums is not None
        shares = (sums.on_value[..., place] / sums.assigned)[:, :size].flatten().tolist()
        for facts, share in zip(list(columns.values())[j], shares, strict=True):
            if share >= 0.5 and "mean" in facts:
                facts["point_mass"] = {"value": value, "share": share}
    found = [
        {"component": i % size, "name": classes.get(i % size)}
        | sizes[i]
        | {"columns": {name: each[i] for name, each in columns.items()}}
        for i in range(len(sizes))
    ]
    used = p.shares > 0
    if model.settings is not None:
        used &= ~model.settings.unused.reshape_as(used)
    starts = range(0, len(found), size)
    each = zip(starts, used.tolist(), strict=True)
    return [list(itertools.compress(found[at : at + size], mask)) for at, mask in each]


def _sizes(weights: Tensor, sums: scoring.RowSums | None, which: slice) -> list[Facts]:
    rows = sureness = torch.full_like(weights, torch.nan)
    if sums is not None:
        rows, sureness = sums.assigned[:, which], sums.sureness[:, which]
    return _records(weight=weights, rows=rows, certainty=sureness / rows)


def _columns(model: Snapshot, p: Parameters) -> dict[str, list[Facts]]:
    """For each column, an entry for each component of each model."""
    names = model.spec.vocabulary
    means = p.family.means(p.components)
    tables = tabular(p.family).level_probabilities(p.components)
    try:
        spreads = p.family.variances(p.components).clamp(min=0).sqrt().expand_as(means)
    except NotImplementedError:  # a family of the user's own need not know them
        spreads = torch.full_like(means, torch.nan)
    columns, limits = {}, tabular(p.family).level_limits(p.n_features)
    for j, name in enumerate(names.features or [f"x{j}" for j in range(p.n_features)]):
        if j not in tables or (limits[j] == 2 and name not in names.levels):  # a mean says it all
            columns[name] = _records(mean=means[..., j], sd=spreads[..., j])
            continue
        table = tables[j]
        levels = names.levels.get(name) or [str(code) for code in range(table.shape[-1])]
        if name not in names.levels:  # codes need not be consecutive
            seen = (table > UNSEEN).flatten(0, 1).any(0)
            levels, table = list(itertools.compress(levels, seen.tolist())), table[..., seen]
        rows = table.flatten(0, 1).tolist()
        columns[name] = [{"probabilities": dict(zip(levels, row, strict=False))} for row in rows]
    return columns


def _records(**columns: Tensor) -> list[Facts]:
    rows = zip(*(values.flatten().tolist() for values in columns.values()), strict=True)
    return [
        {
            name: value if math.isfinite(value) else None
            for name, value in zip(columns, row, strict=True)
        }
        for row in rows
    ]
