import io
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from scipy import stats

from tests.lightning.support import PENGUINS, blobs, write_csv
from torchgmm import GaussianMixture, MixtureModel, families
from torchgmm.lightning import DensityRegressor


def frame(text):
    return pl.read_csv(io.StringIO(text))


@pytest.fixture
def model(tmp_path):
    model = GaussianMixture(2).fit(pl.DataFrame(blobs().numpy(), ["a", "b"]), seed=0)
    model.save(tmp_path / "m.safetensors")
    return model


def test_columns_are_matched_by_name_and_rows_stay_in_line(torchgmm, model):
    Path("new.csv").write_text("note;B;a\nx;0,5;1\ny;;2\nz;3;4\n")
    found = frame(torchgmm("predict --model m.safetensors --data.path new.csv"))
    x = [[1, 0.5], [4, 3]]
    assert set(found.row(1)) == {None}
    found = found.drop_nulls()
    assert found["log_density"].to_list() == pytest.approx(model.log_prob(x).tolist())
    assert found["component"].to_list() == model.predict(x).tolist()
    assert found["probability_1"].to_list() == pytest.approx(model.predict_proba(x)[:, 1].tolist())


def test_a_table_with_no_names_goes_by_position(torchgmm, model):
    np.save("x.npy", blobs())
    torchgmm("predict --model m.safetensors --data.path x.npy --out p.npy")
    np.testing.assert_allclose(np.load("p.npy")[:, 0], model.log_prob(blobs()).detach())
    np.save("x.npy", np.ones((4, 3)))
    assert "3 usable columns" in torchgmm("predict --model m.safetensors --data.path x.npy", True)


def test_the_tail_probability_of_a_normal_is_its_p_value(torchgmm, tmp_path):
    GaussianMixture.from_parameters([1.0], [[0.0]], [[[1.0]]]).save("m.safetensors")
    write_csv(tmp_path / "x.csv", z=(z := [0.5, -2, 3, 10]))
    found = frame(torchgmm("predict --model m.safetensors --data.path x.csv"))
    assert found["tail_probability"].to_list() == pytest.approx(
        2 * stats.norm.sf(np.abs(z)), abs=4e-3
    )


def test_a_value_outside_the_support_is_refused(torchgmm, tmp_path):
    MixtureModel(families.Poisson(), 2).fit(pl.DataFrame({"n": [0, 1, 1, 30, 31]})).save(
        "m.safetensors"
    )
    write_csv(tmp_path / "x.csv", n=[1, 2.5])
    assert "row 2, column 'n' has 2.5" in torchgmm(
        "predict --model m.safetensors --data.path x.csv", fails=True
    )


def test_a_mistyped_model_is_named(torchgmm):
    assert "no model at rnu" in torchgmm("predict --model rnu --data.path x.csv", fails=True)


def test_a_run_with_classes_names_them(torchgmm):
    torchgmm(f"fit --data.path {PENGUINS} --data.labels species --model.n_components 3")
    found = frame(torchgmm(f"predict --model run --data.path {PENGUINS}"))["class"]
    assert found.gather([0, 3, 200, 343]).to_list() == ["Adelie", None, "Gentoo", "Chinstrap"]


def test_a_heads_run_predicts_with_its_own_codes(torchgmm, tmp_path):
    write_csv(tmp_path / "x.csv", k=list("abc") * 10, a=torch.randn(30), y=torch.randn(30))
    head = "--model DensityRegressor --model.n_components 2 --model.max_iter 2"
    torchgmm(f"fit --data.path x.csv --data.target y --data.categorical k {head}")
    Path("new.csv").write_text("a,k\n0.5,c\n")
    found = frame(torchgmm("predict --model run --data.path new.csv"))
    p = DensityRegressor.load_from_checkpoint("run/last.ckpt")([[2, 0.5]])
    expected = p.mean.item(), p.icdf(0.95).item()
    assert found.select("y_mean", "y_q95").row(0) == pytest.approx(expected, rel=1e-5)
    assert "log_density" in torchgmm("predict --model run --data.path x.csv")
    Path("new.csv").write_text("a,k\n,c\n0.5,new\n")
    found = frame(torchgmm("predict --model run --data.path new.csv"))
    p = DensityRegressor.load_from_checkpoint("run/last.ckpt")([[2, torch.nan], [torch.nan, 0.5]])
    assert found["y_mean"].to_list() == pytest.approx(p.mean[:, 0].tolist(), rel=1e-5)
    assert "needs inputs" in torchgmm("sample --model run", fails=True)


def test_samples_follow_the_model_and_the_seed(torchgmm, model):
    text = torchgmm("sample --model m.safetensors -n 4000 --seed 1")
    assert text == torchgmm("sample --model m.safetensors -n 4000 --seed 1")
    assert frame(text).columns == ["a", "b"]
    assert frame(text).mean().row(0) == pytest.approx(model.distribution().mean.tolist(), abs=0.1)


def test_the_input_is_never_the_output(torchgmm, model):
    Path("x.csv").write_text("a,b\n1,2\n")
    line = "predict --model m.safetensors --data.path x.csv --out ./x.csv"
    assert "would replace" in torchgmm(line, fails=True)


def test_a_run_with_noise_chooses_among_all_structures_and_marks_the_outliers(torchgmm):
    x = torch.cat([blobs(300), 60 * torch.rand(20, 2) - 30])
    write_csv(Path("x.csv"), a=x[:, 0], b=x[:, 1])
    model = "--model.n_components auto --model.max_components 3 --model.covariance_type all"
    printed = torchgmm(f"fit --data.path x.csv {model} --model.noise true --out run", draws=True)
    assert "Chose 2 EII" in printed
    assert "of the rows are noise" in printed
    noise = frame(torchgmm("predict --model run --data.path x.csv"))["component"] == -1
    assert noise[:300].sum() < 3 < 17 < noise[300:].sum()
    assert len(frame(torchgmm("sample --model run -n 5"))) == 5


@pytest.mark.parametrize(
    "flags",
    [
        "family student_t --model.dof 4",
        "family negative_binomial",
        "method variational --model.concentration 0.1",
        "shrinkage 0.2",
    ],
)
def test_the_other_components_and_methods_run_and_predict(torchgmm, flags):
    x = (3 * blobs() + 10).round()
    write_csv(Path("x.csv"), a=x[:, 0], b=x[:, 1])
    torchgmm(f"fit --data.path x.csv --model.n_components 2 --model.{flags} --out run")
    assert set(frame(torchgmm("predict --model run --data.path x.csv"))["component"]) == {0, 1}
