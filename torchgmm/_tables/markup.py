"""What a sheet says beside its values, of which their reader tells nothing.

That is what is hidden, and the formulas. The XML is searched and not parsed, which would take
several times as long as reading the values does.
"""

import html
import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from xml.etree import ElementTree

from torchgmm._tables.options import MAX_UNPACKED, check_unpacked, check_width

ZIP, OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how .xlsx and .ods begin, and how .xls does

_CELL_BYTES = 16  # for the limit on a sheet's area, all of which is held, however empty
_TAG = rb"<(?:\w+:)?"
_COLUMN = re.compile(_TAG + rb'col (?=[^>]*hidden="[1t])(?=[^>]*min="(\d+))(?=[^>]*max="(\d+))')
_HIDDEN_ROW = re.compile(_TAG + rb'row [^>]*hidden="[1t]')
_CELL = _TAG + rb'c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>\s*'
_FORMULA = re.compile(
    _CELL + _TAG + rb"f\b[^>]*?(?:/>|>([^<]*)<[^>]*>)\s*(?:" + _TAG + rb"v>([^<]*))?"
)
_TYPED = re.compile(_TAG + rb'c (?![^>]*\bt="[^n])[^>]*(?<!/)>\s*' + _TAG + rb"v>[^<]")
_SUMS_UP = re.compile(r"\b(?:SUM|AVERAGE|MEDIAN|MIN|MAX|COUNTA?|STDEV[.A-Z]*|SUBTOTAL|AGGREGATE)\(")
_ODS_COLUMN = re.compile(rb"<table:table-column [^>]*>")


@dataclass
class Markup:
    """Rows and columns count from 0.

    Attributes:
        uncomputed: The formulas that a program wrote and no spreadsheet has worked out.
        summing: Those that sum up the rows above, in a row whose numbers are all formulas.
        gives_merges: Whether the reader of values can tell which cells are merged.
    """

    hidden_columns: set[int] = field(default_factory=set)
    uncomputed: dict[tuple[int, int], str] = field(default_factory=dict)
    summing: dict[tuple[int, int], str] = field(default_factory=dict)
    n_hidden_rows: int = 0
    gives_merges: bool = True

    def __post_init__(self) -> None:
        self.uncomputed_columns = {j for _, j in self.uncomputed}

    @property
    def notes(self) -> list[str]:
        rows = f"Read the sheet's {self.n_hidden_rows:,} hidden or filtered row(s) too."
        values = "Its formulas have no values. To use them, open it in a spreadsheet and save it."
        return [rows] * bool(self.n_hidden_rows) + [values] * bool(self.uncomputed)


def markup_of(data: bytes) -> Callable[[str], Markup]:
    """Of a workbook: what gives that of each sheet, by its name."""
    return partial(_of_xls, data) if data.startswith(OLE) else _unzipping(_of_archive)(data)


def damaged(error: Exception) -> ValueError:
    return ValueError(f"it is not a whole workbook ({error}). Save it again, as .xlsx.")


def _unzipping(read: Callable) -> Callable:
    def guarded(argument: object) -> object:
        try:
            return read(argument)
        except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, SyntaxError) as error:
            raise damaged(error) from None

    return guarded


def _of_archive(data: bytes) -> Callable[[str], Markup]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_unpacked(sum(member.file_size for member in archive.infolist()))
    if "content.xml" in archive.namelist():
        _check_repeats(content := archive.read("content.xml"))
        return partial(_of_ods, content)
    if "xl/workbook.xml" not in archive.namelist():
        raise ValueError("it is a zip archive, and no workbook. Save it as .xlsx or CSV.")
    book, links = archive.read("xl/workbook.xml"), archive.read("xl/_rels/workbook.xml.rels")
    targets = {link.get("Id"): link.get("Target", "") for link in ElementTree.fromstring(links)}
    members = {
        sheet.get("name"): posixpath.join("/xl", targets[link]).lstrip("/")
        for sheet in ElementTree.fromstring(book).iterfind(".//{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id")
    }
    stale = bool(re.search(rb'fullCalcOnLoad="[1t]', book))  # so says a program that computes none
    return _unzipping(lambda name: _of_xlsx(archive.read(members[name]), stale))


