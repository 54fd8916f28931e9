"""Set TORCHGMM_DRAWS for a long run."""

import csv
import io
import os
import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.tables.support import open_table

DRAWS = int(os.environ.get("TORCHGMM_DRAWS", 60))
fuzz = settings(max_examples=DRAWS, deadline=None, database=None, suppress_health_check=HealthCheck)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "table.csv"


def assert_table_or_clear_error(path, **options):
    try:
        table = open_table(path, **options)
        values = table.read()
    except ValueError as error:
        # Ours are one line, in sentences. One that leaks from a library is not.
        if not re.fullmatch(rf"{re.escape(str(path))}: (it|line|row|columns?) .*\.", str(error)):
            raise
    else:
        assert values.shape == (table.n_rows, len(table.columns))
        assert values.size
        assert not np.isinf(values).any()


PIECES = [*',,;\t|  \n\n\n\r""\'.-#$%0123ab\0\xa0−٣²', "1,234", "2.5", "NA", "inf", "e9", "sep=;\n"]
OPTIONS = {
    "separator": st.sampled_from([",", ";", "tab", "space", "1", "\\"]),
    "thousands": st.sampled_from(["", ",", ".", " "]),
    "encoding": st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    "skip_rows": st.integers(0, 3),
    "header": st.booleans(),
}


@seed(0)
@fuzz
@given(
    st.binary() | st.lists(st.sampled_from(PIECES), min_size=8).map("".join).map(str.encode),
    st.just({}) | st.fixed_dictionaries({}, optional=OPTIONS),
)
def test_any_bytes_give_a_table_or_a_clear_error(path, data, options):
    path.write_bytes(data)
    assert_table_or_clear_error(path, **options)


@seed(0)
@fuzz
@given(st.lists(st.tuples(st.integers(6, 127), st.sampled_from(b"0129-,()[]'<fOVS \0\xff"))))
def test_a_damaged_npy_header_gives_a_table_or_a_clear_error(path, edits):
    np.save(file := io.BytesIO(), np.ones((12, 2)))
    data = bytearray(file.getvalue())
    for position, byte in edits:
        data[position] = byte
    path.write_bytes(data)
    assert_table_or_clear_error(path)


@st.composite
def saved_tables(draw):
    """Return a file's bytes, the options that describe it, and its numeric names and values."""

    def pick(*choices):
        return draw(st.sampled_from(choices))

    n_rows, width = draw(st.integers(2, 6)), draw(st.integers(1, 3))
    separator, decimal = pick(",", ";", "\t", "|"), pick(".", ",")
    thousands = pick("", "", " ", "'", "," if decimal == "." else ".")
    marks = str.maketrans({".": decimal, ",": thousands})
    header, missing, pad = pick(True, True, False), pick("NA", "", "null"), pick("", " ")
    names = [pick("x", "body mass", "größe, cm", "a;b") + str(i) for i in range(width)]

    values = np.empty((n_rows, width))
    rows = [[] for _ in range(n_rows)]
    for column in range(width):
        places, limit = pick(0, 1, 2, 3, 4), pick(9, 999, 99_999, 10**9)
        for i, row in enumerate(rows):
            text = f"{draw(st.integers(-limit, limit)) / 10**places:,.{places}f}"
            absent = 0 < i < n_rows - 1 and pick(False, False, True)
            values[i, column] = np.nan if absent else float(text.replace(",", ""))
            row.append(missing if absent else pad + text.translate(marks) + pad)
    table = [names, *rows] if header else rows
    if pick(False, True):
        at = pick(0, width)
        for row in table:
            row.insert(at, "label" if row is names else pick("a", "b, c", 'd "e"', "f;g", "h 1"))

    file = io.StringIO()
    title = pick("", "", "Survey of 2024\n\n") if header else ""
    quoting, ending = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL), pick("\n", "\r\n")
    csv.writer(file, delimiter=separator, quoting=quoting, lineterminator=ending).writerows(table)
    data = (title + file.getvalue()).encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    options = {"separator": separator, "decimal": decimal, "thousands": thousands, "header": header}
    return data, options, header and tuple(name for name in names if name != "label"), values


@seed(0)
@fuzz
@given(saved_tables())
def test_a_table_in_any_dialect_reads_back_or_is_called_ambiguous(path, saved):
    data, options, names, values = saved
    path.write_bytes(data)
    assert_array_equal(open_table(path, **options).read(), values)
    try:
        table = open_table(path)
    except ValueError as error:
        if not re.search("ambiguous|could be a header", str(error)):
            raise
        return
    # The one default that is taken on trust: 1.234 is a decimal unless something speaks against it.
    if options["thousands"] != "." or (options["separator"] == ";" and values.shape[1] > 1):
        assert_array_equal(table.read(), values)
    assert not names or table.columns == names
