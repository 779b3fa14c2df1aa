"""The screen for DIF: its null distribution, its power and its effect sizes."""

import matplotlib.pyplot as plt
import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose
from ordered import Case
from plain import AWKWARD, fit, mode
from scipy.special import expit, softmax

import pmcore

pytestmark = pytest.mark.filterwarnings(f"ignore:{AWKWARD}")


@pytest.mark.parametrize(("kind", "grouped"), [("2pl", True), ("2pl", False), ("mixed", True)])
@pytest.mark.long
def test_groups_that_differ_in_ability_alone(kind, grouped):
    rng, group, tables = np.random.default_rng(0), np.arange(12_000) % 12, []
    for seed in range(4):
        theta = rng.normal(np.linspace(-0.9, 0.9, 12)[group], rng.uniform(0.8, 1.2, 12)[group])
        case = Case(kind, group.size, 18, seed, theta=theta)
        result = fit(pmcore.irt_model(case.y, **case.options, groups=group if grouped else None))
        tables.append(pmcore.dif_table(result, case.y, group))
    p = np.concatenate([table["p_value"].dropna() for table in tables])
    assert p.size > 700 and 0.025 < (p < 0.05).mean() < 0.07 and 0.4 < (p < 0.5).mean() < 0.56
    assert sum(table["flag"].any() for table in tables) <= 1


@pytest.mark.long(by_hand=True)
def test_the_chance_of_any_false_alarm():
    group, alarms = np.arange(6000) % 3, 0
    for seed in range(80):
        theta = np.random.default_rng(seed + 1000).normal(0.6 * group, 1 - 0.1 * group)
        y = plain.gentle(seed, group.size, 15, theta=theta)[0]
        table = pmcore.dif_table(fit(pmcore.irt_model(y, groups=group)), y, group)
        alarms += (table["p_adjusted"] < 0.05).any()
    # A rate of 5% gives 9 or more in under one run of fifty.
    assert alarms < 9


def with_shift(seed, n_groups, stretch=1.0, shift=0.5):
    rng, group = np.random.default_rng(seed), np.arange(2000 * n_groups) % n_groups
    logit = np.outer(rng.normal(-0.4 * (group % 2)), rng.uniform(1, 1.6, 20)) - rng.uniform(
        -1, 1, 20
    )
    logit[group == 1, 3] = stretch * logit[group == 1, 3] - shift
    return (rng.logistic(size=logit.shape) < logit).astype(np.uint8), group


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n_groups", [2, 6])
def test_a_shift_of_a_half_is_found(seed, n_groups):
    y, group = with_shift(seed, n_groups)
    table = pmcore.dif_table(fit(pmcore.irt_model(y, groups=group)), y, group)
    assert set(table.index[table["flag"]]) == ({(3, 1)} if n_groups > 2 else {(3, 0), (3, 1)})
    assert table.loc[(3, 1), "shift"] == pytest.approx(0.5, abs=0.2) and table.loc[(3, 1), "md"] < 0


def test_a_slope_is_found_and_freeing_the_item_clears_it():
    y, group = with_shift(0, 3, stretch=0.5, shift=0.0)
    assert pmcore.dif_table(fit(pmcore.irt_model(y)), y, group).loc[(3, 1), "flag"]
    freed = pmcore.dif_table(fit(pmcore.irt_model(y, groups=group, dif=[3])), y, group)
    assert not freed["flag"].any() and freed.loc[3, "size"].max() < 0.02


def test_the_mean_deviation_and_the_weights_unit():
    y, group = with_shift(0, 2)
    result = fit(pmcore.irt_model(y, groups=group))
    a, b, mu, sigma = (mode(result, name) for name in ("a", "b", "mu", "sigma"))
    own, table = y[group == 1], pmcore.dif_table(result, y, group)
    posterior = softmax(plain.curves(own, a, b, 0.0, mu[1], sigma[1]), axis=1).mean(axis=0)
    expected = own.mean(axis=0) - posterior @ expit(np.outer(plain.NODES, a) - b)
    assert_allclose(table.xs(1, level="group")["md"], expected, atol=2e-4)
    options = {"weights": 100.0 + 800 * group, "weight_type": "sampling"}
    weighted = pmcore.dif_table(pmcore.item_table(result), y, group, **options)
    assert_allclose(weighted["statistic"], table["statistic"], rtol=0.02, atol=0.05)


def test_too_few_answers_are_no_test_and_the_plot_marks_flags():
    y, group = with_shift(0, 4)
    group[:12] = 9
    with pytest.warns(UserWarning, match="20 of 100 rows .* the item 0 in 9"):
        table = pmcore.dif_table(fit(pmcore.irt_model(y)), y, group)
    assert table.xs(9, level="group")["p_value"].isna().all()
    plt.switch_backend("agg")
    axes = pmcore.plot_dif(table, max_items=4).axes[0]
    ((column, row),) = axes.collections[0].get_offsets().astype(int)
    assert (axes.get_yticklabels()[row].get_text(), column) == ("3", 1)
    plt.close("all")


def test_sizes_are_logits_under_any_link_and_on_any_scale():
    y, group = with_shift(0, 2)
    logit, probit = (
        pmcore.item_table(fit(pmcore.irt_model(y, link=k))) for k in ("logit", "probit")
    )
    reported = logit[["a", "difficulty"]] * [0.01, 100] + [0, 500]
    shifts = [pmcore.dif_table(v, y, group).loc[(3, 1), "shift"] for v in (logit, probit, reported)]
    assert_allclose(shifts[1:], shifts[0], rtol=0.07)


def test_integer_labels_of_another_variable_are_not_the_fits_groups():
    y, country = with_shift(0, 3, shift=0.8)
    sex, model = np.arange(len(y)) // 3 % 2, pmcore.irt_model(y, groups=country, dif=[3])
    result = fit(model)
    table = pmcore.dif_table(result, y, sex)
    assert table.loc[3, "size"].max() < 0.25
    assert_allclose(table["md"], pmcore.dif_table(result, y, sex, model=model)["md"], atol=1e-4)
    with pytest.warns(UserWarning, match="only some of the fit's labels"):
        pmcore.dif_table(result, y[1:], sex[1:])
    with pytest.raises(ValueError, match="differ by other groups"):
        pmcore.dif_table(result, y[1:], sex[1:] + 7)
