"""The table of a model's other parameters, for modes and posteriors."""

import numpy as np
import plain
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from plain import fit, mode, se

import pmcore


def test_a_mode():
    y, rng = plain.gentle(0, 1000, 8)[0], np.random.default_rng(0)
    with pm.Model():
        a, b = pm.LogNormal("a", shape=8), pm.Normal("b", 0, 3, shape=8)
        # As many effects as items, and no dims to tell them apart.
        effects, gain = pm.Normal("effects", shape=8), pm.Normal("gain")
        mu = pm.Deterministic(
            "mean", rng.normal(size=(1000, 8)) @ effects + gain * (np.arange(1000) % 2)
        )
        pmcore.MarginalIRT("y", a=a, b=b, mu=mu, observed=y)
        result = fit(None)
    table = pmcore.parameter_table(result)
    assert list(table.index) == [*(f"effects[{k}]" for k in range(8)), "gain"]
    value, error = mode(result, "gain"), se(result, "gain")
    assert_allclose(
        table.loc["gain"], [value, error, value - 1.96 * error, value + 1.96 * error], atol=1e-5
    )
    assert_allclose(pmcore.parameter_table(result, "b")["se"], se(result, "b"))
    with pytest.raises(ValueError, match="no variable 'gains'"):
        pmcore.parameter_table(result, ["gains"])


def test_draws():
    draws = np.random.default_rng(0).gamma(2, size=(2, 500, 2))
    variables = {
        "sd": (("chain", "draw", "group"), draws),
        "theta": (("chain", "draw", "person"), draws),
    }
    table = pmcore.parameter_table(xr.Dataset(variables, {"group": ["A", "B"]}))
    own = draws[..., 1].ravel()
    assert list(table.index) == ["sd[A]", "sd[B]"]
    assert_allclose(
        table.loc["sd[B]"], [own.mean(), own.std(ddof=1), *np.percentile(own, [2.5, 97.5])]
    )
