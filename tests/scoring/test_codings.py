"""Statistics that must not depend on how the same answers are coded, ordered or passed."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from plain import AWKWARD, fit

import pmcore

pytestmark = pytest.mark.filterwarnings(f"ignore:{AWKWARD}")


@pytest.fixture(scope="module")
def keyed():
    """A questionnaire's table and answers, and the same with every other item reversed."""
    b = np.linspace(-1, 1, 6)[:, None] + [-0.7, 0.7]
    y = pmcore.simulate(2000, 6, family="graded", a=1.8, b=b, random_seed=0)["responses"]
    y, turned = y.to_pandas().astype(int), [0, 2, 4]
    table = pd.DataFrame({"a1": 1.8, "d1": -b[:, 0], "d2": -b[:, 1]})
    raw_table, raw = table.copy(), y.copy()
    raw_table.loc[turned] = -table.loc[turned, ["a1", "d2", "d1"]].to_numpy()
    raw[turned] = 2 - y[turned]
    return (table, y), (raw_table, raw)


def test_s_x2_of_reverse_keyed_items(keyed):
    assert_allclose(*(pmcore.item_fit(*each) for each in keyed))


def test_q3_of_reverse_keyed_items(keyed):
    recoded, raw = (pmcore.local_dependence(*each)["q3_adjusted"] for each in keyed)
    signs = [(-1) ** (one + other) for one, other in raw.index]
    assert_allclose(raw * signs, recoded, atol=1e-6)


def test_an_item_that_is_reversed_twice_warns(keyed):
    table, raw = keyed[1]
    answers = pmcore.as_responses(raw, categories={0: [2, 1, 0], ...: [0, 1, 2]})
    with pytest.warns(UserWarning, match="reverses them again"):
        pmcore.score(table, answers, "wle")


def test_a_model_with_another_order_of_categories_is_refused(keyed):
    raw = keyed[1][1] + 1
    answers = pmcore.as_responses(raw, categories={0: [3, 2, 1], ...: [1, 2, 3]})
    result = fit(pmcore.irt_model(answers, "graded"))
    with pytest.raises(ValueError, match="in the fit's order"):
        pmcore.score(result, model=pmcore.irt_model(raw, "graded"))


def test_the_dif_of_a_nominal_item_whichever_category_is_first():
    rng = np.random.default_rng(0)
    group, slopes = np.arange(3000) % 2, np.array([-1.0, 0.0, 1.0])
    theta = rng.normal(size=(3000, 1)) - 0.5 * np.outer(group, np.arange(10) == 0)
    y = (theta[..., None] * slopes + rng.gumbel(size=(3000, 10, 3))).argmax(axis=2)
    found = []
    for order in ([0, 1, 2], [1, 0, 2]):
        a_1, a_2 = slopes[order][1:] - slopes[order][0]
        values = {"family": "nominal", "a_1": a_1, "a_2": a_2, "b_1": 0.0, "b_2": 0.0}
        items = pmcore.read_items(pd.DataFrame(values, range(10)), "pmcore")
        found.append(pmcore.dif_table(items, np.argsort(order)[y], group).loc[0, 1])
    assert found[0]["flag"] and found[1]["flag"]
    # The shift's standard error is about 0.07.
    assert_allclose([each["shift"] for each in found], 0.5, atol=0.2)
    assert_allclose(found[0]["size"], found[1]["size"], rtol=0.01)


@pytest.fixture(scope="module")
def patterns():
    y = pmcore.simulate(3000, 6, a=1.3, random_seed=0)["responses"].to_pandas().add_prefix("q")
    rows = y.value_counts().reset_index()
    counts = rows.pop("count").to_numpy()
    model = pmcore.irt_model(rows, weights=counts)
    return rows, counts, model, fit(model)


@pytest.mark.parametrize("columns", [slice(None, None, -1), slice(5)])
def test_a_model_weighs_its_persons_whatever_the_columns(patterns, columns):
    rows, counts, model, result = patterns
    some = rows.iloc[:, columns]
    expected = pmcore.model_fit(result, some, weights=counts)
    assert_allclose(pmcore.model_fit(result, some, model=model), expected, atol=1e-6)


