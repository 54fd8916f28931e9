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
from torchgmm._tables.text import TextFile


@torch.no_grad()
def impute(model: str, out: str | None, draws: int | None, seed: int | None, **table: Any) -> None:
    found = saved.read(model)
    mixture, rows = found.mixture("fills no missing values"), Matched.of(found, out=out, **table)
    if draws is None and seed is not None:
        raise ValueError(
            "--seed is for --draws. Without it the missing values get their expected values."
        )
    as_text = out is None or out.lower().endswith((".csv", ".tsv"))
    gaps, n_rows = np.zeros(len(rows.features), dtype=int), 0
    for chunk in rows.chunks(mixture):
        missing = chunk.x[chunk.known].isnan().numpy()
        gaps, n_rows = gaps + missing.sum(0), n_rows + int(missing.any(-1).sum())

    def tables() -> Iterator[dict[str, Any]]:
        seeds = np.random.default_rng(seed if seed is None else whole("--seed", seed, 0))
        for draw in [None] if draws is None else range(1, whole("--draws", draws) + 1):
            for chunk in rows.chunks(mixture):
                options = {"draws": 1, "seed": int(seeds.integers(2**62))} if draw else {}
                columns = _columns(rows, chunk, _filled(mixture, chunk, options), gaps, as_text)
                first = {unused("draw", columns): np.full(len(chunk.x), draw)} if draw else {}
                yield first | columns

    write_table(out, tables())
    filled = f"Filled {counted(int(gaps.sum()), 'cell')} in {counted(n_rows, 'row')}."
    print(*rows.table.remarks(), *found.caveats(), filled, sep="\n", file=sys.stderr)


def _filled(model: MixtureModel, chunk: Chunk, options: dict[str, Any]) -> np.ndarray:
    """The value for each missing cell, and NaN for all others."""
    x, some = torch.full_like(chunk.x, torch.nan), chunk.known & chunk.x.isnan().any(-1)
    if some.any():
        beside = chunk.beside(some)
        if (errors := beside.pop("error_covariance")) is None:
            found = model.impute(chunk.x[some], **beside, **options).view_as(x[some])
        elif options:
            raise ValueError("--draws cannot take measurement errors into account. Leave it out.")
        else:
            found = model.denoise(chunk.x[some], errors, **beside)
        x[some] = found.to(x.dtype).where(chunk.x[some].isnan(), torch.nan)
    return x.numpy()


def _columns(
    rows: Matched, chunk: Chunk, fills: np.ndarray, gaps: np.ndarray, as_text: bool
) -> dict[str, pl.Series]:
    """Only the features with `gaps` may change their type. Text is copied to text as it is."""
    features = {position: j for j, position in enumerate(rows.positions(rows.features))}
    source = rows.source
    columns: dict[str, pl.Series] = {}
    for position, heading in enumerate(source.names):
        if as_text and isinstance(source, TextFile):
            cells, decimal = source.written(position, chunk.start, chunk.start + len(chunk.x))
        else:
            cells, decimal = rows.stored(position, chunk), None
        if (j := features.get(position)) is not None:
            new = pl.Series(fills[:, j], nan_to_null=True)
            if (levels := rows.table.levels.get(rows.features[j])) is not None:
                new = pl.Series(levels).gather(new.cast(pl.Int64))
                cells = new.fill_null(cells.cast(pl.String)) if gaps[j] else cells
            elif decimal is not None:
                cells = new.cast(pl.String).str.replace(".", decimal, literal=True).fill_null(cells)
            elif gaps[j] or cells.dtype == pl.String:
                cells = new.fill_null(pl.Series(chunk.x[:, j].numpy(), nan_to_null=True))
        columns[unused(heading, columns)] = cells
    return columns
