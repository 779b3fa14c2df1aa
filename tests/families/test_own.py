"""Families of a user's own that differ in kind from the built-in ones, and anchors by threshold."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from ordered import Case, Nominal
from plain import AWKWARD, fit, mode, record, se
from scipy.special import log_expit, log_softmax

import pmcore

Parameter = pmcore.Family.Parameter


class Rasch(pmcore.Family):
    name, n_categories, concave = "own_rasch", 2, True
    parameters = (Parameter("b", "location"),)

    def log_probabilities(self, theta, b, a=1.0):
        return log_expit(a * (theta - b) * np.array([[-1], [1]]))

    def symbolic(self, theta, b, a=1.0):
        return -pt.softplus(a * (theta - b) * np.array([[1], [-1]]))


class Located(Rasch):
    name = "located"
    parameters = (Parameter("a", "slope", (1.5, 1.5)), Parameter("b", "location"))


class RatingScale(pmcore.Family):
    name, concave = "own_rating_scale", True
    parameters = (
        Parameter("b", "location"),
        Parameter("tau", "other", per_threshold=True, shared=True),
    )

    def log_probabilities(self, theta, b, tau):
        return log_softmax(np.pad(theta - b - tau, ((0, 0), (1, 0), (0, 0))).cumsum(axis=1), axis=1)

    def symbolic(self, theta, b, tau):
        steps = pt.concatenate([0 * (theta - b), theta - b - tau], axis=1)
        return pt.special.log_softmax(steps.cumsum(axis=1), axis=1)


B = np.linspace(-1, 3, 10)
THETA = np.random.default_rng(0).normal(1, 2, 2000)


@pytest.mark.parametrize(("family", "slopes"), [(Rasch(), {}), (Located(), {"a": 0.7})])
def test_anchors_by_difficulty_free_the_population(family, slopes):
    y = pmcore.simulate(2000, 10, family=family, b=B, theta=THETA, random_seed=0, **slopes)
    anchors = pd.DataFrame({"difficulty": B, **slopes}).iloc[::3]
    result = fit(pmcore.irt_model(y["responses"], family, anchors=anchors))
    np.testing.assert_allclose(mode(result, "b")[::3], B[::3])
    for name, true in (("mu", THETA.mean()), ("sigma", THETA.std())):
        assert abs(mode(result, name) - true) < 3 * se(result, name) < 0.4


def test_shared_thresholds_are_one_each():
    tau = np.array([-1.5, 0, 1.5])
    given = {"b": B, "tau": np.tile(tau, (10, 1)), "theta": THETA}
    y = pmcore.simulate(2000, 10, family=RatingScale(), random_seed=0, **given)["responses"]
    result = fit(pmcore.irt_model(y, RatingScale(), priors={"mu": 1, "sigma": 2, "b": B}))
    np.testing.assert_allclose(mode(result, "tau"), given["tau"], atol=0.15)


@pytest.mark.long
def test_each_family_keeps_its_own_bounds_in_any_order():
    a = np.vstack([np.tile([1.2, np.nan], (5, 1)), np.tile([-1.0, 1.5], (2, 1))])
    family = ["2pl"] * 5 + [Nominal()] * 2
    y = pmcore.simulate(3000, 7, family=family, a=a, n_categories=3, random_seed=0)[
        "responses"
    ].values
    one, other = fit(pmcore.irt_model(y, family)), fit(pmcore.irt_model(y[:, ::-1], family[::-1]))
    assert record(one, "log_likelihood") == pytest.approx(record(other, "log_likelihood"), abs=0.01)
    np.testing.assert_allclose(mode(one, "a"), a, atol=0.35)
    anchored = fit(pmcore.irt_model(y, family, anchors=pmcore.item_table(one).iloc[3:]))
    np.testing.assert_allclose(mode(anchored, "a")[3:], mode(one, "a")[3:])


CASE = Case("mixed", n=800, m=4, missing=0)


@pytest.mark.long
def test_anchors_and_starts_of_a_mixed_test():
    anchors = {3: {"a": 1.0, "b": 0.3}, 0: {"a": 1.0, "b": [-1, 1]}}
    model = pmcore.irt_model(CASE.y, **CASE.options, anchors=anchors)
    result = fit(model, expect=[AWKWARD])
    np.testing.assert_allclose(mode(result, "b")[[0, 0, 3], [0, 1, 0]], [-1, 1, 0.3])
    again = fit(model, start={name: mode(result, name) for name in "ab"}, expect=[AWKWARD])
    np.testing.assert_allclose(mode(again, "b"), mode(result, "b"), atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"anchors": {2: {"a": 1.0, "difficulty": 0.5}}}, "several thresholds"),
        ({"anchors": {0: {"b": [1, 0]}}}, "must increase"),
        ({"anchors": {0: {"b_1": 1}}}, "all of them, or none"),
        ({"bounds": {"b": (-6, 6)}}, "cannot also be bounded"),
    ],
)
def test_thresholds_that_cannot_be_meant_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pmcore.irt_model(CASE.y, **CASE.options, **options)


def test_a_derived_value_may_be_one_for_all_items():
    class Marked(Rasch):
        def derived(self, b):
            return {"pass_mark": np.full((1, 1, 1), 0.25), "easiness": -b}

    y = pmcore.simulate(500, 6, a=1.0, random_seed=0)["responses"].to_numpy()
    result = fit(pmcore.irt_model(y, Marked()), expect=[AWKWARD])
    np.testing.assert_array_equal(mode(result, "pass_mark"), np.full(6, 0.25))
    np.testing.assert_allclose(mode(result, "easiness"), -mode(result, "b"))
