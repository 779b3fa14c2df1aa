import arviz as az
import numpy as np
import plain
import pymc as pm
import pytest

import pmcore

RNG = np.random.default_rng(0)
X = RNG.normal(size=6000)
Y = plain.responses(
    RNG,
    6000,
    np.full(10, 2.5),
    np.linspace(-1, 3, 10),
    0.25,
    theta=0.5 * X + RNG.normal(size=6000),
    missing=0.1,
)
WEIGHTS = RNG.uniform(0.5, 1.5, 6000)
OPTIONS = {
    "laplace": True,
    "chains": 2,
    "draws": 75,
    "check_draws": 0,
    "progressbar": False,
    "random_seed": 0,
}


def build(builder, **options):
    return builder(Y, abilities="marginal", covariates=X, **options)


@pytest.fixture(scope="module")
def weighted():
    model = build(pmcore.two_pl, weights=WEIGHTS)
    return model, pmcore.sample(model, coreset_size=800, **OPTIONS)


def test_log_likelihood_is_unweighted_and_per_person(weighted):
    model, result = weighted
    rows = np.arange(0, 6000, 40)
    with pytest.warns(match="have weights"), pytest.warns(match="150 of 6,000 persons.*psense"):
        thinned = pmcore.compute_log_likelihood(result, model, persons=rows, draws=10)
    assert thinned["log_likelihood"]["y"].shape == (2, 10, 150)
    draw = {name: thinned["posterior"][name].to_numpy()[1, 7] for name in ("a", "b", "beta")}
    expected = plain.marginal_rows(Y[rows], draw["a"], draw["b"], mu=X[rows] * draw["beta"])
    np.testing.assert_allclose(thinned["log_likelihood"]["y"][1, 7], expected, atol=1e-5)


@pytest.mark.long(both_stacks=True)
def test_loo_prefers_the_true_model():
    # With few draws, some of 6,000 Pareto shapes are high by chance.
    options = OPTIONS | {"draws": 500}
    fits = {
        "2pl": pmcore.sample(build(pmcore.two_pl), log_likelihood=True, **options),
        "3pl": pmcore.sample(
            build(pmcore.three_pl), idata_kwargs={"log_likelihood": True}, **options
        ),
    }
    table = az.compare(fits)
    assert table.index[0] == "3pl"
    # With this much data, leaving one out costs what AIC charges.
    loo = az.loo(fits["2pl"])
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(-pmcore.fit_summary(fits["2pl"])["aic"] / 2, abs=10)


def test_posterior_predictive_keeps_missing_cells_and_matches_the_data(weighted):
    model, result = weighted
    with pytest.warns(UserWarning, match="hold 255"):
        drawn = pmcore.sample_predictive(
            model, result, persons=np.arange(3000), draws=20, random_seed=0
        )
    y = drawn["posterior_predictive"]["y"].to_numpy()[0]
    np.testing.assert_array_equal(y[3] == 255, np.isnan(Y[:3000]))
    y = np.where(y == 255, np.nan, y)
    np.testing.assert_allclose(np.nanmean(y, axis=(0, 1)), np.nanmean(Y[:3000], axis=0), atol=0.04)
    assert np.corrcoef(np.nanmean(y, axis=(0, 2)), X[:3000])[0, 1] > 0.7


@pytest.mark.filterwarnings("ignore:.*hold 255")
def test_prior_and_joint_predictive():
    model = pmcore.two_pl(Y)
    prior = pmcore.sample_predictive(model, persons=50, draws=7, random_seed=0)
    assert prior["prior_predictive"]["y"].shape == (1, 7, 50, 10)
    assert 0 < prior["prior"]["a"].min() < prior["prior"]["a"].max() < 5
    result = plain.fit(model, expect=[plain.SHORT, plain.AWKWARD])
    rows = np.arange(0, 6000, 20)
    y = pmcore.sample_predictive(model, result, persons=rows, draws=30, random_seed=0)
    scores = (y["posterior_predictive"]["y"] == 1).mean(("chain", "draw", "item"))
    assert np.corrcoef(scores, plain.mode(result, "theta")[rows])[0, 1] > 0.8


@pytest.mark.long(both_stacks=True)
def test_pymcs_own_tools_take_the_result(weighted):
    model, result = weighted
    small = pmcore.coreset_model(model, result)
    drawn = pm.sample_posterior_predictive(
        result.isel(draw=slice(3)), small, var_names=["y"], progressbar=False
    )
    assert drawn["posterior_predictive"]["y"].shape == (2, 3, 800, 10)


def test_refusals(weighted):
    model, result = weighted
    with pytest.raises(MemoryError, match=r"GB.*persons=5_000"):
        pmcore.sample_predictive(model, result, draws=10**8)
    with pytest.raises(ValueError, match="different data"):
        pmcore.coreset_model(pmcore.two_pl(Y[::-1], abilities="marginal"), result)
    with pytest.raises(ValueError, match="another model"):
        pmcore.coreset_model(build(pmcore.three_pl), result)
    with pytest.raises(ValueError, match="increasing row positions"):
        pmcore.compute_log_likelihood(result, model, persons=[5, 2])
    uncalibrated = plain.fit(model, coreset_size=1000, calibrate=False)
    with pytest.raises(ValueError, match="needs draws"):
        pmcore.compute_log_likelihood(uncalibrated, model)
    with pytest.warns(UserWarning, match="not calibrated"):
        pmcore.coreset_model(model, uncalibrated)
