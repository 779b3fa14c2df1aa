"""R mirt's fits of items on several scales, with flat priors."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from factored import matching
from numpy.testing import assert_allclose
from plain import AWKWARD, fit, mode, record

import pmcore

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings(f"ignore:{AWKWARD}")]
FILES = {
    "bfi2": "ordered/bfi2",
    "riasec5000": "ordered/riasec",
    "science": "ordered/science",
    "sat12": "sat12",
}
ROTATIONS = {"oblimin": "oblimin", "varimax": "varimax", "geominQ": "geomin"}


def read(folder, case):
    """Return mirt's fit, its slopes and the answers."""
    theirs = json.loads((folder / "factors" / "reference.json").read_text())["cases"][case]
    items = theirs["items"]
    slopes = pd.DataFrame(items["values"], items["rows"], items["columns"]).filter(regex=r"^a\d")
    y = pd.read_csv(folder / f"{FILES[case.split('_')[0]]}.csv.gz", nrows=theirs["n_persons"])
    return theirs, slopes, y[slopes.index] if slopes.index.isin(y.columns).all() else y


def fitted(folder, case, expect=()):
    theirs, slopes, y = read(folder, case)
    scales, priors = 2 if theirs["kind"] == "exploratory" else slopes, "flat"
    family = "graded" if y.max(axis=None) > 1 else "2pl"
    if case == "sat12_cross":
        priors = {"a": "flat", "b": "flat", "correlation": np.eye(2)}
    result = fit(pmcore.irt_model(y, family, scales=scales, priors=priors), expect=expect)
    assert record(result, "n_parameters") == theirs["n_parameters"]
    return theirs, slopes, result


def gain(result, theirs):
    return record(result, "log_likelihood") - theirs["numpy_check"]["log_likelihood"]


@pytest.mark.parametrize(
    "case", ["bfi2_EN_cross", "riasec5000_cross", "sat12_cross", "sat12_bifactor"]
)
def test_confirmatory_fits(real_data, case):
    theirs, slopes, result = fitted(real_data, case)
    assert abs(gain(result, theirs)) < 0.1
    signs = np.sign((mode(result, "a") * slopes.to_numpy()).sum(axis=0))
    a = slopes.to_numpy()
    loadings = a / np.sqrt(1.702**2 + (a @ theirs["cov"] * a).sum(axis=1, keepdims=True))
    assert_allclose(mode(result, "loading") * signs, loadings, atol=0.01)
    assert_allclose(mode(result, "correlation") * np.outer(signs, signs), theirs["cov"], atol=0.01)


@pytest.mark.parametrize("case", ["bfi2_EN_efa2", "riasec5000_efa2"])
def test_rotated_loadings(real_data, case):
    theirs, _, result = fitted(real_data, case)
    assert abs(gain(result, theirs)) < 0.1
    for name, method in ROTATIONS.items():
        expected, rotated = theirs["rotations"][name], pmcore.rotate(result, method)
        turn = matching(mode(rotated, "loading"), expected["standardised_loadings"])
        assert_allclose(
            mode(rotated, "loading") @ turn, expected["standardised_loadings"], atol=0.01
        )
        correlation = turn.T @ mode(rotated, "correlation") @ turn
        assert_allclose(correlation, expected["factor_correlation"], atol=0.01)


@pytest.mark.parametrize("case", ["bfi2_N_bifactor", "sat12_efa2", "science_efa2"])
def test_where_mirt_did_not_converge(real_data, case):
    theirs, _, result = fitted(real_data, case, expect=[""])
    assert gain(result, theirs) > -0.1


def test_the_testlet_model(real_data):
    theirs, slopes, y = read(real_data, "bfi2_N_testlet")
    with pm.Model() as model:
        a = pm.Flat("slope", shape=12, initval=np.ones(12))[:, None] * (slopes != 0).to_numpy()
        ordered = {"transform": pm.distributions.transforms.ordered}
        b = pm.Flat("b", shape=(12, 4), initval=np.tile(np.arange(4.0), (12, 1)), **ordered)
        sigma = pt.concatenate([[1.0], pm.Uniform("sd", 0, 2, shape=3)])
        pmcore.MarginalIRT("y", a=a, b=b, family="graded", scales=4, sigma=sigma, observed=y)
    # mirt leaves one variance at its lower bound, so only the log-likelihoods can be compared.
    assert gain(fit(model), theirs) > -0.1


def test_the_big_five(real_data):
    y = pd.read_csv(real_data / "factors" / "big5.csv.gz")
    theirs = json.loads((real_data / "factors" / "big5_mirt.json").read_text())
    result = fit(pmcore.irt_model(y[(y > 0).all(axis=1)], "graded", scales=5))
    # mirt's stochastic fit stops thousands short of the maximum, so its loadings are no reference.
    assert record(result, "log_likelihood") > theirs["log_likelihood"]
    main = np.abs(mode(pmcore.rotate(result), "loading")).argmax(axis=1).reshape(5, 10)
    assert (main == main[:, :1]).all() and sorted(main[:, 0]) == [0, 1, 2, 3, 4]
