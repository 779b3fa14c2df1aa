"""Tables by score and packed items change no answer."""

from types import SimpleNamespace

import numpy as np
import plain
import pytest
from ordered import Case
from scipy import sparse

import pmcore
from pmcore._data.stores import MemoryStore
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._families.names import families_of
from pmcore._kernels.grid import Grid
from pmcore._passes import known
from pmcore._passes.packing import Packing
from pmcore._passes.tables import Tables
from pmcore._persons import narrowing
from pmcore._persons.grid import AtModes, OnGrid
from pmcore._persons.population import Normal

N = 12_000


def setting(kind, m, missing):
    case = Case(kind, n=N, m=m, seed=m, missing=missing)
    case.y[0], case.y[-1] = 0, case.counts - 1
    itemset = ItemSet(families_of(case.families, case.links, None), case.counts)
    dense = np.nan_to_num(case.y, nan=255).astype(np.uint8)
    # Sparse rows take no shortcut.
    rows, columns = np.nonzero(dense != 255)
    slow = MemoryStore(sparse.csr_array((dense[rows, columns], (rows, columns)), dense.shape))
    return case, Items(itemset, itemset.gathered(case.items)), MemoryStore(dense), slow


@pytest.mark.parametrize("marginal", [True, False])
@pytest.mark.parametrize("missing", [0.0, 0.02, 0.15, 0.6])
@pytest.mark.parametrize(
    ("kind", "m"),
    [("2pl", 1), ("2pl", 7), ("2pl", 33), ("3pl", 23), ("partial_credit", 9), ("mixed", 11)],
)
def test_a_pass_equals_one_without_shortcuts(kind, m, missing, marginal):
    case, items, dense, slow = setting(kind, m, missing)
    rng = np.random.default_rng(0)
    mu, weights = rng.normal(0.3, 0.4, N), rng.integers(0, 3, N) * 1.0
    integrator = (OnGrid if marginal else AtModes)(Tables.covering(items, mu, 1.3))
    assert (integrator.score_table(Normal(mu, 1.3), N) is None) == (kind in ("3pl", "mixed"))
    assert (Packing.of(items.set, dense.block[: N // 2], 150).size > 1) == (m > 1)
    (counts, rows), (all_counts, expected) = (
        integrator.count(store, Normal(mu, 1.3), weights) for store in (dense, slow)
    )
    for name, values in expected.rows.items():
        np.testing.assert_allclose(
            rows.rows[name], values, atol=3e-5, rtol=1e-4 * (name == "variance")
        )
    found, expected = (each.moved(0.1, 0.9).terms(items) for each in (counts, all_counts))
    errors = np.sqrt(items.set.block_diagonal(expected.information).diagonal())
    assert np.abs((found.gradient - expected.gradient) / errors).max() < 1e-3
    assert found.loglik == pytest.approx(expected.loglik, rel=1e-6)
    if marginal and m < 12:
        rows = integrator.count(dense, Normal(0.3, 1.3), 1.0)[1].loglik
        case.y = case.y[:200]
        np.testing.assert_allclose(rows[:200], case.marginal_rows(0.3, 1.3), atol=1e-5)


@pytest.mark.parametrize(("kind", "m"), [("2pl", 3), ("2pl", 50), ("partial_credit", 9)])
def test_complete_rows_at_given_abilities(kind, m):
    case, items, dense, slow = setting(kind, m, 0.0)
    weights = np.random.default_rng(0).uniform(0, 2, N)
    found = known._of_complete_rows(dense, items, case.theta, weights)
    np.testing.assert_allclose(found[0], case.joint_rows(case.theta), rtol=1e-9, atol=1e-9)
    for one, other in zip(found, known.loglik_at(slow, items, case.theta, weights), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-8)
    dense.block[N - 5, 0] = 255
    assert known._of_complete_rows(dense, items, case.theta, weights) is None


@pytest.mark.parametrize("abilities", ["joint", "marginal"])
@pytest.mark.parametrize("scouts", ["fair", "misled"])
@pytest.mark.long
def test_a_narrowed_grid_changes_no_fit(abilities, scouts, monkeypatch):
    model = pmcore.two_pl(plain.gentle(0, 30, 600)[0], abilities=abilities)
    expected = plain.fit(model, expect=[plain.AWKWARD])
    monkeypatch.setattr(narrowing, "_FEWEST_ITEMS", 0)
    if scouts == "misled":
        short = SimpleNamespace(between=lambda *a, **k: Grid(-1, 0.03, 64))
        monkeypatch.setattr(narrowing, "Grid", short)
    found = plain.fit(model, expect=[plain.AWKWARD])
    for name in ("theta", "a", "b"):
        np.testing.assert_allclose(plain.mode(found, name), plain.mode(expected, name), atol=1e-3)
