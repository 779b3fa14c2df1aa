"""The samplers' coarse integral against a fine one in plain NumPy."""

import numpy as np
import plain
import pytest
from scipy import special, stats

import pmcore
from pmcore._data.stores import MemoryStore
from pmcore._families.items import Items
from pmcore._models.reading.read import read_model
from pmcore._persons.grid import OnGrid
from pmcore._persons.population import Normal
from pmcore._persons.shared_nodes import OnSharedNodes, PackedStore

CASES = {
    "complete": {},
    "one item": {"m": 1, "c": 0.2},
    "missing": {"missing": 0.3},
    "guessing": {"c": 0.2},
    "steep": {"c": 0.1, "slope": 6.0},
    "heavy weights": {"weight": 300.0},
    "shifted": {"mean": 500.0, "sd": 100.0},
    "own means": {"c": 0.2, "spread": 0.7},
    "beyond the nodes": {"m": 60, "hardness": 7.0, "slope": 2.0},
}


def study(m=9, c=0.0, slope=1.5, missing=0.0, weight=1.0, mean=0.0, sd=1.0, spread=0, hardness=0):
    rng, n = np.random.default_rng(0), 400
    a = slope * rng.uniform(0.6, 1.4, m) / sd
    b = a * (mean + sd * (rng.normal(size=m) + hardness))
    theta = mean + sd * (rng.normal(size=n) + hardness)
    y = plain.responses(rng, n, a, b, c, theta=theta).astype(np.uint8)
    y[rng.random(y.shape) < missing] = 255
    mu = mean + spread * rng.normal(size=n) if spread else mean
    return y, (a, b, np.full(m, c)), Normal(mu, sd), weight * rng.uniform(0.5, 1.5, n)


@pytest.mark.parametrize("case", CASES)
def test_the_log_likelihood_and_its_gradient(case):
    y, (a, b, c), population, weights = study(**CASES[case])
    itemset = read_model(pmcore.irt_model(np.eye(3), "3pl" if c.any() else "2pl")).itemset
    itemset = itemset.pattern.repeated(a.size)
    items = Items(itemset, np.column_stack([a, b, c][: 2 + c.any()]).ravel())
    store = PackedStore.of(MemoryStore(y), itemset, weights)
    integrator = OnSharedNodes.for_store(items, population, store)
    assert isinstance(integrator, OnSharedNodes)
    counts, found = integrator.count(store, population, weights)

    mu, sd = np.reshape(population.mu, (-1, 1)), population.sd
    nodes, step = np.linspace(mu.mean() - 12 * sd, mu.mean() + 12 * sd, 1201, retstep=True)
    wrong, right = plain.log_probabilities(nodes, a, b, c)
    logs = (y == 0) @ wrong.T + (y == 1) @ right.T + stats.norm.logpdf(nodes, mu, sd)
    exact = special.logsumexp(logs, axis=1) + np.log(step)
    # An error that all rows share changes no posterior.
    errors = found.loglik - exact
    assert np.linalg.norm(weights * (errors - errors.mean())) < 0.02
    assert np.abs(errors).max() < 0.005
    np.testing.assert_array_equal(integrator.estimate(store, population).loglik, found.loglik)
    np.testing.assert_allclose(found.theta, special.softmax(logs, 1) @ nodes, atol=0.005 * sd)
    fine = OnGrid.of(items, population).count(MemoryStore(y), population, weights)[0]
    ours, theirs = (each.terms(items).gradient for each in (counts, fine))
    np.testing.assert_allclose(ours, theirs, atol=2e-3 * np.abs(theirs).max())
