"""Warnings about a population or its integral that a fit must not leave out."""

import numpy as np
import pymc as pm
import pytest
from plain import AWKWARD, fit, gentle
from scipy import stats

import pmcore
from pmcore._fitting.checks import errors

Y = gentle(0, 2000, 8)[0]


def test_a_rough_integral_is_announced(monkeypatch):
    monkeypatch.setattr(errors, "MOST_ERROR", -1.0)
    with pytest.warns(UserWarning, match="the integral over ability may move"):
        fit(pmcore.irt_model(Y[:400], population="flexible"))


def test_an_origin_that_no_data_fix_is_announced():
    with pm.Model(coords={"person": range(400)}) as model:
        theta = pm.StudentT("z", nu=8, dims="person") + pm.Normal("shift")
        a, b = pm.LogNormal("a", shape=8), pm.Normal("b", shape=8)
        pmcore.IRT("y", theta=theta, a=a, b=b, observed=Y[:400])
    with pytest.warns(UserWarning, match="No data fix the origin.*priors alone"):
        fit(model, expect=[AWKWARD])


def test_a_skewed_population_is_named_by_its_right_side():
    theta = stats.gamma(2, loc=-(2**0.5), scale=0.5**0.5).rvs(5000, np.random.default_rng(1))
    with pytest.warns(UserWarning, match="percentile lies well above"):
        fit(pmcore.irt_model(gentle(0, 5000, 30, theta=theta)[0]))
