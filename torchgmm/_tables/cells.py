"""What the text of a cell means: a number, a missing value or a word."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property

import numpy as np
import polars as pl

from torchgmm._tables.losses import Losses
from torchgmm._tables.names import ESCAPED_PATTERN
from torchgmm._tables.options import Format, flag, shown

PADDING = " \t\r\n\0\x1a\xa0\u2007\u2009\u200b\u200e\u200f\u202f\u2060\u3000\ufeff"
TYPED_NA = "NA\u2060"  # marks an NA that the file gives as text, where it has another way for a gap
BAD_CELLS = "Took {count} bad cell(s) of column {column} as missing."
TEXT, TEXT_WITH_UNITS = "text", "text with units"  # how objections to a column begin

_MISSING = {
    *("", "-", "--", "–", "—", ".", "..", "?", "\\n", "missing", "none", "null", "(null)", "nil"),
    *("na", "n/a", "n.a.", "#na", "#n/a", "<na>", "nan", "-nan", "+nan"),
}
_LOOKALIKES = {
    **dict.fromkeys("−–‑", "-"),
    **dict.fromkeys("\xa0\u2009\u202f", " "),
    "’": "'",
    **dict(zip("０１２３４５６７８９．，－＋", "0123456789.,-+", strict=True)),
}
_TO_ASCII = str.maketrans(_LOOKALIKES)
_CURRENCY = "[$€£¥₹]"
_INFINITY = "[+-]?(?:(?i:inf|infinity)|∞)"


def _number(decimal: str, thousands: str | None = None) -> str:
    """The pattern of a number. Both `re` and polars read it."""
    marks = " '" + ("," if decimal == "." else ".") if thousands is None else thousands
    whole = ["[0-9]+", *(f"[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+" for mark in marks)]
    if "," in marks:
        whole.append("[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")  # lakhs and crores
    digits = f"(?:{'|'.join(whole)})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return f"[+-]?(?:{digits})(?:[eE][+-]?[0-9]+)?"


# Also what is meant as a number but cannot be read, so that its column is never taken for text.
_NUMBER_LIKE = (
    f"[-(<>]?(?:{_CURRENCY} ?)?(?:{_number('.')}|{_number(',')})(?: ?(?:%|{_CURRENCY}))?[-)]?"
    f"|{_INFINITY}"
)
_WITH_UNIT = r"-?[0-9][0-9.,]* ?°?\p{L}{1,4}"
_is_number_like = re.compile(_NUMBER_LIKE).fullmatch


class Kind(Enum):
    MISSING = 0
    NUMBER = 1
    WORD = 2


def kind(cell: str) -> Kind:
    """Classify one stripped cell."""
    if cell.lower() in _MISSING:
        return Kind.MISSING
    return Kind.NUMBER if _is_number_like(cell.translate(_TO_ASCII)) else Kind.WORD


def _bare(cells: pl.Series, decimal: str) -> pl.Series:
    """With no thousands marks, and a point for the decimal mark."""
    other = "," if decimal == "." else "."
    return cells.str.replace_all(f"[ '{other}]", "").str.replace(",", ".", literal=True)


def _match(cells: pl.Series, pattern: str) -> pl.Series:
    return cells.str.contains(f"^(?:{pattern})$")


@dataclass
class TextColumn:
    """A column of cells, from row `start` on. `place` names the line or row of each."""

    name: str
    raw: pl.Series
    place: Callable[[int], str]
    options: Format = field(default_factory=Format)
    losses: Losses = field(default_factory=Losses)
    start: int = 0

    def __post_init__(self) -> None:
        self.raw = self.raw.rename("")  # polars takes a name such as ^a$ for a pattern

    @cached_property
    def _plain(self) -> pl.Series | None:
        """The numbers, if polars reads every cell as it stands, which spares most of the work."""
        values = self.raw.cast(pl.Float64, strict=False)
        return values if values.null_count() == 0 and values.is_finite().all() else None

    @property
    def _is_plain(self) -> bool:
        return self._plain is not None

    @cached_property
    def _cells(self) -> pl.Series:
        """The cells in ASCII and without padding, null where they are missing."""
        if self._is_plain:
            return self.raw
        cells = self.raw.str.strip_chars(PADDING)
        missing = _MISSING | {str(text).lower() for text in self.options.na_values}
        cells = cells.set(cells.str.to_lowercase().is_in(missing).fill_null(False), None)
        return cells.str.replace_many(list(_LOOKALIKES), list(_LOOKALIKES.values()))

    @cached_property
    def objection(self) -> str | None:
        """Why this is not a numeric column. One with a few words among its numbers still is."""
        if self._is_plain:
            return None
        cells = self._cells.drop_nulls()
        if cells.is_empty():
            return "empty"
        is_number = _match(cells, _NUMBER_LIKE)
        numbers, words = cells.filter(is_number), cells.filter(~is_number)
        if len(numbers) >= len(words) or numbers.n_unique() > words.n_unique():
            return None
        measured = words.filter(_match(words, _WITH_UNIT))
        if 2 * len(measured) > len(words):
            return f"{TEXT_WITH_UNITS}, such as {shown(measured[0])}"
        return f"{TEXT}, such as {shown(words[0])}"

    @cached_property
    def decimal(self) -> str | None:
        """The decimal mark that the cells prove, if any. 1,234 proves neither."""
        if self._is_plain and re.search(r"\.([0-9]{1,2}|[0-9]{4,})$", self.raw[0]):
            return "."
        cells = self._without_currency()
        if not cells.str.contains("[.,]").any():
            return None
        point, comma = _match(cells, _number(".")), _match(cells, _number(","))
        points, commas = int((point & ~comma).sum()), int((comma & ~point).sum())
        return None if points == commas == 0 else "." if points >= commas else ","

    @cached_property
    def text(self) -> pl.Series:
        text = self.raw.str.strip_chars(PADDING).str.replace_all(ESCAPED_PATTERN, "${1}${2}")
        return text.set(text == "", None)

    @cached_property
    def verbatim(self) -> pl.Series:
        """As numbers if they would be written as they stand, and else as text: 007 is not 7."""
        text = self.text
        for dtype in pl.Int64, pl.Float64:
            written = (numbers := text.cast(dtype, strict=False)).cast(pl.String)
            if (written.eq_missing(text) | written.eq_missing(text + ".0")).all():
                return numbers
        return text

    def looks_grouped(self) -> bool:
        """Whether it has both 3.750 and 980. No format of decimals pads one and not the other."""
        cells = self._cells
        return bool(cells.str.contains(r"\...0$").any() and _match(cells, "-?[0-9]+").any())

    def refuse_marks(self, marks: str) -> None:
        """With no decimal mark proved, any number that holds one of `marks` has two readings."""
        for mark in marks:
            other = "," if mark == "." else "."
            cells = self._without_currency()
            self._refuse(
                cells.str.contains(mark, literal=True) & _match(cells, _number(other)),
                f"which is ambiguous. Pass {flag('decimal', mark)} if it is a decimal, "
                f"or {flag('thousands', mark)} if it is a whole number.",
            )

    def roughly(self, decimal: str) -> np.ndarray:
        """The cells that can be read as numbers, with no check."""
        if self._plain is not None and decimal == ".":
            return self._plain.to_numpy()
        return _bare(self._without_currency(), decimal).cast(pl.Float64, strict=False).to_numpy()

    def numbers(self, decimal: str, thousands: str | None) -> pl.Series:
        """Read the cells, or name the first that is not a finite number."""
        if self._plain is not None and decimal == ".":
            return self._plain
        cells, other = self._without_currency(), "," if decimal == "." else "."
        truths = cells.str.to_lowercase()
        if _match(truths, "true|false").any() and _match(truths, "true|false").all():
            return (truths == "true").cast(pl.Float64)

        unread = ~_match(cells, f"{_number(decimal, thousands)}|{_INFINITY}").fill_null(True)
        foreign = unread & _match(cells, _number(other))
        own = cells.filter(cells.str.contains(decimal, literal=True) & ~unread)
        proofs = own.filter(~_match(own, _number(other)))
        mark = f"but its numbers are read with {shown(decimal)} as the decimal mark"
        if proofs.is_empty() or (self.options.decimal and foreign.sum() > len(own)):
            way = "leave that flag out" if len(proofs) else f"pass {flag('decimal', other)}"
            self._refuse(foreign, f"{mark}. Correct the cell, or {way}.")
        advice = f"Correct or empty the cell, or choose other columns with {flag('columns')}."
        if self.objection:
            advice += f" If it holds categories, name it in {flag('categorical')}."
            if unread[0]:
                advice += f" If the table starts further down, pass {flag('skip_rows')}."
            self._refuse(unread, f"which is not a plain number. {advice}")
        if self.options.bad_cells == "missing" and 2 * unread.sum() > cells.count():
            self._refuse(unread, f"and most of the column's cells are no plain numbers. {advice}")
        if len(proofs):
            self._reject(foreign, f"{mark}, as in {shown(proofs[0])}. Correct the cell")
        further = f" If the table starts further down, pass {flag('skip_rows')}." * unread[0]
        self._reject(unread, f"which is not a plain number.{further} Correct or empty the cell")
        cells = cells.set(unread, None)

        # A lone 1,234 among the likes of 1.5 or 2345 may well be a slip of the decimal mark.
        grouped = cells.str.contains(other, literal=True).fill_null(False)
        if thousands is None and _match(cells.filter(grouped), _number(other, "")).all():
            others = cells.filter(~grouped)
            if others.str.contains(f"[{decimal}]|[0-9]{{4}}").any():
                self._reject(
                    grouped,
                    "which is ambiguous beside the column's other numbers. If it is a whole "
                    f"number, pass {flag('thousands', other)}. Otherwise correct the cell",
                )
                cells = cells.set(grouped, None)

        values = _bare(cells, decimal).str.replace("∞", "inf", literal=True).cast(pl.Float64)
        infinite = values.is_infinite().fill_null(False)
        self._reject(infinite, "which is infinite. Correct or empty the cell")
        values = values.set(infinite, None)
        if (lost := values.is_null() & self._cells.is_not_null()).any():
            i = lost.arg_true()[0]
            first = f"{shown(self.raw[i])} in {self.place(i)}"
            self.losses.add(BAD_CELLS, self.name, self.start, int(lost.sum()), first)
        return values

    def _reject(self, bad: pl.Series, reason: str) -> None:
        """Refuse cells that the user may have read as missing instead."""
        if self.options.bad_cells == "error":
            self._refuse(bad, f"{reason}, or pass {flag('bad_cells', 'missing')}.")

    def _without_currency(self) -> pl.Series:
        """Amounts in one currency are numbers. Amounts in several are left to be refused."""
        if self._is_plain:
            return self._cells
        if self._cells.str.extract(f"({_CURRENCY})").drop_nulls().n_unique() != 1:
            return self._cells
        return self._cells.str.replace(f"^(-?){_CURRENCY} ?| ?{_CURRENCY}$", "${1}")

    def _refuse(self, bad: pl.Series, reason: str) -> None:
        if bad.any():
            i = bad.arg_true()[0]
            raise ValueError(
                f"{self.place(i)}, column {shown(self.name)} has {shown(self.raw[i])}, {reason}"
            )
