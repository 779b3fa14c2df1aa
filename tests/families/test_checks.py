"""A user's family is held to what it declares, and is known by its exact settings."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from plain import AWKWARD, fit
from scipy.special import expit, log_expit

import pmcore
from pmcore._families import names
from pmcore._ops import family_checks

Parameter = pmcore.Family.Parameter
SIDES = np.array([[-1.0], [1.0]])
Y = pmcore.simulate(400, 4, a=1.2, b=0.3, random_seed=0)["responses"].values


@pytest.fixture(autouse=True)
def no_earlier_families(monkeypatch):
    monkeypatch.setattr(names, "_users", {})
    monkeypatch.setattr(family_checks, "_checked", {})


def family(logit=lambda theta, a, b: a * theta - b, kinds=("slope", "intercept"), **declared):
    """Return a right/wrong family with this logit."""
    members = {
        "name": "trial",
        "n_categories": 2,
        "parameters": (Parameter("a", kinds[0], (1, 1)), Parameter("b", kinds[1])),
        "log_probabilities": lambda _, theta, a, b: log_expit(SIDES * logit(theta, a, b)),
        "symbolic": lambda _, theta, a, b: -pt.softplus(-SIDES * logit(theta, a, b)),
    }
    return type("Trial", (pmcore.Family,), members | declared)()


def cubic(theta, a, b):
    return a * theta + 0.3 * theta**3 - b


def located(theta, a, b):
    return a * (theta - b)


def in_own_model(own):
    with pm.Model():
        pmcore.MarginalIRT("y", a=1.0, b=pm.Normal("b", shape=4), family=own, observed=Y)


@pytest.mark.parametrize("build", [lambda own: pmcore.irt_model(Y, own), in_own_model])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_probabilities": lambda _, theta, a, b: expit(SIDES * (a * theta - b))}, "add up"),
        ({"log_probabilities": lambda _, theta, a, b: log_expit(a * theta - b)}, "the shape"),
        ({"log_probabilities": lambda _, theta, a, b: np.log(-a * a) * theta * SIDES}, "NaN"),
        ({"symbolic": lambda _, theta, a, b: -pt.softplus(-SIDES * (a * theta + b))}, "different"),
        ({"logit": cubic, "linear": True}, "not linear in ability"),
        ({"derivatives": lambda _, theta, a, b: np.ones((len(a), 2, 2, theta.size))}, "derivat"),
    ],
)
def test_a_wrong_likelihood_is_refused(build, options, message):
    with pytest.raises(ValueError, match=message):
        build(family(**options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"logit": located}, "kinds"),
        ({"kinds": ("slope", "location")}, "kinds"),
        ({"kinds": ("other", "intercept")}, "kinds"),
        ({"logit": located, "kinds": ("slope", "location"), "linear": True}, "in the parameters"),
        ({"logit": lambda theta, a, b: b - a * theta}, "scored = False"),
        ({"logit": lambda theta, a, b: 8 * (a * theta - b)}, "steepness"),
        ({"logit": lambda theta, a, b: (a * theta - b) ** 3 / 9, "concave": True}, "not concave"),
    ],
)
def test_a_misleading_declaration_is_named(options, message):
    with pytest.warns(UserWarning, match=message):
        pmcore.irt_model(Y, family(**options))


def test_information_is_that_of_the_familys_own_curves():
    with pytest.warns(UserWarning, match="kinds"):
        pmcore.irt_model(Y, family(cubic))
    table, theta = pd.DataFrame({"family": ["trial"], "a": 0.8, "b": 0.3}), np.array([-1.5, 0, 1])
    p = expit(cubic(theta, 0.8, 0.3))
    expected = (0.8 + 0.9 * theta**2) ** 2 * p * (1 - p)
    assert_allclose(pmcore.predict(table, theta)["information"][:, 0], expected, rtol=1e-6)


class Floor(pmcore.Family):
    name, n_categories = "floor", 2
    parameters = Parameter("a", "slope", (1, 1)), Parameter("b", "intercept")

    def __init__(self, ends):
        self.ends = np.array(ends)

    def log_probabilities(self, theta, a, b, xp=np):
        p = self.ends[0] + np.ptp(self.ends) / (1 + xp.exp(xp.clip(b - a * theta, -30, 30)))
        return xp.log(xp.concatenate([1 - p, p], axis=1))

    def symbolic(self, theta, a, b):
        return self.log_probabilities(theta, a, b, pt)


def test_print_options_do_not_merge_families():
    with np.printoptions(precision=1):
        model = pmcore.irt_model(Y, [Floor([0.25, 1])] * 2 + [Floor([0.2, 1])] * 2)
        result = fit(model, expect=[AWKWARD])
    floors = pmcore.predict(result, -100.0)["expected_score"][0]
    assert_allclose(floors, [0.25, 0.25, 0.2, 0.2], atol=1e-6)
    assert names.stored_family("floor(ends=array([0.25, 1.  ]))") == Floor([0.25, 1])


def test_two_families_cannot_share_a_name_unnoticed():
    one, other = family(), family(lambda theta, a, b: 1.5 * (a * theta - b))
    with pytest.raises(ValueError, match="both called trial"):
        pmcore.irt_model(Y, [one, one, other, other])
    with pytest.warns(UserWarning, match="earlier family with other curves"):
        pmcore.irt_model(Y, other)


def test_an_own_family_keeps_a_name_that_is_now_built_in(monkeypatch):
    monkeypatch.setattr(names, "_subclasses", lambda _: ())
    own = family(located, ("slope", "location"))
    monkeypatch.setattr(type(own), "name", "nominal")
    results = [fit(pmcore.irt_model(Y, each, priors="flat")) for each in (own, "nominal")]
    curves = [
        pmcore.predict(source, [-1, 1])["expected_score"]
        for result in results
        for source in (result, pmcore.item_table(result))
    ]
    assert_allclose(curves, [curves[0]] * 4, atol=0.01)
    monkeypatch.setattr(names, "_users", {})
    with pytest.raises(ValueError, match="your own family nominal"):
        pmcore.predict(results[0], 0.0)
