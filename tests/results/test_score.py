import numpy as np
import pandas as pd
import plain
import pytest
from scipy import optimize, stats
from scipy.special import expit

import pmcore


def bank(m, guessing, n=40):
    """Return responses, the items, and a result that holds exactly those items."""
    y, a, b, c = plain.gentle(m, n, m, guessing=guessing, missing=0.1)
    y[0], y[1] = 1, 0
    frame = pd.DataFrame(y).add_prefix("q")
    priors = {"a": a, "b": b, "c": c, "mu": 0.0, "sigma": 1.0}
    model = pmcore.three_pl(frame, abilities="marginal", priors=priors)
    return frame, (a, b, c), plain.fit(model, expect=[plain.AWKWARD])


@pytest.mark.parametrize("guessing", [False, True])
@pytest.mark.parametrize("m", [8, 2000])
def test_each_method_matches_numpy(m, guessing):
    frame, items, result = bank(m, guessing)
    y, (a, b, c) = frame.to_numpy(), items
    eap, (mean, sd) = pmcore.score(result, frame), plain.posterior_moments(y, *items)
    np.testing.assert_allclose(eap["theta"], mean, atol=1e-3)
    np.testing.assert_allclose(eap["se"], sd, rtol=1e-2)
    modes = plain.NODES[plain.curves(y, *items).argmax(axis=1)]
    np.testing.assert_allclose(pmcore.score(result, frame, "map")["theta"], modes, atol=0.005)

    def warm(theta, row):
        knows = expit(a * theta - b)
        p, slope = c + (1 - c) * knows, (1 - c) * a * knows * (1 - knows)
        weight = np.where(np.isnan(row), 0, slope / (p * (1 - p)))
        information = weight @ slope
        return weight @ (np.nan_to_num(row) - p) + weight @ (slope * a * (1 - 2 * knows)) / (
            2 * information
        ), information

    wle = pmcore.score(result, frame, "wle")
    assert np.isfinite(wle["se"]).all()
    for row, theta, error in zip(y, wle["theta"].values, wle["se"].values, strict=True):
        root = optimize.brentq(lambda t, row=row: warm(t, row)[0], theta - 0.05, theta + 0.05)
        assert (theta, error) == pytest.approx(
            (root, warm(root, row)[1] ** -0.5), abs=2e-3, rel=2e-3
        )


def test_wle_ignores_the_prior_however_narrow():
    frame, _, result = bank(8, False)
    with pytest.warns(UserWarning, match="mu= has no effect"):
        narrow = pmcore.score(result, frame, "wle", mu=3.0, sigma=0.05)
    np.testing.assert_allclose(
        narrow["theta"], pmcore.score(result, frame, "wle")["theta"], atol=1e-3
    )


@pytest.mark.parametrize("m", [8, 2000])
def test_plausible_values_follow_each_posterior(m):
    frame, items, result = bank(m, True, n=5)
    mu = np.linspace(-1, 1, 5)
    values = pmcore.score(result, frame, plausible_values=5000, mu=mu, sigma=0.8, random_seed=0)
    curves = plain.curves(frame.to_numpy(), *items, mu, 0.8)
    for draws, curve in zip(values["plausible_values"].to_numpy(), curves, strict=True):
        density = np.exp(curve - curve.max())
        levels = np.interp(draws, plain.NODES, (density.cumsum() - density / 2) / density.sum())
        assert stats.kstest(levels, "uniform").pvalue > 1e-4


def test_items_are_matched_by_name():
    frame, _, result = bank(8, False)
    some = frame[["q5", "q2", "q0"]].rename(index="p{}".format)
    found = pmcore.score(result, some)
    np.testing.assert_allclose(
        found["theta"],
        pmcore.score(result, some.reindex(columns=frame.columns))["theta"],
        atol=1e-6,
    )
    assert list(found["person"].values) == list(some.index)
    with pytest.raises(ValueError, match="no item 'new'"):
        pmcore.score(result, frame.assign(new=1))
    with pytest.raises(ValueError, match="3 unlabelled columns"):
        pmcore.score(result, some.to_numpy())
    with pytest.raises(ValueError, match="eap"):
        pmcore.score(result, frame, "mle")


@pytest.mark.parametrize("method", ["eap", "map", "wle"])
def test_no_answers_gives_the_prior(method):
    found = pmcore.score(bank(8, False)[2], np.full((1, 8), np.nan), method, mu=0.5, sigma=2.0)
    assert (found["theta"].item(), found["se"].item()) == pytest.approx((0.5, 2.0), abs=1e-4)


@pytest.mark.long
def test_a_posterior_adds_the_items_uncertainty():
    y = plain.gentle(0, 300, 10)[0]
    options = {"laplace": True, "chains": 1, "draws": 40, "check_draws": 0, "progressbar": False}
    result = pmcore.sample(pmcore.two_pl(y), random_seed=0, **options)
    draws = zip(result["posterior"]["a"][0].values, result["posterior"]["b"][0].values, strict=True)
    means, sds = np.array([plain.posterior_moments(y[:20], a, b) for a, b in draws]).transpose(
        1, 0, 2
    )
    found = pmcore.score(result, y[:20])
    np.testing.assert_allclose(found["theta"], means.mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(
        found["se"] ** 2, means.var(axis=0) + (sds**2).mean(axis=0), atol=1e-5
    )
