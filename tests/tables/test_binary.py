import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from tests.tables.support import open_table
from torchgmm._tables import binary
from torchgmm._tables.options import MAX_COLUMNS

X = np.random.default_rng(0).normal(size=(50, 3))
NAMES = ["column_1", "column_2", "column_3"]


def save(folder, x, how):
    if how == "parquet":
        path = folder / "x[1].parquet"
        pl.DataFrame(x, NAMES, orient="row").write_parquet(path, row_group_size=7)
        return path
    stored = {
        "rows": x,
        "columns": np.asfortranarray(x),
        "big-endian": x.astype(x.dtype.newbyteorder(">")),
        "records": np.rec.fromarrays(x.T, names=NAMES),
    }
    np.save(folder / "x.npy", stored[how])
    return folder / "x.npy"


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("how", ["parquet", "rows", "columns", "big-endian", "records"])
def test_any_range_equals_that_slice(tmp_path, monkeypatch, how, dtype):
    monkeypatch.setattr(binary, "_WINDOW_CELLS", 22)
    x = X.astype(dtype)
    table = open_table(save(tmp_path, x, how), ["column_3", "column_1"])
    table = pickle.loads(pickle.dumps(table))
    assert table.n_rows == 50
    for start, stop in [(0, None), (3, 5), (9, 40), (45, 99), (7, 7), (0, 1), (0, 1)]:
        values = table.read(start, stop)
        assert_array_equal(values, x[start:stop, [2, 0]], strict=True)
        values[:] = 0  # must not reach a later read


@pytest.mark.parametrize("how", ["parquet", "rows"])
def test_infinity_names_its_row(tmp_path, how):
    x = X.copy()
    x[20, 1] = np.inf
    with pytest.raises(ValueError, match="row 21, column 'column_2' is infinite"):
        open_table(save(tmp_path, x, how)).read(10, 30)


@pytest.mark.parametrize("how", ["parquet", "rows"])
def test_a_truncated_file_is_refused(tmp_path, how):
    path = save(tmp_path, X, how)
    whole = path.read_bytes()
    for length in [0, 9, 100, len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="not a whole"):
            open_table(path)


def test_small_ranges_share_one_decoding(tmp_path, monkeypatch):
    table = open_table(save(tmp_path, X, "parquet"))
    scans, scan = [], pl.scan_parquet
    monkeypatch.setattr(pl, "scan_parquet", lambda *a, **k: scans.append(a) or scan(*a, **k))
    for start in range(50):
        table.read(start, start + 1)
    assert len(scans) == 1


def test_a_range_of_npy_costs_only_its_own_memory(tmp_path):
    path = save(tmp_path, np.zeros((200_000, 3)), "rows")
    tracemalloc.start()
    open_table(path).read(100_000, 100_100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 10


def test_parquet_uses_its_numeric_columns(tmp_path):
    columns = {"a": [1, None], "b": ["x", "y"], "c": ["1.5", "NA"], "d": [np.nan] * 2}
    frame = pl.DataFrame(columns | {"e": [True, False], "__index_level_0__": [4, 9]})
    frame.write_parquet(tmp_path / "x.parquet")
    table = open_table(tmp_path / "x.parquet", extra=["e"])
    assert table.columns == ("a", "c", "e")
    assert list(table.left_out) == ["b", "d", "__index_level_0__"]
    assert_array_equal(table.read(), [[1, 1.5, 1], [np.nan, np.nan, 0]])


def test_a_stray_word_in_parquet_names_its_row(tmp_path):
    pl.DataFrame({"a": [1, 2, 3], "b": ["1", "oops", "3"]}).write_parquet(tmp_path / "x.parquet")
    with pytest.raises(ValueError, match="row 2, column 'b' has 'oops'"):
        open_table(tmp_path / "x.parquet").read()


def test_a_vector_is_one_column(tmp_path):
    np.save(tmp_path / "x.npy", np.arange(3))
    assert_array_equal(open_table(tmp_path / "x.npy").read(), [[0.0], [1], [2]], strict=True)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros((2, 2, 2)), "shape"),
        (np.zeros((0, 2)), "no rows"),
        (np.zeros((2, 2), complex), "complex"),
        (np.zeros((1, MAX_COLUMNS + 1)), "limit"),
    ],
)
def test_an_array_that_is_no_table_is_refused(tmp_path, array, message):
    np.save(tmp_path / "x.npy", array)
    with pytest.raises(ValueError, match=message):
        open_table(tmp_path / "x.npy")


def test_npy_is_never_unpickled(tmp_path):
    marker = tmp_path / "unpickled"

    class Touch:
        def __reduce__(self):
            return marker.touch, ()

    np.save(tmp_path / "x.npy", np.array([Touch()]))
    with pytest.raises(ValueError, match="objects"):
        open_table(tmp_path / "x.npy")
    assert not marker.exists()


def test_a_column_in_an_encoding_that_polars_lacks_is_named_and_left_out():
    # From pyarrow, with that encoding for a = 0, 0.5, ..., price = a as decimals, and b = a².
    path = Path(__file__).with_name("byte_stream_split.parquet")
    table = open_table(path)
    assert_array_equal(table.read(), (np.arange(8)[:, None] / 2) ** [1, 2])
    assert "BYTE_STREAM_SPLIT" in table.left_out["price"]
    with pytest.raises(ValueError, match="column 'price' is in the encoding BYTE_STREAM_SPLIT"):
        open_table(path, ["a", "price"]).read()
