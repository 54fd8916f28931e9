"""A column of categories, from pandas, polars, numpy or a list, as codes and their levels."""

import contextlib
import datetime
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

MISSING, UNKNOWN = -1, -2  # as codes


@dataclass(frozen=True)
class Categories:
    """Whatever the values are, each is known by its text.

    Attributes:
        codes: The place of each row's level, or `MISSING`.
        levels: In the order that the column's type declares, or else sorted.
        numeric: Whether the values were numbers.
    """

    codes: np.ndarray
    levels: list[str]
    numeric: bool

    @staticmethod
    def of(column: Any) -> "Categories":
        codes, values = _distinct(column)
        each = [as_text(value) for value in values]
        seen = {text: value for text, value in zip(each, values, strict=True) if text is not None}
        declared = getattr(getattr(column, "dtype", None), "categories", None)
        levels = [text for text in map(as_text, _listed(declared)) if text is not None]
        levels = list(dict.fromkeys(levels)) if seen.keys() <= set(levels) else ordered(seen)
        places: dict[str | None, int] = {text: place for place, text in enumerate(levels)}
        recoded = np.array([places.get(text, MISSING) for text in each], dtype=np.int64)
        numeric = all(isinstance(value, numbers.Number | np.bool_) for value in seen.values())
        return Categories(recoded[codes], levels, numeric)

    def used(self) -> list[str]:
        """Without those that are only declared."""
        return [self.levels[code] for code in np.unique(self.codes) if code != MISSING]

    def among(self, known: Sequence[str | None]) -> np.ndarray:
        """The place of each row's level in `known`, or `MISSING`, or `UNKNOWN`."""
        places = {text: place for place, text in enumerate(known) if text is not None}
        spell = _as_number_is_spelled if self.numeric else canonical
        alike = {spell(text): place for text, place in places.items()}
        found = [places.get(text, alike.get(canonical(text), UNKNOWN)) for text in self.levels]
        return np.array([*found, MISSING], dtype=np.int64)[self.codes]

    def first(self, rows: np.ndarray) -> str:
        """The first of the flagged rows, for a message."""
        row = int(rows.argmax())
        shown = "no value" if self.codes[row] == MISSING else repr(self.levels[self.codes[row]])
        return f"{shown} in row {row}"


def as_text(value: Any) -> str | None:
    """The text of a value, or None if it is missing. 7 and 7.0 have the same text."""
    if isinstance(value, str | bytes):
        return (value.decode() if isinstance(value, bytes) else str(value)) or None
    if value is None or str(value) in ("nan", "NaN", "NaT", "<NA>"):
        return None
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, np.datetime64 | datetime.date) and not getattr(value, "tzinfo", None):
        return str(np.datetime_as_string(np.array(value, "datetime64[us]"), unit="auto"))
    return str(value)


def canonical(text: str) -> str:
    """One spelling for the truth values and dates that each kind of file spells its own way."""
    if text.lower() in ("true", "false"):
        return text.capitalize()
    if re.fullmatch(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d{1,9})?)?", text):
        with contextlib.suppress(ValueError):
            return str(as_text(np.datetime64(text)))
    return text


def ordered(levels: Iterable[str]) -> list[str]:
    """By their values if all are numbers."""
    levels = sorted(levels)
    return sorted(levels, key=float) if all(map(is_number, levels)) else levels


def is_number(text: str | None) -> bool:
    try:
        return bool(np.isfinite(float(text or ""))) and "_" not in str(text)  # which Python skips
    except ValueError:
        return False


def to_floats(array: np.ndarray) -> np.ndarray:
    """Of objects or text. Python would read `2020_01` as one number."""
    values = array.astype(np.float64)
    if found := next((cell for cell in array.flat if isinstance(cell, str) and "_" in cell), None):
        raise ValueError(f"could not convert string to float: {found!r}")
    return values


def lookalikes(levels: Sequence[str], like: str | None = None) -> list[str]:
    """The first few that differ only in case, spacing or width: from each other, or from `like`."""

    def loose(text: str) -> str:
        return "".join(unicodedata.normalize("NFKC", text).casefold().split())

    sets: dict[str, list[str]] = {}
    for text in levels:
        sets.setdefault(loose(text), []).append(text)
    if like is not None:
        return [text for text in sets.get(loose(like), ()) if text != like]
    return next((found for found in sets.values() if found[1:]), [])


def _as_number_is_spelled(text: str) -> str:
    # A float would merge long keys.
    return str(as_text(float(text))) if is_number(text) and len(text) < 16 else canonical(text)


def _distinct(column: Any) -> tuple[np.ndarray, list[Any]]:
    """Each row's place among the values that occur."""
    if hasattr(column, "factorize"):
        codes, values = column.factorize()
        return codes, [*values, None]  # it has −1 for a missing value
    if isinstance(column, np.ndarray) and column.dtype != object:
        values, codes = np.unique(column, return_inverse=True)
        return codes, list(values)
    places: dict[Any, int] = {}
    codes = [places.setdefault(value, len(places)) for value in _listed(column)]
    return np.array(codes, dtype=np.int64), list(places)


def _listed(values: Any) -> list[Any]:
    if hasattr(values, "to_list"):
        return values.to_list()
    return list(values) if isinstance(values, list | tuple | np.ndarray) else []
