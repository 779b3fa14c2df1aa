"""S-X2 and Q3, against plain NumPy, their null distributions and planted faults."""

import numpy as np
import pandas as pd
import plain
import pytest
from numpy.testing import assert_allclose
from ordered import NODES, Case
from plain import AWKWARD, fit, mode
from scaled import Scales
from scipy.special import softmax

import pmcore
from pmcore._scoring.significance import adjusted

pytestmark = pytest.mark.filterwarnings(f"ignore:{AWKWARD}")


def fitted(case):
    result = fit(pmcore.irt_model(case.y, **case.options))
    return result, {name: mode(result, name) for name in case.items}


@pytest.mark.parametrize("kind", ["2pl", "graded"])
def test_s_x2_by_enumeration(kind):
    case = Case(kind, n=60_000, m=4, missing=0.0, steep=0.7)
    (result, items), patterns = fitted(case), np.indices(case.counts).reshape(4, -1).T
    chances, table = (
        np.exp(case.curves(patterns, items) - NODES**2 / 2).sum(axis=1),
        pmcore.item_fit(result, case.y),
    )
    for i in range(4):
        observed = pd.crosstab(case.y.sum(axis=1), case.y[:, i]).to_numpy()
        joint = pd.crosstab(patterns.sum(axis=1), patterns[:, i], chances, aggfunc="sum").to_numpy()
        expected = (joint / np.nansum(joint, 1, keepdims=True) * observed.sum(1, keepdims=True))[
            1:-1
        ]
        assert np.nanmin(expected) > 1
        assert table["s_x2"][i] == pytest.approx(
            np.nansum((observed[1:-1] - expected) ** 2 / expected), rel=1e-4
        )
        assert table["df"][i] == np.isfinite(expected).sum() - len(expected) - case.counts[i]
    distinct, counts = np.unique(case.y, axis=0, return_counts=True)
    assert_allclose(pmcore.item_fit(result, distinct, weights=counts)["s_x2"], table["s_x2"])


def test_q3_in_numpy():
    case = Case("mixed", n=800)
    result, items = fitted(case)
    theta = softmax(case.curves(items=items) - NODES**2 / 2, axis=1) @ NODES
    expected = np.column_stack([p @ np.arange(p.shape[1]) for p in case.tables(theta, items)])
    table, upper = pmcore.local_dependence(result, case.y), np.triu_indices(6, 1)
    assert_allclose(
        table["q3"], pd.DataFrame(case.y - expected).corr().to_numpy()[upper], atol=1e-4
    )
    given = np.isfinite(case.y).astype(int)
    assert list(table["n_answers"]) == list((given.T @ given)[upper])


@pytest.mark.parametrize(
    ("kind", "n"),
    [
        ("2pl", 1000),
        ("graded", 1000),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in (("2pl", 100_000), ("mixed", 3000))
        ),
    ],
)
def test_both_under_the_model(kind, n):
    p_values, z = [], []
    for seed in range(5):
        case = Case(kind, n, 24, seed, missing=0.0)
        result = fitted(case)[0]
        p_values += list(pmcore.item_fit(result, case.y)["p_value"])
        z += list(pmcore.local_dependence(result, case.y)["z"])
    assert (np.array(p_values) < 0.05).mean() < 0.11 and 0.41 < np.mean(p_values) < 0.6
    assert abs(np.mean(z)) < 0.1 and 0.85 < np.std(z) < 1.05


def test_planted_faults_stand_out_by_their_effect_sizes():
    rng = np.random.default_rng(5)
    y = plain.gentle(0, 30_000, 15, theta=(theta := rng.normal(size=30_000)))[0]
    y[:, 0] = rng.random(30_000) < 0.3 + 0.7 * (theta > 0.8)
    y[:, 9] = np.where(rng.random(30_000) < 0.4, y[:, 8], y[:, 9])
    result = fit(pmcore.irt_model(y))
    items, pairs = pmcore.item_fit(result, y), pmcore.local_dependence(result, y)
    assert items["rmsea"].idxmax() == 0 and items["p_adjusted"][0] < 1e-6
    assert list(pairs.index[pairs["q3_adjusted"] > 0.2]) == [(8, 9)] and pairs["z"].idxmax() == (
        8,
        9,
    )


@pytest.mark.long
def test_groups_and_scales_are_no_misfit():
    group = np.arange(40_000) % 2
    test = Scales(["3pl", "graded"], 40_000, 8, mu=2.0 * group[:, None], missing=0.0)
    model = pmcore.irt_model(test.y, **test.options, groups=group)
    result = fit(model)
    assert pmcore.item_fit(result, test.y)["p_adjusted"].min() > 0.01
    pairs = pmcore.local_dependence(result, model=model)
    assert len(pairs) == 2 * 28 and pairs["p_adjusted"].min() > 0.01
    with pytest.warns(UserWarning, match="Pass groups="):
        pmcore.local_dependence(result, test.y[:100])


def test_a_few_omitted_answers_leave_s_x2_to_the_complete_rows():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"slope": 1.5, "difficulty": np.linspace(-1, 1, 6)})
    y = plain.responses(rng, 2000, np.full(6, 1.5), np.linspace(-1.5, 1.5, 6)).astype(float)
    y[rng.random(y.shape) < 0.02] = np.nan
    found, complete = (pmcore.item_fit(table, v) for v in (y, y[~np.isnan(y).any(axis=1)]))
    assert found["df"].equals(complete["df"])
    # The takers' own distribution of ability stands in for the normal one.
    assert_allclose(found["s_x2"], complete["s_x2"], rtol=0.1)


def test_s_x2_needs_complete_rows():
    with pytest.raises(ValueError, match="S-X2 needs everybody to answer the same items"):
        pmcore.item_fit(pd.DataFrame({"a": 1.0, "b": [0.0, 1.0]}), [[1, np.nan]])


def test_holms_adjusted_p_values_never_fall():
    found = adjusted(np.array([0.011, np.nan, 0.01, 0.04, 0.012]))
    np.testing.assert_allclose(found, [0.04, np.nan, 0.04, 0.04, 0.04])
