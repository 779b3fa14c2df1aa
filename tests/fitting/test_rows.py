"""The rows that stand for everybody: their weights, their groups and their standardisation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plain import fit, gentle, record

import pmcore
from pmcore._fitting import joint, selection
from pmcore._fitting.problem import Problem
from pmcore._models.compiling.cache import compile_model
from pmcore._models.reading.read import read_model
from pmcore._passes.summary import summarise
from pmcore._persons.population import Normal

Y = gentle(0, 2000, 8)[0]


def test_an_uncalibrated_coreset_stands_for_the_weighted_persons():
    y = gentle(0, 20_000, 8)[0]
    weights = np.where(y[:, 0] == 1, 9.0, 1.0)
    model = pmcore.irt_model(y, weights=weights)
    small = fit(model, coreset_size=2000, calibrate=False, expect=[""])
    assert float(small["coreset"]["weight"].sum()) == pytest.approx(weights.sum(), rel=0.1)


def test_evenly_spaced_rows_keep_their_weights():
    weights = np.where(Y[:, 0] == 1, 3.0, 1.0)
    structure = read_model(pmcore.irt_model(Y, weights=weights))
    summary = summarise(structure.store, structure.itemset)
    problem = Problem(structure, compile_model(structure, jacobian=False), summary)
    rows = selection.evenly_spaced(problem, 500, 0)
    assert_allclose(rows.weights, 4 * weights[rows.index])


def test_a_small_group_is_in_the_coreset():
    group = (np.arange(40_000) < 100).astype(int)
    model = pmcore.irt_model(gentle(0, 40_000, 8)[0], groups=group)
    result = fit(model, coreset_size=2000)
    assert record(result, "coreset_size") <= 4000
    assert group[result["coreset"]["index"]].sum() >= 45


@pytest.mark.parametrize("shifts", [True, False])
def test_standardised_abilities_have_their_priors_moments(shifts):
    rng = np.random.default_rng(0)
    theta, mu = rng.normal(0.3, 0.6, 500), rng.normal(2.0, 1.0, 500)
    terms = joint.moment_terms(theta, Normal(mu, 1.5))
    moments = np.array([np.broadcast_to(term, 500).sum() for term in terms])
    shift, scale = joint.standardisation(moments, shifts, True)
    assert (scale * theta).var() == pytest.approx(mu.var() + 1.5**2)
    assert (shift + scale * theta).mean() == pytest.approx((mu if shifts else theta).mean())
