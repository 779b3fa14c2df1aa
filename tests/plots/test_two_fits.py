import numpy as np
import pytest
from matplotlib.collections import LineCollection
from numpy.testing import assert_allclose
from scipy import stats

import pmcore
from pmcore._diagnostics.compare import compare


def widest_intervals(axes):
    """Return the widest horizontal segment at each height, from the top down."""
    segments = [line.get_xydata() for line in axes.lines]
    for collection in axes.collections:
        if isinstance(collection, LineCollection):
            segments += collection.get_segments()
    flat = [s for s in segments if len(s) == 2 and s[0, 1] == s[1, 1]]
    by_height = {s[0, 1]: s[:, 0] for s in sorted(flat, key=lambda s: np.ptp(s[:, 0]))}
    heights = sorted(by_height, reverse=True)
    return np.array(heights), np.array([by_height[height] for height in heights])


def test_forest_shows_the_largest_shifts_beside_their_labels(fits):
    table = compare(fits.full, fits.plain).summary()
    worst = table.sort_values("shift", key=abs, ascending=False).head(5)
    figure = pmcore.plot_forest(fits.full, fits.plain, max_parameters=5)
    (axes,) = figure.axes
    assert "5 worst-agreeing of 21" in figure.get_suptitle()
    assert [label.get_text() for label in axes.get_yticklabels()] == list(worst.index)
    heights, intervals = widest_intervals(axes)
    assert_allclose(heights.reshape(5, 2).mean(axis=1), axes.get_yticks())
    # The stand-in quantiles are 0.01 apart at the ends of a 90% interval.
    ends = stats.norm.ppf([0.05, 0.95])
    assert_allclose(intervals[::2], np.tile(ends, (5, 1)), atol=0.02)
    standard = (intervals[1::2] - worst[["shift"]].values) / worst[["sd_ratio"]].values
    assert_allclose(standard, np.tile(ends, (5, 1)), atol=0.02)


def test_forest_of_one_parameter(fits):
    (axes,) = pmcore.plot_forest(fits.posterior, fits.posterior, var_names="b[q2]").axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["b[q2]"]
    assert "posterior SDs" in axes.get_xlabel()


def test_a_modes_density_is_normal(fits):
    table = compare(fits.full, fits.plain).summary()
    figure = pmcore.plot_density(fits.full, fits.plain, var_names=["a", "c[q1]"])
    assert [axes.get_xlabel() for axes in figure.axes] == [*table.index[:7], "c[q1]"]
    for axes in figure.axes:
        row, (x, y) = table.loc[axes.get_xlabel()], axes.lines[1].get_data()
        assert_allclose(y, stats.norm.pdf(x, row["coreset"], row["sd"] * row["sd_ratio"]))


def test_a_posteriors_density_is_of_its_draws(fits):
    (axes,) = pmcore.plot_density(fits.posterior, fits.posterior, var_names="b[q3]").axes
    draws, (x, y) = fits.posterior["posterior"]["b"].values[..., 3], axes.lines[0].get_data()
    assert np.average(x, weights=y) == pytest.approx(draws.mean(), abs=draws.std() / 20)


def test_item_bias_is_coreset_minus_full(fits):
    figure = pmcore.plot_item_bias(fits.full, fits.plain)
    for axes, name in zip(figure.axes, "abc", strict=True):
        full, plain = (fit["posterior"][name].values.ravel() for fit in (fits.full, fits.plain))
        bars, points = axes.collections
        assert_allclose(points.get_offsets(), np.column_stack([full, plain - full]))
        tops = np.array(bars.get_segments())[:, 1, 1]
        assert_allclose(tops, 2 * fits.full["standard_errors"][name])
        assert np.abs(plain - full).max() < axes.get_ylim()[1]


def test_ability_agreement_counts_every_person(fits):
    full, plain = (fit["abilities"]["theta"].values for fit in (fits.full, fits.plain))
    left, right, _ = pmcore.plot_ability_agreement(fits.full, fits.plain).axes
    for axes, values in ((left, plain), (right, plain - full)):
        (mesh,) = axes.collections
        edges, counts = mesh.get_coordinates().data, mesh.get_array().filled(0)
        assert counts.sum() == full.size
        assert_allclose(counts.sum(axis=0), np.histogram(full, edges[0, :, 0])[0])
        assert_allclose(counts.sum(axis=1), np.histogram(values, edges[:, 0, 1])[0])


def test_error_by_size_draws_the_reports_figures(fits):
    others = [fits.plain, fits.small, fits.core]
    (axes,) = pmcore.plot_error_by_size(fits.full, others, measure="mad_items").axes
    plain, small, core = (
        (report.coreset_rows, report.mad_items)
        for report in (compare(fits.full, fit) for fit in others)
    )
    lines = {line.get_label(): line.get_xydata() for line in axes.lines}
    assert_allclose(lines["uncalibrated"], [small, plain])
    assert_allclose(lines["calibrated"], [core])


def test_error_by_size_names_lines_and_keeps_a_zero(fits):
    (axes,) = pmcore.plot_error_by_size(fits.full, {"all": [fits.full], "some": fits.plain}).axes
    assert [line.get_label() for line in axes.lines[:2]] == ["all", "some"]
    assert axes.get_ylim()[0] <= 0


@pytest.mark.parametrize("name", ["forest", "density", "item_bias", "ability_agreement"])
def test_equal_fits_render_and_unlike_fits_are_refused(fits, name):
    plot = getattr(pmcore, f"plot_{name}")
    plot(fits.full, fits.full).canvas.draw()
    with pytest.raises(ValueError, match="is a posterior"):
        plot(fits.full, fits.posterior)


def test_bad_options_are_named(fits):
    with pytest.raises(ValueError, match=r"'theta'.*a, b, c"):
        pmcore.plot_forest(fits.full, fits.core, var_names="theta")
    with pytest.raises(ValueError, match="max_parameters is 0"):
        pmcore.plot_density(fits.full, fits.core, max_parameters=0)
    with pytest.raises(ValueError, match="measure is 'mad'"):
        pmcore.plot_error_by_size(fits.full, [fits.core], measure="mad")
    with pytest.raises(ValueError, match="fits is empty"):
        pmcore.plot_error_by_size(fits.full, [])
    with pytest.raises(ValueError, match=r"fits\[1\] is a posterior"):
        pmcore.plot_error_by_size(fits.full, [fits.core, fits.posterior])
