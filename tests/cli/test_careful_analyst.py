"""By default the command does what a careful analyst would, and says what it left out."""

import errno
import io
import json
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support import close, r_frame
from tests.tables.support import open_table
from torchgmm import load
from torchgmm._cli import main
from torchgmm._cli.files import claimed

FIT = "fit --model.n_components 1 --data.path"
TABLE = pd.DataFrame(np.random.default_rng(0).normal(5, 1, (200, 4)).round(3), columns=[*"abcd"])


def model():
    return load("run/model.safetensors")


def files(folder="run"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def test_a_run_reads_later_tables_as_it_read_its_own(torchgmm):
    Path("t.csv").write_text("größe\n1.200\n3.400\n5.600\n", "cp850")
    torchgmm(f"{FIT} t.csv --data.thousands . --data.encoding cp850")
    rows = pd.read_csv(io.StringIO(torchgmm("predict --model run --data.path t.csv")))
    close(rows.log_density.to_list(), model().log_prob([[1200.0], [3400.0], [5600.0]]))
    line = "predict --model run --data.path t.csv --data.decimal ."
    rows = pd.read_csv(io.StringIO(torchgmm(line)))
    close(rows.log_density.to_list(), model().log_prob([[1.2], [3.4], [5.6]]))


def test_a_run_remembers_its_sheet(torchgmm):
    with pd.ExcelWriter("t.xlsx") as book:
        for name, table in ("old", TABLE * 10), ("new", TABLE):
            table.to_excel(book, sheet_name=name, index=False)
    torchgmm(f"{FIT} t.xlsx --data.sheet new")
    facts = json.loads(torchgmm("score --model run --data.path t.xlsx --json"))
    close(facts["log_likelihood"], model().score(TABLE))


def test_a_counter_a_sparse_column_and_a_total_cost_no_rows_and_add_none(torchgmm):
    table = TABLE.assign(lfd=np.arange(200) + 7, rare=TABLE.a.where(TABLE.index < 6))
    pd.concat([table, TABLE.sum().to_frame().T]).to_csv("t.csv", index=False)
    out = torchgmm(f"{FIT} t.csv")
    assert "lfd (a row counter), rare (filled in 3% of the rows)" in out
    assert "Left out line 202, as summing up" in out
    close(model().means[0], TABLE.mean().to_list())
    rows = pd.read_csv(io.StringIO(torchgmm("predict --model run --data.path t.csv")))
    assert rows.log_density.isna().tolist() == [False] * 200 + [True]
    torchgmm(f"{FIT} t.csv --data.columns a,lfd --overwrite")
    assert model().feature_names == ["a", "lfd"]


def test_scattered_missing_values_are_kept_where_they_would_cost_a_third_of_the_rows(torchgmm):
    TABLE.mask(np.random.default_rng(1).random(TABLE.shape) < 0.12).to_csv("t.csv", index=False)
    assert 100 < len(pd.read_csv("t.csv").dropna()) < 133
    assert "so they are all kept" in torchgmm(f"{FIT} t.csv")
    assert "missing: marginalize" in Path("run/config.yaml").read_text()
    assert json.loads(Path("run/report.json").read_text())["n_rows"] == 200
    torchgmm("fit --ckpt_path run/last.ckpt")
    assert "rows. EM can use them" in torchgmm(f"{FIT} t.csv --model.missing raise --overwrite")


def test_impute_changes_nothing_but_the_gaps(torchgmm):
    lines = ["a;n;code", "1,50;12345678901234567;007", "2,25;4;NA", ";9;1e3", "0,1234567890123;2;x"]
    Path("t.csv").write_text("\n".join(lines))
    torchgmm(f"{FIT} t.csv --data.columns a --data.dtype float32")
    filled = pd.read_csv(
        io.StringIO(torchgmm("impute --model run --data.path t.csv")),
        dtype=str,
        keep_default_na=False,
    )
    assert float(filled.a[2].replace(",", ".")) == pytest.approx(1.29115, abs=1e-4)
    filled.loc[2, "a"] = ""
    assert [";".join(row) for row in filled.to_numpy()] == lines[1:]


def test_a_second_run_into_a_folder_in_use_is_refused(torchgmm):
    TABLE.to_csv("t.csv", index=False)
    with claimed(Path("run"), may_replace=False):
        assert "Another run is writing" in torchgmm(f"{FIT} t.csv", fails=True)
        assert set(files()) == {".lock"}
    torchgmm(f"{FIT} t.csv")


@pytest.mark.parametrize("full", ["torchgmm._cli.saved.write", "torchgmm._cli.folder.page"])
def test_the_old_run_is_where_it_was_after_a_full_disk(torchgmm, full):
    TABLE.to_csv("t.csv", index=False)
    torchgmm(f"{FIT} t.csv")
    before = files()
    with mock.patch(full, side_effect=OSError(errno.ENOSPC, "No space left on device")):
        assert main(f"{FIT} t.csv --data.columns a --overwrite".split()) == 2
    assert files() == before


def test_score_is_the_weighted_log_likelihood_of_the_complete_rows(torchgmm, said):
    table = TABLE.assign(w=np.random.default_rng(1).integers(1, 4, 200))
    table[:100].to_csv("t.csv", index=False)
    new = table[100:].assign(a=lambda t: t.a.where(t.index != 100))
    new.iloc[:, ::-1].to_csv("new.csv", index=False)
    torchgmm(f"{FIT} t.csv --data.weight w")
    normal = stats.multivariate_normal(model().means[0].detach(), model().covariances[0].detach())
    wanted = np.average(normal.logpdf(TABLE[101:]), weights=table.w[101:])
    facts = json.loads(torchgmm("score --model run --data.path new.csv --json"))
    close(facts["log_likelihood"], wanted)
    assert (facts["n_rows"], facts["n_left_out"]) == (99, 1)
    assert f"{wanted:.4f}" in torchgmm("score --model run --data.path new.csv")
    torchgmm("score --model run --data.path new.csv --out s.csv")
    close(pd.read_csv("s.csv").log_likelihood[0], wanted)


def test_score_of_a_head_agrees_with_its_predictions(torchgmm):
    cars = r_frame("datasets", "cars")[["speed", "dist"]]
    cars.to_csv("t.csv", index=False)
    torchgmm(f"{FIT} t.csv --model DensityRegressor --data.target dist --model.max_iter 5")
    facts = json.loads(torchgmm("score --model run --data.path t.csv --json"))
    rows = pd.read_csv(io.StringIO(torchgmm("predict --model run --data.path t.csv")))
    z = (cars.dist - rows.dist_mean) / rows.dist_sd
    crps = rows.dist_sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    close(facts["log_likelihood"], rows.log_density.mean(), 1e-4)
    close(facts["crps"], crps.mean(), 1e-4)
    close(facts["coverage"], cars.dist.between(rows.dist_q05, rows.dist_q95).mean(), 1e-6)
    cars[["speed"]].to_csv("new.csv", index=False)
    assert "lacks 'dist'" in torchgmm("score --model run --data.path new.csv", fails=True)


def test_the_page_tells_of_a_point_mass_and_of_rows_out_of_view(torchgmm):
    r_frame("AER", "CreditCard")[["expenditure", "age"]].to_csv("t.csv", index=False)
    out = torchgmm("fit --data.path t.csv --model.n_components 3", draws=True)
    assert "100% at 0" in out
    assert "out of view" in Path("run/report.html").read_text()


def test_a_table_with_no_complete_row_is_fitted_whole(torchgmm):
    TABLE.mask(np.arange(200)[:, None] % 4 == np.arange(4)).to_csv("t.csv", index=False)
    assert "so they are all kept" in torchgmm(f"{FIT} t.csv")


def test_a_named_sparse_column_stops_a_new_run_but_not_a_stored_one(torchgmm):
    TABLE.assign(b=TABLE.b.where(TABLE.index < 60)).to_csv("t.csv", index=False)
    line = f"{FIT} t.csv --data.columns a,b --model.missing raise"
    assert "'b' is filled in 30%" in torchgmm(line, fails=True)
    with mock.patch("torchgmm._tables.rows.TableRows._refuse_sparse"):
        torchgmm(line)
    torchgmm("fit --ckpt_path run/last.ckpt")
    close(model().means[0], TABLE[:60][["a", "b"]].mean().to_list())


def test_impute_writes_the_decimal_mark_that_the_column_was_read_with(torchgmm):
    Path("t.csv").write_text("a;b\n1.234;2,5\n980;3,5\n;1,25\n1.107;2,75\n")
    torchgmm(f"{FIT} t.csv")
    Path("filled.csv").write_text(torchgmm("impute --model run --data.path t.csv"))
    assert 900 < open_table("filled.csv", thousands=".").read()[:, 0].min() < 1300


def test_a_class_that_the_head_never_saw_is_not_scored(torchgmm):
    table = TABLE[["a"]].assign(k=["x", "y"] * 100)
    table.to_csv("t.csv", index=False)
    head = "--model DensityRegressor --model.family categorical --model.max_iter 5"
    torchgmm(f"{FIT} t.csv {head} --data.target k")
    table.assign(k=["z", *table.k[1:]]).to_csv("new.csv", index=False)
    facts = json.loads(torchgmm("score --model run --data.path new.csv --json"))
    assert facts["n_left_out"] == 1
    assert -1 < facts["log_likelihood"] < -0.5
