import numpy as np
import plain
import pytest

import pmcore
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._families.names import one_family
from pmcore._persons.grid import AtModes, OnGrid
from pmcore._persons.population import Normal


def setting(seed, n, m, guessing, missing):
    rng = np.random.default_rng(seed)
    items = np.array([rng.uniform(0.3, 4.5, m), rng.normal(0, 2, m), rng.uniform(0, 0.3, m)])
    items[2] *= guessing
    y = plain.responses(rng, n, *items, missing=missing)
    y[0], y[1], y[2] = 0, 1, np.nan
    mu, sigma = rng.normal(0, 0.5, n), rng.uniform(0.3, 1.0, n)
    itemset = ItemSet([one_family("3pl" if guessing else "2pl")], np.full(m, 2))
    tables = OnGrid.of(Items(itemset, items[: 2 + guessing].T.ravel()), Normal(mu, sigma)).tables
    return y, items, mu, sigma, tables


@pytest.mark.parametrize("missing", [0.0, 0.01, 0.7])
@pytest.mark.parametrize("guessing", [False, True])
@pytest.mark.parametrize("m", [1, 5, 100, 2000])
def test_integrals_and_modes_match_a_fine_grid(m, guessing, missing):
    y, items, mu, sigma, tables = setting(m, 60, m, guessing, missing)
    store = pmcore.as_responses(y)._store
    rows = OnGrid(tables).estimate(store, Normal(mu, sigma)).rows
    np.testing.assert_allclose(rows["loglik"], plain.marginal_rows(y, *items, mu, sigma), atol=1e-4)
    mean, sd = plain.posterior_moments(y, *items, mu, sigma)
    np.testing.assert_allclose(rows["theta"], mean, atol=1e-5)
    np.testing.assert_allclose(np.sqrt(rows["variance"]), sd, rtol=1e-3)
    modes = plain.NODES[plain.curves(y, *items, mu, sigma).argmax(axis=1)]
    found = AtModes(tables).estimate(store, Normal(mu, sigma)).theta
    np.testing.assert_allclose(found, modes, atol=plain.NODES[1] - plain.NODES[0])


@pytest.mark.parametrize("guessing", [False, True])
def test_counts_give_the_exact_joint_likelihood(guessing):
    y, items, mu, sigma, tables = setting(0, 300, 40, guessing, 0.01)
    counts, found = AtModes(tables).count(pmcore.as_responses(y)._store, Normal(mu, sigma), 2.0)
    expected = 2 * plain.joint_rows(y, 0.1 + 1.2 * found.theta, *items).sum()
    assert counts.moved(0.1, 1.2).terms(tables.items).loglik == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("abilities", ["joint", "marginal"])
def test_thread_count_changes_no_digit(abilities):
    model = pmcore.two_pl(plain.gentle(0, 9000, 40, missing=0.02)[0], abilities=abilities)
    many = plain.fit(model, coreset_size=1500)
    previous = pmcore.set_threads(1)
    try:
        one = plain.fit(model, coreset_size=1500)
    finally:
        assert pmcore.set_threads(previous) == 1
    for name in ("a", "b", "theta"):
        np.testing.assert_array_equal(plain.mode(one, name), plain.mode(many, name))


@pytest.mark.parametrize("bad", [0, -1, 1.5, True, "2"])
def test_impossible_thread_counts_are_refused(bad):
    with pytest.raises(ValueError, match="n_threads"):
        pmcore.set_threads(bad)