def test_counts_are_not_dropped_in_silence(patterns):
    rows, _, model, result = patterns
    moved = rows.iloc[::-1].reset_index(drop=True)
    for source, answers, options in (
        (fit(model, per_person=False), rows, {}),
        (result, rows.iloc[:, :5], {}),
        (result, moved, {}),
        (result, moved, {"model": model}),
    ):
        with pytest.warns(UserWarning, match="Pass weights="):
            pmcore.item_table(source, answers, **options)


def test_item_table_says_when_it_lacks_the_groups():
    group = np.arange(1000) % 2
    theta = np.random.default_rng(0).normal(group)
    y = pmcore.simulate(1000, 6, a=1.3, theta=theta, random_seed=0)["responses"].to_numpy()
    with pytest.warns(UserWarning, match="Pass groups="):
        pmcore.item_table(fit(pmcore.irt_model(y, groups=group)), y[group == 0])


@pytest.mark.long
def test_a_flexible_population_with_a_covariate():
    rng = np.random.default_rng(0)
    age = rng.normal(size=3000)
    theta = 0.5 * age + (rng.gamma(2, size=3000) - 2) / 2**0.5
    b = np.linspace(-1, 1, 10)[:, None] + [-0.7, 0.7]
    y = pmcore.simulate(3000, 10, family="graded", a=1.5, b=b, theta=theta, random_seed=0)
    model = pmcore.irt_model(y["responses"], "graded", covariates=age, population="flexible")
    result = fit(model)
    prior = {"mu": result["posterior"]["beta"].item() * age, "sigma": 1}
    for options in ({}, {"model": model}):
        # A stored shape is a table, in steps of 0.05 SDs.
        scores = pmcore.score(result, y["responses"], **prior, **options)
        assert_allclose(scores["theta"], result["abilities"]["theta"], atol=0.025)
    with pytest.warns(UserWarning, match="'population_shape', which the model lacks"):
        pmcore.score(result, model=pmcore.irt_model(y["responses"], "graded", covariates=age))
    # The persons are one group, with 65 margins.
    assert pmcore.model_fit(result, y["responses"])["df"] < 65


@pytest.mark.parametrize(
    "column",
    [{"link": "probit"}, {"Reversed": [True, False]}, {"keyed": "-"}, {"metric": "normal"}],
)
def test_text_that_bears_on_the_curves_is_not_dropped(column):
    bank = pd.DataFrame({"item": ["q1", "q2"], "a": 1.2, "b": 0.5, **column})
    with pytest.raises(ValueError, match="may bear on the curves"):
        pmcore.read_items(bank, "difficulty")


def test_the_advice_keeps_the_difficulty_of_pmcores_own_table():
    table = pd.DataFrame({"a": [2.0], "b": 1.0, "difficulty": 0.5})
    with pytest.raises(ValueError, match="Drop 'b'"):
        pmcore.read_items(table, "difficulty")
    assert pmcore.read_items(table.drop(columns="b"), "difficulty")["b"].item() == 1


def test_q3_of_reverse_keyed_items_on_several_scales(keyed):
    found = []
    for table, y in keyed:
        crossed = table.assign(a2=table["a1"] * [0.3, 0.2, 0.1, -0.1, -0.2, -0.3])
        found.append(pmcore.local_dependence(crossed, y, mu=0, sigma=1)["q3_adjusted"])
    recoded, raw = found
    signs = [(-1) ** (one + other) for one, other in raw.index]
    assert_allclose(raw * signs, recoded, atol=1e-6)


def test_a_model_with_other_fixed_items_than_the_fit_warns():
    y = pmcore.simulate(300, 4, a=1.5, b=0.0, random_seed=0)["responses"].to_pandas()
    y = y.add_prefix("q")
    anchors = pd.DataFrame({"a1": [1.5, 1.4], "d": 0.0}, ["q0", "q1"])
    result = fit(pmcore.irt_model(y, anchors=anchors))
    same = pmcore.irt_model(y.iloc[:50, ::-1], anchors=anchors)
    found, expected = pmcore.score(result, model=same), pmcore.score(result, y[:50])
    assert_allclose(found["theta"], expected["theta"], atol=1e-4)
    with pytest.warns(UserWarning, match="items 'q1' were fixed at other values"):
        pmcore.score(result, model=pmcore.irt_model(y, anchors=anchors.assign(a1=1.5)))


