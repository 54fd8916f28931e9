import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

import torchgmm
from torchgmm import GaussianMixture, Mixture, MixtureModel, plot
from torchgmm.families import Bernoulli, Categorical, Gaussian, Poisson, Product, StudentT


def blobs(n_features, n=200):
    x = np.random.default_rng(0).normal(size=(n, n_features))
    x[: n // 2] += 6
    return x


def fitted(x, **options):
    return GaussianMixture(2, **options).fit(x, seed=0, n_init=1)


def drawn(figure):
    return [ax for ax in figure.axes if ax.axison]


def test_ellipses_lie_at_one_and_two_standard_deviations():
    mean, covariance = np.array([1.0, -2.0]), np.array([[4.0, 1.5], [1.5, 1.0]])
    (ax,) = plot.mixture(Mixture([1.0], mean[None], covariances=covariance[None])).axes
    for line, radius in zip(ax.lines, (1, 2), strict=True):
        offsets = line.get_xydata() - mean
        distances = (offsets @ np.linalg.inv(covariance) * offsets).sum(1)
        np.testing.assert_allclose(distances, radius**2, rtol=1e-5)


def test_one_feature_is_the_density_over_a_histogram_of_unit_area():
    x = blobs(1)
    model = GaussianMixture.from_parameters([0.3, 0.7], [[0.0], [6.0]], [[[1.0]], [[4.0]]])
    (ax,) = plot.mixture(model, x[:, 0]).axes
    at, density = ax.lines[-1].get_data()
    expected = 0.3 * stats.norm.pdf(at) + 0.7 * stats.norm.pdf(at, 6, 2)
    np.testing.assert_allclose(density, expected, rtol=1e-4)
    top, edges, _ = ax.patches[-1].get_data()
    assert top @ np.diff(edges) == pytest.approx(1)


def test_points_have_the_colour_of_their_component():
    x = blobs(2)
    (points,) = plot.mixture(fitted(x), x).axes[0].collections
    upper = points.get_offsets().sum(1) > 6
    colours = [np.unique(points.get_facecolors()[side], axis=0) for side in (upper, ~upper)]
    assert len(colours[0]) == len(colours[1]) == 1
    assert (colours[0] != colours[1]).any()


@pytest.mark.parametrize("covariance_type", ["full", "tied", "diag", "spherical"])
def test_outliers_and_missing_values_leave_the_view_on_the_bulk(covariance_type):
    x = blobs(2)
    model = fitted(x, covariance_type=covariance_type)
    x[0], x[1, 0], x[2, 1], x[3] = 1e9, np.nan, np.inf, np.nan
    (ax,) = plot.mixture(model, x).axes
    assert -6 < ax.get_xlim()[0] < x[4:, 0].min() < x[4:, 0].max() < ax.get_xlim()[1] < 12
    assert "1 of 200 rows out of view" in ax.get_legend().get_title().get_text()


def test_a_small_far_cluster_stays_in_view():
    model = GaussianMixture.from_parameters([0.95, 0.05], [[0.0], [100.0]], [[[1.0]], [[1.0]]])
    assert plot.mixture(model, model.sample(300, seed=0)).axes[0].get_xlim()[1] > 100


def test_features_and_points_are_capped():
    x = blobs(8, n=4000)
    panels = drawn(plot.mixture(fitted(x, covariance_type="diag"), x))
    assert len(panels) == 15
    assert len(panels[1].collections[0].get_offsets()) == 3000


def test_columns_are_named_and_matched_as_the_model_knows_them():
    frame = pd.DataFrame(blobs(2) * [1, 100], columns=["a", "from $ to $^"])
    figure = plot.mixture(fitted(frame), frame.iloc[:, ::-1])
    assert figure.axes[0].get_xlabel() == "a"
    assert figure.axes[0].get_xlim()[1] < 20
    figure.savefig(io.BytesIO())


def test_other_families_show_the_probabilities_of_each_feature():
    rng = np.random.default_rng(0)
    columns = rng.poisson(4, 300), rng.integers(2, size=300), rng.integers(3, size=300)
    x = np.column_stack([*columns, rng.normal(size=300)])
    parts = Poisson(), Bernoulli(), Categorical(), Gaussian("diag")
    model = MixtureModel(Product([(part, j) for j, part in enumerate(parts)]), 1).fit(x, seed=0)
    counts, flags, codes, reals = plot.mixture(model, x).axes
    at, mass = counts.lines[-1].get_data()
    np.testing.assert_allclose(mass, stats.poisson.pmf(at, x[:, 0].mean()), rtol=1e-6)
    for ax, column in (flags, columns[1]), (codes, columns[2]):
        bars = [bar.get_width() for bar in ax.patches]
        np.testing.assert_allclose(bars, np.bincount(column) / 300, rtol=1e-6)
    assert reals.get_ylabel() == "density"


@pytest.mark.parametrize(("n_features", "n_panels"), [(2, 1), (3, 6)])
def test_a_picture_goes_where_ax_is(n_features, n_panels):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    x = blobs(n_features)
    assert plot.mixture(fitted(x), x, ax=left) is figure
    assert len(drawn(figure)) == n_panels + 1
    assert not right.has_data()


def test_convergence_draws_each_model_up_to_its_own_end():
    model = fitted(np.stack([blobs(2), blobs(2) % 3]))
    lines = plot.convergence(model).axes[0].lines
    report = model.report
    for line, history, n_iter in zip(lines, report.history.T, report.n_iter, strict=True):
        np.testing.assert_array_equal(line.get_ydata(), history[:n_iter])


def test_the_predictive_density_follows_the_mean_whatever_the_order_of_x():
    x = torch.linspace(-1, 1, 50)[torch.randperm(50, generator=torch.Generator().manual_seed(0))]
    means = (3 * x).reshape(50, 1, 1).requires_grad_()
    p = Mixture(torch.ones(50, 1), means, covariances=torch.full((50, 1, 1, 1), 0.04))
    mesh, points = plot.predictive(p, x, 3 * x).axes[0].collections
    heights = mesh.get_coordinates()[:, 0, 1]
    np.testing.assert_allclose(heights[mesh.get_array().argmax(0)], 3 * x.sort().values, atol=0.05)
    assert mesh.get_array().max() == pytest.approx(stats.norm.pdf(0, scale=0.2), rel=0.01)
    assert len(points.get_offsets()) == 50


def test_selection_marks_the_best_and_the_degenerate():
    x = np.concatenate([blobs(1, 60), np.full((5, 1), 30.0)])
    found = torchgmm.select(
        x, range(1, 4), ["full", "tied"], model_options={"reg_covar": 0}, seed=0
    )
    best, failed = plot.selection(found).axes[0].collections
    assert best.get_offsets().tolist() == [[found.best.n_components, found.table[0]["bic"]]]
    assert len(failed.get_offsets()) == sum(row["degenerate"] for row in found.table) > 0


def test_what_cannot_be_drawn_is_refused_with_the_reason():
    x = blobs(2)
    model = fitted(x)
    with pytest.raises(ValueError, match=r"not a batch of shape \(2,\)"):
        plot.mixture(fitted(np.stack([x, x])), x)
    with pytest.raises(ValueError, match="names must have 2 entries"):
        plot.mixture(model, x, names=["a"])
    with pytest.raises(ValueError, match="no report"):
        plot.convergence(GaussianMixture(2, 2))
    with pytest.raises(ValueError, match="one target"):
        plot.predictive(model.distribution(), x)
    with pytest.raises(ValueError, match=r"x must have shape \(3,\)"):
        plot.predictive(model.distribution().marginal(0).expand([3]), x)


def test_figures_render_without_pyplot():
    code = (
        "import sys, torchgmm;"
        "figure = torchgmm.plot.mixture(torchgmm.GaussianMixture(2, 2));"
        "assert figure._repr_png_().startswith(b'\\x89PNG');"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_heavy_tails_and_noise_are_in_the_curve_and_the_legend():
    x = np.r_[blobs(1), np.linspace(-20, 30, 30)[:, None]]
    model = MixtureModel(StudentT(dof=2), 2, noise=True).fit(x, seed=0)
    (ax,) = plot.mixture(model, x).axes
    at, density = ax.lines[-1].get_data()
    np.testing.assert_allclose(density, model(at).exp().detach(), rtol=1e-3)
    assert f"noise: {model.noise_weight.item():.1%}" in [
        t.get_text() for t in ax.get_legend().texts
    ]


def test_of_many_features_it_shows_those_that_separate_the_components():
    x = np.random.default_rng(0).normal(size=(400, 9)) * np.arange(9, 0, -1)
    x[:200, 4:] += 20
    figure = plot.mixture(fitted(x, covariance_type="diag"), x)
    assert {ax.get_xlabel() for ax in figure.axes} == {"", "x4", "x5", "x6", "x7", "x8"}


def test_levels_go_by_name():
    frame = pd.DataFrame({"size": pd.Categorical(["small", "large"] * 5, ["small", "large"])})
    (ax,) = plot.mixture(MixtureModel(Categorical(), 1).fit(frame), frame).axes
    assert [label.get_text() for label in ax.get_yticklabels()] == ["small", "large"]


def test_an_outlier_is_marked_even_beyond_the_view():
    x = blobs(2)
    (ax,) = plot.mixture(fitted(x), np.vstack([x, [[3, 1e4]]])).axes
    assert [3, ax.get_ylim()[1]] in ax.collections[-1].get_offsets().tolist()


@pytest.mark.parametrize("n_features", [1, 2, 3])
def test_no_legend_covers_a_panel(n_features):
    x = blobs(n_features)
    figure = plot.mixture(GaussianMixture(6, covariance_type="tied").fit(x, n_init=1, seed=0), x)
    figure.savefig(io.BytesIO())
    (legend,) = filter(None, (ax.get_legend() for ax in figure.axes))
    box = legend.get_window_extent()
    assert not any(box.overlaps(ax.bbox) for ax in figure.axes if ax.axison)
    assert figure.bbox.contains(*box.max)
