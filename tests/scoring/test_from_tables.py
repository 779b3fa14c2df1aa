"""Scores and predictions from a table of items, against plain NumPy."""

import io

import numpy as np
import pandas as pd
import plain
import pytest
from numpy.testing import assert_allclose
from ordered import KINDS, NODES, Case
from plain import AWKWARD, fit
from scipy.special import softmax

import pmcore

pytestmark = pytest.mark.filterwarnings(f"ignore:{AWKWARD}")


def table_of(case):
    columns = {
        "family": [
            str(f) + " probit" * (k == "probit")
            for f, k in zip(case.families, case.links, strict=True)
        ]
    }
    for name, values in case.items.items():
        wide = {f"{name}_{k}": own for k, own in enumerate(values.T, 1)}
        columns |= wide if values.ndim == 2 else {name: values}
    return pd.DataFrame(columns)


@pytest.mark.parametrize("kind", KINDS)
def test_scores_and_predictions(kind):
    case = Case(kind, n=40)
    table, theta = table_of(case), np.linspace(-3, 3, 7)
    posterior = softmax(case.curves() - NODES**2 / 2, axis=1)
    assert_allclose(pmcore.score(table, case.y)["theta"], posterior @ NODES, atol=1e-4)
    assert pmcore.score(table, case.y[3])["theta"].item() == pytest.approx(
        posterior[3] @ NODES, abs=1e-4
    )
    found = pmcore.predict(table, theta)
    tables = zip(*(case.tables(theta + step) for step in (0, 1e-5, -1e-5)), strict=True)
    for i, (p, above, below) in enumerate(tables):
        own, width = found.isel(item=i), p.shape[1]
        assert_allclose(own["probability"][:, :width], p, atol=1e-9)
        assert own["probability"][:, width:].isnull().all()
        assert_allclose(own["expected_score"], p @ np.arange(width), atol=1e-9)
        assert_allclose(
            own["information"],
            (((above - below) / 2e-5) ** 2 / p).sum(axis=1),
            rtol=1e-3,
            atol=1e-6,
        )


def test_our_table_survives_a_csv_with_its_codes():
    case = Case("mixed", n=600)
    answers = pd.DataFrame(case.y + (case.counts > 2)).add_prefix("q")
    result = fit(pmcore.irt_model(answers, **case.options))
    table = pd.read_csv(io.StringIO(pmcore.item_table(result).to_csv()))
    for method in ("eap", "map", "wle"):
        found, expected = (
            pmcore.score(own, answers.iloc[:5, ::-1], method) for own in (table, result)
        )
        assert_allclose(found.to_dataarray(), expected.to_dataarray(), atol=1e-8)
    assert pmcore.predict(table, found)["expected_score"].dims == ("person", "item")


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"a1": [1.5], "d": [0.5], "g": [0.0], "u": [1.0]}, {"a": [1.5], "b": [-0.5]}),
        (
            {"a1": [1.5], "d": [0.5], "g": [0.2], "u": [1.0]},
            {"a": [1.5], "b": [-0.5], "c": [0.2], "family": "3pl"},
        ),
        (
            {"a1": [2.0], "d1": [1.0], "d2": [-1.0]},
            {"a": [2.0], "b_1": [-1.0], "b_2": [1.0], "family": "graded"},
        ),
        (
            {"a1": [2.0], "ak0": [0], "ak1": [1], "ak2": [2], "d0": [0], "d1": [1.0], "d2": [0.5]},
            {"a": [2.0], "b_1": [-1.0], "b_2": [0.5], "family": "partial_credit"},
        ),
        ({"disc": [2.0], "diff": [0.5]}, {"a": [2.0], "b": [1.0]}),
        ({"diff": [0.5]}, {"a": [1.0], "b": [0.5]}),
    ],
)
def test_other_packages_columns(theirs, ours):
    found, expected = (pmcore.predict(pd.DataFrame(own), [-1, 0.3]) for own in (theirs, ours))
    assert_allclose(found["probability"], expected["probability"])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"a": [1.0], "b_1": [0.0], "b_2": [1.0]}, "Add a column family"),
        ({"a": [np.nan], "b": [0.0]}, "no value of a"),
        ({"a": [1.0], "b": [0.0], "g": [0.2]}, "IRTpars"),
        ({"disc": [1.0], "diff": [0.0], "lambdas": [0.9]}, "column 'lambdas'"),
    ],
)
def test_an_unclear_table_is_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        pmcore.predict(pd.DataFrame(columns), 0.0)