def _of_xlsx(xml: bytes, stale: bool) -> Markup:
    _check_corner(xml)
    spans = _COLUMN.findall(xml)
    hidden = {j for first, last in spans for j in range(int(first) - 1, min(int(last), 2**14))}
    formulas, summing, computed = {}, {}, set()
    for found in _FORMULA.finditer(xml) if re.search(_TAG + rb"f[ >/]", xml) else ():
        letters, row, written, value = found.groups(b"")
        column, text = _position(letters), html.unescape(written.decode(errors="replace"))
        sums_up = _sums_up(text.upper(), letters.decode(), int(row))
        if sums_up and not _has_typed(xml, found.start()):
            summing[int(row) - 1, column] = f"={text}"
        elif (
            found[4] is None
            or (value == b"0" and stale)
            or (not value and b'"str"' not in found[0])
        ):
            formulas[int(row) - 1, column] = f"={text}", value
        else:
            computed.add(column)
    totals = {i for i, _ in summing}
    # Among formulas that have other values, a 0 is one too.
    uncomputed = {
        (i, j): text
        for (i, j), (text, value) in formulas.items()
        if not (value and j in computed) and i not in totals
    }
    return Markup(hidden, uncomputed, summing, len(_HIDDEN_ROW.findall(xml)))


def _check_area(height: int, width: int) -> None:
    """The reader sets memory aside for every cell up to the last, however far off that is."""
    check_width(width)
    if height * width * _CELL_BYTES > MAX_UNPACKED:
        raise ValueError(
            f"its sheet spans {height:,} rows and {width:,} columns, which is over the limit. "
            "Delete any stray cells far from the table, or save it as Parquet."
        )


def _check_corner(xml: bytes) -> None:
    last = re.match(rb'r="[A-Z]*(\d+)"', xml[xml.rfind(b' r="') + 1 :][:20])
    far = {*re.findall(rb' r="([A-Z]{2,3})\d+"[^>]*(?<!/)>', xml)}
    _check_area(int(last[1]) if last else 0, 1 + max(map(_position, far), default=0))


def _check_repeats(xml: bytes) -> None:
    """In .ods, one tag may stand for any number of rows or of cells."""

    def count(part: bytes, tag: bytes, axis: bytes) -> int:
        filled = part[: part.find(b">", part.rfind(b"value-type=")) * (b"value-type=" in part)]
        repeats = re.findall(tag + rb"[^>]*%b-repeated=\"(\d+)" % axis, filled)
        return filled.count(tag) + sum(int(n) - 1 for n in repeats)

    for table in xml.split(b"<table:table ")[1:]:
        rows = table.split(b"<table:table-row")[1:]
        width = max((count(row, b"table-cell ", b"columns") for row in rows), default=0)
        _check_area(count(table, b"<table:table-row", b"rows"), width)


def _position(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters))) - 1


def _sums_up(formula: str, column: str, row: int) -> bool:
    """Whether it is over the cells above it, or is a table's own, as `SUBTOTAL(109,[mass])`."""
    if not _SUMS_UP.search(formula):
        return False
    spans = re.findall(rf"\b{column}\$?(\d+):\$?{column}\$?(\d+)", formula)
    whole_column = re.search(r"\((?:\d+,)+\w*\[[^@#]*\]\)", formula)
    return bool(whole_column) or any(int(first) <= int(last) < row for first, last in spans)


def _has_typed(xml: bytes, at: int) -> bool:
    """Whether the row around this place has a number that is no formula."""
    return bool(_TYPED.search(xml, xml.rfind(b"row ", 0, at), xml.find(b"row>", at)))


def _of_xls(data: bytes, name: str) -> Markup:
    import xlrd

    options = {"formatting_info": True, "on_demand": True, "logfile": io.StringIO()}
    try:
        sheet = xlrd.open_workbook(file_contents=data, **options).sheet_by_name(name)
    except Exception as error:  # it has none of its own for a damaged file
        raise damaged(error) from None
    hidden = {j for j, column in sheet.colinfo_map.items() if column.hidden}
    return Markup(hidden, n_hidden_rows=sum(row.hidden for row in sheet.rowinfo_map.values()))


def _of_ods(xml: bytes, name: str) -> Markup:
    tables = (part for part in xml.split(b"<table:table ")[1:])
    own = (
        t
        for t in tables
        if f'table:name="{name}"' in html.unescape(t[:999].decode(errors="ignore"))
    )
    table, place = next(own, b""), 0
    hidden: set[int] = set()
    for tag in _ODS_COLUMN.findall(table):
        repeats = re.search(rb'columns-repeated="(\d{1,5})"', tag)
        columns = range(place, place := place + int(repeats[1] if repeats else 1))
        hidden.update(columns if b'visibility="collapse"' in tag else ())
    rows = re.findall(rb'<table:table-row [^>]*visibility="(?:collapse|filter)"', table)
    return Markup(hidden, n_hidden_rows=len(rows), gives_merges=False)
