"""Which column of a table is what: a feature, a target, a weight, a label, a group or an id."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from torchgmm._messages import some
from torchgmm._tables.categories import AS_MISSING, has_few_levels
from torchgmm._tables.cells import TEXT, TEXT_WITH_UNITS
from torchgmm._tables.labels import as_known, components_of
from torchgmm._tables.names import find, has
from torchgmm._tables.opening import blaming
from torchgmm._tables.options import flag, shown
from torchgmm._tables.schema import Needs, Schema
from torchgmm._tables.screening import screened
from torchgmm._tables.sources import Source
from torchgmm._tables.table import Table, choose

_WORDY = TEXT, "of type Categorical", "of type Enum", "of type Boolean"


@dataclass(frozen=True)
class Roles:
    """As the user named them. The table has the features, then the others in this order."""

    columns: list[str] | None
    categorical: list[str] | None
    target: list[str] | None
    weight: str | None
    labels: str | None
    groups: str | None
    id: str | None
    exclude: list[str] | None
    error_covariance: list[str] | None

    def assign(self, path: str, source: Source, needs: Needs) -> tuple[Table, Schema, list[int]]:
        """Last comes the component of each level of the labels."""
        targets, known = self.target or [], needs.schema
        table = self._table(path, source, needs)
        columns = list(table.columns[: len(table.columns) - len(self._extra)])
        if not columns:
            raise ValueError(f"{path}: no column is left as a feature. Set {flag('columns')}.")
        if (errors := self.error_covariance) and (targets or len(errors) != len(columns)):
            raise ValueError(
                f"{flag('error_covariance')} takes one column of variances for each feature of a "
                f"mixture, in their order. Here those are {some(columns)}."
            )
        numeric = [self.weight, *targets * (not needs.target_levels)]
        if misused := [name for name in numeric if name in table.levels]:
            other = ", or predict it with --model.family categorical" * (misused[0] in targets)
            raise ValueError(
                f"{misused[0]!r} must be numeric. Take it out of {flag('categorical')}{other}."
            )
        labels = [] if self.labels is None else table.levels[self.labels]
        components, classes = components_of(
            labels, needs.n_components, known.classes if known else None
        )
        if 0 < needs.n_components < len(classes):
            raise ValueError(
                f"{self.labels!r} has {len(classes)} classes, but n_components is "
                f'{needs.n_components}. Raise it, or make it "auto".'
            )
        levels = {name: table.levels[name] for name in (*columns, *targets) if name in table.levels}
        keys = None if self.groups is None else table.levels[self.groups]
        schema = Schema(columns, targets, levels, classes, self.groups, keys, self.id)
        return table, schema, components

    @property
    def _extra(self) -> list[str]:
        errors = dict.fromkeys(self.error_covariance or ())
        first = *(self.target or ()), *_given(self.weight, self.labels)
        return [*first, *errors, *_given(self.groups)]

    def _table(self, path: str, source: Source, needs: Needs) -> Table:
        unused = dict.fromkeys(self.exclude or (), "excluded")
        unused |= dict.fromkeys(_given(self.id), "the id")
        coded = [*(self.categorical or ()), *_given(self.labels, self.groups)]
        coded += (self.target or []) * (needs.target_levels == math.inf)
        known, columns = needs.schema, self.columns
        if needs.target_levels == 0:
            with blaming(path):
                _require_numbers(source, self.target or [])
        options: Any = {"extra": self._extra, "unused": unused}
        options |= {"keys": self.groups, "labels": self.labels}
        if known is not None and (needs.by_name or has(source.names, known.columns)):
            columns = columns or known.columns
        if known is not None and needs.by_name:
            levels: Any = dict.fromkeys(coded)
            levels |= (known if self.target else known.without_targets()).levels
            return choose(path, source, columns, categorical=levels, lenient=AS_MISSING, **options)
        if needs.text or (needs.categories and self.columns is None and self.categorical is None):
            with blaming(path):
                coded += _texts(source, columns, [*self._extra, *unused, *coded], needs.text)
        read = partial(choose, path, source, columns, **options)
        table = read(categorical=dict.fromkeys(coded))
        if known is None:
            features = list(table.columns[: len(table.columns) - len(self._extra)])
            asked = find(self.categorical or [], source.names)
            named = features if columns else [source.names[i] for i in asked]
            return screened(table, features, named, needs.missing) if features else table
        own = {
            name: as_known(words, known.levels.get(name)) for name, words in table.levels.items()
        }
        if self.groups and known.group_names and {*own[self.groups]} <= {*known.group_names}:
            own[self.groups] = known.group_names
        return table if own == table.levels else read(categorical=own)


def _given(*names: str | None) -> list[str]:
    return [name for name in names if name is not None]


def _require_numbers(source: Source, targets: list[str]) -> None:
    for name, position in zip(targets, find(targets, source.names), strict=True):
        why = source.objection(position) or ""
        if why.startswith(_WORDY) and not why.startswith(TEXT_WITH_UNITS):
            try:
                source.select([position]).read(0, 1)  # which takes true and false
            except ValueError:
                raise ValueError(
                    f"the target {shown(name)} is {why}. To predict its categories, pass "
                    "--model.family categorical."
                ) from None


def _texts(source: Source, named: list[str] | None, taken: list[str], mixed: bool) -> list[str]:
    """The columns to read as categories. Unless they can be `mixed`, numbers stand for those."""
    free = range(len(source.names)) if named is None else find(named, source.names)
    used = set(find(taken, source.names))
    reasons = {i: source.objection(i) or "" for i in free if i not in used}
    found = [i for i, why in reasons.items() if why.startswith(_WORDY)]
    if mixed:
        found = [i for i in found if not reasons[i].startswith(TEXT_WITH_UNITS)]
        found = [i for i in found if named or has_few_levels(source, i)]
    return [source.names[i] for i in found] * (mixed or all(reasons.values()))
