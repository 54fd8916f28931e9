"""Data frames in full: words as categories, labels and keys, and columns by name."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgmm
from tests.support import close, r_frame
from torchgmm import FitWarning, GaussianMixture, MixtureModel
from torchgmm._categories import Categories
from torchgmm.families import Bernoulli, Categorical, Gaussian, Poisson, Product


def as_polars(frame):
    return pl.DataFrame({k: [None if pd.isna(v) else v for v in frame[k]] for k in frame})


@pytest.fixture(params=[lambda frame: frame, as_polars], ids=["pandas", "polars"])
def kind(request):
    return request.param


@pytest.fixture
def frame():
    rng, tall = np.random.default_rng(0), np.arange(240) % 2
    return pd.DataFrame(
        {
            "colour": np.where(rng.random(240) < 0.2 + 0.6 * tall, "red", "blue"),
            "height": rng.normal(160 + 40 * tall, 5),
            "site": np.repeat([30, 4, 100], 80),
            "kind": np.where(tall, "tall", "short"),
            "mass": rng.normal(60 + 20 * tall, 5),
        }
    )


def mixed(**options):
    parts = [(Gaussian(), ["mass", "height"]), (Categorical(), "colour")]
    return MixtureModel(Product(parts), 2, **options)


def test_categories_give_the_fit_of_their_codes(frame, kind):
    model = mixed().fit(kind(frame), seed=0)
    assert model.feature_names == ["colour", "height", "mass"]
    assert model.levels == {"colour": ["blue", "red"]}
    codes = frame[model.feature_names].assign(colour=frame.colour == "red").to_numpy(float)
    plain = MixtureModel(Product([(Gaussian(), [2, 1]), (Categorical(), 0)]), 2).fit(codes, seed=0)
    close(model.log_prob(kind(frame[frame.columns[::-1]])), plain.log_prob(codes), 1e-8)
    close(model.log_prob(codes), plain.log_prob(codes), 1e-8)
    red = frame.colour == "red"  # a part that lacks a level keeps the model's codes
    close(model.log_prob(kind(frame[red])), plain.log_prob(codes[red]), 1e-8)


def test_labels_and_weights_by_name(frame, kind):
    frame = frame[["height", "kind", "mass"]].assign(n=np.arange(240) % 3)
    frame.loc[100:, "kind"] = None
    model = GaussianMixture(2).fit(kind(frame), labels="kind", sample_weight="n", seed=0)
    assert (model.feature_names, model.class_names) == (["height", "mass"], ["short", "tall"])
    for k in range(2):
        rows = frame[k::2]
        close(model.means[k], np.average(rows[["height", "mass"]], 0, rows.n), 1e-5)
    close(model.score(kind(frame), "n"), model.report.log_likelihood, 1e-8)
    assert model.fit(frame[["height", "mass"]]).class_names is None


@pytest.mark.parametrize(("values", "classes"), [([0, 1], None), ([7, 3], ["3", "7"])])
def test_numbers_in_a_named_column_are_components_if_they_can_be(frame, values, classes):
    frame = frame[["height"]].assign(y=values * 120)
    model = GaussianMixture(2).fit(frame, labels="y")
    assert model.class_names == classes
    assert model.predict(frame)[:2].tolist() == np.argsort(values).tolist()


def test_groups_by_key(frame, kind):
    frame = frame[["site", "height"]]
    model = GaussianMixture(1).fit(kind(frame), groups="site")
    assert model.group_names == ["4", "30", "100"]
    close(model.means.flatten(), frame.groupby("site").height.mean().to_numpy(), 1e-9)
    last = frame[-5:]
    for groups in "site", last.site.to_numpy(), ["100"] * 5, torch.full((5,), 2):
        close(model.log_prob(kind(last), groups=groups), model["100"].log_prob(last), 1e-9)
    with pytest.raises(ValueError, match="'5' in row 0, and the model's groups are '4', '30'"):
        model.predict(kind(last.assign(site=5)), groups="site")
    with pytest.raises(ValueError, match="no value in row 1"):
        GaussianMixture(1).fit(kind(frame[:3].assign(site=["a", None, "a"])), groups="site")


def test_a_declared_order_is_kept_with_levels_that_no_row_has():
    words, order = ["high", "low"] * 5, ["low", "high", "highest"]
    frames = (
        pd.DataFrame({"a": pd.Categorical(words, order)}),
        pl.DataFrame({"a": pl.Series(words, dtype=pl.Enum(order))}),
    )
    for frame in frames:
        model = MixtureModel(Categorical(), 1).fit(frame)
        assert model.levels == {"a": order}
        close(model.components["probabilities"].flatten(), [0.5, 0.5, 0], 1e-5)
        assert model.log_prob(pd.DataFrame({"a": ["highest"]})).isfinite()


def test_missing_categories_are_missing_values(frame, kind):
    frame.loc[:1, "colour"] = None
    with pytest.raises(ValueError, match="NaN in row 0"):
        mixed().fit(kind(frame))
    model = mixed(missing="marginalize").fit(kind(frame), seed=0)
    assert model.impute(kind(frame[:2]))[:, 0].tolist() == [0, 1]


def test_two_categories_suit_bernoulli(frame):
    model = MixtureModel(Bernoulli(), 1).fit(frame[["colour"]])
    close(model.means.flatten(), [(frame.colour == "red").mean()], 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: GaussianMixture(2).fit(f), "'colour' holds text .*Categorical"),
        (lambda f: mixed().fit(f.drop(columns="mass")), "family names 'mass'"),
        (lambda f: mixed().fit(f, labels="sort"), "labels names the column 'sort'"),
        (lambda f: mixed().fit(f, labels="site"), "3 classes"),
        (lambda f: mixed().fit(f).predict(f.assign(colour="Red")), "'Red' in row 0.*'blue', 'red'"),
        (lambda f: mixed().fit(f).predict(f.assign(mass="1 kg")), "'mass' holds text.*'1 kg'"),
        (lambda f: mixed().fit(f).em_step(f, labels="kind"), "components have no names"),
        (lambda f: mixed(batch_shape=2).fit(f, groups="site"), "3 keys"),
        (lambda f: Product([(Gaussian(), ["a", 1])]), "all columns by name"),
        (lambda f: Product([(Gaussian(), "a"), (Poisson(), "a")]), "each once"),
        (lambda f: mixed().fit(f).distribution().marginal("age"), "no column 'age'"),
    ],
)
def test_errors_name_the_cause(frame, call, message):
    with pytest.raises(ValueError, match=message):
        call(frame)


def test_a_failed_fit_leaves_the_names(frame):
    model = mixed().fit(frame)
    before = copy.deepcopy(model)
    with pytest.raises(ValueError, match="infinity"):
        model.fit(frame.assign(colour=frame.kind, mass=np.inf))
    assert (model.levels, repr(model)) == (before.levels, repr(before))
    with pytest.raises(ValueError, match="knows only"):
        model.fit(frame.assign(colour=frame.kind), warm_start=True)
    assert model.fit(frame.assign(colour=frame.kind)).levels == {"colour": ["short", "tall"]}


class Pages:
    def __init__(self, *frames):
        self.frames = frames

    def __iter__(self):
        return iter(self.frames)


def test_a_loader_has_the_levels_of_all_its_batches(frame):
    pages = Pages(frame[frame.colour == "red"], frame[frame.colour == "blue"])
    model = mixed().fit(pages, seed=0)
    assert model.levels == {"colour": ["blue", "red"]}
    close(model.score(frame), mixed().fit(frame, seed=0).score(frame), 1e-5)


def test_partial_fit_keeps_the_names_of_its_first_rows(frame):
    model = mixed()
    for start in range(0, 240, 60):
        model.partial_fit(frame[start : start + 60], labels="kind")
    assert (model.levels, model.class_names) == ({"colour": ["blue", "red"]}, ["short", "tall"])
    close(model.means[:, 1], frame.groupby("kind").height.mean().to_numpy(), 0.01)


def test_names_survive_a_file_a_pickle_and_the_order_a_state_dict(frame, tmp_path):
    model = mixed().fit(frame, labels="kind", groups="site", seed=0)
    model.save(tmp_path / "model.safetensors")
    for other in torchgmm.load(tmp_path / "model.safetensors"), pickle.loads(pickle.dumps(model)):
        assert other.summary().to_dict() == model.summary().to_dict()
        assert other.log_prob(frame, groups="site").equal(model.log_prob(frame, groups="site"))
    (blank := mixed()).load_state_dict(model.state_dict())
    assert blank.feature_names == model.feature_names
    assert blank.means.equal(model.means)


def test_marginals_and_conditionals_by_name_obey_the_product_rule(frame, kind):
    p = mixed().fit(frame, seed=0).distribution()
    rows = kind(frame[:7])
    for names in ["colour"], ["mass"], ["mass", "colour"], ["height", "mass"]:
        parts = p.marginal(names).log_prob(rows) + p.condition(names, rows).log_prob(rows)
        close(parts, p.log_prob(rows), 1e-7)
    red = p.condition("colour", "red")
    close(red.mean, frame[frame.colour == "red"][["height", "mass"]].mean().to_numpy(), 0.01)
    assert red.covariance_matrix[0, 0] > red.covariance_matrix[1, 1]
    close(
        p.condition(["colour", "mass"], ["red", 70]).mean, red.condition("mass", [70.0]).mean, 1e-9
    )


def test_schools_from_the_data_frame_as_it_is(kind):
    frame = r_frame("nlme", "MathAchieve")
    model = MixtureModel(Product([(Gaussian(), ["SES", "MathAch"])]), 1)
    model.fit(kind(frame), groups="School")
    wanted = frame.groupby("School")[["SES", "MathAch"]].mean()
    assert model.group_names == [str(school) for school in wanted.index]
    close(model.means[:, 0], wanted.to_numpy(), 1e-9)


def test_a_column_whose_name_and_values_say_id_is_pointed_out():
    crabs = r_frame("MASS", "crabs")
    with pytest.warns(FitWarning, match="'index' looks like an id"):
        GaussianMixture(2).fit(crabs[["index", "FL", "RW"]], seed=0)
    GaussianMixture(2).fit(crabs[["FL", "RW"]].rename(columns={"FL": "index"}), seed=0)


def test_an_index_takes_a_copy_of_some_models(frame):
    model = GaussianMixture(2).fit(frame[["height", "site"]], groups="site", seed=0)
    for index, place in (1, 1), ("30", 1), (100, 2), (-1, 2), (slice(1, 3), slice(1, 3)):
        some = model[index]
        assert type(some) is GaussianMixture
        close(some.log_prob(frame), model.log_prob(frame)[place], 1e-9)
        assert some.report.n_iter.equal(model.report.n_iter[place])
    assert model[["100", "4"]].group_names == ["100", "4"]
    model[0].means = torch.zeros(2, 1)
    assert model.means.min() > 100
    with pytest.raises(KeyError, match="no group 'x'"):
        model["x"]
    with pytest.raises(TypeError, match="not a batch"):
        model[0][0]
    model.group_names = ["1", "2", "3"]
    with pytest.warns(FitWarning, match=r"write model\['1'\]"):
        model[1]


@settings(deadline=None, derandomize=True, max_examples=50)
@given(
    st.lists(st.none() | st.text("ab1.é ", min_size=1))
    | st.lists(st.none() | st.integers(-(2**62), 2**62))
)
def test_a_column_can_be_spelled_out_from_its_codes(values):
    for column in values, pd.Series(values, dtype=object), pl.Series(values):
        found = Categories.of(column)
        spelled = [found.levels[code] if code >= 0 else None for code in found.codes]
        assert spelled == [None if value is None else str(value) for value in values]


def test_a_start_is_matched_by_name(frame):
    x, means = frame[["height", "mass"]], frame.groupby("kind")[["mass", "height"]].mean()
    model = GaussianMixture(2).fit(x, init=means, frozen=["means"])
    close(model.means, means[["height", "mass"]].to_numpy().copy())
    turned = GaussianMixture(2).fit(x[["mass", "height"]], init=model.distribution(), max_iter=0)
    close(turned.log_prob(x), model.log_prob(x))


def test_one_row_and_one_number_can_be_given_as_they_are(frame):
    p = mixed().fit(frame, seed=0).distribution()
    close(p.log_prob(frame.iloc[3]), p.log_prob(frame)[3])
    close(p.condition("mass", 70).mean, p.condition(["mass"], [70.0]).mean)


def test_categories_that_cannot_be_codes_are_levels():
    frame = pd.DataFrame({"a": pd.Categorical([1, 2, 2, 2]), "b": ["-1", "0", "1", "1"]})
    model = MixtureModel(Product([(Bernoulli(), "a"), (Categorical(), "b")]), 1).fit(frame)
    assert model.levels == {"a": ["1", "2"], "b": ["-1", "0", "1"]}


def test_keys_are_not_taken_for_positions_or_codes_in_silence(frame):
    x = frame[["height"]].assign(site=np.arange(240) % 2 + 1)
    model = GaussianMixture(1).fit(x, groups="site")
    assert model.summary(x).to_dict()["groups"]["2"]["n_rows"] == 120
    with pytest.raises(IndexError, match=r"write model\['2'\]"):
        model[2]
    with pytest.warns(FitWarning) as caught:
        GaussianMixture(1).fit(x[["height"]], groups=x.site + 200)
    assert "If they are keys" in str(caught[0].message)


@pytest.mark.parametrize(
    ("values", "fault"), [([np.nan] * 3, "only NaN"), ([0, 1e160, 3e160], "a scale")]
)
def test_a_column_that_cannot_be_fitted_is_refused_by_name(values, fault):
    frame = pd.DataFrame({"age": [1.0, 2.0, 4.0], "dose": values})
    with pytest.raises(ValueError, match=f"Column 'dose' has {fault}"):
        GaussianMixture(1, missing="marginalize").fit(frame)


class ArrowTable:
    """All that the frames of pyarrow, DuckDB and others have in common."""

    def __init__(self, frame):
        self.frame = frame

    def __arrow_c_stream__(self, requested_schema=None):
        return self.frame.__arrow_c_stream__(requested_schema)


def test_any_arrow_table_goes_by_name():
    frame = pl.DataFrame({"a": np.arange(40.0) % 7, "b": 50 + np.arange(40.0) % 3, "g": ["p"] * 40})
    model = GaussianMixture(1).fit(ArrowTable(frame), groups="g")
    assert model.feature_names == ["a", "b"]
    close(model(ArrowTable(frame["b", "a"])), model(frame))
    close(model.bic(ArrowTable(frame)), model.bic(frame, groups=ArrowTable(frame["g"])))


def test_names_that_are_no_text_go_by_their_text():
    frame = pd.DataFrame(
        np.random.default_rng(0).normal([0, 9], size=(40, 2)), columns=[2019, 2020]
    )
    model = GaussianMixture(1).fit(frame)
    assert model.feature_names == ["2019", "2020"]
    close(model(frame[[2020, 2019]]), model(frame))
    assert GaussianMixture(1).fit(pd.DataFrame(frame.to_numpy())).feature_names is None


@pytest.mark.parametrize("role", ["sample_weight", "labels", "groups"])
def test_a_series_beside_a_frame_goes_by_its_index(role):
    frame = pd.DataFrame({"a": np.random.default_rng(0).normal(size=80)}, index=np.arange(80) + 5)
    series = (frame.a > 0).astype(int)

    def fit(values, x=frame):
        return GaussianMixture(2 if role == "labels" else 1).fit(x, **{role: values}).means

    close(fit(series[::-1]), fit(series.to_numpy()))
    close(fit(series, frame[:60]), fit(series.to_numpy()[:60], frame[:60]))
    close(fit(series.reset_index(drop=True)), fit(series))
    with pytest.raises(ValueError, match=f"index of {role} does not match"):
        fit(series.set_axis(series.index + 50))


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize("levels", [["001", "01", "1"], ["02139", "10001", "94110"]])
def test_categories_that_are_text_stay_text(library, levels):
    frame = library.DataFrame({"code": [*levels, *levels[1:], levels[2]]})
    model = MixtureModel(torchgmm.families.Categorical(), 1).fit(frame)
    assert model.levels == {"code": levels}
    close(model(frame[:3]).exp(), [1 / 6, 2 / 6, 3 / 6], 1e-5)


def test_labels_that_cannot_mean_what_they_would_are_refused():
    frame = pd.DataFrame({"a": np.random.default_rng(0).normal(size=90), "sign": [-1, 1] * 45})
    with pytest.raises(ValueError, match="only -1 and 1"):
        GaussianMixture(2).fit(frame, labels="sign")
    with pytest.raises(ValueError, match="Set n_components=3"):
        GaussianMixture(6).fit(frame[["a"]], labels=np.arange(90) % 3)
    close(GaussianMixture(2).fit(frame[["a"]], labels=frame.sign > 0).weights, [0.5, 0.5])
