"""From a table as an analyst has it to results that can be joined back, and shown."""

import base64
import io
import json
import os
import re
import threading
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.lightning.support import MEASURES
from tests.support import close, r_frame
from torchgmm import GaussianMixture, MixtureModel, load
from torchgmm.families import Categorical


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.fixture
def penguins(tmp_path):
    frame = r_frame("palmerpenguins", "penguins")[["species", "island", *MEASURES]]
    frame.insert(0, "tag", [f"{number:04}" for number in range(len(frame))])
    frame.to_excel(tmp_path / "p.xlsx", index=False)
    frame.to_csv(tmp_path / "p.csv", index=False)
    return frame


def test_a_workbook_gives_a_page_and_rows_that_join_by_id(torchgmm, penguins):
    fit = "fit --data.path p.xlsx --data.id tag --model.n_components auto --model.max_components 4"
    out = torchgmm(fit, draws=True)
    assert "Chose 3 full components, of 4 candidates, by BIC" in out
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "<h1>3 clusters in p.xlsx</h1>" in page
    assert not re.findall(r'(?:src|href)="(?!data:)', page)

    penguins[::-1].to_excel("new.xlsx", index=False)
    rows = read(
        torchgmm("predict --model run --data.path new.xlsx --keep island"), dtype={"tag": str}
    )
    joined = penguins.merge(rows, on=["tag", "island"], validate="1:1").dropna()
    assert len(joined) == 342
    assert joined.component.tolist() == load("run/model.safetensors").predict(joined).tolist()
    assert pd.crosstab(joined.species, joined.component).max(axis=1).sum() > 330

    again = re.search("<pre>torchgmm (fit .*?)</pre>", page)[1]
    torchgmm(again)
    assert Path("again/report.json").read_text() == Path("run/report.json").read_text()


def test_names_and_levels_stay_text_on_the_page(torchgmm):
    name, level = "<script>a & $b$", "</td><img src=x>日本"
    pd.DataFrame({name: [level, "b", "B "] * 9}).to_csv("t.csv", index=False)
    torchgmm("fit --data.path t.csv --model.family categorical --model.n_components 1", draws=True)
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;/td&gt;&lt;img src=x&gt;日本" in page
    assert "count as different" in page.partition("<h2>Warnings")[2]
    picture = base64.b64decode(re.search('base64,([^"]+)', page)[1])
    assert {name, level} <= set(ElementTree.fromstring(picture).itertext())


def test_a_column_that_looks_like_an_id_or_a_date_is_pointed_out(said):
    crabs = r_frame("MASS", "crabs").assign(caught=45000 + np.arange(200) * 7)
    crabs.to_csv("c.csv", index=False)
    fit = "fit --data.path c.csv --model.n_components 1 --overwrite"
    messages = re.findall(r"Column '(\w+)' looks like (an id|a date)", said(fit).err)
    assert messages == [("index", "an id"), ("caught", "a date")]
    assert not said(f"{fit} --data.id rownames --data.exclude index,caught").err
    assert load("run/model.safetensors").feature_names == ["FL", "RW", "CL", "CW", "BD"]


def test_measurements_with_their_unit_are_not_left_out_in_silence(said):
    Path("t.csv").write_text("a,mass\n1,3.5 kg\n2,4 kg\n4,5 kg\n")
    assert "'mass' is left out" in said("fit --data.path t.csv --model.n_components 1").err


def test_a_word_among_such_measurements_does_not_hide_them(said):
    Path("t.csv").write_text("a,heat,lot\n1,lost,7b\n2,4 °C,east\n4,5 °C,west\n")
    warnings = said("fit --data.path t.csv --model.n_components 1").err
    assert "'heat' is left out" in warnings
    assert "'lot'" not in warnings


def test_a_fit_says_that_it_was_regularized_or_why_it_was_not(said):
    rng = np.random.default_rng(0)
    np.save("t.npy", np.vstack([rng.normal(size=(40, 3)), 50 + rng.normal(size=(2, 3))]))
    fit = "fit --data.path t.npy --model.n_components 2 --model.n_init 1 --overwrite"
    told = said(fit)
    assert ("Regularized" in told.out, told.err) == (True, "")
    assert "turned off by reg_covar" in said(f"{fit} --model.reg_covar 0").err
    assert "turned off by reg_covar" in Path("run/report.html").read_text()


