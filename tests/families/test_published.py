"""Maximum likelihood fits that R mirt has published."""

import json

import numpy as np
import pandas as pd
import plain
import pymc as pm
import pytest
from ordered import Case
from scipy import optimize

import pmcore


@pytest.fixture(scope="module")
def published(real_data):
    sets = json.loads((real_data / "ordered" / "reference.json").read_text())["data_sets"]

    def load(name, result):
        table = pd.read_csv(real_data / "ordered" / sets[name]["file"])
        found = sets[name]["results"][result]
        return table, found.get("our_check", {}) | (found["published"] or {})

    return load


def fitted(y, family, **options):
    result = plain.fit(
        pmcore.irt_model(y, family, priors="flat", **options), expect=[plain.AWKWARD]
    )
    assert plain.record(result, "converged")
    return result


@pytest.mark.parametrize(
    ("result", "family"),
    [(0, ["graded"] * 4), (1, ["partial_credit"] * 4), (2, ["graded"] * 3 + ["partial_credit"])],
)
@pytest.mark.long
def test_science(published, result, family):
    y, expected = published("science", result)
    fit = fitted(y, family)
    assert plain.record(fit, "log_likelihood") == pytest.approx(
        expected["log_likelihood"], abs=0.02
    )
    b, summed = plain.mode(fit, "b"), np.array(family)[:, None] == "partial_credit"
    found = np.column_stack([plain.mode(fit, "a"), -np.where(summed, b.cumsum(axis=1), b)])
    # mirt's EM stops short on the third item, by up to 0.08. Plain NumPy says which is the top.
    case, theirs = Case("graded", n=1, m=4), np.array(expected["a_d1_d2_d3"])
    case.families, (case.y, counts) = family, np.unique(y, axis=0, return_counts=True)

    def loss(x):
        a, d = x.reshape(4, 4)[:, 0], x.reshape(4, 4)[:, 1:]
        items = {"a": a, "b": -np.where(summed, np.diff(d, prepend=0), d)}
        return -counts @ case.marginal_rows(items=items)

    np.testing.assert_allclose(found, theirs, rtol=0.016, atol=0.005)
    assert loss(found) < loss(theirs)
    assert np.abs(optimize.approx_fprime(found.ravel(), loss, 1e-6)).max() < 1e-3
    if "se_observed_information" in expected:
        errors = np.column_stack([plain.se(fit, "a"), plain.se(fit, "b")])
        np.testing.assert_allclose(errors, expected["se_observed_information"], rtol=0.05)


@pytest.mark.long
def test_science_with_one_slope(published):
    y, expected = published("science", 3)
    slope = {"a": lambda name, dims: pm.HalfFlat(name), "b": "flat"}
    fit = plain.fit(pmcore.irt_model(y, "graded", priors=slope))
    assert plain.record(fit, "log_likelihood") == pytest.approx(
        expected["log_likelihood"], abs=0.02
    )


CHOICES = [f"b{k}" for k in range(17, 25)]


@pytest.mark.parametrize(
    ("name", "result", "family", "columns"),
    [
        ("czmatura_sample", 0, "partial_credit", "b"),
        ("czmatura_sample", 1, "3pl", "b"),
        ("riasec", 0, "graded", "R"),
        ("riasec", 1, "graded", "I"),
        ("lsat7", 1, "probit", ""),
        pytest.param("metabench_arc_4pl", 0, "4pl", "", marks=pytest.mark.long(by_hand=True)),
    ],
)
@pytest.mark.long
def test_log_likelihoods(published, name, result, family, columns):
    table, expected = published(name, result)
    y, link = table.filter(regex=f"^{columns}"), "probit" if family == "probit" else "logit"
    if family == "3pl":
        family = {item: "3pl" if item in CHOICES else "partial_credit" for item in y}
    fit = fitted(y, "2pl" if family == "probit" else family, link=link)
    assert plain.record(fit, "log_likelihood") > expected["log_likelihood"] - 0.15
    if "eap_first_six" in expected:
        np.testing.assert_allclose(
            plain.mode(fit, "theta")[:6], expected["eap_first_six"], atol=0.01
        )


def test_every_czech_ability(published):
    table, _ = published("czmatura", 0)
    y = table.filter(regex="^b")
    fit = fitted(y, "partial_credit")
    for found in (fit["abilities"], pmcore.score(fit, y)):
        np.testing.assert_allclose(found["theta"], table["published_eap"], atol=0.01)
        np.testing.assert_allclose(found["se"], table["published_se"], atol=0.01)
