"""Which numbers of components a selection tries by default."""

from typing import Any

from torchgmm._selection.comparison import Row

USUAL_SIZES = range(1, 10)
_FEWEST_ROWS = 8  # for each component, beyond those


def further(tried: dict[Any, list[int]], winners: list[Row], n_rows: float) -> dict[Any, list[int]]:
    """The next sizes to try, by covariance type.

    A winning type goes on until the criterion turns. The others then try the winning sizes.
    """
    wanted: dict[Any, set[int]] = {name: set() for name in tried}
    for name, size in {(row["covariance_type"], row["n_components"]) for row in winners}:
        wanted[name] |= _around(size, tried[name], n_rows / _FEWEST_ROWS) - {*tried[name]}
    if not any(wanted.values()):
        wanted = {name: {row["n_components"] for row in winners} - {*tried[name]} for name in tried}
    return {name: sorted(sizes) for name, sizes in wanted.items() if sizes}


def _around(size: int, tried: list[int], most: float) -> set[int]:
    """Halfway to its neighbours, so that the number of fits grows with the logarithm of K."""
    below = max((other for other in tried if other < size), default=size)
    above = min((other for other in tried if other > size), default=2 * size)
    return {(below + size) // 2, int(min((size + above + 1) // 2, max(most, size)))}
