"""Values as they appear in a message."""

from collections.abc import Callable, Sequence
from typing import Any


def some(items: Sequence[Any], most: int = 8, show: Callable[[Any], str] = repr) -> str:
    """The first few, and how many more there are."""
    listed = ", ".join(show(text) for text in items[:most] if text is not None)
    return listed + (f" and {len(items) - most:,} more" if items[most:] else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)
