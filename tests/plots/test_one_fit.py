import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import expit

import pmcore
from pmcore._plots.canvas import as_text


def curves(fit, theta):
    """Return items x abilities of the chance of a right answer, and of the information."""
    a, b, c = (fit["posterior"][name].values.mean(axis=(0, 1))[:, None] for name in "abc")
    p = c + (1 - c) * expit(a * theta - b)
    return p, a**2 * (1 - p) / p * ((p - c) / (1 - c)) ** 2


@pytest.mark.parametrize("kind", ["core", "posterior"])
def test_item_curves_are_the_worst_fitting_items(fits, kind):
    fit = getattr(fits, kind)
    items, figure = fit["item_statistics"], pmcore.plot_item_curves(fit, max_items=5)
    assert "5 worst-fitting of 7" in figure.get_suptitle()
    for axes, i in zip(figure.axes, np.argsort(-items["rmsd"].values)[:5], strict=True):
        theta, p = axes.lines[0].get_data()
        assert f"q{i}" in axes.get_title()
        assert_allclose(p, curves(fit, theta)[0][i], rtol=1e-6)
        points = np.column_stack([items["bin_theta"][i], items["bin_observed"][i]])
        assert_allclose(axes.collections[0].get_offsets(), points[items["bin_weight"][i] >= 1])
    # Of two rows of three, the last panel is missing, so the one above it needs the label.
    assert [bool(axes.get_xlabel()) for axes in figure.axes] == [False, False, True, True, True]


@pytest.mark.parametrize(("items", "rows"), [(None, range(7)), (["q4", "q1"], [4, 1]), ("q2", [2])])
def test_information_is_birnbaums(fits, items, rows):
    left, right = pmcore.plot_information(fits.core, items=items).axes
    theta, drawn = left.lines[0].get_data()
    information = curves(fits.core, theta)[1][rows]
    shares = fits.core["item_statistics"]["n_answers"].values[rows] / 8_000
    assert_allclose(drawn, information.sum(axis=0), rtol=1e-6)
    assert_allclose(left.lines[1].get_ydata(), shares @ information, rtol=1e-6)
    assert_allclose(right.lines[0].get_ydata(), drawn**-0.5)


def test_convergence_separates_full_from_coreset_distances(fits):
    record, figure = fits.core["optimizer_result"], pmcore.plot_convergence(fits.core)
    distance, is_full = record["trace_distance"].values, record["trace_is_full"].values
    own, full, final = figure.axes[0].lines[:3]
    assert_allclose(own.get_ydata(), np.where(is_full, np.nan, distance))
    assert_allclose(full.get_data(), [np.flatnonzero(is_full) + 1, distance[is_full]])
    assert_allclose(final.get_ydata(), float(record["distance"]))
    assert figure.get_suptitle().startswith("Converged")


def test_weights_stand_at_their_persons_abilities(fits):
    index, weight = (fits.plain["coreset"][name].values for name in ("index", "weight"))
    figure = pmcore.plot_weights(fits.plain)
    points = np.column_stack([fits.plain["abilities"]["theta"].values[index], weight])
    assert_allclose(figure.axes[0].collections[0].get_offsets(), points)
    assert figure.axes[1].patches[0].get_data().values.sum() == index.size
    assert f"effective size {weight.sum() ** 2 / (weight @ weight):,.0f}" in figure.get_suptitle()


@pytest.mark.parametrize("name", ["convergence", "weights", "item_curves", "information"])
@pytest.mark.long
def test_a_reloaded_fit_renders_with_labelled_axes(fits, name, tmp_path):
    fits.plain.to_netcdf(tmp_path / "fit.nc")
    figure = getattr(pmcore, f"plot_{name}")(pmcore.load(tmp_path / "fit.nc"))
    figure.canvas.draw()
    assert isinstance(figure, Figure)
    assert figure.axes[-1].get_xlabel()
    assert figure.axes[0].get_ylabel() or figure.get_supylabel()


def test_what_cannot_be_drawn_is_named(fits):
    with pytest.raises(ValueError, match="no coreset weights"):
        pmcore.plot_weights(fits.full)
    with pytest.raises(ValueError, match=r"no item 'q9'.*'q0'"):
        pmcore.plot_item_curves(fits.core, items=["q1", "q9"])
    with pytest.raises(ValueError, match="items is empty"):
        pmcore.plot_information(fits.core, items=[])


def test_labels_keep_their_ends_and_their_dollars():
    assert as_text("mathematics_2019_question_12") == "mathemati…estion_12"
    assert as_text("$5_or_$6") == r"\$5_or_\$6"
