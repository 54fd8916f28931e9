"""The column names of data frames."""

from typing import Any

from torch import Tensor


def column_names(value: Any) -> list[str] | None:
    names = None if isinstance(value, Tensor) else getattr(value, "columns", None)
    return list(names) if names is not None and all(isinstance(n, str) for n in names) else None


def match_columns(value: Any, names: list[str] | None) -> Any:
    """Take a data frame's columns by the names that the model was fitted to."""
    found = column_names(value)
    if names is None or found is None or found == names:
        return value
    if absent := [name for name in names if name not in found]:
        raise ValueError(
            f"x lacks the columns {absent} that the model was fitted to. "
            "Rename its columns, or pass an array to go by position."
        )
    return value[names]


def names_to_fit(value: Any, known: list[str] | None) -> list[str] | None:
    """The names that a model has after a fit to `value`, which may not leave a column out."""
    found = column_names(value)
    if known and (extra := set(found or ()) - set(known)):
        raise ValueError(f"x has columns that the model lacks, {sorted(extra)}. Make a new model.")
    return known or found
