"""A table that a saved model is asked about, with its columns matched to the model's."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl
import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._cli.saved import Saved
from torchgmm._inputs.errors import as_errors
from torchgmm._inputs.support import Support
from torchgmm._messages import some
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
    weight: Tensor
    known: Tensor  # whether the row is data, and the model knows its levels and its group
    keyless: Tensor  # whether it has no group, and needs one
    is_total: Tensor
    errors: Tensor | None

    def beside(self, rows: Tensor) -> dict[str, Any]:
        """What goes with these rows in a query."""
        return _tree.take({"groups": self.groups, "error_covariance": self.errors}, rows)


@dataclass(frozen=True)
class Matched:
    """The table has the features, any targets, any weights, any errors, and any groups."""

    source: Source
    table: Table
    groups: str | None
    weighted: bool
    errors: list[str]

    @staticmethod
    def of(
        saved: Saved,
        path: str,
        out: str | None,
        groups: str | None,
        weight: str | None = None,
        **options: Any,
    ) -> "Matched":
        """By name, or by position if the model or the table has no names."""
        if out is not None and _place(out) == _place(path):
            raise ValueError(f"--out would replace the table {path}. Give another name.")
        given = {name: value for name, value in options.items() if value is not None}
        inherited = {k: v for k, v in saved.reading.items() if k not in given and v is not None}
        if {"decimal", "thousands"} & given.keys():  # each of which implies the other
            inherited = {k: v for k, v in inherited.items() if k not in ("decimal", "thousands")}
        flags = [flag(k, v) for k, v in inherited.items() if k not in ("na_values", "bad_cells")]
        cut = bool(inherited.get("skip_rows"))
        try:
            source = open_source(path, **inherited | given)
            return Matched._of(saved, path, source, groups, weight, cut)
        except ValueError as error:
            hint = f" It was read with the run's {', '.join(flags)}, which you can give anew."
            raise ValueError(f"{error}{hint * bool(flags)}") from None

    @staticmethod
    def _of(
        saved: Saved, path: str, source: Source, groups: str | None, weight: str | None, cut: bool
    ) -> "Matched":
        """`cut`: the file may seem to have no names because the run's options skipped them."""
        schema, (groups, keys) = saved.schema, _grouping(saved, groups)
        if weight is not None and weight == saved.weight and not has(source.names, [weight]):
            print(f"The table has no {weight!r}, so each row counts once.", file=sys.stderr)
            weight = None
        if (errors := saved.errors) and not has(source.names, errors):
            print(f"The table lacks {some(errors)}, so its rows count as exact.", file=sys.stderr)
            errors = []
        nameless = source.names == [default_name(j) for j in range(len(source.names))]
        names, levels = schema.columns, schema.levels
        last = [*filter(None, [weight]), *dict.fromkeys(errors), *keys]
        lenient = UNANSWERED if isinstance(saved.model, MixtureModel) else AS_MISSING
        read = partial(choose, path, source, keys=groups, lenient=lenient)
        if names and (cut or not nameless or has(source.names, names)):
            targets = schema.targets if has(source.names, schema.targets) else []
            levels = {name: words for name, words in levels.items() if name in (*names, *targets)}
            table = read(names, extra=[*targets, *last], categorical=levels | keys)
            return Matched(source, table, groups, bool(weight), errors)
        width = len(names) or saved.model.n_features
        levels = {default_name(j): levels[name] for j, name in enumerate(names) if name in levels}
        table = read(extra=last, categorical=levels | keys)
        if len(table.columns) - len(last) != width:
            raise ValueError(
                f"{path} has {len(table.columns) - len(last)} usable columns, and the model has "
                f"{width}. With no names to match, they go by position: save exactly the model's "
                "columns."
            )
        print("Matched the columns by position.", file=sys.stderr)
        return Matched(source, table, groups, bool(weight), errors)

    @property
    def features(self) -> tuple[str, ...]:
        """And targets."""
        n_others = self.weighted + len({*self.errors}) + bool(self.groups)
        return self.table.columns[: len(self.table.columns) - n_others]

    def chunks(self, model: object) -> Iterator[Chunk]:
        table, width = self.table, len(self.features)
        coded = [j for j, name in enumerate(table.columns) if name in table.levels]
        length = max(_CHUNK_CELLS // (len(table.columns) + 64), 1)
        if self.groups:  # each chunk costs the draws for each group's tail probabilities
            length = max(length, 64 * len(table.levels[self.groups]))
        support = model._spec.support(model._current()) if isinstance(model, MixtureModel) else None
        for start in range(0, table.n_rows, length):
            x = torch.from_numpy(table.read(start, start + length))
            is_total = torch.from_numpy(table.is_total(start, len(x)))
            keyless = x[:, -1].isnan() & bool(self.groups)
            known = (x[:, coded] != UNSEEN).all(-1) & ~keyless & ~is_total
            groups = x[:, -1].nan_to_num().long() if self.groups else None
            weight = x[:, width].double() if self.weighted else torch.ones(len(x)).double()
            errors = None
            if self.errors:
                errors = x[:, [*map(table.columns.index, self.errors)]]
                if len(self.errors) > width:
                    errors = errors.view(-1, width, width)
                known &= ~as_errors(errors, x[:, :width]).isnan().any(-1)
            if support is not None:
                self._require(support, x[:, :width].where(known.unsqueeze(-1), torch.nan), start)
            yield Chunk(start, x[:, :width], groups, weight, known, keyless, is_total, errors)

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
