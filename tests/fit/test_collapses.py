"""The history never falls, even as a component shrinks onto one value."""

import numpy as np
import pytest

from tests.support import close, quietly, r_table
from torchgmm import EM, GaussianMixture


@pytest.mark.parametrize(
    ("usual", "copies", "start"),
    [
        ([0], [10.0] * 10, ([0.9, 0.1], [0.0, 9.0])),
        ([10, 30], [0.0] * 100, ([1 / 3] * 3, [0.0, 10.0, 30.0])),
    ],
)
def test_a_collapse_between_two_checks_leaves_the_history_sound(usual, copies, start, kernel):
    x = np.append(np.random.default_rng(1).normal(usual, size=(100, len(usual))), copies)

    def fit(**options):
        model = GaussianMixture.from_parameters(
            start[0], np.c_[start[1]], np.ones((len(start[0]), 1, 1))
        )
        with quietly():
            return model.fit(x, **options).report

    history = fit(max_iter=40, tol=0).history
    assert (history.diff() > -1e-9).all()
    for max_iter in range(1, 10):
        close(fit(max_iter=max_iter, tol=0).history, history[:max_iter])
    assert fit().converged


@pytest.mark.parametrize("accelerate", [False, True])
def test_nor_does_a_collapse_empty_its_component_unseen(accelerate):
    x = r_table("MASS", "geyser", "duration")  # of which 53 were noted as 4 minutes
    with quietly():
        report = GaussianMixture(4).fit(x, EM(accelerate=accelerate), init="kmeans", seed=0).report
    assert report.history.diff().min() > -1e-9


def test_momentum_does_not_shrink_a_point_mass_past_its_floor():
    x = r_table("MASS", "Boston", "zn", "tax")
    report = GaussianMixture(5).fit(x, init="kmeans++", n_init=1, seed=0).report
    assert report.point_masses.any()
    assert report.history.diff().min() > -1e-6
