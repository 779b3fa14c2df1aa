import json

import numpy as np
import plain
import pytest
from plain import AWKWARD, fit, mode, record, se

import pmcore
from pmcore._fitting import information

BUILDERS = {"1": pmcore.one_pl, "2": pmcore.two_pl, "3": pmcore.three_pl}
# Bock and Lieberman (1970): how many persons gave each pattern, from 00000 to 11111.
LSAT6 = "3 6 2 11 1 1 3 4 1 8 0 16 0 3 2 15 10 29 14 81 3 28 15 80 16 56 21 173 11 61 28 298"


def test_lsat_from_its_pattern_counts():
    patterns = np.arange(32)[:, None] >> np.arange(4, -1, -1) & 1
    counts = np.array(LSAT6.split(), float)
    result = fit(pmcore.two_pl(patterns, abilities="marginal", priors="flat", weights=counts))
    assert record(result, "log_likelihood") == pytest.approx(-2466.653, abs=0.001)
    summary = pmcore.fit_summary(result)
    assert summary["aic"] == pytest.approx(2 * 2466.653 + 20, abs=0.01)
    assert summary["bic"] == pytest.approx(2 * 2466.653 + 10 * np.log(1000), abs=0.01)


@pytest.mark.parametrize("number", range(6))
@pytest.mark.long
def test_published_fits(real_data, number):
    published = json.loads((real_data / "reference.json").read_text())["estimates"][number]
    y = pmcore.read_responses(real_data / f"{published['dataset']}.csv.gz")
    model = BUILDERS[published["model"][0]](y, abilities="marginal", priors="flat")
    result = fit(model, expect=[AWKWARD])
    loglik = record(result, "log_likelihood")
    if published["model"] == "3PL":
        assert loglik >= -9435.1
        found = plain.pymc_map(model)
        rows = plain.marginal_rows(y.to_pandas().to_numpy(), *(found[name] for name in "abc"))
        assert rows.sum() == pytest.approx(loglik, abs=0.1)
        return
    assert loglik == pytest.approx(published["loglik"] or published["loglik_recomputed"], abs=0.01)
    np.testing.assert_allclose(mode(result, "a"), published["a"], atol=0.01)
    np.testing.assert_allclose(-mode(result, "b"), published["d"], atol=0.01)
    for theirs, ours in (("se_a", "a"), ("se_d", "b"), ("se_b", "difficulty")):
        if theirs in published:
            np.testing.assert_allclose(se(result, ours), published[theirs], rtol=0.05)
    for theirs, ours in (("ci95_a", "a"), ("ci95_d", "b")):
        if theirs in published:
            np.testing.assert_allclose(
                se(result, ours), np.ptp(published[theirs], 1) / 3.92, rtol=0.05
            )
    if published["model"] == "2PL":
        np.testing.assert_allclose(plain.pymc_map(model)["a"], mode(result, "a"), atol=0.001)


@pytest.mark.parametrize("m", [10, 100, 500])
@pytest.mark.long
def test_slopes_are_unbiased_at_any_length(m):
    data = pmcore.simulate(100_000, m, random_seed=m)
    result = fit(pmcore.two_pl(data["responses"], abilities="marginal"))
    assert abs(np.mean(mode(result, "a") - data["a"].values * data["theta"].values.std())) < 0.02


def test_result_carries_every_ability():
    y = plain.gentle(0, 4000, 15, missing=0.2)[0]
    result = fit(pmcore.two_pl(y, abilities="marginal"), coreset_size=600)
    mean, sd = plain.posterior_moments(y, mode(result, "a"), mode(result, "b"))
    np.testing.assert_allclose(mode(result, "theta"), mean, atol=1e-5)
    np.testing.assert_allclose(se(result, "theta"), sd, atol=1e-5)


@pytest.mark.parametrize("missing", [0.0, 0.8])
@pytest.mark.parametrize("anchored", [False, True])
@pytest.mark.long
def test_errors_for_many_items_are_close_to_the_exact_ones(monkeypatch, missing, anchored):
    y, a, b, _ = plain.gentle(1, 6000, 150, missing=missing)
    anchors = {i: (a[i], b[i]) for i in range(10)} if anchored else None
    model = pmcore.two_pl(y, abilities="marginal", anchors=anchors)
    exact = fit(model, coreset_size=None)
    monkeypatch.setattr(information, "_ALWAYS_DENSE", 0)
    monkeypatch.setattr(information, "_MOST_WORK", 0)
    cheap = fit(model, coreset_size=None)
    for name in ("a", "b", "difficulty", *(("mu", "sigma") if anchored else ())):
        np.testing.assert_allclose(se(cheap, name), se(exact, name), rtol=0.05)
