"""What a model and a table tell each other."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from torchgmm._formats.migrations import upgrade
from torchgmm._vocabulary import Vocabulary


@dataclass(frozen=True)
class Schema:
    """What the columns of a batch stand for, and how the rows of such a table are known."""

    columns: list[str]
    targets: list[str] = field(default_factory=list)
    levels: dict[str, list[str]] = field(default_factory=dict)
    classes: list[str] = field(default_factory=list)  # the labels, unless they number components
    groups: str | None = None
    group_names: list[str] | None = None
    id: str | None = field(default=None, compare=False)

    @staticmethod
    def of(names: Vocabulary) -> "Schema":
        classes = [name or "" for name in names.classes or ()]
        return Schema(
            names.features or [], [], names.levels, classes, names.group_column, names.groups
        )

    def without_targets(self) -> "Schema":
        levels = {name: words for name, words in self.levels.items() if name not in self.targets}
        return replace(self, targets=[], levels=levels)

    @property
    def vocabulary(self) -> Vocabulary:
        classes: list[str | None] = [*self.classes]
        return Vocabulary(self.columns, self.levels, classes or None, self.group_names, self.groups)


@dataclass(frozen=True)
class Needs:
    """What a module asks of its data."""

    missing: bool = False  # keep the rows with missing features
    shuffle: bool = False
    batch_size: int | None = None
    n_components: float = math.inf  # of which labels may be the numbers. 0: it is yet to be chosen
    target_levels: float = 0  # that a target may have. With no limit, targets are categories
    schema: Schema | None = None  # that its parameters stand for, if the table's own differs
    categories: bool = False  # its features are categories, so columns of text will do
    by_name: bool = False  # it takes any table with its columns, whatever their levels
    text: bool = False  # columns of text are features too, beside those of numbers

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgrade("pickled Needs", state))
