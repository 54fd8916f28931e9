"""`summary` and `sort_components`."""

import json

import numpy as np
import pytest
import torch

from tests.support import close, r_frame
from torchgmm import GaussianMixture, MixtureModel
from torchgmm.families import Categorical, Gaussian, Product, StudentT

SIZES = ["bill_length_mm", "body_mass_g"]


@pytest.fixture(scope="module")
def penguins():
    return r_frame("palmerpenguins", "penguins").dropna()


def labelled(penguins):
    family = Product([(Gaussian(), SIZES), (Categorical(), "island")])
    return MixtureModel(family, 3).fit(penguins, labels="species")


def test_with_all_labels_it_has_the_statistics_of_the_classes(penguins):
    model = labelled(penguins)
    facts = json.loads(json.dumps(model.summary(penguins).to_dict(), allow_nan=False))
    posterior = model.predict_proba(penguins)
    assert facts["bic"] == pytest.approx(float(model.bic(penguins)))
    assert facts["certainty"] == pytest.approx(float(posterior.amax(-1).mean()))
    for found, (name, rows) in zip(facts["components"], penguins.groupby("species"), strict=True):
        assert (found["name"], found["weight"]) == (name, pytest.approx(len(rows) / len(penguins)))
        assert found["rows"] == (posterior.argmax(-1) == found["component"]).sum()
        mass = {"mean": rows.body_mass_g.mean(), "sd": rows.body_mass_g.std(ddof=0)}
        assert found["columns"]["body_mass_g"] == pytest.approx(mass)
        dream = found["columns"]["island"]["probabilities"]["Dream"]
        assert dream == pytest.approx((rows.island == "Dream").mean(), abs=1e-6)


def test_it_prints_as_a_table(penguins):
    lines = [line.split() for line in str(labelled(penguins).summary(penguins)).splitlines()]
    assert ["component", "0:", "Adelie", "1:", "Chinstrap", "2:", "Gentoo"] in lines
    assert ["Dream", "37.7%", "100.0%", "0.0%"] in lines
    assert ["body_mass_g", "3,706", "±", "457", "3,733", "±", "381", "5,092", "±", "499"] in lines


def test_without_data_it_has_the_figures_of_the_fit(penguins):
    model = GaussianMixture(2).fit(penguins[SIZES])
    facts = model.summary().to_dict()
    assert facts["bic"] == pytest.approx(float(model.bic(penguins)))
    assert (facts["n_rows"], facts["certainty"]) == (333, None)
    assert "BIC" not in str(GaussianMixture(2, 2).summary())


def test_each_group_has_the_summary_of_its_own_model(penguins):
    model = GaussianMixture(2).fit(penguins[[*SIZES, "island"]], groups="island", seed=0)
    summary = model.summary(penguins, groups="island")
    found = summary.to_dict()["groups"]["Dream"]
    wanted = model["Dream"].summary(penguins[penguins.island == "Dream"]).to_dict()
    assert found["bic"] == pytest.approx(wanted["bic"])
    assert [c["rows"] for c in found["components"]] == [c["rows"] for c in wanted["components"]]
    assert "Torgersen" in str(summary)


def test_noise_and_infinite_spreads():
    x = torch.cat([torch.randn(300, 1), 200 * torch.rand(30, 1) - 100])
    model = MixtureModel(StudentT(dof=2), 1, noise=True).fit(x)
    facts = model.summary(x).to_dict()
    assert facts["noise"]["rows"] == (model.predict(x) == -1).sum() > 0
    assert facts["components"][0]["columns"]["x0"]["sd"] is None
    assert "noise" in str(model.summary(x)).splitlines()[3]


@pytest.mark.parametrize("covariance_type", ["full", "tied", "spherical", "VEV"])
@pytest.mark.parametrize("options", [{}, {"noise": True}, {"weight_mode": "projected"}])
def test_sorting_renumbers_and_changes_no_density(covariance_type, options):
    x = torch.randn(4, 120, 2) + 8 * torch.tensor([0.0, 0, 0, 1, 1, 2]).repeat(20)[:, None]
    model = GaussianMixture(3, covariance_type=covariance_type, **options).fit(x, seed=0)
    before = model.log_prob(x)
    assert (model.sort_components().weights.diff() <= 0).all()
    assert (model.sort_components(1).means[..., 1].diff() > 0).all()
    close(model.log_prob(x), before, 1e-5)


def test_classes_follow_their_components(penguins):
    model = labelled(penguins).sort_components()
    assert model.class_names == ["Adelie", "Gentoo", "Chinstrap"]
    assert (np.array(model.class_names)[model.predict(penguins)] == penguins.species).mean() > 0.95
    assert model.sort_components("body_mass_g").class_names[-1] == "Gentoo"
