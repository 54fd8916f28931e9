"""Which numbers of components a selection tries."""

from collections.abc import Collection

USUAL_SIZES = range(1, 10)


def further_sizes(tried: Collection[int], winners: Collection[int], most: float) -> list[int]:
    """Half as many again while the largest wins, and then halfway to a winner's neighbours.

    That finds where the criterion turns in a number of fits that grows with the logarithm of K.
    """
    sizes, wanted = sorted(tried), set()
    for size in set(winners):
        place = sizes.index(size)
        below = sizes[max(place - 1, 0)]
        above = sizes[place + 1] if size < sizes[-1] else 2 * size
        wanted |= {(below + size) // 2, int(min((size + above + 1) // 2, max(most, size)))}
    return sorted(wanted - set(sizes))