def test_auto_goes_on_until_the_criterion_turns_unless_it_is_given_a_bound(said):
    np.save("t.npy", np.random.default_rng(0).normal(12 * (np.arange(550) % 11) ** 1.3)[:, None])
    fit = "fit --data.path t.npy --model.n_components auto --overwrite"
    assert "Chose 11 full components" in said(fit).out
    assert "Raise --model.max_components" in said(f"{fit} --model.max_components 3").err


def test_schools(torchgmm, said):
    frame = r_frame("nlme", "MathAchieve")
    frame.to_csv("m.csv.gz", index=False)
    columns = "--data.id rownames --data.groups School --data.columns SES,MathAch"
    torchgmm(f"fit --data.path m.csv.gz {columns} --model.n_components 1", draws=True)
    model, wanted = (
        load("run/model.safetensors"),
        frame.groupby("School")[["SES", "MathAch"]].mean(),
    )
    assert model.group_names == list(map(str, wanted.index))
    close(model.means[:, 0], wanted.to_numpy())
    torchgmm("fit --ckpt_path run/last.ckpt")
    assert load("run/model.safetensors").means.equal(model.means)

    new = frame[::-500].assign(School=lambda f: f.School.where(f.index != f.index[0], 5))
    new.to_csv("new.csv", index=False)
    out, err = said("predict --model run --data.path new.csv")
    assert "Left 1 row(s) unanswered, in which 'School'" in err
    rows = read(out)
    assert rows[["rownames", "School"]].equals(new[["rownames", "School"]].reset_index(drop=True))
    close(rows.log_density[1:].to_numpy(), model.log_prob(new[1:], groups="School"))
    drawn = read(torchgmm("sample --model run -n 400 --seed 0")).groupby("School").mean()
    assert (drawn.SES - wanted.SES).abs().max() < 0.2


def test_groups_with_a_choice_held_out_rows_and_missing_values(torchgmm, penguins):
    fit = "fit --data.path p.csv --data.id tag --data.groups island --data.val_fraction 0.2"
    torchgmm(
        f"{fit} --model.n_components auto --model.max_components 2 --model.missing marginalize"
    )
    facts = json.loads(Path("run/report.json").read_text())
    sizes = {name: group["n_components"] for name, group in facts["summary"]["groups"].items()}
    assert sizes == {"Biscoe": 2, "Dream": 2, "Torgersen": 1}
    assert facts["validation"]["nll"] == pytest.approx(
        -facts["total_log_likelihood"] / facts["n_rows"], abs=0.7
    )
    filled = read(torchgmm("impute --model run --data.path p.csv"))
    close(
        filled[MEASURES].to_numpy(), load("run/model.safetensors").impute(penguins, groups="island")
    )


def test_latent_classes(torchgmm, said):
    frame, names = r_frame("carData", "WVS"), ["poverty", "religion", "degree", "country", "gender"]
    frame.to_csv("w.csv", index=False)
    fit = "fit --data.path w.csv --model.family categorical --model.n_components 2"
    assert "  Too Little" in torchgmm(f"{fit} --data.categorical {','.join(names)}")
    model, direct = (
        load("run/model.safetensors"),
        MixtureModel(Categorical(), 2).fit(frame[names], seed=0),
    )
    assert (model.feature_names, model.levels) == (names, direct.levels)
    close(model.score(frame), direct.score(frame), 1e-4)

    new = frame[:3].assign(country=["usa", "USA", None])
    new.to_csv("new.csv", index=False)
    out, err = said("predict --model run --data.path new.csv")
    assert read(out).component.isna().tolist() == [True, False, True]
    assert "The first is 'usa' in row 1, which is not 'USA'" in err
    countries = read(torchgmm("impute --model run --data.path new.csv")).country.tolist()
    assert countries == ["usa", "USA", model.levels["country"][int(model.impute(new[2:])[0, 3])]]


def test_a_model_from_python_brings_its_names_to_the_command(torchgmm, penguins):
    whole = penguins.dropna()
    model = GaussianMixture(3).fit(whole[[*MEASURES, "species"]], labels="species")
    model.save("m.safetensors")
    rows = read(
        torchgmm("predict --model m.safetensors --data.path p.csv --keep '[species]'")
    ).dropna()
    assert (rows["class"] == rows.species).mean() > 0.97


