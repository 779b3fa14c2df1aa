"""A population whose shape is learned, and the warning of a normal one."""

import numpy as np
import pytest
from plain import fit, gentle, mode
from scipy import stats

import pmcore

SKEWED = stats.gamma(2, loc=-(2**0.5), scale=0.5**0.5)


def data(n, shift=0.0):
    theta = SKEWED.rvs(n, np.random.default_rng(1)) + shift
    return gentle(0, n, 30, theta=theta)[0], theta


def test_a_normal_fit_warns_of_a_skewed_population_only():
    with pytest.warns(UserWarning, match='clearly not normal.*population="flexible"'):
        fit(pmcore.irt_model(data(5000)[0]))
    assert fit(pmcore.irt_model(gentle(0, 5000, 30)[0]))["optimizer_result"]["converged"]


@pytest.mark.long
def test_the_shape_and_the_groups_are_recovered():
    group = np.arange(2000) % 2
    y, theta = data(2000, 0.5 * group)
    model = pmcore.irt_model(y, groups=group, population="flexible")
    result = fit(model)
    table = pmcore.parameter_table(result, "mu").iloc[1]
    assert abs(table["estimate"] - 0.5) < 3 * table["se"]
    drawn = pmcore.sample_abilities(result, model, draws=2, random_seed=0)["posterior"]["theta"]
    tails = np.array([0.01, 0.99])
    ours, true = np.quantile(drawn, tails), np.quantile(theta, tails)
    normal = stats.norm(theta.mean(), theta.std()).ppf(tails)
    assert (np.abs(ours - true) < np.abs(normal - true) / 2).all()
    scores = pmcore.score(result, y, groups=group)
    np.testing.assert_allclose(scores["theta"], mode(result, "theta"), atol=0.01)


def test_an_unknown_population_is_refused():
    with pytest.raises(ValueError, match='"flexible"'):
        pmcore.irt_model(gentle(0, 50, 5)[0], population="skewed")
