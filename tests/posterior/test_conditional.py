"""Sampling effects given their variance components."""

import arviz as az
import numpy as np
import pytest
from hierarchies import POSTERIORS, item_hierarchy, schools

import pmcore

QUIET = {"random_seed": 0, "progressbar": False, "chains": 1}


def assert_is_the_posterior(result, build):
    for name, (mean, sd) in POSTERIORS[build].items():
        draws = result["posterior"][name].to_numpy()[0]
        draws = draws.reshape(len(draws), -1)[:, : len(mean)]
        assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.25, name
        squares = (draws - draws.mean(axis=0)) ** 2
        sizes = np.array([az.ess(each[None], method="mean") for each in squares.T])
        noise = squares.std(axis=0) / np.sqrt(sizes) / (2 * draws.std(axis=0))
        assert (np.abs(draws.std(axis=0) - sd) < 0.1 * np.array(sd) + 3 * noise).all(), name


@pytest.mark.filterwarnings("ignore:Do not trust this posterior. R-hat")
@pytest.mark.long
def test_nuts_takes_fewer_gradients_than_in_pymcs_coordinates():
    result = pmcore.sample(item_hierarchy(), draws=500, tune=150, cores=1, **QUIET)
    assert_is_the_posterior(result, item_hierarchy)
    least = min(az.ess(result["posterior"][name].to_numpy()[..., 0]) for name in "ab")
    # The reference run took 22.9 for its worst parameter.
    assert result["sample_stats"]["n_steps"].sum() / least < 22.9
    assert not result["sample_stats"]["diverging"].any()


@pytest.mark.parametrize(("sampler", "centred"), [("laplace", True), ("importance", False)])
@pytest.mark.long
def test_independent_draws_are_right_and_trusted(sampler, centred):
    result = pmcore.sample(schools(centred), sampler=sampler, draws=600, **QUIET)
    assert_is_the_posterior(result, schools)
    assert pmcore.check_posterior(result).trusted
