"""Checks of the scalar arguments that several entry points share."""

import math
import numbers
from collections.abc import Collection
from typing import Any


def whole(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def real(name: str, value: Any, *, positive: bool = False, below: float = math.inf) -> float:
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not 0 <= number < below or (positive and number == 0):
        lower = "above 0" if positive else "of at least 0"
        upper = f" and below {below}" if below < math.inf else ""
        raise ValueError(f"{name} must be a finite number {lower}{upper}, not {value!r}.")
    return number


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value
