"""Columns of numbers that are no features: those that count the rows, or are mostly empty."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from torchgmm._inputs.suspects import counts_rows, suspicion
from torchgmm._tables.options import shown
from torchgmm._tables.table import Table

_CELLS, _PARTS = 2**22, 4  # that are looked at, in so many parts of a larger table


def screened(table: Table, features: list[str], named: Collection[str], gaps: bool) -> Table:
    """Without such `features`, unless they were `named`. `gaps`: the model takes missing values."""
    x, reasons = _sample_of(table)[:, : len(features)], {}
    for name, values in zip(features, x.T, strict=True):
        # To a model of other columns than these, a run of years is an input like any other.
        is_input = len(table.columns) > len(features) and suspicion(name, values, True) == "a date"
        if name not in (*named, *table.levels) and counts_rows(values) and not is_input:
            reasons[name] = "a row counter"
    if len(reasons) == len(features):  # as the values of a frequency table do
        reasons.popitem()
    filled = ~np.isnan(x) & [name not in reasons for name in features]
    shares = filled.sum(0) / max(filled.any(1).sum(), 1)
    sparse = {k: v for k, v in zip(features, shares, strict=True) if v < 0.5 and k not in reasons}
    if gaps or len(sparse) + len(reasons) == len(features):
        sparse = {}
    for name, share in sparse.items():
        if name in named:
            table = replace(table, sparse=f"{shown(name)} is filled in {share:.0%} of the rows")
        else:
            reasons[name] = f"filled in {share:.0%} of the rows"
    return table.without(reasons) if reasons else table


def _sample_of(table: Table) -> np.ndarray:
    length = max(_CELLS // len(table.columns), _PARTS)
    if table.n_rows <= length:
        return table.peek(0, length)
    starts = np.linspace(0, table.n_rows - length // _PARTS, _PARTS).astype(int).tolist()
    return np.concatenate([table.peek(start, start + length // _PARTS) for start in starts])
