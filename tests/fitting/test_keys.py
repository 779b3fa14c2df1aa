"""Reverse-keyed items get negative slopes, and most of a scale's items decide its direction."""

import numpy as np
import pandas as pd
import plain
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plain import AWKWARD, fit, mode, record

import pmcore


def likert(n, m, seed=0, **options):
    made = pmcore.simulate(
        n, m, family="graded", n_categories=3, a=1.4, random_seed=seed, **options
    )
    return np.asarray(made["responses"])


def recoded(y, reverse):
    return np.where(reverse, np.nanmax(y, axis=0) - y, y)


Y = likert(800, 6)


@pytest.mark.parametrize(
    ("reverse", "signs"),
    [
        ([0, 1, 0, 0, 1, 0], [1, -1, 1, 1, -1, 1]),
        ([1, 1, 0, 1, 1, 0], [1, 1, -1, 1, 1, -1]),
        ([1, 0, 1, 0, 1, 0], [1, -1, 1, -1, 1, -1]),
    ],
    ids=["few", "most", "half"],
)
def test_recoding_items_changes_only_the_signs(reverse, signs):
    usual = fit(pmcore.irt_model(Y, "graded"))
    with pytest.warns(UserWarning, match="negative slopes"):
        raw = fit(pmcore.irt_model(recoded(Y, reverse), "graded"))
    assert_allclose(mode(raw, "a"), signs * mode(usual, "a"), atol=1e-3)
    assert record(raw, "log_likelihood") == pytest.approx(record(usual, "log_likelihood"), abs=1e-2)
    assert_array_equal(pmcore.item_table(raw)["flags"] == "reversed", np.less(signs, 0))


def test_an_anchor_outranks_the_other_items():
    model = pmcore.irt_model(recoded(Y, [1, 0, 0, 0, 0, 0]), "graded", anchors={0: {"a": 1.4}})
    assert (mode(fit(model, expect=[AWKWARD]), "a")[1:] < -1).all()


def test_right_wrong_items_stay_positive_beside_ordered_ones():
    y = recoded(np.c_[Y[:, :4], Y[:, 4:] > 0], [0, 1, 0, 0, 1, 0])
    model = pmcore.irt_model(y, ["graded"] * 4 + ["2pl"] * 2)
    assert [rv.name for rv in model.free_RVs] == ["a", "b_free"]
    with pytest.warns(UserWarning, match="check their keys"):
        found = mode(fit(model), "a")
    assert_array_equal(np.sign(found.round(3)), [1, -1, 1, 1, 0, 1])


@pytest.mark.long
def test_signs_carry_along_a_chain_of_booklets_with_counts():
    rng = np.random.default_rng(0)
    a = rng.uniform(1, 2, 26) * np.tile([1, -1], 13)
    y = plain.responses(rng, 6000, a, rng.normal(0, 0.7, 26))
    first = 4 * (np.arange(6000) // 1000)[:, None]
    y[(np.arange(26) < first) | (np.arange(26) >= first + 6)] = -1
    rows, counts = np.unique(y, axis=0, return_counts=True)
    model = pmcore.irt_model(np.where(rows < 0, np.nan, rows), priors="flat", weights=counts)
    assert_allclose(mode(fit(model, expect=[AWKWARD]), "a"), a, atol=0.7)


@pytest.mark.long
def test_a_raw_questionnaire_of_five_scales(real_data):
    y = pd.read_csv(real_data / "factors" / "big5.csv.gz").replace(0, np.nan).iloc[:1500]
    model = pmcore.irt_model(y, "graded", scales=[name[0] for name in y])
    table = pmcore.item_table(fit(model, expect=[AWKWARD]))
    keys = {
        "E": (2, 4, 6, 8, 10),
        "N": (2, 4),
        "A": (1, 3, 5, 7),
        "C": (2, 4, 6, 8),
        "O": (2, 4, 6),
    }
    published = [f"{scale}{number}" for scale, numbers in keys.items() for number in numbers]
    assert list(table.index[table["flags"].str.contains("reversed")]) == published
    assert list(table.index[table["a"] < 0]) == published
    assert table["a"].abs().min() > 0.5
