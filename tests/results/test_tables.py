import numpy as np
import plain
import pytest
from scipy.special import expit, softmax

import pmcore


def test_item_fit_matches_numpy_and_is_near_one_under_the_model():
    theta = np.random.default_rng(1).normal(size=4000)
    y = plain.gentle(0, 4000, 20, theta=theta, missing=0.1)[0]
    result = plain.fit(pmcore.two_pl(y, abilities="marginal"))
    table = pmcore.item_table(result)
    posterior = softmax(plain.curves(y, table["a"].values, table["b"].values), axis=1)
    p = expit(table["a"][3] * plain.NODES - table["b"][3])
    right, wrong = (y[:, 3] == 1) @ posterior, (y[:, 3] == 0) @ posterior
    squares = right * (1 - p) ** 2 + wrong * p**2
    assert table["infit"][3] == pytest.approx(
        squares.sum() / ((right + wrong) @ (p * (1 - p))), 1e-4
    )
    assert table["outfit"][3] == pytest.approx(
        (squares / (p * (1 - p))).sum() / (right + wrong).sum(), 1e-4
    )
    np.testing.assert_allclose(table["proportion_correct"], np.nanmean(y, axis=0))
    np.testing.assert_allclose(table["infit"], 1, atol=0.03)
    assert (table["flags"] == "").all()
    reliability = np.corrcoef(theta, plain.mode(result, "theta"))[0, 1] ** 2
    assert pmcore.fit_summary(result)["reliability"] == pytest.approx(reliability, abs=0.02)


def test_flags_and_fit_on_other_persons():
    rng = np.random.default_rng(2)
    theta = rng.normal(size=4000)
    y, a, b, _ = plain.gentle(0, 4000, 30, theta=theta)
    y[:, 0], y[:, 1], y[:, 2], y[:, 3] = 1, np.nan, 1 - y[:, 2], np.abs(theta - 0.3) < 0.7
    result = plain.fit(pmcore.two_pl(y, abilities="marginal"), expect=[plain.AWKWARD])
    flags = pmcore.item_table(result)["flags"]
    assert list(flags[:4]) == ["constant", "unanswered", "reversed, misfit", "misfit"]
    drifted = plain.responses(rng, 3000, a, b + 2.0 * (np.arange(30) == 9))
    table = pmcore.item_table(result, drifted).iloc[4:]
    assert list(table.index[table["flags"] != ""]) == [9]
    assert (table["n_answers"] == 3000).all()


def test_information_criteria_do_not_apply_to_joint_fits():
    summary = pmcore.fit_summary(plain.fit(pmcore.two_pl(plain.gentle(0, 500, 40)[0])))
    assert np.isnan([summary["aic"], summary["bic"]]).all()
    assert summary["converged"]
