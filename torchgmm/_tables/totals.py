"""Rows that sum up others, known by their numbers, whatever they are called.

A row can equal a sum by chance, most easily among small whole numbers. So each match is weighed by
its evidence: minus the log of the chance that a value would fall that close.
"""

import numpy as np

_ENOUGH = 7.0  # evidence for one row in a place where totals stand
_STRONG = 20.0  # for one anywhere else
_WEAK = 2.5  # under which a subtotal must match exactly
_LAST = 3  # rows at the end, which may be a total, a mean and the like
_WINDOW = 2**16  # rows that are searched at once


@np.errstate(all="ignore")
def find_totals(values: np.ndarray, labelled: bool) -> list[int]:
    """The rows of `values`, `(n, m)` with NaN, that are subtotals, totals or means.

    Args:
        labelled: The last row calls itself a total, so that any match will do.
    """
    table = _Table(values)
    found = table.subtotals()
    rest = np.ones(len(values), dtype=bool)
    rest[found] = False
    for row in range(max(len(values) - _LAST, 1), len(values)):
        if rest[row] and rest[:row].any():
            rest[row] = not table.sums_up(row, rest[:row], labelled and row == len(values) - 1)
    return np.flatnonzero(~rest).tolist()


class _Table:
    def __init__(self, values: np.ndarray) -> None:
        self.filled, self.values = ~np.isnan(values), values
        values[~np.isfinite(values)] = 0
        # A total of values that are shown rounded can differ from the sum of what is shown.
        unit = _unit(self.values[:200]).min(0, initial=1)
        self.rounding = unit * (unit < 1)
        sizes = np.abs(self.values[:200])
        # Round numbers, such as thousands, match by chance as easily as small ones do.
        whole = np.where((sizes == sizes.round()) & (sizes < 2**53), sizes, 1).astype(np.int64)
        steps = np.gcd.accumulate(whole)
        self.steps = steps * (steps > 1)
        self.typical = np.array([np.median(c[c > 0]) if c.any() else 1.0 for c in sizes.T])

    def sums_up(self, row: int, above: np.ndarray, labelled: bool) -> bool:
        values, rows = self.values[:row], np.array([row])
        sums, count = above @ values, np.count_nonzero((values != 0) & above[:, None], axis=0)
        evidence = self._evidence(rows, sums[None], count[None])[0]
        if evidence >= _ENOUGH or (labelled and evidence >= 0):
            return True
        # A mean lies among the rows, as a real one may, so each of its cells has to match.
        n = np.maximum(np.count_nonzero(self.filled[:row] & above[:, None], axis=0), 1)
        own, filled, unit = self.values[row], self.filled[row], _unit(self.values[row])
        if not (np.abs(own - sums / n) <= unit / 2)[filled].all():
            return False
        spread = values[above].std(0)
        unit = np.maximum(unit, self._step(np.array([row]))[0])
        return np.log(np.maximum(spread / unit, 1))[filled].sum() >= _ENOUGH + _LAST

    def _step(self, rows: np.ndarray) -> np.ndarray:
        """The common divisor of each of these cells and the first ones above it, or 0."""
        steps = self.steps[np.minimum(rows, len(self.steps) - 1)]
        return steps * (self.values[rows] % steps == 0)

    def subtotals(self) -> list[int]:
        """Each is the sum of the rows since the one before.

        A weak match may be that of a group of one row, or else leads the search astray.
        """
        found, has_weak = self._chain(weak=True)
        return max(found, self._chain(weak=False)[0], key=len) if has_weak else found

    def _chain(self, weak: bool) -> tuple[list[int], bool]:
        rows: list[int] = []
        evidence: list[float] = []
        while match := self._next(rows[-1] + 1 if rows else 0, weak):
            rows.append(match[0])
            evidence.append(match[1])
            if len(rows) == 8 and sum(evidence) < 8 * _WEAK:
                return [], True
        ends = bool(rows) and rows[-1] >= len(self.values) - 1 - _LAST
        needed = _WEAK * len(rows) + (_ENOUGH if ends else _STRONG + np.log(len(self.values)))
        return rows * bool(sum(evidence) >= needed), min(evidence, default=_WEAK) < _WEAK

    def _next(self, start: int, weak: bool) -> tuple[int, float] | None:
        total, count = np.zeros((2, self.values.shape[1]))
        length = 64
        while start < len(self.values):
            part = self.values[start : start + length]
            sums, counts = total + part.cumsum(0), count + (part != 0).cumsum(0)
            total, count, sums, counts = sums[-1], counts[-1], sums - part, counts - (part != 0)
            apart = np.abs(part - sums) - 1e-12 * np.abs(sums)
            near = (apart <= 0.5 + self.rounding * np.sqrt(counts)) & (counts > 0) & (part != 0)
            rows = np.flatnonzero(near.any(1))
            evidence = self._evidence(start + rows, sums[rows], counts[rows])
            exact = weak & ((apart[rows] <= 1e-12) | ~self.filled[start + rows]).all(1)
            if len(matches := np.flatnonzero((evidence >= _WEAK) | exact)):
                return start + int(rows[matches[0]]), max(float(evidence[matches[0]]), 0)
            start, length = start + length, min(4 * length, _WINDOW)
        return None

    def _evidence(self, rows: np.ndarray, sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """That each row is its `sums`, of so many terms, or −1 where most of its cells are not."""
        own, filled = self.values[rows], self.filled[rows]
        rounded = np.maximum(_unit(own) / 2 * (own != 0), self.rounding * np.sqrt(counts))
        slack = rounded + 1e-12 * np.abs(sums)
        telling = filled & ((own != 0) | (sums != 0))
        matches = telling & (np.abs(own - sums) <= slack) & (counts > 0)
        # A row that all but repeats the one above it proves nothing, and one far beyond it more.
        size = np.minimum(np.abs(sums), np.abs(own - self.values[rows - 1]))
        beyond = np.clip(np.abs(sums) / self.typical, 1, np.maximum(counts, 1))
        places = np.maximum(size / np.maximum(2 * slack, self._step(rows)), 1)
        odds = np.log(places * beyond).sum(1, where=matches & (counts > 1))
        n_matches, n_others = matches.sum(1), (telling & ~matches).sum(1)
        return np.where(n_matches >= np.maximum(n_others, 1), np.maximum(odds - n_others, 0), -1)


def _unit(values: np.ndarray) -> np.ndarray:
    """Of the last digit of each, down to a billionth."""
    unit = np.full_like(values, 1e-9)
    for digits in range(8, -1, -1):
        unit[np.abs(values - values.round(digits)) <= 1e-13 * np.abs(values)] = 10.0**-digits
    return unit