def test_impute_keeps_the_table_and_draws_only_its_missing_values(torchgmm, penguins):
    torchgmm("fit --data.path p.csv --data.id tag --model.n_components 2")
    line = "impute --model run --data.path p.csv --draws 3 --seed 0"
    out = torchgmm(line)
    assert out == torchgmm(line)
    tables = [
        t.drop(columns="draw").reset_index(drop=True)
        for _, t in read(out, dtype={"tag": str}).groupby("draw")
    ]
    for table in tables:
        assert not table.isna().any(axis=None)
        pd.testing.assert_frame_equal(
            table.where(penguins.notna()), penguins, check_dtype=False, check_column_type=False
        )
    assert len({table.body_mass_g[3] for table in tables}) == 3


@pytest.mark.parametrize("value", ["-99", "[-99]", "'[no, -99.0, \"#x\"]'"])
def test_what_counted_as_missing_in_the_fit_does_in_predict(torchgmm, value):
    Path("t.csv").write_text("a,component\n1,-1.5\n2,007\n-99,=1+1\n4.5,\n")
    torchgmm(
        f"fit --data.path t.csv --data.columns a --data.na_values {value} --model.n_components 1"
    )
    close(load("run/model.safetensors").means, [[2.5]])
    rows = read(torchgmm("predict --model run --data.path t.csv --keep component"), dtype=str)
    assert rows.component.isna().tolist() == [False, False, True, False]
    assert rows.component_input.fillna("").tolist() == ["-1.5", "007", "'=1+1", ""]


def test_a_pipe_is_read_once(torchgmm):
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").write_text, args=["a\n1\n2\n6\n"], daemon=True).start()
    torchgmm("fit --data.path pipe --model.n_components 1")
    close(load("run/model.safetensors").means, [[3]])


MISTAKES = {
    "--model.n_component 2": "Did you mean model.n_components",
    "--model.covariance_type ful": "covariance_type must be one of",
    "--model.family poison": "family must be one of",
    "--model.missing drop": "missing must be one of",
    "--model.max_iter many": "takes a whole number",
    "--model.hidden 3": "not a setting of the --model",
    "--trainer.max_epoc_s 2": "Did you mean trainer.max_epochs",
    "--data.id tags": "Did you mean 'tag'",
    "--data.id tag --data.columns tag": "both used and the id",
    "--data.columns species": "If it holds categories",
    "--data.sheet 2": "no sheet '2'",
    "--data.na_values 99,999": "in brackets",
    "--out p.csv": "not a folder",
    "--model DensityRegressor --data.target mass": "no column 'mass'",
}


def test_a_mistake_in_the_flags_is_named(torchgmm, penguins):
    for flags, message in MISTAKES.items():
        line = f"fit --data.path p.xlsx --model.n_components 2 {flags}"
        assert message in torchgmm(line, fails=True)


def test_a_long_selection_shows_its_progress(said, penguins, monkeypatch):
    monkeypatch.setattr("torchgmm._fit.progress._QUIET", 0)
    fit = "fit --data.path p.csv --data.id tag --model.n_components auto --model.max_components 3"
    assert "Fitted 2 of 3 candidates" in said(fit).err


@pytest.mark.parametrize("keys", [[True, False], pd.to_datetime(["2020-01-01", "2020-02-01"])])
def test_truth_values_and_dates_are_the_same_keys_in_every_kind_of_file(torchgmm, keys):
    frame = pd.DataFrame({"key": list(keys) * 4, "a": np.arange(8.0) ** 2})
    frame.to_csv("t.csv", index=False)
    frame.to_excel("t.xlsx", index=False)
    pl.DataFrame({name: frame[name].to_numpy() for name in frame}).write_parquet("t.parquet")
    torchgmm("fit --data.path t.parquet --data.groups key --model.n_components 1")
    wanted = load("run/model.safetensors").log_prob(frame, groups="key")
    for kind in "csv", "xlsx", "parquet":
        close(
            read(torchgmm(f"predict --model run --data.path t.{kind}")).log_density.to_list(),
            wanted,
        )


def test_answers_from_a_degenerate_group_are_pointed_out(said):
    Path("t.csv").write_text("g,a\nx,1\nx,2\nx,4\ny,3\n")
    said("fit --data.path t.csv --data.groups g --model.n_components 1")
    assert "models of 'y' are degenerate" in said("predict --model run --data.path t.csv").err
