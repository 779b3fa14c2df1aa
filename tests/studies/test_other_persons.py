"""A fit with groups, DIF or scales, used on other persons or through its item table."""

import numpy as np
import pandas as pd
import plain
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from plain import AWKWARD, fit

import pmcore

pytestmark = pytest.mark.filterwarnings(f"ignore:{AWKWARD}")


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    group = rng.choice(["DE", "FR", "PL"], 6000)
    logits = 1.3 * rng.normal(1.0 * (group == "PL"))[:, None] - np.linspace(-1, 1, 12)
    logits[group == "FR", 4] -= 0.8
    y = pd.DataFrame(rng.logistic(size=logits.shape) < logits).add_prefix("q")
    return y, group, fit(pmcore.irt_model(y, groups=group, dif=["q4"]))


def test_a_model_of_other_groups_is_refused(study):
    y, group, _ = study
    polish = group == "PL"
    grouped = fit(pmcore.irt_model(y, groups=group))
    for labels, rows in ((group[polish], polish), (np.where(group == "DE", "AT", group), ...)):
        with pytest.raises(ValueError, match="along 'group'"):
            pmcore.score(grouped, model=pmcore.irt_model(y.iloc[rows], groups=labels))


def test_predictions_take_each_groups_version(study):
    y, group, result = study
    scores = pmcore.score(result, y, groups=group)
    expected = pmcore.predict(result, scores, groups=group)["expected_score"].to_pandas()
    assert list(expected) == list(y) and pmcore.fit_summary(result)["n_items"] == 12
    assert_allclose(expected.groupby(group).mean(), y.groupby(group).mean(), atol=0.03)
    a, b = pmcore.item_table(result).loc["q4 [FR]", ["a", "b"]]
    french = pmcore.predict(result, [0.5], groups="FR")["expected_score"].sel(item="q4")
    assert_allclose(french, 1 / (1 + np.exp(b - a * 0.5)))
    with pytest.raises(ValueError, match="Pass groups="):
        pmcore.predict(result, scores)


def test_one_group_answers_a_complete_test(study):
    y, group, result = study
    french = y[group == "FR"]
    assert pmcore.item_fit(result, french, groups="FR")["p_adjusted"].min() > 0.05
    assert (
        pmcore.score(result, french, "sum", groups="FR")["sum_score"] == french.sum(axis=1)
    ).all()
    counts = pmcore.item_table(result, french, groups="FR")["n_answers"]
    assert (counts["q4 [FR]"], counts["q4"]) == (len(french), 0)


def test_versions_are_no_anchors(study):
    with pytest.raises(ValueError, match="differ by group"):
        pmcore.irt_model(study[0], anchors=pmcore.item_table(study[2]))


def test_a_screen_that_tests_nothing_says_so(study):
    y, group, result = study
    with pytest.warns(UserWarning, match="36 of 36 rows have too few answers"):
        pmcore.dif_table(result, y[:90], group[:90])


@pytest.mark.parametrize("given", [{"mu": 0.0}, {"sigma": 1.0}])
def test_half_a_prior_is_still_pooled(study, given):
    with pytest.warns(UserWarning, match="both mu= and sigma="):
        pmcore.score(study[2], study[0][["q0", "q1"]], plausible_values=1, **given)


@pytest.mark.parametrize(("centre", "unit"), [(500, 100), (50, 10), (2, 1)])
def test_a_table_on_another_scale(study, centre, unit):
    y = study[0][study[1] == "DE"]
    table = pd.DataFrame({"a": 1.3 / unit, "b": np.linspace(-1, 1, 12)}, y.columns)
    table["b"] += table["a"] * centre
    for function in (pmcore.score, pmcore.item_fit, pmcore.local_dependence):
        with pytest.warns(UserWarning, match="knows no population"):
            function(table, y)
    for function in (pmcore.item_fit, pmcore.local_dependence):
        assert function(table, y, mu=centre, sigma=unit)["p_adjusted"].min() > 0.05


def test_sampling_weights_raise_no_false_alarms():
    y = plain.gentle(0, 6000, 12)[0]
    model = pmcore.irt_model(y, weights=np.random.default_rng(0).lognormal(3, 1, len(y)))
    result = fit(model)
    assert pmcore.item_fit(result, model=model)["p_adjusted"].min() > 0.05
    assert 0.7 < pmcore.local_dependence(result, model=model)["z"].std() < 1.2


@pytest.mark.parametrize("order", [None, ["read", "math"]])
def test_a_table_keeps_the_order_of_scales(study, order):
    scales = pd.Categorical(["read"] * 6 + ["math"] * 6, order)
    y = pmcore.simulate(1000, 12, scales=scales, random_seed=0)["responses"]
    result = fit(pmcore.irt_model(y, scales=scales))
    table = pmcore.item_table(result)
    assert_allclose(*(pmcore.predict(v, [[2, -2]])["expected_score"] for v in (result, table)))
    with pytest.raises(ValueError, match="Name them as the scales"):
        pmcore.predict(table, pd.DataFrame({"reading": [1.0], "mathematics": [0.0]}))
    with pytest.raises(ValueError, match="For an LKJ prior"):
        pmcore.irt_model(y, scales=scales, priors={"correlation": pm.LKJCorr.dist(n=2, eta=2)})


def test_only_units_with_weight_count_as_evidence():
    y, person = plain.gentle(0, 2000, 10)[0], np.arange(2000)
    model = pmcore.irt_model(y, groups=person == 0, priors={"sigma": 1})
    with pytest.warns(UserWarning, match="under 10 clusters or persons"):
        pmcore.robust_errors(fit(model), model)
    school = person // 25
    model = pmcore.irt_model(y, groups=school >= 40, weights=1.0 * (school < 42))
    with pytest.warns(UserWarning, match="under 10 clusters or persons"):
        pmcore.robust_errors(fit(model), model, clusters=school)


def test_integers_are_labels_too():
    y = pd.DataFrame(plain.gentle(0, 1000, 12)[0])
    early, late = (pmcore.irt_model(y.iloc[:, own]) for own in (slice(8), slice(4, 12)))
    with pytest.raises(ValueError, match="along 'item'"):
        pmcore.score(fit(early), model=late)
    result = fit(late)
    for given in ({"model": early}, {"responses": y.iloc[:, :8]}):
        with pytest.warns(UserWarning, match="matched by position"):
            pmcore.score(result, **given)
    sex = np.arange(1000) % 2
    with pytest.raises(ValueError, match="along 'group'"):
        pmcore.score(
            fit(pmcore.irt_model(y, groups=sex + 1)), model=pmcore.irt_model(y[1:], groups=sex[1:])
        )


def test_totals_are_those_of_the_codes():
    table = pd.DataFrame({"a1": [1.0, 1.5, 2.0], "d1": 1.0, "d2": -1.0})
    y = np.random.default_rng(0).integers(3, size=(50, 3))
    from_zero = pmcore.score(table, y, "sum")
    for lowest in (1, -1):
        coded = pmcore.as_responses(y + lowest, categories=range(lowest, lowest + 3))
        scores = pmcore.score(table, coded, "sum")
        assert (scores["sum_score"] == (y + lowest).sum(axis=1)).all()
        assert_allclose(
            scores["conversion_theta"].sel(total=scores["sum_score"]), from_zero["theta"]
        )
