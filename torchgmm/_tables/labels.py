"""From the levels of a column of labels to components."""

import re

from torchgmm._tables.names import unescape


def components_of(
    levels: list[str], most: float, known: list[str] | None
) -> tuple[list[int], list[str]]:
    """The component of each level, and the classes, unless the levels are component numbers.

    Whole numbers are those if all are under `most`, or if they count from 0. −1 is no label.

    Args:
        known: The classes that the model was fitted to, if it was.
    """
    whole = all(re.fullmatch("-?[0-9]{1,9}", level) for level in levels)
    classes = [level for level in levels if not (whole and int(level) == -1)]
    if whole and not known:
        numbers = list(map(int, classes))
        fit = all(0 <= number < most for number in numbers) or known == []
        if fit or numbers == list(range(len(numbers))):
            return list(map(int, levels)), []
    classes = as_known(classes, known)
    places = {unescape(name): k for k, name in enumerate(classes)}
    return [places.get(level, -1) for level in levels], classes


def as_known(levels: list[str], known: list[str] | None) -> list[str]:
    """In the model's own order and spelling, if they are the same. Format 1 kept apostrophes."""
    return known if known and sorted(map(unescape, known)) == sorted(levels) else levels
