"""A table that a saved model is asked about, with its columns matched to the model's."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl
import torch
from torch import Tensor

from torchgmm._cli.saved import Saved
from torchgmm._inputs.support import Support
from torchgmm._modules.model import MixtureModel
from torchgmm._tables import Table, flag
from torchgmm._tables.categories import AS_MISSING, UNANSWERED, UNSEEN
from torchgmm._tables.names import default_name, find, has
from torchgmm._tables.opening import blaming, open_source
from torchgmm._tables.sources import Source
from torchgmm._tables.table import choose

_CHUNK_CELLS = 2**20


@dataclass(frozen=True)
class Chunk:
    start: int
    x: Tensor  # the features, and then any targets
    groups: Tensor | None
    known: Tensor  # whether the model knows the row's levels and its group
    keyless: Tensor  # whether it has no group, and needs one


@dataclass(frozen=True)
class Matched:
    source: Source
    table: Table
    groups: str | None  # which are its last column

    @staticmethod
    def of(
        saved: Saved, path: str, out: str | None, groups: str | None, **options: Any
    ) -> "Matched":
        """By name, or by position if the model or the table has no names."""
        if out is not None and _place(out) == _place(path):
            raise ValueError(f"--out would replace the table {path}. Give another name.")
        given = {name: value for name, value in options.items() if value is not None}
        source, schema = open_source(path, **saved.reading | given), saved.schema
        groups, keys = _grouping(saved, groups)
        nameless = source.names == [default_name(j) for j in range(len(source.names))]
        names, levels, mixture = (
            schema.columns,
            schema.levels,
            isinstance(saved.model, MixtureModel),
        )
        more: dict[str, Any] = {"keys": groups, "lenient": UNANSWERED if mixture else AS_MISSING}
        if names and (not nameless or has(source.names, names)):
            targets = schema.targets if has(source.names, schema.targets) else []
            levels = {name: words for name, words in levels.items() if name in (*names, *targets)}
            table = choose(
                path, source, names, extra=[*targets, *keys], categorical=levels | keys, **more
            )
            return Matched(source, table, groups)
        width = len(names) or saved.model.n_features
        levels = {default_name(j): levels[name] for j, name in enumerate(names) if name in levels}
        table = choose(path, source, extra=[*keys], categorical=levels | keys, **more)
        if len(table.columns) - len(keys) != width:
            raise ValueError(
                f"{path} has {len(table.columns) - len(keys)} usable columns, and the model has "
                f"{width}. With no names to match, they go by position: save exactly the model's "
                "columns."
            )
        print("Matched the columns by position.", file=sys.stderr)
        return Matched(source, table, groups)

    @property
    def features(self) -> tuple[str, ...]:
        """And targets."""
        return self.table.columns[:-1] if self.groups else self.table.columns

    def chunks(self, model: object) -> Iterator[Chunk]:
        table = self.table
        coded = [j for j, name in enumerate(table.columns) if name in table.levels]
        length = max(_CHUNK_CELLS // (len(table.columns) + 64), 1)
        if self.groups:  # each chunk costs the draws for each group's tail probabilities
            length = max(length, 64 * len(table.levels[self.groups]))
        support = model._spec.support(model._current()) if isinstance(model, MixtureModel) else None
        for start in range(0, table.n_rows, length):
            x, groups = torch.from_numpy(table.read(start, start + length)), None
            known = (x[:, coded] != UNSEEN).all(-1)
            keyless = x[:, -1].isnan() & bool(self.groups)
            if self.groups:
                x, groups, known = x[:, :-1], x[:, -1].nan_to_num().long(), known & ~keyless
            if support is not None:
                self._require(support, x.where(known.unsqueeze(-1), torch.nan), start)
            yield Chunk(start, x, groups, known, keyless)

    def _require(self, support: Support, x: Tensor, start: int) -> None:
        outside = support.family.unsupported(x, support.components)
        if outside is not None and outside[0].any():
            row, j = outside[0].nonzero()[0].tolist()
            raise ValueError(
                f"{self.table.path}: row {start + row + 1}, column {self.table.columns[j]!r} has "
                f"{float(x[row, j]):g}, but must hold {outside[1]}. Correct or empty the cell."
            )

    def positions(self, names: list[str] | tuple[str, ...]) -> list[int]:
        with blaming(self.table.path):
            return find(names, self.source.names)

    def stored(self, position: int, chunk: Chunk) -> pl.Series:
        """A column of the chunk as the file has it."""
        with blaming(self.table.path):
            return self.source.stored(position, chunk.start, chunk.start + len(chunk.x))


def _place(name: str) -> Path:
    return Path(name).expanduser().resolve()


def _grouping(saved: Saved, named: str | None) -> tuple[str | None, dict[str, list[str]]]:
    """The column of groups, and by its name the key of each model."""
    batch = saved.model.batch_shape if isinstance(saved.model, MixtureModel) else None
    if not batch:
        if named is not None:
            raise ValueError(f"{saved.path} is one model for all rows. Leave out {flag('groups')}.")
        return None, {}
    if (column := named or saved.schema.groups) is None:
        raise ValueError(
            f"{saved.path} holds a batch of models. Name the column that says which is each "
            f"row's, with {flag('groups')}."
        )
    return column, {column: saved.keys}
