"""The names that a model has for its columns, their levels, its components and its groups."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchgmm._categories import UNKNOWN, Categories, as_text, is_number, ordered, to_floats
from torchgmm._messages import some

_WIDEST = 10_000  # past which a Series is no row


@dataclass(frozen=True)
class Vocabulary:
    """A name's place in its list is its code.

    Attributes:
        levels: Of each column of categories.
        classes: Of the labels, by component. None for a component that no label named.
        group_column: Where the groups were found, if they were given by a column's name.
    """

    features: list[str] | None = None
    levels: dict[str, list[str]] = field(default_factory=dict)
    classes: list[str | None] | None = None
    groups: list[str] | None = None
    group_column: str | None = None

    def of_features(self, dims: list[int]) -> "Vocabulary":
        if self.features is None:
            return self
        features = [self.features[dim] for dim in dims]
        levels = {name: self.levels[name] for name in features if name in self.levels}
        return replace(self, features=features, levels=levels)

    def with_group_codes(self) -> "Vocabulary":
        """For data whose groups are codes already, and must not be looked up as names."""
        return replace(self, groups=None)

    def ungrouped(self) -> "Vocabulary":
        return replace(self, groups=None, group_column=None)

    def joined(self, other: "Vocabulary") -> "Vocabulary":
        """With the levels and classes that another part of the same data has."""

        def both(mine: Any, theirs: Any) -> Any:
            if not mine or not theirs or mine == theirs:
                return mine or theirs
            return ordered({*mine, *theirs})

        names = self.levels | other.levels
        return replace(
            self,
            features=self.features or other.features,
            levels={name: both(self.levels.get(name), other.levels.get(name)) for name in names},
            classes=both(self.classes, other.classes),
        )

    def groups_in(self, x: Any) -> str | None:
        """The column by which the model was grouped, if `x` has it."""
        return self.group_column if self.group_column in (column_names(x) or ()) else None

    def place_of(self, name: str) -> int:
        if self.features is None:
            raise ValueError(
                f"The model was not fitted to a data frame, so {name!r} names none of its "
                "columns. Give the column's position."
            )
        if name not in self.features:
            raise ValueError(f"There is no column {name!r}. Give one of {some(self.features)}.")
        return self.features.index(name)

    def encode(self, x: Any, unseen: Callable[[str], None] | None = None) -> Any:
        """A frame's columns in the model's order, with codes for categories, or `x` itself.

        Args:
            unseen: Is told of a level that the model lacks, which is then missing and no error.
        """
        if (
            self.features
            and hasattr(x, "to_frame")
            and {*self.features} <= {*getattr(x, "index", ())[:_WIDEST]}
        ):
            row = x.to_frame().T.infer_objects()  # of pandas
            return np.asarray(self.encode(row, unseen))[0]
        x = as_frame(x)
        found = column_names(x)
        if self.features is None or found is None:
            return x
        if absent := [name for name in self.features if name not in found]:
            raise ValueError(
                f"x lacks the columns {absent} that the model was fitted to. "
                "Rename its columns, or pass an array to go by position."
            )
        if not self.levels:
            return x if found == self.features else x[self.features]
        return np.stack([self._coded(name, column(x, name), unseen) for name in self.features], -1)

    def encode_values(self, values: Any) -> Any:
        """As `encode`, and also from lists that have categories in them."""
        if isinstance(values, int | float):
            values = [values]
        if isinstance(values, Tensor) or hasattr(values, "head") or not self.levels:
            return self.encode(values)
        names, cells = self.features or [], np.atleast_1d(np.asarray(values, dtype=object))
        if cells.shape[-1] != len(names):
            raise ValueError(f"values must have one entry for each of {names} on their last axis.")
        columns = map(self._coded, names, cells.reshape(-1, len(names)).T)
        return np.stack(list(columns), -1).reshape(cells.shape)

    def _coded(
        self, name: str, values: Any, unseen: Callable[[str], None] | None = None
    ) -> np.ndarray:
        known = self.levels.get(name)
        if known is None:
            if (found := as_numbers(values)) is None:
                raise ValueError(
                    f"Column {name!r} holds text, such as {first_text(values)}, where the model "
                    "has numbers. Convert them, or make them missing."
                )
            return found
        categories = Categories.of(values)
        codes = categories.among(known)
        unknown = codes == UNKNOWN
        if unknown.any() and categories.numeric and not any(map(is_number, known)):
            return np.asarray(as_numbers(values))  # they are codes already
        if unknown.any():
            fact = f"Column {name!r} has {categories.first(unknown)}, and the model knows only "
            if unseen is None:
                raise ValueError(
                    f"{fact}{some(known)}. Correct it, make it missing, or before the fit declare "
                    "all levels in the column's type."
                )
            unseen(f"{fact}{some(known)}. It counts as missing.")
        return np.where(codes < 0, np.nan, codes).astype(np.float32)


def as_frame(value: Any) -> Any:
    """A data frame of any library as one whose columns go by their text. Else `value` itself."""
    if isinstance(value, Tensor | np.ndarray):
        return value
    if hasattr(type(value), "collect"):
        raise ValueError("x is a lazy frame. Pass x.collect().")
    if hasattr(value, "iloc"):  # pandas, and those that copy it
        names = list(getattr(value, "columns", ())) if value.ndim == 2 else []
        unnamed = names == list(range(len(names)))
        is_text = all(isinstance(name, str) for name in names)
        return value if unnamed or is_text else value.set_axis([*map(as_text, names)], axis=1)
    if hasattr(type(value), "__arrow_c_stream__"):
        import polars as pl

        if not isinstance(value, pl.DataFrame | pl.Series):
            found = pl.Series(value)
            return found.struct.unnest() if found.dtype == pl.Struct else found
    return value


def has_names(value: Any) -> bool:
    """Whether it is a name, or names in lists."""
    return isinstance(value, str) or (
        isinstance(value, list | tuple) and bool(value) and has_names(value[0])
    )


def column_names(value: Any) -> list[str] | None:
    """Those of a data frame, unless they are only its columns' positions."""
    names = None if isinstance(value, Tensor) else getattr(as_frame(value), "columns", None)
    return list(names) if names is not None and all(isinstance(n, str) for n in names) else None


def column(frame: Any, name: str) -> Any:
    found = as_frame(frame)[name]
    if len(found.shape) > 1:
        raise ValueError(f"x has several columns named {name!r}. Rename all but one.")
    return found


def as_numbers(values: Any) -> np.ndarray | None:
    """One column, with NaN for its missing values, or None if it holds anything else."""
    array = np.asarray(values)
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind not in "OUS":
        return None
    if hasattr(values, "isna"):
        array = np.where(np.asarray(values.isna()), np.nan, array)
    try:
        return to_floats(array)
    except (TypeError, ValueError):
        return None


def first_text(values: Any) -> str:
    """The first value that is no number, for a message."""
    categories = Categories.of(values)
    return categories.first(
        np.array([*(not is_number(w) for w in categories.levels), False])[categories.codes]
    )
