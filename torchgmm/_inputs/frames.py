"""Data as users give it, with columns by name and categories for codes, and the names in it."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchgmm._categories import MISSING, UNKNOWN, Categories, is_number
from torchgmm._inputs.errors import from_columns, names_in
from torchgmm._inputs.observations import Observations
from torchgmm._messages import some
from torchgmm._vocabulary import Vocabulary, as_frame, as_numbers, column, column_names
from torchgmm.families._family import Family
from torchgmm.families._tabular import limits_for, tabular


@dataclass
class Arguments:
    """What goes with the rows of `x` is an array, or the name of one of its columns."""

    x: Any
    sample_weight: Any = None
    labels: Any = None
    groups: Any = None
    error_covariance: Any = None

    def __post_init__(self) -> None:
        self.x = as_frame(self.x)
        for role in ("sample_weight", "labels", "groups", "error_covariance"):
            setattr(self, role, _aligned(as_frame(getattr(self, role)), self.x, role))

    def read(self, names: Vocabulary, n_features: int | None) -> Observations:
        """Checks shapes alone, unless there are categories to look up."""
        if names.features is None and self._taken():
            names = replace(names, features=self._features())
        weight = self._values("sample_weight")
        labels = None if self.labels is None else self._label_codes(names.classes)
        groups = None if self.groups is None else self._group_codes(names.groups)
        errors = from_columns(self.error_covariance, self.x, names.features)
        return Observations.of(names.encode(self.x), weight, labels, n_features, groups, errors)

    def vocabulary(self, known: Vocabulary, n_components: int, family: Family) -> Vocabulary:
        """What is `known`, and the names that this data adds to it."""
        features, levels = self._features(tabular(family).named_columns), known.levels
        if features is not None and column_names(self.x) is not None:
            if known.features and (extra := set(features) - set(known.features)):
                raise ValueError(
                    f"x has columns that the model lacks, {sorted(extra)}. Make a new model."
                )
            order = known.features or features
            limits = dict(zip(order, limits_for(family, order, {}), strict=True))
            levels = {
                name: levels.get(name) or Categories.of(self.x[name]).levels
                for name in features
                if name in levels or _holds_categories(column(self.x, name), limits[name])
            }
        return Vocabulary(
            known.features or features,
            levels,
            known.classes or self.classes(n_components),
            known.groups or self.keys(),
            self.groups if isinstance(self.groups, str) else known.group_column,
        )

    # Columns

    def _taken(self) -> list[str]:
        named = [v for v in (self.sample_weight, self.labels, self.groups) if isinstance(v, str)]
        return named + names_in(self.error_covariance)

    def _features(self, chosen: list[str] | None = None) -> list[str] | None:
        found, taken = column_names(self.x), self._taken()
        if found is None:
            return chosen
        if chosen is None:
            return [name for name in found if name not in taken]
        if absent := [name for name in chosen if name not in found]:
            raise ValueError(f"The family names {some(absent)}, but x has {some(found, 20)}.")
        return [name for name in found if name in chosen]

    def _values(self, role: str) -> Any:
        given, found = getattr(self, role), column_names(self.x) or []
        unlike_rows = isinstance(given, list) and found and len(given) not in (0, len(self.x))
        if unlike_rows and all(name in found for name in given):
            raise ValueError(f"{role} takes the name of one column. Join several in a new one.")
        if not isinstance(given, str):
            return given
        if given not in found:
            has = f"has {some(found)}" if found else "is no data frame with named columns"
            raise ValueError(
                f"{role} names the column {given!r}, but x {has}. Give one that it has, or an "
                "array with an entry for each row."
            )
        return column(self.x, given)

    def categories(self, role: str) -> Categories | None:
        """None for what cannot be one column."""
        values = self._values(role)
        if isinstance(values, Tensor):
            values = values.detach().cpu().numpy()
        elif not hasattr(values, "to_list"):
            values = values if isinstance(values, np.ndarray) else np.array(values, dtype=object)
        return Categories.of(values) if len(values.shape) == 1 else None

    def _are_codes(self, role: str) -> bool:
        """Whether they are an array of numbers, which was not named."""
        given = getattr(self, role)
        if given is None or isinstance(given, Tensor | str):
            return not isinstance(given, str)
        if getattr(getattr(given, "dtype", None), "kind", "O") in "biuf":
            return True
        categories = self.categories(role)
        return categories is None or categories.numeric

    # Labels

    def classes(self, n_components: int) -> list[str | None] | None:
        """None if the labels are the numbers of components."""
        if self._are_codes("labels") or (categories := self.categories("labels")) is None:
            return None
        used = categories.used()
        if {*used} <= {str(number) for number in range(-1, n_components)}:
            return None
        classes = categories.levels if len(categories.levels) <= n_components else used
        return [name for name in classes if not (categories.numeric and name == "-1")]

    def _label_codes(self, classes: list[str | None] | None) -> Any:
        numbered = classes is not None and any(map(is_number, classes))
        if self._are_codes("labels") or (categories := self.categories("labels")) is None:
            return self.labels
        if classes is None or (categories.numeric and not numbered and "True" not in classes):
            if (found := as_numbers(self._values("labels"))) is None:
                raise ValueError(
                    f"labels has text, such as {some(categories.used(), 3)}, and the model's "
                    "components have no names. Give their numbers, or fit with these labels first."
                )
            return np.nan_to_num(found.astype(np.float64), nan=MISSING)
        codes = categories.among([*classes, "-1"])
        if (codes == UNKNOWN).any():
            raise ValueError(
                f"labels has {categories.first(codes == UNKNOWN)}, and the model knows only "
                f"{some(classes)}. Correct it, make it missing, or fit a new model."
            )
        return np.where(codes == len(classes), MISSING, codes)

    # Groups

    def keys(self) -> list[str] | None:
        """None if the groups are codes."""
        categories = None if self._are_codes("groups") else self.categories("groups")
        return None if categories is None else categories.used()

    def _group_codes(self, keys: list[str] | None) -> Any:
        """Bare numbers are codes, unless they are among the model's own keys."""
        bare = self._are_codes("groups")
        if bare and not (keys and all(map(is_number, keys))):
            return self.groups
        categories = self.categories("groups")
        if categories is None or (keys is None and as_numbers(self._values("groups")) is not None):
            return self._values("groups")
        if keys is None:
            raise ValueError(
                f"groups has keys, such as {some(categories.used(), 3)}, and the model's groups "
                "have no names. Give their codes, or fit with these keys."
            )
        codes = categories.among(keys)
        if bare and (codes < 0).all() and not hasattr(self.groups, "to_list"):
            return self.groups
        if (codes < 0).any():
            raise ValueError(
                f"groups has {categories.first(codes < 0)}, and the model's groups are "
                f"{some(keys)}. Drop those rows, or give each a group and fit a new model."
            )
        return codes


def _aligned(values: Any, x: Any, role: str) -> Any:
    """A Series beside a pandas frame goes by its index, as it would in pandas."""
    if not (hasattr(values, "iloc") and hasattr(x, "iloc")) or values.index.equals(x.index):
        return values
    if values.index.is_unique and x.index.isin(values.index).all():
        return values.reindex(x.index)
    if list(values.index) == list(range(len(values))):  # which names no rows
        return values
    raise ValueError(
        f"The index of {role} does not match that of x. Give them the same index, or to go by "
        f"position, pass {role}.to_numpy()."
    )


def _holds_categories(values: Any, most_levels: float) -> bool:
    """For categories, text stays text. So do numbers typed as categories, unless they are codes."""
    if (found := as_numbers(values)) is None:
        return True
    if not most_levels or not re.search("categ|enum|str|object", str(values.dtype).lower()):
        return False
    found = found[~np.isnan(found)]
    codes = ((found >= 0) & (found < most_levels) & (found == found.round())).all()
    return not (codes and Categories.of(values).numeric)
