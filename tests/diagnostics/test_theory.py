import numpy as np
import plain
import pytest
from scipy import sparse

import pmcore


@pytest.fixture(scope="module", params=[False, True], ids=["2pl", "3pl"])
def case(request):
    y, *_ = plain.gentle(0, 3_000, 8, guessing=request.param, missing=0.2)
    y[np.isnan(y).all(axis=1), 0] = 1
    weights = np.random.default_rng(1).uniform(0.5, 2, len(y))
    builder = pmcore.three_pl if request.param else pmcore.two_pl
    model = builder(y, abilities="marginal", weights=weights, bounds="paper")
    return y, weights, plain.fit(model, expect=[plain.AWKWARD], coreset_size=500, calibrate=False)


def test_mu_is_the_ratio_at_the_fit_and_at_most_the_exact_one(case):
    y, weights, fit = case
    table = pmcore.mu_complexity(fit, y, weights=weights)
    logit = np.outer(plain.mode(fit, "theta"), plain.mode(fit, "a")) - plain.mode(fit, "b")
    margin = np.nan_to_num(logit * (2 * y - 1))
    np.testing.assert_allclose(table["mu_0"], weights @ (margin > 0) / (weights @ (margin < 0)))
    np.testing.assert_allclose(
        table["mu_1"], weights @ margin.clip(min=0) / (weights @ -margin.clip(max=0))
    )
    for name in ("mu_0", "mu_1"):
        assert (table[name] <= table[f"{name}_exact"] * (1 + 1e-12)).all()
    assert not table["degenerate"].any()


def test_mu_is_the_same_however_the_data_is_held(case, tmp_path, monkeypatch):
    y, weights, fit = case
    expected = pmcore.mu_complexity(fit, y, weights=weights)
    rows, columns = np.nonzero(~np.isnan(y))
    np.save(tmp_path / "y.npy", y)
    monkeypatch.setattr("pmcore._diagnostics.theory._CELLS_AT_ONCE", 3 * len(y))
    for held in (
        sparse.coo_array((y[rows, columns], (rows, columns))),
        pmcore.read_responses(tmp_path / "y.npy", on_disk=True),
    ):
        table = pmcore.mu_complexity(fit, held, weights=weights)
        np.testing.assert_allclose(table.astype(float), expected.astype(float))


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.long
def test_degenerate_items_are_flagged_in_sparse_data(exact):
    y, *_ = plain.gentle(2, 2_000, 100, missing=0.92)
    y[:, 0], y[:, 1] = np.nan, np.where(np.isnan(y[:, 1]), np.nan, 1)
    rows, columns = np.nonzero(~np.isnan(y))
    held = sparse.coo_array((y[rows, columns], (rows, columns)), shape=y.shape)
    fit = plain.fit(pmcore.two_pl(held, abilities="marginal"), expect=[plain.AWKWARD])
    table = pmcore.mu_complexity(fit, held, exact=exact)
    assert table.index[table["degenerate"]].tolist() == [0, 1]
    np.testing.assert_allclose(
        table.astype(float), pmcore.mu_complexity(fit, y, exact=exact).astype(float)
    )
    assert pmcore.coreset_epsilon(fit, held).iloc[0].isna().all()


def test_epsilon_equals_a_direct_search(case):
    y, weights, fit = case
    table = pmcore.coreset_epsilon(fit, y, weights=weights)
    theta, (index, weight) = (
        plain.mode(fit, "theta"),
        (fit["coreset"][name].to_numpy() for name in ("index", "weight")),
    )
    guesses = np.linspace(0, 0.5, 6) if "c" in table else [0.0]
    a, b, c = map(np.ravel, np.meshgrid(np.linspace(0, 5, 21), np.linspace(-6, 6, 49), guesses))

    def errors(*items):
        wrong, right = plain.log_probabilities(theta, *items)
        full, core = (
            ((y == 0) * w[:, None]).T @ wrong + ((y == 1) * w[:, None]).T @ right
            for w in (weights, np.bincount(index, weight, len(y)))
        )
        return np.abs(core / full - 1)

    at_fit = errors(*(plain.mode(fit, name) for name in "abc" if name in table)).diagonal()
    np.testing.assert_allclose(table["at_fit"], at_fit, atol=1e-6)
    worst = np.maximum(errors(a, b, c).max(axis=1), at_fit)
    np.testing.assert_allclose(table["epsilon"], worst, atol=1e-6)
    where = (table[name].to_numpy() for name in "abc" if name in table)
    np.testing.assert_allclose(errors(*where).diagonal(), worst, atol=1e-6)


def test_epsilon_falls_to_zero_as_the_coreset_grows(case):
    y, weights, fit = case
    found = []
    for size in (30, 300, 3_000):
        coreset = pmcore.build_coreset(
            plain.mode(fit, "theta"), size, weights=weights, random_seed=0
        )
        found.append(pmcore.coreset_epsilon(fit, y, coreset=coreset, weights=weights)["epsilon"])
    assert found[0].mean() > found[1].mean() > 1e-9 > found[2].max()


@pytest.mark.parametrize("measure", [pmcore.mu_complexity, pmcore.coreset_epsilon])
def test_other_data_is_refused(case, measure):
    y, weights, fit = case
    with pytest.raises(ValueError, match="different data"):
        measure(fit, y[::-1], weights=weights)
    with pytest.raises(ValueError, match="other weights"):
        measure(fit, y)
