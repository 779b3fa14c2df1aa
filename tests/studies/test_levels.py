"""The statistics hold their level under booklets, routing, unequal groups and weights."""

import numpy as np
import pandas as pd
import plain
import pytest
from designs import DESIGNS, survey
from numpy.testing import assert_allclose
from plain import AWKWARD, fit
from scipy import stats

import pmcore

pytestmark = pytest.mark.filterwarnings(
    f"ignore:{AWKWARD}", "ignore:.*too few answers for a test", "ignore:Which items a person"
)


@pytest.mark.parametrize(
    "design", [d if d == "routed" else pytest.param(d, marks=pytest.mark.long) for d in DESIGNS]
)
def test_sound_items_raise_no_alarm(design):
    y, group, options = survey(design, 0, 12_000)
    result = fit(pmcore.irt_model(y, **options))
    tables = [pmcore.dif_table(result, y, group), pmcore.local_dependence(result, y)]
    tables += [] if design == "omitted" else [pmcore.item_fit(result, y)]
    # Over all designs there are 30 tests at this level, so chance fails one in 30 seeds.
    assert min(table["p_adjusted"].min() for table in tables) > 0.001
    assert all(table["p_value"].mean() > 0.25 for table in tables)
    # A normal population is part of the model as a whole.
    assert (pmcore.model_fit(result, y)["p_value"] > 0.001) == (design != "skewed group")


@pytest.mark.long
def test_the_null_distribution_of_m2():
    rng, items = np.random.default_rng(0), pd.DataFrame({"a1": np.linspace(1, 2, 8), "d": 0.3})
    p_values = []
    for k in range(100):
        y = plain.responses(
            rng, 2000, items["a1"].to_numpy(), -items["d"].to_numpy(), missing=0.3 * (k % 2)
        )
        p_values.append(pmcore.model_fit(items, y)["p_value"])
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


@pytest.mark.long
def test_a_flexible_population_is_no_misfit():
    theta = np.random.default_rng(0).gamma(3, size=12_000) / 3**0.5 - 3**0.5
    y, group = plain.gentle(1, theta.size, 15, theta=theta)[0], np.arange(theta.size) % 2
    result = fit(pmcore.irt_model(y, population="flexible"))
    assert least_p_value(result, y, group) > 0.01 and pmcore.model_fit(result, y)["p_value"] > 0.01


def cross_loaded(rng, group):
    """Return logits on two scales that share three of twelve items, and the argument for those."""
    a = np.linspace(0.9, 1.8, 24).reshape(12, 2)[:, ::-1]
    a = a * np.transpose([np.arange(12) < 8, np.arange(12) > 4])
    theta = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], group.size) - 0.5 * group[:, None]
    return theta @ a.T - np.linspace(1, -1, 12), {"x": range(8), "z": range(5, 12)}


@pytest.mark.long
def test_the_null_distribution_on_several_scales():
    rng = np.random.default_rng(0)
    logits, scales = cross_loaded(rng, np.zeros(50 * 1000))
    y = rng.logistic(size=logits.shape) < logits
    result = fit(pmcore.irt_model(y, scales=scales))
    p_values = [pmcore.model_fit(result, part)["p_value"] for part in np.split(y, 50)]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*may come from a skewed group")
def test_items_on_several_scales():
    rng, group = np.random.default_rng(0), np.arange(20_000) % 2
    logits, scales = cross_loaded(rng, group)
    y = rng.logistic(size=logits.shape) < logits
    result = fit(pmcore.irt_model(y, groups=group, scales=scales))
    assert least_p_value(result, y, group) > 0.01
    assert pmcore.model_fit(result, y, groups=group)["p_value"] > 0.01
    logits[group == 1, 6] -= 0.6
    y = rng.logistic(size=logits.shape) < logits
    assert pmcore.dif_table(result, y, group).loc[(6, 1), "shift"] == pytest.approx(0.6, abs=0.2)
    y[::3, 1] = y[::3, 0]
    assert pmcore.local_dependence(result, y, groups=group)["z"].idxmax() == (0, 1)


def least_p_value(result, y, group):
    tables = (
        pmcore.item_fit(result, y),
        pmcore.local_dependence(result, y),
        pmcore.dif_table(result, y, group),
    )
    return min(table["p_adjusted"].min() for table in tables)


def test_forms_by_group_after_a_fit_without_groups():
    y, group, _ = survey("forms by group", 0, 12_000)
    table = pmcore.dif_table(fit(pmcore.irt_model(y)), y, group)
    assert table["p_adjusted"].min() > 0.01 and table["size"].max() < 0.25


def test_one_routed_booklet_passed_alone():
    y = pd.DataFrame(plain.gentle(0, 12_000, 18)[0]).add_prefix("q")
    high = y.iloc[:, :6].sum(axis=1).to_numpy() > 3
    y.iloc[high, 12:], y.iloc[~high, 6:12] = np.nan, np.nan
    table = pmcore.item_fit(fit(pmcore.irt_model(y)), y.loc[high, :"q11"])
    assert table["p_adjusted"].min() > 0.01 and table["p_value"][6:].notna().all()


def test_sampling_weights_follow_the_fitted_responses():
    y, group, options = survey("two-phase weights", 0)
    result, weights = fit(pmcore.irt_model(y, **options)), options["weights"]
    columns = ["infit", "rmsd"]
    assert_allclose(
        pmcore.item_table(result, y)[columns], pmcore.item_table(result)[columns], atol=1e-4
    )
    with pytest.warns(UserWarning, match="all rows get the same weight"):
        pmcore.item_table(result, y[1:], groups=group[1:])
    whole, expected = np.round(3000 * weights), pmcore.local_dependence(result, y)
    assert_allclose(
        pmcore.local_dependence(result, y, weights=whole, weight_type="sampling"), expected
    )
    with pytest.warns(UserWarning, match="taken as sampling weights"):
        assert_allclose(pmcore.local_dependence(result, y, weights=whole), expected)
    counted = pmcore.local_dependence(result, y, weights=whole, weight_type="counts")
    assert_allclose(counted["n_answers"], whole.sum())
    with pytest.raises(ValueError, match="weight_type is 'survey'"):
        pmcore.item_fit(result, y, weight_type="survey")