@pytest.mark.parametrize("kind", ["3pl", "graded", "mixed"])
def test_the_conversion_table_by_enumeration(kind):
    case = Case(kind, n=30, m=5, missing=0.0)
    patterns = np.indices(case.counts).reshape(5, -1).T
    likelihood = (
        pd.DataFrame(np.exp(case.curves(patterns))).groupby(patterns.sum(axis=1)).sum().to_numpy()
    )
    mass, totals = likelihood * np.exp(-(NODES**2) / 2), case.y.sum(axis=1).astype(int)
    mean = mass @ NODES / mass.sum(axis=1)
    found = pmcore.score(table_of(case), case.y, "sum")
    assert_allclose(found["conversion_theta"], mean, atol=1e-5)
    assert_allclose(
        found["conversion_se"] ** 2, mass @ NODES**2 / mass.sum(axis=1) - mean**2, atol=1e-5
    )
    assert_allclose(found["conversion_share"], mass.sum(axis=1) / mass.sum(), atol=1e-6)
    assert_allclose(found["theta"], mean[totals], atol=1e-5)
    assert list(found["sum_score"]) == list(totals)
    mu = np.arange(30) % 2 - 0.5
    own = likelihood[totals] * np.exp(-((NODES - mu[:, None]) ** 2) / 2)
    assert_allclose(
        pmcore.score(table_of(case), case.y, "sum", mu=mu)["theta"],
        own @ NODES / own.sum(1),
        atol=1e-5,
    )


def test_totals_on_a_long_test_and_on_an_incomplete_one():
    table = pd.DataFrame({"a": 1.0, "b": np.linspace(-2, 2, 600), "c": 0.75})
    found = pmcore.score(table, np.tri(2, 600), "sum", mu=0)["conversion_theta"].to_numpy()
    assert np.isfinite(found).all() and (np.diff(found) > 0).all()
    with pytest.raises(ValueError, match=r"1 person\(s\), such as 1, lack some"):
        pmcore.score(table[:2], [[1, 0], [np.nan, 1]], "sum")


def test_person_fit_is_snijders_statistic():
    y, a, b, _ = plain.gentle(0, 50, 30)
    found = pmcore.score(pd.DataFrame({"a": a, "b": b}), y, "map")
    theta = found["theta"].to_numpy()
    logit = np.outer(theta, a) - b
    p = 1 / (1 + np.exp(-logit))
    c = (p * (1 - p) * a * logit).sum(axis=1) / (p * (1 - p) * a**2).sum(axis=1)
    spread = np.sqrt((p * (1 - p) * (logit - c[:, None] * a) ** 2).sum(axis=1))
    assert_allclose(
        found["person_fit"], (((y - p) * logit).sum(axis=1) - c * theta) / spread, atol=2e-3
    )


@pytest.mark.parametrize("method", ["eap", "wle"])
@pytest.mark.parametrize("kind", ["2pl", "mixed"])
def test_person_fit_under_the_model_and_for_careless_answers(kind, method):
    case = Case(kind, n=4000, m=60)
    z = pmcore.score(table_of(case), case.y, method)["person_fit"].to_numpy()
    assert abs(z.mean()) < 0.1 and 0.93 < z.std() < 1.07 and 0.03 < (z < -1.645).mean() < 0.07
    careless = np.random.default_rng(0).integers(0, case.counts, (200, 60))
    assert (pmcore.score(table_of(case), careless, method)["person_fit"] < -1.645).mean() > 0.8


def test_a_posteriors_predictions_average_its_draws():
    model = pmcore.irt_model(plain.gentle(0, 1500, 6)[0])
    result = pmcore.sample(
        model, laplace=True, draws=50, check_draws=0, random_seed=0, progressbar=False
    )
    logit = 2 * result["posterior"]["a"] - result["posterior"]["b"]
    expected = (1 / (1 + np.exp(-logit))).mean(("chain", "draw"))
    assert_allclose(pmcore.predict(result, 2.0)["expected_score"][0], expected)


def test_a_total_of_reverse_keyed_items_is_warned_of():
    table = pd.DataFrame({"a1": [1.5, -1.2, 1.0], "d": 0.0}, ["q1", "q2", "q3"])
    with pytest.warns(UserWarning, match="items 'q2' have negative slopes"):
        pmcore.score(table, [[1, 0, 1]], "sum")
    pmcore.score(table.assign(a1=[1.5, -0.01, 1.0]), [[1, 0, 1]], "sum")


def test_categories_counted_from_zero_are_not_just_called_missing():
    table = pd.DataFrame({"a1": 1.5, "d1": 1.0, "d2": -1.0, "categories": [[1, 2, 3]]}, ["q1"])
    responses = pmcore.as_responses(pd.DataFrame({"q1": [1, 2, 3]}), categories="infer")
    with pytest.raises(ValueError, match="to_pandas"):
        pmcore.score(table, responses.to_pandas())
