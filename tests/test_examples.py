"""Each example, in small form."""

import runpy
from pathlib import Path

import pytest


@pytest.fixture
def run(tmp_path):
    def run(name, **options):
        result = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / f"{name}.py"))["main"](
            tmp_path, **options
        )
        assert (tmp_path / f"{name}.png").stat().st_size > 5000
        return result

    return run


def test_diamonds_get_calibrated_prices(run):
    for log_likelihood, coverage in run("diamonds", epochs=6, n_rows=4000).values():
        assert log_likelihood > -8.5  # a density that ignores the stone gets -9.1 at best
        assert 0.8 < coverage < 0.98


def test_whitening_the_targets_is_what_makes_a_forecast_competitive(run):
    nll = run("forecast", updates=30, in_order=False)
    assert nll["full"] < nll["full, not whitened"] - 40
    assert nll["diagonal, whitened"] < nll["diagonal"] - 40
    assert nll["full"] < nll["linear regression"] + 25


def test_aircraft_get_fits_as_good_as_scikit_learns(run):
    result = run("flights", n_aircraft=60)
    assert result["sound"] == 1
    assert result["gain"] > -1e-6


def test_a_network_learns_the_digits_through_em(run):
    result = run("digits", epochs=4)
    assert result["accuracy"] > 0.85
    assert result["moved"] > 0.02


def test_a_classifier_of_digits_flags_those_it_has_not_seen(run):
    result = run("classes")
    assert result["accuracy"] > 0.97
    assert result["auroc"] > 0.9
    assert result["gain"] > 0.2


def test_typos_ruin_em_and_not_l2e(run):
    agreement = run("dirty")
    assert agreement["em"] < 0.7 < 0.9 < agreement["l2e"]


@pytest.mark.slow
def test_a_resumed_l2e_run_flags_the_typos_in_a_new_file(run):
    found, false_alarms = run("outliers", methods=["l2e"])["l2e"]
    assert found == 1
    assert false_alarms < 0.05
