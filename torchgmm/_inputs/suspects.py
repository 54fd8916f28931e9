"""Columns that may not be what they seem: numbers that measure nothing, and misspelled levels."""

import re

import numpy as np

from torchgmm._categories import lookalikes
from torchgmm._messages import some

_FEWEST = 12  # rows, below which any column may happen to look like one
_ID = r"id|ident|identifier|index|idx|key|row|rownames|no|nr|serial|unnamed|subject"
_DATE = r"date|day|datum|time|timestamp|created|updated|dob"
# From 1950 or 1990 to 2050: as a spreadsheet's days, as yyyymmdd, and as Unix seconds or ms.
_SERIALS = (18_000, 55_000), (19_000_101, 20_501_231), (6.3e8, 2.5e9), (6.3e11, 2.5e12)


def counts_rows(values: np.ndarray) -> bool:
    """Whether they number the rows, perhaps after those were filtered or sorted."""
    values = values[np.isfinite(values)].astype(np.float64)
    if len(values) < 5 or (values != values.round()).any() or len(np.unique(values)) < len(values):
        return False
    if len(values) < _FEWEST:
        return values[0] in (0, 1) and bool((np.diff(values) == 1).all())
    steps = np.diff(values)
    return bool(
        max((steps == 1).mean(), (steps == -1).mean()) > 0.5 or np.ptp(values) < 1.1 * len(values)
    )


def suspicion(name: str, values: np.ndarray, by_name: bool = False) -> str | None:
    """What the column looks like. `by_name`: only if its name says so too."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())

    def says(pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in words)

    if by_name and not says(f"{_ID}|{_DATE}"):
        return None
    values = values[np.isfinite(values)].astype(np.float64)
    if len(values) < _FEWEST or values.min() == values.max():
        return None
    low, high, steps = values.min(), values.max(), np.diff(values)
    whole, rising = (values == values.round()).all(), (steps >= 0).all()
    if any(first <= low and high <= last for first, last in _SERIALS):
        regular = whole and rising and (steps == np.median(steps)).mean() > 0.6
        if says(_DATE) or (regular and not by_name and not says(_ID)):
            return "a date"
    if not whole:
        return None
    distinct = len(np.unique(values)) == len(values)
    runs = (steps == 1).mean() > 0.8 or (distinct and high - low < 1.1 * len(values))
    if (runs and high - low >= _FEWEST - 1) or (distinct and says(_ID)) or words[-1:] == ["id"]:
        return "an id" if says(_ID) or not by_name else None
    return "a date" if says("year|yr") and 1800 <= low <= high <= 2100 else None


def warnings_about_levels(name: str, levels: list[str]) -> list[str]:
    alike = lookalikes(levels)
    message = f"In {name!r}, {some(alike)} count as different. If they are one, spell it one way."
    return [message] * bool(alike)
