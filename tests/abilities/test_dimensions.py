"""Terms around abilities on two scales, against a product grid in NumPy."""

import factored
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from plain import fit, mode, record, rms_shift, se
from scipy.special import log_expit, logsumexp

import pmcore

N, RNG = 300, np.random.default_rng(0)
TRUE = RNG.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], N)
SCALES = np.repeat(["first", "second"], 4)
PLAIN = np.repeat(np.eye(2), 4, axis=0)
CROSSED = PLAIN + np.outer(np.arange(8) == 0, [0, 0.6])
Y = (RNG.logistic(size=(N, 8)) < 1.5 * TRUE @ CROSSED.T).astype(int)
GRADE = TRUE @ [0.5, 0.3] + RNG.normal(0, 0.8, N)


def model_of(pattern, outcome):
    with pm.Model(coords={"person": range(N)}) as model:
        rho, one = pm.Uniform("rho", -1, 1), pm.Normal("one", dims="person")
        other = rho * one + pm.math.sqrt(1 - rho**2) * pm.Normal("other", dims="person")
        theta = pm.math.stack([one, other], axis=1)
        a, b = pm.Normal("a", 1.5, 0.5, shape=8), pm.Normal("b", shape=8)
        items = {"a": a, "scales": SCALES} if pattern is PLAIN else {"a": a[:, None] * pattern}
        pmcore.IRT("y", theta=theta, b=b, observed=Y, **items)
        if outcome:
            pm.Normal("grade", theta @ pm.Normal("g", shape=2), 0.8, observed=GRADE)
    return model


@pytest.mark.parametrize("pattern", [PLAIN, pytest.param(CROSSED, marks=pytest.mark.long)])
def test_an_outcome_of_two_abilities_matches_a_product_grid(pattern):
    model = model_of(pattern, True)
    result = fit(model)
    z = np.stack(np.meshgrid(*[np.linspace(-6, 6, 31)] * 2), axis=-1).reshape(-1, 2)

    def log_posterior(x):
        rho, a, b, g = x[0], x[1:9], x[9:17], x[17:]
        theta = z @ [[1, rho], [0, np.sqrt(1 - rho**2)]]
        logit = theta @ (a[:, None] * pattern).T - b
        joint = Y @ log_expit(logit.T) + (1 - Y) @ log_expit(-logit.T) - (z**2).sum(axis=1) / 2
        joint -= ((GRADE[:, None] - theta @ g) / 0.8) ** 2 / 2
        return logsumexp(joint, axis=1).sum() - 2 * np.sum((a - 1.5) ** 2) - (b @ b + g @ g) / 2

    x, errors = (np.hstack([of(result, k) for k in ("rho", "a", "b", "g")]) for of in (mode, se))
    rises = [log_posterior(x + step) - log_posterior(x - step) for step in 0.01 * np.diag(errors)]
    assert record(result, "converged") and np.abs(rises).max() / 0.02 < 0.1
    assert abs(x[0] - 0.5) < 3 * errors[0]
    drawn = pmcore.sample_abilities(result, model, draws=20, random_seed=0)["posterior"]["one"]
    scores = (drawn - result["abilities"]["theta"][:, 0]) / result["abilities"]["se"][:, 0]
    assert abs(scores.mean()) < 0.05 and scores.std() == pytest.approx(1, abs=0.05)


def test_a_normal_population_on_two_scales_needs_no_terms():
    with pm.Model() as model:
        rho, a = pm.Uniform("rho", -1, 1), pm.Normal("a", 1.5, 0.5, shape=8)
        options = {"scales": SCALES, "correlation": np.eye(2) + rho * (1 - np.eye(2))}
        pmcore.MarginalIRT("y", a=a, b=pm.Normal("b", shape=8), observed=Y, **options)
    result = fit(model_of(PLAIN, False))
    assert "integration_level" not in result["optimizer_result"]
    assert rms_shift(fit(model), result, ["rho", "a", "b"]) < 0.02


@pytest.mark.long
def test_named_abilities_under_cross_loadings_are_scored_through_the_model():
    a, covariance = 1.5 * CROSSED, np.array([[1, 0.5], [0.5, 1]])
    with pm.Model(coords={"person": range(N), "scale": ["x", "y"]}) as model:
        theta = pm.MvNormal("theta", np.zeros(2), covariance, dims=("person", "scale"))
        pmcore.IRT("y", theta=theta, a=a, b=pm.Normal("b", shape=8), observed=Y)
        pm.Normal("grade", theta @ [0.5, 0.3], 0.8, observed=GRADE)
    result = fit(model)
    assert_allclose(mode(result, "theta"), result["abilities"]["theta"], atol=1e-6)
    _, points, mass = factored.posterior(Y, "2pl", a, mode(result, "b"), covariance)
    away = points - (mass @ points)[:, None]
    scores = pmcore.score(result, Y, model=model)
    assert_allclose(scores["theta"], mass @ points, atol=0.01)
    assert_allclose(scores["covariance"], np.einsum("jq,jqk,jqh->jkh", mass, away, away), atol=0.01)
    q3, plain = (pmcore.local_dependence(result, Y, model=each) for each in (model, None))
    assert_allclose(q3["q3"].sort_index(), plain["q3"].sort_index(), atol=0.01)
    with pytest.raises(ValueError, match='Use "eap", or leave out model='):
        pmcore.score(result, Y, "map", model=model)
