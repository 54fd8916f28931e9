"""Cells that were read as something less than they hold, counted for the user."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from torchgmm._tables.options import shown


@dataclass
class Losses:
    """Rows may be read many times, so each stretch of a column is kept under where it starts."""

    _found: dict[tuple[str, str], dict[int, tuple[int, str]]] = field(default_factory=dict)

    def add(self, what: str, column: str, start: int, count: int, first: str) -> None:
        """`what` is a sentence with `{count}` and `{column}` in it."""
        self._found.setdefault((what, column), {})[start] = count, first

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        found, self._found = self._found, {}
        try:
            yield
        finally:
            self._found = found

    def notes(self) -> list[str]:
        notes = []
        for (what, column), spans_of_rows in self._found.items():
            count, first = (
                sum(n for n, _ in spans_of_rows.values()),
                spans_of_rows[min(spans_of_rows)][1],
            )
            sentence = what.format(count=f"{count:,}", column=shown(column))
            notes.append(f"{sentence} The first is {first}.")
        return notes
