"""`torchgmm impute`: a table as it was, with its missing values filled."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
import torch

from torchgmm._checks import whole
from torchgmm._cli import saved
from torchgmm._cli.matching import Chunk, Matched
from torchgmm._messages import counted
from torchgmm._modules.model import MixtureModel
from torchgmm._tables import write_table
from torchgmm._tables.names import unused


@torch.no_grad()
def impute(model: str, out: str | None, draws: int | None, seed: int | None, **table: Any) -> None:
    found = saved.read(model)
    mixture, rows = found.mixture("fills no missing values"), Matched.of(found, out=out, **table)
    if draws is None and seed is not None:
        raise ValueError(
            "--seed is for --draws. Without it the missing values get their expected values."
        )
    counts: dict[int, np.ndarray] = {}  # of each chunk: its cells and rows that were filled

    def tables() -> Iterator[dict[str, Any]]:
        seeds = np.random.default_rng(seed if seed is None else whole("--seed", seed, 0))
        for draw in [None] if draws is None else range(1, whole("--draws", draws) + 1):
            for chunk in rows.chunks(mixture):
                options = {"draws": 1, "seed": int(seeds.integers(2**62))} if draw else {}
                missing = chunk.x[chunk.known].isnan()
                counts[chunk.start] = np.array([missing.sum(), missing.any(-1).sum()])
                columns = _filled(mixture, rows, chunk, options)
                first = {unused("draw", columns): np.full(len(chunk.x), draw)} if draw else {}
                yield first | columns

    write_table(out, tables())
    n_cells, n_rows = np.sum(list(counts.values()), 0).tolist()
    filled = f"Filled {counted(n_cells, 'cell')} in {counted(n_rows, 'row')}."
    print(*rows.table.remarks(), *found.caveats(), filled, sep="\n", file=sys.stderr)


def _filled(
    model: MixtureModel, rows: Matched, chunk: Chunk, options: dict[str, Any]
) -> dict[str, Any]:
    x, some = chunk.x.clone(), chunk.known & chunk.x.isnan().any(-1)
    if some.any():
        groups = None if chunk.groups is None else chunk.groups[some]
        found = model.impute(x[some], groups=groups, **options).view_as(x[some])
        x[some] = x[some].where(~x[some].isnan(), found.to(x.dtype))  # the rest, to the last digit
    features = {position: j for j, position in enumerate(rows.positions(rows.features))}
    columns: dict[str, Any] = {}
    for position, heading in enumerate(rows.source.names):
        if (j := features.get(position)) is None:
            column = rows.stored(position, chunk)
        elif (levels := rows.table.levels.get(rows.features[j])) is None:
            column = pl.Series(x[:, j].numpy(), nan_to_null=True)
        else:
            codes = x[:, j].nan_to_num(-1).long().numpy()
            words, cells = pl.Series(levels).gather(codes), rows.stored(position, chunk)
            column = words.zip_with(pl.Series(codes >= 0), cells.cast(pl.String))
        columns[unused(heading, columns)] = column
    return columns
