"""Results that 0.2 stored work with today's tables, scores, tests of fit, plots and fits."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import plain
import pytest
from numpy.testing import assert_allclose

import pmcore

STORED = Path(__file__).parents[1] / "results" / "stored"
MODE, POSTERIOR = "mode_pymc5", "posterior_pymc6"
STUDY, REGRESSION = "study_pymc6", "regression_pymc6"
EACH = pytest.mark.parametrize("name", [MODE, POSTERIOR, STUDY, REGRESSION])
# As 0.2 printed them: the first item's slope and its error, and the reliability.
PRINTED = {
    MODE: (1.476241, 0.250454, 0.711503),
    POSTERIOR: (1.562976, 0.313350, 0.710904),
    STUDY: (1.707510, 0.244028, 0.659103),
    REGRESSION: (1.225694, 0.145485, 0.719233),
}
MIXED = {"mood": "no", "essay": 2, "choice": 1, "sum": 0, "word": 1}
NEWCOMERS = {
    MODE: {"responses": MIXED},
    POSTERIOR: {"responses": MIXED},
    STUDY: {"responses": {f"q{i}": i % 2 for i in range(8)}, "groups": "B"},
    REGRESSION: {"responses": {f"q{i}": i % 2 for i in range(6)}, "mu": 0.5, "sigma": 1.2},
}
# The newcomer's ability and its error on each scale, as 0.2 scored them.
SCORES = {
    (MODE, "eap"): [-0.5030, 0.5086],
    (MODE, "map"): [-0.4676, 0.4926],
    (MODE, "wle"): [-0.5677, 0.5575],
    (POSTERIOR, "eap"): [-0.5061, 0.5135],
    (STUDY, "eap"): [0.0861, 0.1766, 0.5351, 0.5298],
    (STUDY, "map"): [0.0842, 0.1704, 0.5091, 0.5146],
    (STUDY, "wle"): [0.0474, -0.0165, 0.6259, 0.7035],
    (REGRESSION, "eap"): [0.3256, 0.6343],
}

pytestmark = pytest.mark.long


def load(name):
    return pmcore.load(STORED / f"v2_{name}.nc")


@pytest.fixture(scope="module")
def survey():
    """The responses and the model of the stored regression."""
    rng = np.random.RandomState(0)  # NumPy never changes this generator's stream.
    group, age = np.repeat(["A", "B"], 300), rng.normal(size=600)
    theta = rng.normal(0.5 * age + 0.4 * (group == "B"))
    right = rng.logistic(size=(600, 6)) < 1.3 * theta[:, None] - np.linspace(-1, 1, 6)
    y = pd.DataFrame(right.astype(int)).add_prefix("q")
    persons = {"groups": group, "covariates": pd.DataFrame({"age": age})}
    return y, pmcore.irt_model(y, weights=1 + np.arange(600) % 3 / 2, **persons)


@EACH
def test_tables_keep_their_labels_and_numbers(name):
    table, summary = pmcore.item_table(load(name)), pmcore.fit_summary(load(name))
    columns = "a a_se n_answers proportion_correct infit outfit rmsd correlation flags"
    assert set(columns.split()) <= set(table)
    rows = "n_persons n_items abilities n_parameters coreset_size converged distance n_passes"
    assert {*rows.split(), "seconds", "log_likelihood", "aic", "bic"} <= set(summary.index)
    found = (table["a"].iloc[0], table["a_se"].iloc[0], summary["reliability"])
    assert_allclose(found, PRINTED[name], atol=1e-6)
    first = pmcore.parameter_table(load(name), "a").iloc[0]
    assert first["estimate"] == pytest.approx(PRINTED[name][0], abs=1e-6)


@pytest.mark.parametrize(("name", "method"), SCORES)
def test_scores_are_what_they_were(name, method):
    scores = pmcore.score(load(name), method=method, **NEWCOMERS[name])
    assert_allclose(np.ravel([scores["theta"], scores["se"]]), SCORES[name, method], atol=1e-3)


def test_a_saved_item_table_keeps_its_meaning():
    saved = pd.read_csv(STORED / "v2_regression_items.csv")
    scores = pmcore.score(saved, **NEWCOMERS[REGRESSION])
    assert_allclose(np.ravel([scores["theta"], scores["se"]]), SCORES[REGRESSION, "eap"], atol=1e-3)
    table = pmcore.item_table(load(REGRESSION))
    assert list(table) == list(saved.columns[1:])


@EACH
def test_it_is_drawn(name):
    plt.switch_backend("agg")
    for plot in (pmcore.plot_item_curves, pmcore.plot_information, pmcore.plot_convergence):
        assert plot(load(name)).axes[0].has_data()
    plt.close("all")


def test_the_posteriors_check_is_repeated():
    assert "R-hat reaches 1.316" in str(pmcore.check_posterior(load(POSTERIOR)))


def test_todays_fit_agrees_with_it_and_starts_from_it(survey):
    _, model = survey
    fresh, resumed = (plain.fit(model, start=start) for start in (None, load(REGRESSION)))
    assert pmcore.compare(fresh, load(REGRESSION)).agrees
    assert plain.rms_shift(fresh, resumed, ["a", "b", "beta"]) < 0.02
    assert plain.record(resumed, "n_passes") < plain.record(fresh, "n_passes")


def test_it_meets_todays_model_as_todays_fit_does(survey):
    y, model = survey
    old, new = load(REGRESSION), plain.fit(model)
    for use in (
        lambda fit: pmcore.score(fit, model=model)["theta"],
        lambda fit: pmcore.robust_errors(fit, model)["standard_errors"]["beta"],
        lambda fit: pmcore.model_fit(fit, y, model=model)["srmsr"],
        lambda fit: pmcore.local_dependence(fit, y, model=model)["q3"],
        lambda fit: pmcore.dif_table(fit, y, np.repeat(["A", "B"], 300), model=model)["md"],
    ):
        expected = np.asarray(use(new))
        assert_allclose(use(old), expected, atol=0.05 * np.abs(expected).mean())
