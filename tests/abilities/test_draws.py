"""Posteriors, ability draws and predictions of models with terms around ability."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy.special import expit, softmax
from with_terms import GRID, case, fitted, parameters

import pmcore

QUIET = {"random_seed": 0, "progressbar": False}


@pytest.mark.long(both_stacks=True)
def test_the_posterior_is_that_of_plain_pymc():
    own, plain = case("skewed"), case("skewed", plain=True)
    names = list(parameters(fitted("skewed"), own.model))
    options = {"var_names": names, "compute_convergence_checks": False, "target_accept": 0.9}
    theirs = pm.sample(2000, tune=500, chains=1, model=plain.model, **options, **QUIET)
    ours = pmcore.sample(own.model, sampler="importance", draws=600, chains=2, **QUIET)
    one, other = (az.summary(each, var_names=names, round_to=6) for each in (ours, theirs))
    errors = np.hypot(one[["mcse_mean", "mcse_sd"]], other[["mcse_mean", "mcse_sd"]]).to_numpy()
    assert (np.abs(one - other)[["mean", "sd"]].to_numpy() < 4 * errors).all()
    assert pmcore.check_posterior(ours).trusted


@pytest.mark.filterwarnings("ignore:Do not trust this posterior")
@pytest.mark.long(both_stacks=True)
def test_nuts_and_the_pointwise_likelihood_need_no_items():
    own, at_mode = case("partial scores"), pmcore.parameter_table(fitted("partial scores"))
    result = pmcore.sample(own.model, tune=30, draws=100, chains=1, check_draws=0, **QUIET)
    table = pmcore.parameter_table(result)
    # A hundred draws give a mean to about 0.15 SD, and an SD to about 10%.
    assert (np.abs(table["estimate"] - at_mode["estimate"]) < 0.6 * at_mode["se"]).all()
    np.testing.assert_allclose(table["se"], at_mode["se"], rtol=0.4)
    result = pmcore.compute_log_likelihood(result, own.model, draws=1)
    (found,) = result["log_likelihood"].data_vars.values()
    np.testing.assert_allclose(found[0, 0], own.loglik(parameters(result, own.model)), atol=0.01)


@pytest.mark.filterwarnings("ignore:This log-likelihood is of")
@pytest.mark.parametrize("persons", [None, [3, 70, 149]])
def test_the_pointwise_likelihood_counts_terms_without_ability(persons):
    own = case("beside")
    result = pmcore.sample(own.model, sampler="laplace", draws=2, chains=1, check_draws=0, **QUIET)
    result = pmcore.compute_log_likelihood(result, own.model, persons=persons, draws=1)
    wanted = own.loglik(parameters(result, own.model))[persons or slice(None)]
    np.testing.assert_allclose(result["log_likelihood"]["y"][0, 0], wanted, atol=0.01)


def test_ability_draws_use_every_term():
    own, result = case("outcomes"), fitted("outcomes")
    mass = softmax(own.log_joint(parameters(result, own.model)), axis=1)
    mean, sd = mass @ GRID, np.sqrt(mass @ GRID**2 - (mass @ GRID) ** 2)
    drawn = pmcore.sample_abilities(result, own.model, draws=40, random_seed=0)["posterior"]
    scores = (drawn["theta"].to_numpy() - mean) / sd
    assert abs(scores.mean()) < 0.05 and scores.std() == pytest.approx(1, abs=0.04)
    assert np.ptp((drawn["theta"] - drawn["z"]).to_numpy(), axis=1).max() < 1e-9


def test_predictions_replicate_the_outcomes_with_their_missing_values():
    own, result = case("outcomes"), fitted("outcomes")
    p = parameters(result, own.model)
    check = pmcore.predictive_check(own.model, result, draws=60, random_seed=0)
    drawn, observed = check["posterior_predictive"], check["observed_data"]
    assert (drawn["income"].isnull() == observed["income"].isnull()).all()
    theta = np.random.default_rng(0).normal(0, np.hypot(1, p["beta"]), 100_000)
    assert drawn["passed"].mean() == pytest.approx(
        expit(p["g0"] + p["g1"] * theta).mean(), abs=0.03
    )
    spread = np.hypot(p["h"] * theta.std(), p["noise"])
    assert drawn["income"].std() == pytest.approx(spread, rel=0.05)
    assert drawn["total_score"].where(drawn["passed"] == 1).mean() > drawn["total_score"].mean()
    prior = pmcore.sample_predictive(own.model, draws=3, persons=20, random_seed=0)
    assert prior["prior_predictive"]["passed"].shape == (1, 3, 20)


@pytest.mark.parametrize("from_fit", [False, True])
def test_some_persons_are_drawn_beside_a_term_that_keeps_all(from_fit):
    y, rng = pmcore.simulate(300, 8, a=1.2, random_seed=0)["responses"], np.random.default_rng(0)
    outcome, rows = rng.normal(size=300), np.arange(0, 300, 6)
    with pm.Model(coords={"person": range(300)}) as model:
        theta = pm.Normal("theta", dims="person")
        pmcore.IRT("y", theta=theta, a=1.2, b=pm.Normal("b", shape=8), observed=y.to_numpy())
        pm.Normal("with_ability", pm.Normal("g") * theta, observed=outcome, dims="person")
        pm.Normal("without", pm.Normal("h"), observed=rng.normal(size=300), dims="person")
    result = pmcore.find_map(model, progressbar=False) if from_fit else None
    seen = pmcore.sample_predictive(model, result, persons=rows, draws=2)["observed_data"]
    assert seen["with_ability"].dims == seen["y"].dims[:1] and seen["without"].size == 300
    np.testing.assert_array_equal(seen["with_ability"], outcome[rows])


def test_long_rows_are_not_drawn_for_some_persons_in_silence():
    own, result = case("long rows"), fitted("long rows")
    with pytest.warns(UserWarning, match="'visits' are in long rows"):
        some = pmcore.sample_predictive(own.model, result, draws=2, persons=20, random_seed=0)
    assert "visits" not in some["posterior_predictive"]


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_new_persons_whose_outcome_is_unknown_are_drawn_from_their_answers():
    own, result = case("skewed"), fitted("skewed")
    with pm.Model(coords={"person": range(30), "item": range(5)}) as later:
        theta = pm.SkewNormal("theta", alpha=pm.Normal("skew"), mu=0, sigma=1, dims="person")
        pm.Normal("grade", theta, 0.5, observed=np.full(30, np.nan), dims="person")
        a, b = (pm.Normal(name, dims="item") for name in "ab")
        pmcore.IRT("y", theta=theta, a=a, b=b, observed=own.y[:30])
    drawn = pmcore.sample_abilities(result, later, draws=50, random_seed=0)["posterior"]["theta"]
    scores = pmcore.score(result, own.y[:30])
    assert (np.abs(drawn.mean(("chain", "draw")) - scores["theta"]) < 0.6 * scores["se"]).all()
