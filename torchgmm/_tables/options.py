"""What a user can say about a file, and how messages spell it."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from torchgmm._categories import as_text, is_number

MAX_COLUMNS = 10_000
MAX_UNPACKED = 500 * 10**6  # bytes

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def flag(option: str, value: object = None) -> str:
    """Spell an option as it is typed on the command line."""
    return f"--data.{option}" + ("" if value is None else f" {shlex.quote(str(value))}")


def shown(text: str) -> str:
    """Quote a cell or a name so that a message stays one short line."""
    return repr(text if len(text) <= 40 else text[:39] + "…")


def check_width(n_columns: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise ValueError(
            f"it has {n_columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Save fewer columns, or transpose it if its columns are the observations."
        )


def check_unpacked(n_bytes: int) -> None:
    if n_bytes > MAX_UNPACKED:
        raise ValueError(
            f"it unpacks to more than {MAX_UNPACKED // 10**6} MB, which is the limit. Save it as "
            "Parquet, which is read a part at a time."
        )


@dataclass
class Format:
    """How a file is written. None means: work it out."""

    separator: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    header: bool | None = None
    sheet: str | int | None = None
    na_values: Sequence[str | float] = ()
    bad_cells: str = "error"

    def __post_init__(self) -> None:
        if self.separator is not None:
            self.separator = _SEPARATOR_NAMES.get(self.separator, self.separator)
            if len(self.separator) != 1 or self.separator in '"\r\n':
                raise ValueError(f"{flag('separator')} takes one character, tab or space.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"{flag('decimal')} takes a point or a comma.")
        if self.thousands not in (None, "", ".", ",", " ", "'"):
            raise ValueError(
                f"{flag('thousands')} takes a point, a comma, a space, an apostrophe or ''."
            )
        if self.decimal is None and self.thousands in (".", ","):
            self.decimal = "," if self.thousands == "." else "."
        if self.decimal is not None and self.decimal == self.thousands:
            raise ValueError(f"{flag('decimal')} and {flag('thousands')} must differ.")
        if self.skip_rows is not None and self.skip_rows < 0:
            raise ValueError(f"{flag('skip_rows')} takes a number of lines, 0 or more.")
        if self.bad_cells not in ("error", "missing"):
            raise ValueError(f"{flag('bad_cells')} takes error or missing.")
        self.na_values = tuple(str(as_text(value) or "").strip() for value in self.na_values)

    @property
    def na_numbers(self) -> list[float]:
        """Those of `na_values` that stand for a number, however a cell spells it."""
        texts = (str(text).replace(self.decimal or ".", ".") for text in self.na_values)
        return [float(text) for text in texts if is_number(text)]
