"""Results that the first release stored work with today's tables, scores, plots and fits."""

from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import plain
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import pmcore

STORED = Path(__file__).parents[1] / "results" / "stored"
# The joint fit is of these responses, and the other two of the LSAT 6 pattern counts.
Y = plain.gentle(0, 1200, 30)[0]
COUNTS = [3, 6, 2, 11, 1, 1, 3, 4, 1, 8, 0, 16, 0, 3, 2, 15]
COUNTS += [10, 29, 14, 81, 3, 28, 15, 80, 16, 56, 21, 173, 11, 61, 28, 298]
JOINT, MODE, POSTERIOR = "joint_coreset_pymc6", "mode_pymc5", "posterior_pymc6"
EACH = pytest.mark.parametrize("name", [JOINT, MODE, POSTERIOR])
# As the first release printed them: the first item's slope and its error, and the reliability.
PRINTED = {
    JOINT: (1.481195, 0.095827, 0.874987),
    MODE: (0.828087, 0.251927, 0.303039),
    POSTERIOR: (0.847740, 0.253789, 0.304814),
}


def load(name):
    return pmcore.load(STORED / f"v1_{name}.nc")


@pytest.fixture(autouse=True)
def no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@EACH
def test_tables_keep_their_labels_and_numbers(name):
    table, summary = pmcore.item_table(load(name)), pmcore.fit_summary(load(name))
    columns = "a a_se b b_se difficulty difficulty_se n_answers proportion_correct infit outfit"
    assert {*columns.split(), "rmsd", "correlation", "flags"} <= set(table)
    rows = "n_persons n_items abilities n_parameters coreset_size converged distance n_passes"
    assert {*rows.split(), "seconds", "log_likelihood", "aic", "bic"} <= set(summary.index)
    found = (table["a"].iloc[0], table["a_se"].iloc[0], summary["reliability"])
    assert_allclose(found, PRINTED[name], atol=1e-6)


def test_scores_are_the_first_releases():
    scores = pmcore.score(load(JOINT), Y[:3])
    assert_allclose(scores["theta"], [0.1984, 1.399, -0.6062], atol=1e-3)
    assert_allclose(scores["se"], [0.2677, 0.3316, 0.3047], atol=1e-3)


@EACH
@pytest.mark.parametrize("method", ["eap", "map", "wle"])
def test_every_method_scores(name, method):
    fit = load(name)
    n_items = len(pmcore.item_table(fit))
    more_and_more_right = np.tri(n_items + 1, n_items, -1)
    assert (np.diff(pmcore.score(fit, more_and_more_right, method)["theta"]) > 0).all()


@EACH
def test_item_plots_draw_the_stored_items(name):
    fit = load(name)
    table = pmcore.item_table(fit)
    (axes,) = pmcore.plot_item_curves(fit, items=[table.index[0]]).axes
    a, b = table[["a", "b"]].to_numpy().T
    theta, drawn = axes.lines[0].get_data()
    assert_allclose(drawn, expit(a[0] * theta - b[0]), rtol=1e-6)
    theta, drawn = pmcore.plot_information(fit).axes[0].lines[0].get_data()
    p = expit(np.outer(theta, a) - b)
    assert_allclose(drawn, (p * (1 - p)) @ a**2, rtol=1e-6)
    assert pmcore.plot_convergence(fit).get_suptitle().startswith("Converged")


def test_the_stored_coreset_is_drawn():
    fit = load(JOINT)
    points = pmcore.plot_weights(fit).axes[0].collections[0].get_offsets()
    assert_allclose(points[:, 1], fit["coreset"]["weight"])


@pytest.fixture(scope="module")
def today():
    return plain.fit(pmcore.two_pl(Y), coreset_size=None)


@pytest.mark.parametrize("name", ["forest", "density", "item_bias", "ability_agreement"])
def test_a_stored_fit_is_drawn_beside_todays(today, name):
    figure = getattr(pmcore, f"plot_{name}")(today, load(JOINT))
    figure.canvas.draw()
    assert figure.axes[0].has_data()


def test_a_stored_fit_agrees_with_todays(today):
    assert pmcore.compare(today, load(JOINT)).agrees
    assert pmcore.plot_error_by_size(today, [load(JOINT)]).axes[0].has_data()


@EACH
def test_a_fit_starts_from_it(name):
    patterns = pd.DataFrame(product([0, 1], repeat=5), columns=[f"item{i}" for i in range(1, 6)])
    lsat = {"responses": patterns, "abilities": "marginal", "weights": COUNTS}
    model = pmcore.two_pl(Y) if name == JOINT else pmcore.two_pl(**lsat)
    fresh, resumed = (
        plain.fit(model, coreset_size=None, start=start) for start in (None, load(name))
    )
    assert plain.rms_shift(fresh, resumed) < 0.02
    assert plain.record(resumed, "n_passes") <= plain.record(fresh, "n_passes")