def test_a_model_with_other_codes_than_the_fit_warns():
    y = pmcore.simulate(400, 4, family="graded", n_categories=3, random_seed=0)["responses"]
    y = y.to_pandas().astype(int)
    result = fit(pmcore.irt_model(y + 1, "graded"))
    pmcore.score(result, model=pmcore.irt_model(y[:200] + 1.0, "graded"))
    with pytest.warns(UserWarning, match=r"\[0, 1, 2\] in the model.*matched by position"):
        pmcore.score(result, model=pmcore.irt_model(y[:200], "graded"))


@pytest.mark.parametrize(("other", "name"), [({"mu": 0.0}, "mean"), ({"sigma": 1.0}, "SD")])
def test_a_model_with_another_fixed_population_than_the_fit_warns_once(other, name):
    def model(answers, mu=1.0, sigma=2.0):
        with pm.Model() as built:
            b = pm.Normal("b", 0, 3, shape=4)
            pmcore.MarginalIRT("y", a=1.0, b=b, mu=mu, sigma=sigma, observed=answers)
        return built

    y = pmcore.simulate(300, 4, random_seed=0)["responses"].to_numpy()
    result = fit(model(y))
    pmcore.score(result, model=model(y[:50]))
    with pytest.warns(UserWarning, match=f"abilities' {name} had another fixed value") as caught:
        pmcore.item_table(result, model=model(y[:50], **other))
    assert len(caught) == 1


def test_q3_of_nominal_items_is_the_same_in_any_order_of_their_categories():
    y = pmcore.simulate(1500, 5, family="graded", n_categories=3, random_seed=0)["responses"]
    y = y.to_pandas().astype(int)
    found = []
    for order in ([0, 1, 2], [1, 2, 0]):
        answers = pmcore.as_responses(y, categories={0: order, 1: order, ...: [0, 1, 2]})
        found.append(pmcore.local_dependence(fit(pmcore.irt_model(answers, "nominal")), answers))
    columns = ["q3", "q3_adjusted"]
    assert_allclose(found[0][columns], found[1][columns], atol=0.005)
    assert_allclose(found[0]["z"], found[1]["z"], atol=0.15)


def test_a_model_may_have_fewer_scales_than_the_fit():
    scales = list("uuuuvvvvwwww")
    y = pmcore.simulate(600, 12, a=1.3, scales=scales, random_seed=0)["responses"].to_numpy()

    def model(m):
        answers = pd.DataFrame(y[:, :m]).add_prefix("q")
        return pmcore.irt_model(answers, scales=scales[:m], priors={"correlation": np.eye(m // 4)})

    result = fit(model(12))
    theta = pmcore.score(result, model=model(8))["theta"]
    assert_allclose(theta, result["abilities"]["theta"][:, :2], atol=1e-3)


def test_sums_of_nominal_codes_that_run_both_ways_warn():
    options = {"a": 1.3, "family": "graded", "n_categories": 4, "random_seed": 0}
    y = pmcore.simulate(600, 8, **options)["responses"].to_numpy().copy()
    y[:, :3] = 3 - y[:, :3]
    with pytest.warns(UserWarning, match="direction is arbitrary"):
        result = pmcore.find_map(pmcore.irt_model(y, "nominal"), progressbar=False)
    with pytest.warns(UserWarning, match="cancel the others in the total"):
        pmcore.score(result, y, "sum")


def test_sum_scores_come_with_plausible_values(keyed):
    table, y = keyed[0]
    found, expected = (
        pmcore.score(table, y, method, plausible_values=2, random_seed=0, mu=0, sigma=1)
        for method in ("sum", "eap")
    )
    assert_allclose(found["plausible_values"], expected["plausible_values"])
