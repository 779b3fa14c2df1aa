"""Plots of a mixed test, on the user's own axes, with bands and names."""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import pmcore

FAMILIES = ["graded", "2pl", "partial_credit", "graded"]


@pytest.fixture(scope="module")
def mixed():
    rng = np.random.default_rng(0)
    latent = 1.4 * rng.normal(size=(4000, 1)) + rng.logistic(size=(4000, 4))
    cuts = [[-1, 0, 1.5], [0.3], [-1, 1], [-0.5, 0.5]]
    y = np.column_stack(
        [np.digitize(column, at) for column, at in zip(latent.T, cuts, strict=True)]
    )
    model = pmcore.irt_model(y, FAMILIES)
    quick = {"laplace": True, "chains": 1, "draws": 400, "check_draws": 0, "progressbar": False}
    return SimpleNamespace(
        model=model,
        full=plain.fit(model, coreset_size=None),
        core=plain.fit(model, coreset_size=500, calibrate=False),
        posterior=pmcore.sample(model, coreset_size=None, random_seed=0, **quick),
    )


def band(axes):
    """Return the abilities, and the band's lower and upper edges."""
    theta, corners = axes.lines[0].get_xdata(), axes.collections[1].get_paths()[0].vertices
    edges = [corners[corners[:, 0] == t, 1] for t in theta]
    return theta, np.array([(edge.min(), edge.max()) for edge in edges]).T


@pytest.mark.parametrize(
    ("name", "count", "n_fits"),
    [
        ("forest", 1, 2),
        ("error_by_size", 1, 2),
        ("convergence", 1, 1),
        ("density", 8, 2),
        ("item_bias", 2, 2),
        ("ability_agreement", 2, 2),
        ("weights", 2, 1),
        ("item_curves", 4, 1),
        ("information", 2, 1),
    ],
)
def test_a_plot_keeps_to_the_axes_that_it_is_given(mixed, name, count, n_fits):
    figure, (other, *given) = plt.subplots(1, count + 1)
    where = {"ax": given[0]} if count == 1 else {"axes": given}
    assert getattr(pmcore, f"plot_{name}")(*(mixed.full, mixed.core)[-n_fits:], **where) is figure
    assert all(axes.has_data() for axes in given)
    assert not (other.has_data() or figure.legends or figure.get_suptitle())
    assert plt.get_fignums() == [figure.number]


def test_too_few_axes_are_refused(mixed):
    with pytest.raises(ValueError, match="needs 4 matplotlib axes, and got 1"):
        pmcore.plot_item_curves(mixed.full, axes=plt.gca())


def test_a_posteriors_band_is_its_curves_quantiles(mixed):
    theta, edges = band(pmcore.plot_item_curves(mixed.posterior, items=0).axes[0])
    a, b = (mixed.posterior["posterior"][name].values[0, :, 0] for name in "ab")
    curves = expit(a[:, None, None] * theta - b[:, :, None]).mean(axis=1)
    assert_allclose(edges, np.quantile(curves, [0.05, 0.95], axis=0), atol=1e-9)
    draws = mixed.posterior["posterior"]
    (axes,) = pmcore.plot_item_curves(draws, items=0, model=mixed.model).axes
    assert_allclose(band(axes)[1], edges, atol=1e-9)


def test_a_modes_band_is_about_as_wide_as_the_posteriors(mixed):
    figures = (pmcore.plot_item_curves(fit).axes for fit in (mixed.full, mixed.posterior))
    for panels in zip(*figures, strict=True):
        mode, posterior = (np.ptp(band(axes)[1], axis=0)[80:-80] for axes in panels)
        assert_allclose(mode, posterior, rtol=0.3)


def test_the_bias_plot_names_the_points_outside_their_bars(mixed):
    shift = pmcore.compare(mixed.full, mixed.core).summary()["shift"].abs()
    outside = shift[shift > 2].filter(like="b[").nlargest(5).index
    texts = pmcore.plot_item_bias(mixed.full, mixed.core).axes[1].texts
    assert len(outside)
    assert {f"b[{text.get_text()}]" for text in texts} == set(outside)
