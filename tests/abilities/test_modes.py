"""Modes of models with terms around ability, against a dense grid in NumPy."""

import numpy as np
import pytest
from plain import fit, long_cases, mode, record, se
from scipy.special import softmax
from scipy.stats import skewnorm
from with_terms import CASES, GRID, case, fitted, flat, named, parameters

import pmcore


def _slopes(function, x, step=1e-4):
    moves = step * np.eye(x.size)
    return np.array([function(x + move) - function(x - move) for move in moves]) / (2 * step)


def _covariance(function, x, step=1e-3):
    """Invert the second differences, of which the diagonal's serve twice."""
    moves, middle = step * np.eye(x.size), function(x)
    hessian = np.zeros((x.size, x.size))
    for j, k in zip(*np.triu_indices(x.size), strict=True):
        move = moves[j] + moves[k]
        hessian[j, k] = hessian[k, j] = function(x + move) + function(x - move) - 2 * middle
    alone = hessian.diagonal() / 4
    return np.linalg.inv((alone[:, None] + alone - hessian) / (2 * step**2))


@pytest.mark.parametrize("name", CASES)
def test_mode_errors_and_abilities_are_those_of_a_dense_grid(name):
    own, result = case(name), fitted(name)
    p = parameters(result, own.model)

    def log_posterior(x):
        return own.log_posterior(named(x, p))

    covariance = _covariance(log_posterior, flat(p))
    errors = np.sqrt(covariance.diagonal())
    assert record(result, "converged") and record(result, "integration_error") < 0.1
    assert np.abs(covariance @ _slopes(log_posterior, flat(p)) / errors).max() < 0.1
    np.testing.assert_allclose(flat({k: se(result, k) for k in p}), errors, rtol=0.02)
    assert record(result, "log_likelihood") == pytest.approx(own.loglik(p).sum(), abs=0.1)
    mass = softmax(own.log_joint(p), axis=1)
    np.testing.assert_allclose(mode(result, "theta"), mass @ GRID, atol=0.02)
    np.testing.assert_allclose(
        se(result, "theta"), np.sqrt(mass @ GRID**2 - (mass @ GRID) ** 2), rtol=0.05
    )


@pytest.mark.parametrize("name", long_cases(["outcomes"], ["long rows", "beside"]))
def test_a_coreset_gives_the_full_fit(name):
    model = case(name, 4000).model
    full, small = (fit(model, abilities="marginal", coreset_size=size) for size in (None, 500))
    assert record(small, "coreset_size") < 2000
    comparison = pmcore.compare(full, small)
    assert comparison.agrees and comparison.summary()["shift"].abs().max() < 0.05


@pytest.mark.parametrize("name", ["outcomes", "beside"])
def test_sandwich_errors_add_up_the_persons_gradients(name):
    own, result = case(name), fitted(name)
    p = parameters(result, own.model)
    rows = _slopes(lambda at: own.loglik(named(at, p)), flat(p)).T
    meat = 50 * np.cov(rows.reshape(50, 3, -1).sum(axis=1).T) + np.eye(len(rows.T))
    bread = _covariance(lambda at: own.log_posterior(named(at, p)), flat(p))
    robust = pmcore.robust_errors(result, own.model, clusters=np.arange(150) // 3)
    expected = np.sqrt(np.diag(bread @ meat @ bread))
    np.testing.assert_allclose(flat({k: se(robust, k) for k in p}), expected, rtol=0.03)


@pytest.mark.long
def test_answers_on_disk_and_on_dask_give_the_same_fit(tmp_path):
    import dask.array as da

    y, expected = case("outcomes").y, pmcore.parameter_table(fitted("outcomes"))
    np.save(tmp_path / "y.npy", y)
    for stored in (pmcore.read_responses(tmp_path / "y.npy"), da.from_array(y, (40, -1))):
        model = case("outcomes", store=lambda _, stored=stored: stored).model
        np.testing.assert_allclose(pmcore.parameter_table(fit(model)), expected, atol=1e-4)


def test_a_saved_fit_scores_by_the_answers_and_the_population_alone(tmp_path):
    own, result = case("skewed"), fitted("skewed")
    result.to_netcdf(tmp_path / "fit.nc")
    p = parameters(result, own.model)
    prior = own._replace(terms=lambda p, t: skewnorm.logpdf(t, p["skew"]))
    expected = softmax(prior.log_joint(p), axis=1) @ GRID
    for options in ({}, {"model": own.model}):
        scores = pmcore.score(pmcore.load(tmp_path / "fit.nc"), own.y, **options)
        np.testing.assert_allclose(scores["theta"], expected, atol=0.01)
